"""`fci` fits one sphere to all points, and `local_fci` fits many neighbourhoods and summarises the good fits.

See Fadanni et al., "Exploring neural manifolds across a wide range of intrinsic dimensions".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold._errors import Note, check_count, check_number, warn
from torchmanifold._tensors import Array, Random, as_tensors_on
from torchmanifold.functional._dimension._distances import DistanceTable, squared_distances
from torchmanifold.functional._dimension._duplicates import distinct_points
from torchmanifold.functional._dimension.fci._neighborhoods import measure_neighborhoods
from torchmanifold.functional._dimension.fci._pair_quantiles import pair_quantiles
from torchmanifold.functional._dimension.fci._peaks import find_peaks
from torchmanifold.functional._dimension.fci._sphere_fit import fit_spheres

_GLOBAL_FIT_POINTS = 4096


@dataclass(frozen=True)
class FciResult:
    """The result of `fci`: one fit to the pair distances of all points."""

    dimension: Tensor
    """The estimate of the intrinsic dimension."""
    gof: Tensor
    """The root mean square residual of the fit; good fits reach about 0.003."""
    n_duplicates: int
    """The number of repeated rows that were dropped."""


@dataclass(frozen=True)
class LocalFciResult:
    """The result of `local_fci`: a summary of the fits that passed the filters, and every single fit.

    The `local_*` fields have the shape `(n_sizes, n_centers)`, with one entry for each neighbourhood.
    """

    dimension: Tensor
    """The mode of the kept local dimensions, between `low` and `high`."""
    low: Tensor
    """The 10th percentile of the kept local dimensions."""
    high: Tensor
    """The 90th percentile of the kept local dimensions."""
    kept_fraction: Tensor
    """The share of the fits that passed the filters."""
    gof_threshold: Tensor
    """The largest GoF that passes `gof_filter`."""
    n_duplicates: int
    """The number of repeated rows that were dropped."""
    local_size: Tensor
    """The number K of points in the neighbourhood."""
    local_dimension: Tensor
    """The fitted dimension, or NaN where the fit failed."""
    local_gof: Tensor
    """The root mean square residual of the fit, or NaN where it failed."""
    local_delta: Tensor
    """The curvature index δ."""
    local_kept: Tensor
    """Whether the fit passed the filters."""
    median: Tensor
    """The median of the kept local dimensions. It is steadier than the mode between seeds, samples and epochs."""
    second_peak: Tensor | None
    """Where the kept local dimensions have a second clear peak, which also gets a warning."""


def fci(points: Array, *, seed: int = 0) -> FciResult:
    """The dimension of the sphere whose pair distances best match those of the normalised points.

    It is exact for isotropic data in a flat subspace, even with fewer points than dimensions, and reads
    too high on curved manifolds. Beyond 4,096 points, a seeded sample of that many is fitted.

    FCI stands for full correlation integral: the share of pairs that lie within each distance. See Fadanni et al.,
    "Exploring neural manifolds across a wide range of intrinsic dimensions".

    The points are centred and scaled to length 1. On a sphere of d dimensions and radius r₀, the share of pairs within
    r is I(r² / 4r₀²; d/2, d/2), with I the regularised incomplete beta function. The fit finds d and r₀, and the
    dimension is d + 1.

    Args:
        points: `(n, N)`; rows that repeat others, up to float32's rounding, are dropped and counted.
        seed: of that sample.

    >>> from torchmanifold.synthetic import plane
    >>> round(float(fci(plane(500)).dimension))
    2
    """
    cloud, n_duplicates = distinct_points(points, least=10)
    n, device = len(cloud.points), cloud.points.device
    sample = Random(seed, device).permutation(n)[:_GLOBAL_FIT_POINTS]
    distances = squared_distances(cloud, sample if n > _GLOBAL_FIT_POINTS else None)
    assert isinstance(distances, DistanceTable)
    # The points are centred on the mean of all of them, not on that of the sample.
    everyone, radii = np.arange(distances.n, dtype=np.uint32), distances.squared_norms.astype(np.float32)
    fit = fit_spheres(pair_quantiles(distances.table, everyone[None], radii[None]))
    if not fit.valid[0]:
        raise ValueError(
            f"No sphere fits these points (r₀ = {fit.radius[0]:.2f}, GoF = {fit.gof[0]:.3f}): they "
            "are far from isotropic, or all equally far apart. Try `local_fci`, or more points."
        )
    fitted = as_tensors_on(device, {"dimension": fit.dimension[0], "gof": fit.gof[0]})
    return FciResult(n_duplicates=n_duplicates, **fitted)


def local_fci(
    points: Array,
    *,
    n_centers: int = 100,
    n_sizes: int = 10,
    min_size: int = 10,
    max_delta: float = 2.0,
    gof_filter: bool = True,
    seed: int = 0,
) -> LocalFciResult:
    """Intrinsic dimension from FCI on neighbourhoods of many sizes, keeping the flat, well-fitted ones.

    It fits `fci` to the K nearest points of each centre. Fits that are curved or poor are dropped, and the result sums
    up the dimensions of the others. See Fadanni et al., "Exploring neural manifolds across a wide range of intrinsic
    dimensions".

    Args:
        points: `(n, N)`; rows that repeat others, up to float32's rounding, are dropped and counted.
        n_centers: random points whose neighbourhoods are fitted.
        n_sizes: neighbourhood sizes K, log-spaced from `min_size` towards n.
        min_size: the smallest K. Raise it where small neighbourhoods hold mostly noise.
        max_delta: the largest curvature index δ that is kept. δ is the distance from a neighbourhood's
            mean to its closest point, over its mean nearest-neighbour distance.
        gof_filter: drop the fits whose root mean square residual (GoF) is above a threshold. That is the 99th
            percentile of GoF at the size K where it is least. Turn the filter off for skewed data, where only a few
            unrepresentative neighbourhoods fit well.
        seed: of the centres.

    >>> from torchmanifold.synthetic import swiss_roll
    >>> round(float(local_fci(swiss_roll(2000)).dimension))
    2
    """
    check_count("n_centers", n_centers)
    check_count("n_sizes", n_sizes)
    check_count("min_size", min_size, least=5)
    check_number("max_delta", max_delta, above=0)
    random = Random(seed)
    cloud, n_duplicates = distinct_points(points, least=2 * min_size)
    n, device = len(cloud.points), cloud.points.device
    # n itself is left out: every centre would give the same neighbourhood.
    sizes = np.unique(np.geomspace(min_size, n, n_sizes + 1)[:-1].round()).astype(int)

    centers = random.permutation(n)[:n_centers].numpy()
    quantiles, delta = measure_neighborhoods(squared_distances(cloud), centers, sizes.tolist(), random)
    fits = fit_spheres(quantiles.reshape(-1, *quantiles.shape[2:]))
    dimension = np.where(fits.valid, fits.dimension, np.nan).reshape(delta.shape).T
    gof = np.where(fits.valid, fits.gof, np.nan).reshape(delta.shape).T
    delta = delta.T

    threshold = _gof_threshold(gof)
    kept = np.isfinite(gof) & (delta <= max_delta)
    if gof_filter:
        kept &= gof <= threshold
    if not kept.any():
        raise ValueError(
            f"No local fit passes the filters: of {kept.size}, {(~fits.valid).sum()} failed, "
            f"{(delta > max_delta).sum()} are too curved and {(gof > threshold).sum()} fit poorly. "
            "Give it more points, raise `max_delta` or set `gof_filter=False`."
        )

    low, median, high = np.quantile(dimension[kept], [0.1, 0.5, 0.9])
    mode, second_peak, are_separate = find_peaks(dimension[kept], low, high)
    if second_peak is not None:
        message = (
            f"The local dimensions have two peaks, at {mode:.3g} and {second_peak:.3g}, and `dimension` is only the "
            "higher one: another sample may give the other. The dimension differs between regions or scales. "
            "Report `median` with `low` and `high`, and look at the multiscale plot."
        )
        # Many real layers have two peaks that overlap. The median is a fair summary of those.
        warn(Note("two peaks", message, mark="two peaks" if are_separate else None, is_routine=True))
    summary: dict[str, Any] = {
        "dimension": mode,
        "low": low,
        "high": high,
        "median": median,
        "second_peak": second_peak,
    }
    filters = {"kept_fraction": kept.mean(), "gof_threshold": threshold, "local_kept": kept}
    each_fit = {"local_dimension": dimension, "local_gof": gof, "local_delta": delta}
    each_fit["local_size"] = np.broadcast_to(sizes[:, None], kept.shape)
    return LocalFciResult(n_duplicates=n_duplicates, **as_tensors_on(device, summary | filters | each_fit))


def _gof_threshold(gof: np.ndarray) -> float:
    """Take the 99th percentile of GoF at each size, leaving out failed fits, and return the least of them."""
    by_size = [row[np.isfinite(row)] for row in gof]
    return min((float(np.quantile(row, 0.99)) for row in by_size if len(row)), default=np.inf)

"""The full correlation integral, global and local: Fadanni et al., "Exploring neural manifolds across a
wide range of intrinsic dimensions"."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number
from torchmanifold._tensors import Array, Random, chunks
from torchmanifold.functional._distances import Distances, distinct_points
from torchmanifold.functional._sphere_fit import distance_quantiles, fit_spheres, squared_radii

_SMALLEST_NEIGHBORHOOD = 10
_GLOBAL_FIT_POINTS = 4096
_LOCAL_FIT_POINTS = 512  # their 130,000 pairs put the floor under GoF near 0.001
_SPACING_PROBES = 64


@dataclass(frozen=True)
class FciResult:
    dimension: Tensor
    gof: Tensor
    """The root mean square residual of the fit; good fits reach about 0.003."""
    n_duplicates: int


@dataclass(frozen=True)
class LocalFciResult:
    dimension: Tensor
    """The mode of the kept local dimensions."""
    low: Tensor
    high: Tensor
    """`low` and `high` are their 10th and 90th percentiles."""
    kept_fraction: Tensor
    gof_threshold: Tensor
    n_duplicates: int
    local_size: Tensor
    """This and the other `local_*` fields are `(n_sizes, n_centers)`: one entry per fit. Here, its K."""
    local_dimension: Tensor
    local_gof: Tensor
    """Failed fits are NaN, here and in `local_dimension`."""
    local_delta: Tensor
    local_kept: Tensor


def fci(points: Array, *, seed: int = 0) -> FciResult:
    """The dimension of the sphere whose pair distances best match those of the normalised points.

    It is exact for isotropic data in a flat subspace, even with fewer points than dimensions, and reads
    too high on curved manifolds. Beyond 4,096 points, a seeded sample of that many is fitted.

    Args:
        points: `(n, N)`; duplicates are dropped and counted.

    >>> from torchmanifold.synthetic import plane
    >>> round(float(fci(plane(500)).dimension))
    2
    """
    standard, n_duplicates = distinct_points(points, least=_SMALLEST_NEIGHBORHOOD)
    sample = standard[Random(seed, standard.device).permutation(len(standard))[:_GLOBAL_FIT_POINTS]]
    distances = Distances(sample).to_all(torch.arange(len(sample), device=sample.device))[None]
    # The radii are from the mean of all points, not of the sample.
    fit = fit_spheres(distance_quantiles(distances, sample.square().sum(dim=1).float()[None]))
    if not fit.valid[0]:
        raise ValueError(
            f"No sphere fits these points (r₀ = {float(fit.radius):.2f}, GoF = {float(fit.gof):.3f}): they "
            "are far from isotropic, or all equally far apart. Try `local_fci`, or more points."
        )
    return FciResult(fit.dimension[0], fit.gof[0], n_duplicates)


def local_fci(
    points: Array,
    *,
    n_centers: int = 100,
    n_sizes: int = 10,
    max_delta: float = 2.0,
    gof_filter: bool = True,
    seed: int = 0,
) -> LocalFciResult:
    """Intrinsic dimension from FCI on neighbourhoods of many sizes, keeping the flat, well-fitted ones.

    Args:
        points: `(n, N)`; duplicates are dropped and counted.
        n_centers: random points whose neighbourhoods are fitted.
        n_sizes: neighbourhood sizes K, log-spaced from 10 towards n.
        max_delta: the largest curvature index δ that is kept. δ is the distance from a neighbourhood's
            mean to its closest point, over its mean nearest-neighbour distance.
        gof_filter: keep only fits within the least, over K, of the 99th percentile of GoF. Turn it off
            for skewed data, where only a few unrepresentative neighbourhoods fit well.

    >>> from torchmanifold.synthetic import swiss_roll
    >>> round(float(local_fci(swiss_roll(2000)).dimension))
    2
    """
    check_count("n_centers", n_centers)
    check_count("n_sizes", n_sizes)
    check_number("max_delta", max_delta, above=0)
    standard, n_duplicates = distinct_points(points, least=2 * _SMALLEST_NEIGHBORHOOD)
    n, random = len(standard), Random(seed, standard.device)
    # n itself is left out: every centre would give the same neighbourhood.
    sizes = np.unique(np.geomspace(_SMALLEST_NEIGHBORHOOD, n, n_sizes + 1)[:-1].round()).astype(int).tolist()
    distances, centers = Distances(standard), random.permutation(n)[:n_centers]
    parts = [_neighborhoods(distances, centers[rows], sizes, random) for rows in chunks(len(centers), n)]
    quantiles, delta = (torch.cat(values, dim=1) for values in zip(*parts, strict=True))

    fits = fit_spheres(quantiles.flatten(0, 1))
    dimension, gof = (torch.where(fits.valid, v, torch.nan).view(delta.shape) for v in (fits.dimension, fits.gof))
    threshold = gof.nanquantile(0.99, dim=1).nan_to_num(torch.inf).min()
    kept = gof.isfinite() & (delta <= max_delta) & ((gof <= threshold) | (not gof_filter))
    if not kept.any():
        raise ValueError(
            f"No local fit passes the filters: of {kept.numel()}, {int((~fits.valid).sum())} failed, "
            f"{int((delta > max_delta).sum())} are too curved and {int((gof > threshold).sum())} fit poorly. "
            "Give it more points, raise `max_delta` or set `gof_filter=False`."
        )
    return LocalFciResult(
        dimension=_mode(dimension[kept]),
        low=dimension[kept].quantile(0.1),
        high=dimension[kept].quantile(0.9),
        kept_fraction=kept.double().mean(),
        gof_threshold=threshold,
        n_duplicates=n_duplicates,
        local_size=torch.tensor(sizes, device=delta.device)[:, None].expand_as(delta).clone(),
        local_dimension=dimension,
        local_gof=gof,
        local_delta=delta,
        local_kept=kept,
    )


def _neighborhoods(distances: Distances, centers: Tensor, sizes: list[int], random: Random) -> tuple[Tensor, Tensor]:
    """Distance quantiles and δ, each by size and centre."""
    neighbors = distances.nearest(centers, sizes[-1])[1]
    small = [size for size in sizes if size <= _LOCAL_FIT_POINTS]
    by_size = _small_neighborhoods(distances, neighbors, small)
    by_size += [_large_neighborhood(distances, neighbors[:, :size], random) for size in sizes[len(small) :]]
    quantiles, delta = zip(*by_size, strict=True)
    return torch.stack(quantiles), torch.stack(delta).double()


def _small_neighborhoods(distances: Distances, neighbors: Tensor, sizes: list[int]) -> list[tuple[Tensor, Tensor]]:
    """Exact, on all pairs. Neighbourhoods are nested, so one block of distances serves every size."""
    quantiles: list[list[Tensor]] = [[] for _ in sizes]
    deltas: list[list[Tensor]] = [[] for _ in sizes]
    for rows in chunks(len(neighbors), sizes[-1] * (sizes[-1] + distances.cost_per_point), budget=2**21):
        members = neighbors[rows, : sizes[-1]]
        block = distances.between(members, members)
        for index, size in enumerate(sizes):
            inner = block[:, :size, :size]
            radii = squared_radii(inner)
            quantiles[index].append(distance_quantiles(inner, radii))
            inner.diagonal(dim1=1, dim2=2).fill_(torch.inf)
            deltas[index].append(radii.amin(dim=1).sqrt() / inner.amin(dim=2).sqrt().mean(dim=1))
            inner.diagonal(dim1=1, dim2=2).zero_()
    return [(torch.cat(q), torch.cat(delta)) for q, delta in zip(quantiles, deltas, strict=True)]


def _large_neighborhood(distances: Distances, members: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """The mean and its closest point are exact; the pairs and the spacing come from a sample."""
    size, radii = members.shape[1], distances.to_own_mean(members)
    picks = random.subsets(len(members), _LOCAL_FIT_POINTS, of=size)
    quantiles, spacing = [], []
    cost = max(_LOCAL_FIT_POINTS**2, size * (_SPACING_PROBES + distances.cost_per_point))
    for rows in chunks(len(members), cost, budget=2**21):
        sample = members[rows].gather(1, picks[rows])
        quantiles.append(distance_quantiles(distances.between(sample, sample), radii[rows].gather(1, picks[rows])))
        to_members = distances.between(sample[:, :_SPACING_PROBES], members[rows])
        to_members.scatter_(2, picks[rows, :_SPACING_PROBES, None], torch.inf)
        spacing.append(to_members.amin(dim=2).sqrt().mean(dim=1))
    return torch.cat(quantiles), radii.amin(dim=1).sqrt() / torch.cat(spacing)


def _mode(dimensions: Tensor) -> Tensor:
    """The peak of their density. Kernels lie in log dimension, so that one bandwidth rule works at 2 and at 200."""
    logs = dimensions.log()
    spread = torch.minimum(logs.std(correction=0), (logs.quantile(0.75) - logs.quantile(0.25)) / 1.34)
    bandwidth = (0.9 * spread * len(logs) ** -0.2).clamp_min(0.01)

    def log_kernels(places: Tensor) -> Tensor:
        # A kernel at d is d times as wide in dimension, and so 1 / d times as high.
        return ((places[..., None] - logs) / bandwidth).square().mul(-0.5) - logs

    # Start from the densest of a few quantiles, then climb by mean shift.
    starts = logs.quantile(torch.linspace(0, 1, 257, dtype=logs.dtype, device=logs.device))
    peak = starts[log_kernels(starts).logsumexp(dim=1).argmax()]
    for _ in range(30):
        peak = log_kernels(peak).softmax(dim=0) @ logs
    return peak.exp()

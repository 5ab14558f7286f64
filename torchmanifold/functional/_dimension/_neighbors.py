"""Estimate intrinsic dimension from how fast the distance grows from a point's nearest neighbour to the next ones."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import check_count
from torchmanifold._tensors import Array, FeatureMatrix, Random, chunks
from torchmanifold.functional._dimension._distances import Distances, squared_distances
from torchmanifold.functional._dimension._duplicates import distinct_points

_MAX_QUERIES = 10_000
_SMALLEST_DECIMATION = 40
_KEPT_RATIOS = 0.9  # the largest ratios r₂ / r₁ are outliers that would decide Two-NN's slope


@dataclass(frozen=True)
class NeighborsResult:
    """The result of `neighbors`: estimates of intrinsic dimension, and how Two-NN changes with the number of points."""

    mle: Tensor
    """The maximum likelihood estimate, from each point's `n_neighbors` nearest neighbours."""
    two_nn: Tensor
    """The Two-NN estimate, from each point's two nearest neighbours."""
    two_nn_decimated: Tensor
    """The least of `decimation_two_nn`. Noise raises the estimate on many points, and curvature does on few."""
    n_duplicates: int
    """The number of repeated rows that were dropped."""
    decimation_size: Tensor
    """The sizes of ever smaller random subsets: n, n/2, n/4 and so on."""
    decimation_two_nn: Tensor
    """The Two-NN estimate on subsets of each `decimation_size`."""


def neighbors(points: Array, *, n_neighbors: int = 20, seed: int = 0) -> NeighborsResult:
    """Two nearest-neighbour estimates of intrinsic dimension. Both read low above about 10.

    MLE is from Levina and Bickel, "Maximum Likelihood Estimation of Intrinsic Dimension", with the
    inverse estimates averaged over points. Two-NN is from Facco et al., "Estimating the intrinsic
    dimension of datasets by a minimal neighborhood information": a line through the origin fitted to the
    smallest 90% of the ratios r₂ / r₁. Beyond 10,000 points, the neighbours of that many are used.

    With rⱼ the distance from a point to its j-th neighbour, 1 / MLE is the mean of log(rₖ / rⱼ) over j < k and over the
    points. Two-NN is the slope of −log(1 − F) against log(r₂ / r₁), where F is the share of points with a lower ratio.

    Args:
        points: `(n, N)`; rows that repeat others, up to float32's rounding, are dropped and counted.
        n_neighbors: the MLE's k.
        seed: of the subsets of the points.

    >>> from torchmanifold.synthetic import swiss_roll
    >>> round(float(neighbors(swiss_roll(1000)).two_nn))
    2
    """
    check_count("n_neighbors", n_neighbors, least=2)
    cloud, n_duplicates = distinct_points(points, least=max(10, n_neighbors + 1))
    shuffled, device = Random(seed).permutation(len(cloud.points)), cloud.points.device
    logs = _log_distances(squared_distances(cloud), shuffled.numpy(), n_neighbors)
    mle = 1 / (logs[:, -1:] - logs[:, :-1]).mean().to(device)
    sizes, estimates = [len(shuffled)], [_two_nn(logs)]
    while sizes[-1] // 2 >= _SMALLEST_DECIMATION:
        sizes.append(sizes[-1] // 2)
        n_subsets = min(2 ** (len(sizes) - 1), max(1, _MAX_QUERIES // sizes[-1]))
        estimates.append(_pooled_two_nn(cloud, shuffled.split(sizes[-1])[:n_subsets]))
    curve = torch.stack(estimates).to(device)
    if not (mle.isfinite() and curve[0].isfinite()):
        raise ValueError(
            "The nearest neighbours are equally far away, as on a grid, so their ratios say nothing about "
            "dimension. Use `local_fci` or `spectrum`."
        )
    return NeighborsResult(
        mle=mle,
        two_nn=curve[0],
        two_nn_decimated=curve.min(),
        n_duplicates=n_duplicates,
        decimation_size=torch.tensor(sizes, device=device),
        decimation_two_nn=curve,
    )


def _log_distances(distances: Distances, queries: np.ndarray, count: int) -> Tensor:
    """Return the logarithms of the distances from each query to its `count` nearest neighbours, on the CPU."""
    queries = queries[:_MAX_QUERIES]
    parts = chunks(len(queries), distances.n)
    nearest = [distances.to_all(queries[part]).topk(count + 1, dim=1, largest=False).values for part in parts]
    squared = torch.cat(nearest)[:, 1:].cpu().double()  # the nearest point is the query itself
    # Inner products cannot resolve the distance between the very closest of distinct points.
    return squared[squared[:, 0] > 0].log() / 2


def _pooled_two_nn(cloud: FeatureMatrix, subsets: tuple[Tensor, ...]) -> Tensor:
    """Find each point's neighbours within its own subset, and fit Two-NN to the ratios of all subsets together."""
    logs = [_log_distances(squared_distances(cloud, rows), np.arange(len(rows)), 2) for rows in subsets]
    return _two_nn(torch.cat(logs))


def _two_nn(logs: Tensor) -> Tensor:
    """Fit d in −log(1 − F(μ)) = d log μ, where F is the observed distribution of the ratios μ = r₂ / r₁.

    The result is infinite if most points have two equally near neighbours.
    """
    log_ratio = (logs[:, 1] - logs[:, 0]).sort().values[: int(_KEPT_RATIOS * len(logs))]
    ranks = torch.arange(1, len(log_ratio) + 1, dtype=logs.dtype, device=logs.device)
    slope = -(log_ratio @ torch.log1p(-ranks / len(logs))) / log_ratio.square().sum()
    return torch.where(log_ratio.median() > 1e-6, slope, torch.inf)

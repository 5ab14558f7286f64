"""Intrinsic dimension from the distances to nearest neighbours."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmanifold._errors import check_count
from torchmanifold._tensors import Array, Random
from torchmanifold.functional._dimension._distances import Distances
from torchmanifold.functional._dimension._duplicates import distinct_points

_MAX_QUERIES = 10_000
_SMALLEST_DECIMATION = 40


@dataclass(frozen=True)
class NeighborsResult:
    mle: Tensor
    two_nn: Tensor
    two_nn_decimated: Tensor
    """The least value on the decimation curve: its plateau between noise and curvature."""
    n_duplicates: int
    decimation_size: Tensor
    decimation_two_nn: Tensor
    """Two-NN on random subsets of each `decimation_size`: n, n/2, n/4 and so on."""


def neighbors(points: Array, *, n_neighbors: int = 20, seed: int = 0) -> NeighborsResult:
    """Two nearest-neighbour estimates of intrinsic dimension. Both read low above about 10.

    MLE is from Levina and Bickel, "Maximum Likelihood Estimation of Intrinsic Dimension", with the
    inverse estimates averaged over points. Two-NN is from Facco et al., "Estimating the intrinsic
    dimension of datasets by a minimal neighborhood information": a line through the origin fitted to the
    smallest 90% of the ratios r₂ / r₁. Beyond 10,000 points, the neighbours of that many are used.

    Args:
        points: `(n, N)`; rows that repeat others, up to float32's rounding, are dropped and counted.
        n_neighbors: the MLE's k.

    >>> from torchmanifold.synthetic import swiss_roll
    >>> round(float(neighbors(swiss_roll(1000)).two_nn))
    2
    """
    check_count("n_neighbors", n_neighbors, least=2)
    cloud, n_duplicates = distinct_points(points, least=max(10, n_neighbors + 1))
    shuffled = Random(seed, cloud.points.device).permutation(len(cloud.points))
    logs = _log_distances(Distances(cloud), shuffled, n_neighbors)
    sizes, curve = [len(shuffled)], [_two_nn(logs)]
    while sizes[-1] // 2 >= _SMALLEST_DECIMATION:
        sizes.append(sizes[-1] // 2)
        n_subsets = min(2 ** (len(sizes) - 1), max(1, _MAX_QUERIES // sizes[-1]))
        subsets = shuffled.split(sizes[-1])[:n_subsets]
        everyone = torch.arange(sizes[-1], device=shuffled.device)
        curve.append(_two_nn(torch.cat([_log_distances(Distances(cloud, rows), everyone, 2) for rows in subsets])))
    mle = 1 / (logs[:, -1:] - logs[:, :-1]).mean()
    if not (mle.isfinite() and curve[0].isfinite()):
        raise ValueError(
            "The nearest neighbours are equally far away, as on a grid, so their ratios say nothing about "
            "dimension. Use `local_fci` or `spectrum`."
        )
    return NeighborsResult(
        mle=mle,
        two_nn=curve[0],
        two_nn_decimated=torch.stack(curve).min(),
        n_duplicates=n_duplicates,
        decimation_size=torch.tensor(sizes, device=mle.device),
        decimation_two_nn=torch.stack(curve),
    )


def _log_distances(distances: Distances, queries: Tensor, count: int) -> Tensor:
    squared = distances.nearest(queries[:_MAX_QUERIES], count + 1)[0][:, 1:].double()
    # Inner products cannot resolve the distance between the very closest of distinct points.
    return squared[squared[:, 0] > 0].log() / 2


def _two_nn(logs: Tensor) -> Tensor:
    log_ratio = (logs[:, 1] - logs[:, 0]).sort().values[: int(0.9 * len(logs))]
    ranks = torch.arange(1, len(log_ratio) + 1, dtype=logs.dtype, device=logs.device)
    slope = -(log_ratio @ torch.log1p(-ranks / len(logs))) / log_ratio.square().sum()
    return torch.where(log_ratio.median() > 1e-6, slope, torch.inf)

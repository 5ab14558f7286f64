"""Finding the rows that repeat others, exactly or up to float32's rounding.

One input gives features that differ in their last bits when it comes in batches of different sizes. To an
estimator of dimension, such a pair is a structure a million times smaller than any other.
"""

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchmanifold._compiled import kernel
from torchmanifold._tensors import Array, FeatureMatrix, as_feature_matrix

_EPSILON = float(np.finfo(np.float32).eps)
# How far rounding is taken to reach, in epsilons of a row's length from the origin and from the mean.
_REACH_OF_OFFSET, _REACH_OF_SPREAD = 16, 32
_GAP = 4
_STRAYS = 0.1  # the most rows that may lie in a gap, as a share of those below it


def distinct_points(points: Array, least: int) -> tuple[FeatureMatrix, int]:
    """The first of each set of repeated rows, in their order, and how many were dropped."""
    cloud = as_feature_matrix(points, "points")
    kept = _first_rows(cloud.points.cpu().numpy(), cloud.standard.cpu().numpy())
    n_duplicates = len(cloud.points) - len(kept)
    if len(kept) < least:
        raise ValueError(
            f"Too few points: this estimate needs at least {least} distinct ones, got {len(kept)} "
            f"(and {n_duplicates} duplicates, exact or up to float32's rounding). Give it more points."
        )
    if n_duplicates:
        cloud = FeatureMatrix(cloud.points[torch.from_numpy(kept).to(cloud.points.device)])
    return cloud, n_duplicates


def _first_rows(points: np.ndarray, standard: np.ndarray) -> np.ndarray:
    n, width = points.shape
    last_bit, reach = _rounding(points, standard)

    # Close rows are close along any direction, so each is compared only with those just before it along one.
    direction = np.random.default_rng(0).normal(size=width)
    shadows = np.einsum("ij,j->i", standard, direction / np.linalg.norm(direction))
    distance, partner = _GAP * reach, np.full(n, -1)
    _closest_before(np.ascontiguousarray(standard), shadows, np.argsort(shadows), last_bit, distance, partner)
    distance[partner < 0] = np.inf

    identical = distance <= last_bit
    relative = distance / reach
    repeats = np.flatnonzero(identical | (relative <= _cut(relative[~identical])))
    if len(repeats) == 0:
        return np.arange(n)
    links = coo_array((np.ones(len(repeats)), (repeats.astype(np.int32), partner[repeats].astype(np.int32))), (n, n))
    groups = connected_components(links, directed=False)[1]
    return np.sort(np.unique(groups, return_index=True)[1])


def _rounding(points: np.ndarray, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, in `standard`'s units: the distance that one last bit in every feature makes, and the
    furthest that rounding errors are taken to add up."""
    from_mean = _lengths(standard)
    from_origin = from_mean
    # Values with more digits than float32 holds were never rounded to it at their present offset.
    if _fits_float32(points):
        varying = np.abs(standard[from_mean.argmax()]).argmax()
        scale = np.ptp(standard[:, varying]) / np.ptp(points[:, varying])
        from_origin = np.maximum(scale * _lengths(points), from_mean)
    return _EPSILON * from_origin, _EPSILON * (_REACH_OF_OFFSET * from_origin + _REACH_OF_SPREAD * from_mean)


def _lengths(rows: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    # A short row is what is left of sums of ordinary size, and carries their errors.
    return np.maximum(lengths, np.median(lengths))


def _fits_float32(points: np.ndarray) -> bool:
    some = points[:: max(1, len(points) // 64)]
    with np.errstate(over="ignore"):
        return bool((some.astype(np.float32) == some).all())


def _cut(distances: np.ndarray) -> float:
    """The share of rounding's reach below which distances are those of repeats, or 0.

    Repeats leave a gap above them. Distinct points that merely lie close, as dense ones do at a large offset,
    do not: they grow more numerous with distance.
    """
    best, fewest = 0.0, _STRAYS
    for cut in 2.0 ** np.arange(-5, 0.1, 0.5):
        below = np.count_nonzero(distances <= cut)
        within = np.count_nonzero(distances <= _GAP * cut) - below
        beyond = len(distances) - 1 - below - within  # the first row has none before it
        if below > 0 and beyond > 0 and within / below <= fewest:
            best, fewest = cut, within / below
    return best


@kernel
def _closest_before(
    points: np.ndarray,
    shadows: np.ndarray,
    order: np.ndarray,
    close_enough: np.ndarray,
    distance: np.ndarray,
    partner: np.ndarray,
) -> None:
    """Lower each row's `distance` to that of its closest `partner` earlier in `order`, if there is one so close."""
    width = points.shape[1]
    for place in range(len(order)):
        row = order[place]
        for earlier in range(place - 1, -1, -1):
            other = order[earlier]
            if shadows[row] - shadows[other] > distance[row] or distance[row] <= close_enough[row]:
                break
            squared, limit = 0.0, distance[row] * distance[row]
            for feature in range(width):
                difference = points[row, feature] - points[other, feature]
                squared += difference * difference
                if squared >= limit:
                    break
            if squared < limit:
                distance[row] = np.sqrt(squared)
                partner[row] = other

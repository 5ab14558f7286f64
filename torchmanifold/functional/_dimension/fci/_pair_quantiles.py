"""Reduce the pair distances of a set of points to the few quantiles that the sphere is fitted to.

The points are first centred and scaled to unit length. That needs no coordinates, only the squared distances between
the points and their squared distances to the mean, which are called `radii` here. The distance r between two scaled
points is then counted in a histogram of r²/4, which lies between 0 and 1, so that the pairs need not be sorted.

The quantiles of a set are a `(2, N_QUANTILES)` array: values of r²/4, and the share of the pairs below each.
They are evenly spaced in rank, so that a fit to them stands for a fit to all pairs.
"""

import math
from typing import Any

import numpy as np

from torchmanifold._compiled import lean_kernel, subroutine

N_QUANTILES = 48
BINS = 2048
_ON_THE_MEAN = 1e-6  # a point with less than this share of the mean squared radius has no direction, and is left out


def pair_quantiles(table: np.ndarray, members: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the `(n_sets, 2, N_QUANTILES)` quantiles of several sets of k points each.

    Args:
        table: the squared distances between all points, in float32.
        members: `(n_sets, k)` indices into the table, in uint32. Each row rises.
        radii: `(n_sets, k)` the members' squared distances to their set's mean, in float32.
    """
    n_sets, k = members.shape
    quantiles = np.empty((n_sets, 2, N_QUANTILES))
    _fill_sets(table, members, np.ascontiguousarray(radii), np.empty(k, np.float32), _scratch(n_sets, k), quantiles)
    return quantiles


def measure_nested_sets(table: np.ndarray, members: np.ndarray, sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles and the curvature index δ of `members[row, :size]`, by row and by size.

    `members` holds indices into the `table` of squared distances, and `sizes` increase. Each set has its own mean.
    """
    n_rows, k = members.shape
    quantiles, delta = np.empty((n_rows, len(sizes), 2, N_QUANTILES)), np.empty((n_rows, len(sizes)))
    pairs, scratch = np.empty((k, k), np.float32), _scratch(1, k)
    per_point = np.empty(k), np.empty(k, np.float32), np.empty(k, np.float32)
    _fill_all_nested(table, members, np.array(sizes), pairs, per_point, scratch, (quantiles, delta))
    return quantiles, delta


def _scratch(n_sets: int, k: int) -> tuple[np.ndarray, ...]:
    """Allocate the working memory for sets of `k` points: `inverse`, `shift`, `counts` and `bins`."""
    per_point = np.empty((n_sets, k), np.float32), np.empty((n_sets, k), np.int32)
    return *per_point, np.empty((n_sets, 2 * BINS), np.int32), np.empty(k, np.uint16)


@subroutine
def _start_counting(radii: np.ndarray, inverse: np.ndarray, shift: np.ndarray, counts: np.ndarray) -> None:
    """Empty the histogram `counts`, and fill in each point's `inverse` distance to the mean and its `shift`."""
    k, mean = len(radii), 0.0
    for i in range(k):
        mean += radii[i] / k
    for i in range(k):
        has_direction = radii[i] > _ON_THE_MEAN * mean
        inverse[i] = 1 / math.sqrt(radii[i]) if has_direction else 0.0
        shift[i] = 0 if has_direction else BINS  # sends the pairs of a point on the mean to bins that are never read
    for index in range(2 * BINS):
        counts[index] = 0


@subroutine
def _count_pairs(
    i: int,
    distances: np.ndarray,
    radii: np.ndarray,
    inverse: np.ndarray,
    shift: np.ndarray,
    counts: np.ndarray,
    bins: np.ndarray,
) -> None:
    """Count the pairs of point i with those before it, to which it has the squared `distances`."""
    if shift[i]:
        return
    middle, first, last = np.float32(BINS / 2), np.float32(0), np.float32(BINS - 1)
    radius, scale = radii[i], inverse[i] * np.float32(BINS / 4)
    # r²/4 = (1 − cos) / 2 and 2 cos = (rᵢ² + rⱼ² − distance) / (rᵢ rⱼ). On its own, this loop is vectorised.
    for j in range(i):
        place = middle + (distances[j] - radius - radii[j]) * scale * inverse[j]
        place = place if place > first else first
        place = place if place < last else last
        bins[j] = np.int32(place) + shift[j]
    for j in range(i):
        counts[bins[j]] += 1


@subroutine
def _read_quantiles(counts: np.ndarray, quantiles: np.ndarray) -> None:
    total = 0
    for index in range(BINS):
        total += counts[index]
    index, below = 0, counts[0]
    for level in range(N_QUANTILES):
        wanted = ((2 * level + 1) * total + 2 * N_QUANTILES - 1) // (2 * N_QUANTILES)  # (level + ½) / Q, rounded up
        while below < wanted:
            index += 1
            below += counts[index]
        quantiles[0, level] = (index + 0.5) / BINS
        quantiles[1, level] = (below - counts[index] / 2) / total


@lean_kernel
def _fill_sets(
    table: np.ndarray,
    members: np.ndarray,
    radii: np.ndarray,
    distances: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    quantiles: np.ndarray,
) -> None:
    """Fill each set's `quantiles`. The sets advance together, so that they read the same rows of the table."""
    inverse, shift, counts, bins = scratch
    n_sets, k = members.shape
    for s in range(n_sets):
        _start_counting(radii[s], inverse[s], shift[s], counts[s])
    for i in range(k):
        for s in range(n_sets):
            own, row = members[s], table[members[s, i]]
            for j in range(i):
                distances[j] = row[own[j]]
            _count_pairs(i, distances, radii[s], inverse[s], shift[s], counts[s], bins)
    for s in range(n_sets):
        _read_quantiles(counts[s], quantiles[s])


@subroutine
def _fill_nested(
    table: np.ndarray,
    members: np.ndarray,
    sizes: np.ndarray,
    pairs: np.ndarray,
    per_point: tuple[np.ndarray, ...],
    scratch: tuple[np.ndarray, ...],
    quantiles: np.ndarray,
    delta: np.ndarray,
) -> None:
    """Fill `quantiles` and `delta` by size. Each set adds only its further points to `pairs` and to the sums."""
    totals, closest, radii = per_point  # the sum and the least of a point's squared distances to the others so far
    inverse, shift, counts, bins = scratch[0][0], scratch[1][0], scratch[2][0], scratch[3]
    done, all_pairs = 0, 0.0
    for index in range(len(sizes)):
        size = sizes[index]
        for i in range(done, size):
            point, total, least = members[i], 0.0, np.float32(np.inf)
            for j in range(i):
                distance = table[point, members[j]]
                pairs[i, j] = distance
                least = distance if distance < least else least
            for j in range(i):
                distance = pairs[i, j]
                total += distance
                totals[j] += distance
                closest[j] = distance if distance < closest[j] else closest[j]
            totals[i], closest[i] = total, least
            all_pairs += total
        done = size

        spacing, innermost = 0.0, math.inf
        for i in range(size):
            # The squared distance to the mean is the mean one to the points, less half the mean one between them.
            radius = (totals[i] - all_pairs / size) / size
            radius = radius if radius > 0 else 0.0
            radii[i] = radius
            innermost = radius if radius < innermost else innermost
            spacing += math.sqrt(closest[i]) / size
        delta[index] = math.sqrt(innermost) / spacing
        _start_counting(radii[:size], inverse, shift, counts)
        for i in range(size):
            _count_pairs(i, pairs[i], radii, inverse, shift, counts, bins)
        _read_quantiles(counts, quantiles[index])


@lean_kernel
def _fill_all_nested(table: Any, members: Any, sizes: Any, pairs: Any, per_point: Any, scratch: Any, out: Any) -> None:
    """`_fill_nested` for each row of `members`, in one call so that other threads get the GIL seldom and for long."""
    quantiles, delta = out
    for row in range(len(members)):
        _fill_nested(table, members[row], sizes, pairs, per_point, scratch, quantiles[row], delta[row])

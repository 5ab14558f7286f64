"""Squared distances between points, in bounded memory.

Up to 8,192 points, a `DistanceTable` stores them all. Beyond that, `DistancesOnDemand` computes those that are asked
for, through the same methods. Both take inner products in float64 on the features' device, and only then round the
distances to float32, so that small ones stay accurate. Points are named by their row, in NumPy arrays.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmanifold._compiled import in_threads, kernel
from torchmanifold._tensors import FeatureMatrix, chunks, gram_matrix

_MAX_TABLE = 8192
_SAME_POINT = 1e-14  # a squared distance that float64 cannot tell from zero, for standardised points
_INFINITY_BITS = np.float32(np.inf).view(np.int32)


class DistanceTable:
    """The squared distances between all `n` points, as an `(n, n)` table on the CPU, made from their Gram matrix."""

    def __init__(self, products: np.ndarray) -> None:
        self.n = len(products)
        self.squared_norms = norms = products.diagonal().copy()
        self.table = table = np.empty(products.shape, np.float32)
        in_threads(lambda rows: _fill_table(products[rows], norms[rows], norms, table[rows]), self.n, 512)

    def to_all(self, rows: np.ndarray) -> Tensor:
        """Return the `(len(rows), n)` squared distances from the given points to every point."""
        return torch.from_numpy(self.table[rows])

    def to_closest_member(self, members: np.ndarray, probes: np.ndarray) -> np.ndarray:
        """Return the squared distance from each probe to the closest other member of its set.

        Each row of `members` is a set of points, and the same row of `probes` holds some of those points.
        """
        floors = np.full((len(members), self.n), np.inf, np.float32)
        np.put_along_axis(floors, members, 0, axis=1)
        closest = np.empty(probes.shape, np.float32)
        # Floats that are not negative have the order of their bits, and only a minimum of integers is vectorised.
        _find_closest(self.table.view(np.int32), floors.view(np.int32), probes.copy(), closest.view(np.int32))
        return closest

    def to_means(self, members: np.ndarray, sizes: list[int]) -> Iterator[np.ndarray]:
        """For each of the increasing `sizes`, yield the squared distances from the mean of each set to every point.

        The sets are the rows of `members[:, :size]`, and each result has the shape `(len(members), n)`.
        """
        totals = np.zeros((len(members), self.n))  # each point's squared distances to a set's members, summed
        for done, size in pairwise([0, *sizes]):
            _add_rows(self.table, np.sort(members[:, done:size], axis=1), totals)
            # The squared distance to the mean is the mean one to the members, less half the mean one between them.
            between = np.take_along_axis(totals, members[:, :size], axis=1).mean(axis=1, keepdims=True)
            yield np.maximum((totals - between / 2) / size, 0).astype(np.float32)


class DistancesOnDemand:
    """The squared distances between `n` points that are too many for a table, computed on their device when needed.

    `DistanceTable` describes the methods.
    """

    def __init__(self, points: Tensor) -> None:
        self.n = len(points)
        self.points = points
        self.squared_norms = points.square().sum(dim=1)

    def to_all(self, rows: np.ndarray) -> Tensor:
        return _between(self.points[self._index(rows)], self.points, self.squared_norms)

    def among(self, rows: np.ndarray) -> np.ndarray:
        """Return a table of the squared distances between the given points alone."""
        index = self._index(rows)
        points = self.points[index]
        return _between(points, points, self.squared_norms[index]).cpu().numpy()

    def to_closest_member(self, members: np.ndarray, probes: np.ndarray) -> np.ndarray:
        closest = []
        for own_members, own_probes in zip(self._index(members), self._index(probes), strict=True):
            by_part = []
            for part in chunks(len(own_members), self.points.shape[1] + len(own_probes), budget=2**19):
                others = own_members[part]
                squared = _between(self.points[own_probes], self.points[others], self.squared_norms[others])
                by_part.append(squared.masked_fill_(own_probes[:, None] == others, torch.inf).amin(dim=1))
            closest.append(torch.stack(by_part).amin(dim=0))
        return torch.stack(closest).cpu().numpy()

    def to_means(self, members: np.ndarray, sizes: list[int]) -> Iterator[np.ndarray]:
        for size in sizes:
            weights = self.points.new_zeros(len(members), self.n).scatter_(1, self._index(members[:, :size]), 1 / size)
            yield _between(weights @ self.points, self.points, self.squared_norms).cpu().numpy()

    def _index(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(rows.astype(np.int64)).to(self.points.device)


Distances: TypeAlias = DistanceTable | DistancesOnDemand


def squared_distances(features: FeatureMatrix, rows: Tensor | None = None) -> Distances:
    """Give access to the squared distances between the standardised points.

    With `rows`, only those points are used, and they are numbered in that order. They keep the scale of the whole.
    """
    points = features.standard if rows is None else features.standard[rows]
    if len(points) > _MAX_TABLE:
        return DistancesOnDemand(points)
    return DistanceTable(features.host_gram if rows is None else gram_matrix(points).cpu().numpy())


def _between(left: Tensor, right: Tensor, right_squared_norms: Tensor) -> Tensor:
    """Return the squared distances from each row of `left` to each row of `right`, in float32."""
    squared = (left @ right.T).mul_(-2).add_(left.square().sum(dim=1, keepdim=True)).add_(right_squared_norms)
    return torch.threshold_(squared.float(), _SAME_POINT, 0)


@kernel
def _fill_table(products: np.ndarray, left_squares: np.ndarray, right_squares: np.ndarray, table: np.ndarray) -> None:
    for i in range(len(left_squares)):
        for j in range(len(right_squares)):
            squared = left_squares[i] + right_squares[j] - 2 * products[i, j]
            table[i, j] = squared if squared > _SAME_POINT else 0.0


@kernel
def _find_closest(table: np.ndarray, floors: np.ndarray, probes: np.ndarray, closest: np.ndarray) -> None:
    """Fill `closest` with each probe's least distance to another member of its set. All floats come as their bits.

    A set's row of `floors` is 0 for its members and infinite for other points, and distances are raised to it.
    """
    for s in range(len(probes)):
        for index in range(probes.shape[1]):
            point, least = probes[s, index], _INFINITY_BITS
            floors[s, point] = _INFINITY_BITS
            for other in range(len(table)):
                distance, floor = table[point, other], floors[s, other]
                distance = distance if distance > floor else floor
                least = distance if distance < least else least
            floors[s, point] = 0
            closest[s, index] = least


@kernel
def _add_rows(table: np.ndarray, rows: np.ndarray, totals: np.ndarray) -> None:
    """Add the table's `rows[s]`, which are sorted, to `totals[s]`, for every set s.

    The sets advance together, so that they read the same part of the table while it is in the cache.
    """
    n_sets, n_rows = rows.shape
    whole = n_rows - n_rows % 4
    for start in range(0, whole, 4):
        for s in range(n_sets):
            a, b, c, d = rows[s, start], rows[s, start + 1], rows[s, start + 2], rows[s, start + 3]
            for other in range(len(table)):
                totals[s, other] += table[a, other] + table[b, other] + table[c, other] + table[d, other]
    for index in range(whole, n_rows):
        for s in range(n_sets):
            a = rows[s, index]
            for other in range(len(table)):
                totals[s, other] += table[a, other]

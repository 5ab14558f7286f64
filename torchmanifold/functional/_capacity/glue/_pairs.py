"""Pairwise GLUE: the mean of the analyses of all pairs of classes.

A pair's points are centred and scaled as a pair. Still, their inner products follow from a block of the layer's Gram
matrix, and so do their overlaps with the targets, which all pairs share. So those are computed once, and pairs of equal
size are solved and measured in stacks. A pair that needs its points themselves, because it is inseparable or
ill-conditioned, is analysed alone afterwards.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchmanifold._compiled import lean_kernel
from torchmanifold._tensors import (
    MAX_POINTS,
    FeatureMatrix,
    chunks,
    gram_matrix,
    matrix_product,
    side_by_side,
    standardize,
)
from torchmanifold.functional._capacity.glue._anchors import Supports, anchor_geometry
from torchmanifold.functional._capacity.glue._draws import draw_targets
from torchmanifold.functional._capacity.glue._inseparable import Inseparability
from torchmanifold.functional._capacity.glue._jackknife import Influence, influence_on_capacity
from torchmanifold.functional._capacity.glue._run import GlueRun, Options, analyze, check_draws
from torchmanifold.functional._capacity.glue._values import mean_over_pairs, set_values
from torchmanifold.solvers import StackedPoints, project_stack

_LEAST_SPREAD = 1e-2  # of a pair, as a share of its mean square norm; below it, centring a block loses too many digits
_CPU_STACK, _TORCH_STACK = 2**18, 2**22  # problems × points
_STACKS_AT_ONCE = 64  # their results are then added up, and freed
_CHEAP_GRAM, _POINTS_PER_FEATURE = 5000, 12  # more points are worth a Gram matrix only if they have enough features


@dataclass(frozen=True)
class _PairResults:
    """The results of some pairs of one size. Each array has a first axis for the pair."""

    indices: np.ndarray
    rows: np.ndarray
    """The layer's rows that each pair has."""
    values: dict[str, np.ndarray]
    of_points: np.ndarray
    of_draws: np.ndarray


def analyze_pairs(
    matrix: FeatureMatrix, class_of: np.ndarray, group_of: np.ndarray | None, options: Options
) -> GlueRun:
    """The mean over the pairs. They share their targets, so their influences add up draw by draw."""
    layer = _Pairs(matrix, class_of, group_of, replace(options, dichotomies="one_vs_rest", by_dichotomy=False))
    n_pairs, by_pair = len(layer.pairs), dict[str, np.ndarray]()
    of_points: Any = None
    of_draws: Any = 0
    anchor_weight = np.zeros(len(class_of))
    for found in layer.results():
        of_points = np.zeros((found.of_points.shape[1], len(class_of))) if of_points is None else of_points
        for rows, effects, weights in zip(found.rows, found.of_points, found.values.pop("anchor_weight"), strict=True):
            of_points[:, rows] += effects
            anchor_weight[rows] += weights
        of_draws += found.of_draws.sum(axis=0)
        for name, value in found.values.items():
            if name not in by_pair:
                by_pair[name] = np.empty((n_pairs, *value.shape[1:]))
            by_pair[name][found.indices] = value
    values = mean_over_pairs(by_pair, layer.pairs, layer.n_classes)
    values["anchor_weight"] = anchor_weight / (layer.n_classes - 1)
    inseparability = Inseparability(float(values["separable_fraction"]), layer.twins, layer.is_too_narrow)
    return GlueRun(values, Influence(of_points / n_pairs, of_draws / n_pairs), inseparability)


class _Pairs:
    """The pairs of one layer's classes."""

    def __init__(
        self, matrix: FeatureMatrix, class_of: np.ndarray, group_of: np.ndarray | None, options: Options
    ) -> None:
        self._matrix, self._class_of, self._group_of, self._options = matrix, class_of, group_of, options
        self.n_classes = int(class_of.max()) + 1
        self.pairs = np.column_stack(np.triu_indices(self.n_classes, 1))
        self._members = [np.flatnonzero(class_of == label) for label in range(self.n_classes)]
        self._sizes = np.bincount(class_of)[self.pairs].sum(axis=1)
        check_draws(int(self._sizes.max()), options.n_draws)
        is_on_host = matrix.points.device.type == "cpu"
        self._in_torch = options.solver == "torch" or (options.solver == "auto" and not is_on_host)
        self.twins, self.is_too_narrow = np.empty((0, 2), int), False
        """As in `Inseparability`, for the pairs that have been analysed."""

    def results(self) -> Iterator[_PairResults]:
        """Analyse every pair, in an order that does not depend on the threads."""
        (n, width), options = self._matrix.points.shape, self._options
        is_left = np.ones(len(self.pairs), bool)
        is_worth_a_gram = n <= max(_CHEAP_GRAM, min(_POINTS_PER_FEATURE * width, MAX_POINTS))
        if is_worth_a_gram and self.n_classes > 2 and options.bias != "free" and options.solver != "qpth":
            self._multiply()
            tasks = [partial(self._analyze_stack, indices) for indices in self._stacks()]
            for some in chunks(len(tasks), 1, budget=1 if self._in_torch else _STACKS_AT_ONCE):
                for found in filter(None, side_by_side(*tasks[some])):
                    is_left[found.indices] = False
                    yield found
        yield from map(self._analyze_alone, np.flatnonzero(is_left)[:, None])

    def _multiply(self) -> None:
        """Compute the layer's inner products, with itself and with the targets."""
        matrix, options, width = self._matrix, self._options, self._matrix.points.shape[1]
        vectors = matrix.standard if options.center else standardize(matrix.points, center=False)
        self._gram = matrix.host_gram if options.center else gram_matrix(vectors).cpu().numpy()
        overlaps, constants = [], []
        for targets in draw_targets(width + bool(options.bias), "one_vs_rest", 2, options.n_draws, options.seed)[1]:
            overlaps.append(matrix_product(torch.as_tensor(targets[:, :width], device=vectors.device), vectors.T))
            constants.append(targets[:, width:].sum(axis=1))
        self._overlaps, self._constants = torch.cat(overlaps).contiguous().cpu().numpy(), np.concatenate(constants)
        if width < 2 * self._sizes.max():  # units that are constant in a pair may lower its rank
            classes = [matrix.host_points[rows] for rows in self._members]
            self._ranges = np.array([[points.min(axis=0), points.max(axis=0)] for points in classes])

    def _stacks(self) -> Iterator[np.ndarray]:
        for size in np.unique(self._sizes).tolist():
            alike = np.flatnonzero(self._sizes == size)
            each = size * max(size, len(self._overlaps))
            yield from (
                alike[some] for some in chunks(len(alike), each, _TORCH_STACK if self._in_torch else _CPU_STACK)
            )

    def _rows_of(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's rows, in the layer's order, and which of them are of its second class."""
        pairs = self.pairs[indices]
        rows = np.sort([np.concatenate([self._members[first], self._members[second]]) for first, second in pairs])
        return rows, (self._class_of[rows] == pairs[:, 1:]).astype(np.int64)

    def _rank_bounds(self, indices: np.ndarray, n: int) -> np.ndarray:
        if self._matrix.points.shape[1] >= 2 * n:
            return np.full(len(indices), n)
        ranges = self._ranges[self.pairs[indices]]
        low, high = ranges.min(axis=(1, 2)), ranges.max(axis=(1, 2))
        is_live = high > low if self._options.center else (high != 0) | (low != 0)
        return (is_live.sum(axis=1) + bool(self._options.bias)).clip(1, n)

    def _analyze_stack(self, indices: np.ndarray) -> _PairResults | None:
        """The results of those pairs that have a certified answer to every draw, and are clearly separable."""
        options, (rows, sides), n_draws = self._options, self._rows_of(indices), len(self._overlaps)
        n_pairs, n = rows.shape
        grams, overlaps, spreads = np.empty((n_pairs, n, n)), np.empty((n_pairs, n_draws, n)), np.empty(n_pairs)
        _standardize(self._gram, self._overlaps, self._constants, bool(options.center), rows, grams, overlaps, spreads)
        points = StackedPoints(
            grams, float(bool(options.bias)), self._rank_bounds(indices, n), self._matrix.points.device
        )
        signs, groups = np.stack([1.0 - 2 * sides, 2.0 * sides - 1], axis=1), self._group_of
        solution = project_stack(points, signs, overlaps, None if groups is None else groups[rows], self._in_torch)

        a = solution.squared_norm.reshape(n_pairs, -1, 2)
        is_separable = solution.proves_separable.reshape(a.shape).sum(axis=1).all(axis=1)
        kept = np.flatnonzero(is_separable & np.isfinite(a).all(axis=(1, 2)) & (spreads > _LEAST_SPREAD))
        if len(kept) == 0:
            return None
        supports, draws = Supports.of(solution.weights, sides, 2), np.arange(a.size).reshape(n_pairs, -1).T
        anchors = anchor_geometry(points, overlaps.reshape(-1, n), supports, sides, options.bias, draws)
        values = set_values(a.reshape(n_pairs, -1).T, anchors, self._matrix.points.shape[1])
        values |= {"class_capacity": 2 / a.mean(axis=1), "separable_fraction": np.ones(n_pairs)}
        assert solution.losses is not None
        of_points, of_draws = influence_on_capacity(a, solution.losses.reshape(overlaps.shape), 2, False)
        values = {name: value[kept] for name, value in values.items()}
        return _PairResults(indices[kept], rows[kept], values, of_points[kept], of_draws[kept])

    def _analyze_alone(self, index: np.ndarray) -> _PairResults:
        (rows,), (sides,) = self._rows_of(index)
        groups = None if self._group_of is None else self._group_of[rows]
        run = analyze(FeatureMatrix(self._matrix.points[rows]), sides, groups, self._options)
        self.twins = self.twins if len(self.twins) else rows[run.inseparability.twins]
        self.is_too_narrow |= run.inseparability.is_too_narrow
        values = {name: np.asarray(value)[None] for name, value in run.values.items()}
        return _PairResults(index, rows[None], values, run.influence.of_points[None], run.influence.of_draws[None])


@lean_kernel
def _standardize(
    gram: np.ndarray,
    layer_overlaps: np.ndarray,
    constants: np.ndarray,
    center: bool,
    rows: np.ndarray,
    grams: np.ndarray,
    overlaps: np.ndarray,
    spreads: np.ndarray,
) -> None:
    """Fill in the Gram matrix and the overlaps that each pair's `rows` would have after `standardize`.

    `constants` are the targets' constant coordinates. `spreads` gets the share of the pair's mean square norm that
    centring leaves.
    """
    n = rows.shape[1]
    for pair in range(len(rows)):
        own, block, means = rows[pair], grams[pair], overlaps[pair, 0]  # the means borrow that row
        total = trace = 0.0
        for i in range(n):
            row_sum = 0.0
            for j in range(n):
                block[i, j] = gram[own[i], own[j]]
                row_sum += block[i, j]
            means[i] = row_sum / n * center
            total, trace = total + means[i] / n, trace + block[i, i] / n
        spreads[pair] = (trace - total) / trace
        scale = 1 / (trace - total) if spreads[pair] > _LEAST_SPREAD else 0.0
        for i in range(n):
            for j in range(n):
                block[i, j] = (block[i, j] - means[i] - means[j] + total) * scale
        scale = np.sqrt(scale)
        for draw in range(len(constants)):
            row, mean = overlaps[pair, draw], 0.0
            for i in range(n):
                row[i] = layer_overlaps[draw, own[i]] * scale
                mean += row[i]
            shift = constants[draw] - mean / n * center
            for i in range(n):
                row[i] += shift

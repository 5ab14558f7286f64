"""Whether a hyperplane through the origin puts every point strictly on the side of its sign."""

from dataclasses import dataclass

import numpy as np
import torch

from torchmanifold._tensors import ROUNDING, gram_matrix, one_blas_thread
from torchmanifold.solvers._active_set import solve_with_kernel
from torchmanifold.solvers._careful import solve_carefully
from torchmanifold.solvers._points import SharedPoints
from torchmanifold.solvers._problems import ROUNDING_PER_WEIGHT, ConeProblems

_LEAST_MARGIN = 1e-7  # of unit points; inner products in float64 resolve no less
_WIDE_MARGIN = 1e-4  # one that owes nothing to faint directions
_CHEAP_RANK = 160
_LEAST_REST = 0.7


@dataclass(frozen=True)
class Separability:
    separable: np.ndarray
    """`(k,)`."""
    may_be_decisive: np.ndarray
    """`(k, n)`. Where this is False, the signs are inseparable, and stay so without that point's group."""
    rank: int
    """Of the points, or an upper bound on it if all signs are separable."""


@one_blas_thread()
def are_separable(vectors: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """For each row of signs, whether it is separable. The columns of `vectors` should be orthonormal."""
    return _test(_unit_points(vectors), signs)[0]


@one_blas_thread()
def separability(points: SharedPoints, signs: np.ndarray, groups: np.ndarray | None) -> Separability:
    """For any points, leaving out the directions that hold only float32's rounding noise."""
    separable, may_be_decisive = np.zeros(len(signs), dtype=bool), np.ones(signs.shape, dtype=bool)
    if points.rank_bound > _CHEAP_RANK:  # this may spare a large eigendecomposition
        problems = _hard_margin_problems(points, signs)
        weights = solve_with_kernel(problems, largest_total=_WIDE_MARGIN**-2).weights
        separable = _margin_bounds(problems, weights)[0] > _WIDE_MARGIN
    if separable.all():
        return Separability(separable, may_be_decisive, points.rank_bound)

    whitened = _unit_points(_whitened(points))
    separable[~separable], witnesses = _test(whitened, signs[~separable])
    if not separable.all():
        may_be_decisive[~separable] = _decisive_candidates(whitened, signs[~separable], witnesses, groups)
    return Separability(separable, may_be_decisive, whitened.rank_bound)


def _unit_points(vectors: np.ndarray) -> SharedPoints:
    """A point that is at the origin but for rounding is put there, and so is on neither side."""
    norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    norms[norms <= _LEAST_MARGIN * norms.max()] = np.inf
    return SharedPoints(torch.from_numpy(vectors / norms[:, None]))


def _test(points: SharedPoints, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is separable; and for each one that is not, a mask of points that are inseparable alone."""
    problems = _hard_margin_problems(points, signs)
    weights = solve_with_kernel(problems, largest_total=_LEAST_MARGIN**-2).weights
    least, most = _margin_bounds(problems, weights)
    separable, witnesses = least > 0, weights > 0
    undecided = np.flatnonzero(~separable & ~(most <= _LEAST_MARGIN))
    if len(undecided):
        squared_norm = solve_carefully(problems[undecided], weights[undecided]).squared_norm
        separable[undecided], witnesses[undecided] = squared_norm < _LEAST_MARGIN**-2, True
    return separable, witnesses[~separable]


def _decisive_candidates(
    points: SharedPoints, signs: np.ndarray, witnesses: np.ndarray, groups: np.ndarray | None
) -> np.ndarray:
    """A decisive example is among the witnesses. There is none if the other examples are inseparable too."""
    candidates = witnesses if groups is None else np.array([np.isin(groups, groups[row]) for row in witnesses])
    others = signs * ~candidates  # a sign of 0 leaves a point out
    # Where the witnesses are much of one side, the others are nearly always separable, so the test is spared.
    left_of_sides = [(others == side).sum(axis=1) >= _LEAST_REST * (signs == side).sum(axis=1) for side in (1, -1)]
    rows = np.flatnonzero(left_of_sides[0] & left_of_sides[1])
    if len(rows):
        problems = _hard_margin_problems(points, others[rows])
        weights = solve_with_kernel(problems, largest_total=_LEAST_MARGIN**-2).weights
        candidates[rows[_margin_bounds(problems, weights)[1] <= _LEAST_MARGIN]] = False
    return candidates


def _hard_margin_problems(points: SharedPoints, signs: np.ndarray) -> ConeProblems:
    """minimise ‖w‖² subject to signs · (points @ w) ≥ 1."""
    return ConeProblems(points, signs, np.arange(len(signs)), np.zeros(signs.shape), margin=1.0)


def _margin_bounds(problems: ConeProblems, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Any weights bound the best margin of the unit points: from below by that of their hyperplane, and from above by
    the norm of their mean of the signed points."""
    points, signs = problems.points, problems.signs
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = weights / (weights @ points.norms)[:, None]
        heights = signs * points.times_gram(signs * shares)
        length = np.sqrt(np.abs((shares * heights).sum(axis=1)))
        return ((heights / points.norms).min(axis=1) - 4 * ROUNDING_PER_WEIGHT) / length, length


def _whitened(points: SharedPoints) -> np.ndarray:
    """Orthonormal columns with the span of the unit points. They have the same separable dichotomies."""
    unit = points.dense / points.norms[:, None]
    is_tall = unit.shape[1] < len(unit)
    variances, axes = np.linalg.eigh(gram_matrix(torch.from_numpy(unit.T if is_tall else unit)).numpy())
    kept = variances > ROUNDING**2 * variances[-1]
    return unit @ (axes[:, kept] / np.sqrt(variances[kept])) if is_tall else axes[:, kept]

"""Whether a hyperplane through the origin puts every point strictly on the side of its sign."""

from dataclasses import dataclass

import numpy as np
import torch

from torchmanifold._tensors import ROUNDING, gram_matrix, one_blas_thread
from torchmanifold.solvers._active_set import solve_with_kernel
from torchmanifold.solvers._careful import solve_carefully
from torchmanifold.solvers._points import SharedPoints
from torchmanifold.solvers._problems import ROUNDING_PER_WEIGHT, ConeProblems

_LEAST_MARGIN = 1e-7  # a smaller margin between unit points counts as none: float64 inner products cannot resolve it
_WIDE_MARGIN = 1e-4  # rounding noise cannot explain a margin this wide
_CHEAP_RANK = 160  # up to this rank, whitening the points costs little
_LEAST_REST = 0.7  # the share of each side that must remain without the witnesses, for a second test to be worthwhile


@dataclass(frozen=True)
class Separability:
    """Which of k rows of signs are linearly separable, and which points could be to blame where they are not."""

    separable: np.ndarray
    """`(k,)` booleans."""
    may_be_decisive: np.ndarray
    """`(k, n)`. Where this is False, the signs are inseparable, and stay so without that point's group."""
    rank: int
    """The rank of the points, or an upper bound on it if all the rows are separable."""


@one_blas_thread()
def are_separable(vectors: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """For each row of signs, whether it is separable. The columns of `vectors` should be orthonormal."""
    return _decide(_unit_points(vectors), signs)[0]


@one_blas_thread()
def separability(points: SharedPoints, signs: np.ndarray, groups: np.ndarray | None) -> Separability:
    """Test each row of signs, ignoring the directions that hold only float32's rounding noise. Unlike
    `are_separable`, this takes points in any coordinates, and looks for those that make a row inseparable."""
    separable, may_be_decisive = np.zeros(len(signs), dtype=bool), np.ones(signs.shape, dtype=bool)
    if points.rank_bound > _CHEAP_RANK:  # this may spare a large eigendecomposition
        _, least, _ = _bound_margins(points, signs, _WIDE_MARGIN)
        separable = least > _WIDE_MARGIN
    if separable.all():
        return Separability(separable, may_be_decisive, points.rank_bound)

    whitened = _unit_points(_whitened(points))
    separable[~separable], witnesses = _decide(whitened, signs[~separable])
    if not separable.all():
        may_be_decisive[~separable] = _decisive_candidates(whitened, signs[~separable], witnesses, groups)
    return Separability(separable, may_be_decisive, whitened.rank_bound)


def _unit_points(vectors: np.ndarray) -> SharedPoints:
    """The vectors scaled to unit norm. One that is zero but for rounding becomes zero, and so lies on neither side."""
    norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    norms[norms <= _LEAST_MARGIN * norms.max()] = np.inf
    return SharedPoints(torch.from_numpy(vectors / norms[:, None]))


def _decide(points: SharedPoints, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row of signs is separable; and for each row that is not, a mask of its witnesses, which are
    points that are inseparable among themselves."""
    weights, least, most = _bound_margins(points, signs, _LEAST_MARGIN)
    separable, witnesses = least > 0, weights > 0
    undecided = np.flatnonzero(~separable & ~(most <= _LEAST_MARGIN))
    if len(undecided):
        squared_norm = solve_carefully(_hard_margin_problems(points, signs[undecided]), weights[undecided]).squared_norm
        separable[undecided], witnesses[undecided] = squared_norm < _LEAST_MARGIN**-2, True
    return separable, witnesses[~separable]


def _decisive_candidates(
    points: SharedPoints, signs: np.ndarray, witnesses: np.ndarray, groups: np.ndarray | None
) -> np.ndarray:
    """For inseparable rows of signs, a mask of the points whose group's removal might make the row separable.

    Such a group must hold a witness. And there is no such group if the row stays inseparable without all of those
    groups.
    """
    candidates = witnesses if groups is None else np.array([np.isin(groups, groups[row]) for row in witnesses])
    others = signs * ~candidates  # a sign of 0 leaves a point out
    # Where the witnesses are much of one side, the others are nearly always separable, so the test is spared.
    left_of_sides = [(others == side).sum(axis=1) >= _LEAST_REST * (signs == side).sum(axis=1) for side in (1, -1)]
    rows = np.flatnonzero(left_of_sides[0] & left_of_sides[1])
    if len(rows):
        _, _, most = _bound_margins(points, others[rows], _LEAST_MARGIN)
        candidates[rows[most <= _LEAST_MARGIN]] = False
    return candidates


def _hard_margin_problems(points: SharedPoints, signs: np.ndarray) -> ConeProblems:
    """The problems of a hard-margin SVM: minimise ‖w‖² subject to signs · (points @ w) ≥ 1."""
    return ConeProblems(points, signs, np.arange(len(signs)), np.zeros(signs.shape), margin=1.0)


def _bound_margins(points: SharedPoints, signs: np.ndarray, smallest: float) -> tuple[np.ndarray, ...]:
    """Look for each row's widest margin, giving up once it must be below `smallest`. Returns the weights found, and a
    lower and an upper bound on the best margin of the unit points.

    Any weights give such bounds: the margin of their own hyperplane, and the norm of their weighted mean of the signed
    points.
    """
    weights = solve_with_kernel(_hard_margin_problems(points, signs), largest_total=smallest**-2).weights
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = weights / (weights @ points.norms)[:, None]
        heights = signs * points.times_gram(signs * shares)
        length = np.sqrt(np.abs((shares * heights).sum(axis=1)))
        return weights, ((heights / points.norms).min(axis=1) - 4 * ROUNDING_PER_WEIGHT) / length, length


def _whitened(points: SharedPoints) -> np.ndarray:
    """Orthonormal columns with the span of the unit points. They have the same separable dichotomies."""
    unit = points.dense / points.norms[:, None]
    is_tall = unit.shape[1] < len(unit)
    variances, axes = np.linalg.eigh(gram_matrix(torch.from_numpy(unit.T if is_tall else unit)).numpy())
    kept = variances > ROUNDING**2 * variances[-1]
    return unit @ (axes[:, kept] / np.sqrt(variances[kept])) if is_tall else axes[:, kept]

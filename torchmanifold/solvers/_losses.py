"""How much a projection owes to each of its points, for answers that come without the kernel's factor."""

from contextlib import suppress

import numpy as np
from scipy.linalg import solve_triangular

from torchmanifold.solvers._problems import ConeProblems

_RIDGE = 1e-13
_RIDGE_TOLERANCE = 1e-6  # the ridge adds itself × λ² to a loss


def losses_on_supports(problems: ConeProblems, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`Solution.losses`, as the kernel finds them.

    With K = RᵀR, row i of R⁻¹ is the direction that only point i adds to the support's span. The loss is the square of
    the projection's length along it. The directions of one group are made orthogonal first, last point first.
    """
    losses = np.zeros_like(weights)
    for row, signs in enumerate(problems.signs):
        support = np.flatnonzero(weights[row])
        if len(support) == 0:
            continue
        signed = weights[row, support] * signs[support]
        factor = _factor(problems, support, signed)
        duals = solve_triangular(factor, np.eye(len(support)))
        duals /= np.linalg.norm(duals, axis=1, keepdims=True)
        if len(groups):
            names, counts = np.unique(groups[support], return_counts=True)
            for name in names[counts > 1]:
                members = np.flatnonzero(groups[support] == name)[::-1]
                duals[members] = np.linalg.qr(duals[members].T)[0].T
        losses[row, support] = np.square(duals @ (factor @ signed))
    return losses


def _factor(problems: ConeProblems, support: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """R. Huge multipliers come from distances that inner products cannot resolve, so those need the points."""
    gram = problems.points.gram_of(support)
    if _RIDGE * gram.diagonal() @ np.square(signed) < _RIDGE_TOLERANCE:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(gram + np.diag(_RIDGE * gram.diagonal())).T
    padding = np.diag(_RIDGE * np.sqrt(gram.diagonal()))  # keeps R square and regular
    return np.linalg.qr(np.concatenate([problems.points.dense[support].T, padding])).R

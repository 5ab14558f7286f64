"""How far each squared projection falls without each point of its support. The compiled solver finds this from its
own factor, and this file finds it for the answers of the other solvers."""

from contextlib import suppress

import numpy as np
from scipy.linalg import solve_triangular

from torchmanifold.solvers._problems import ConeProblems

_RIDGE = 1e-13
_RIDGE_TOLERANCE = 1e-6  # the ridge adds itself × λ² to a loss


def losses_on_supports(problems: ConeProblems, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The `(B, n)` values of `Solution.losses` for the optimal `weights`.

    With K = RᵀR on the support, row i of R⁻¹ is the direction that only point i adds to the support's span. The point's
    loss is the squared length of the projection along it. The directions of one group are first made orthogonal,
    starting from its last point, so that their losses add up to that of the group.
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
    """An upper triangular R with RᵀR = K[support, support], but for a tiny ridge.

    Huge multipliers come from distances that inner products cannot resolve. R then comes from a QR factorisation of the
    points themselves, and otherwise from Cholesky's, which is faster.
    """
    gram = problems.points.gram_of(support)
    if _RIDGE * gram.diagonal() @ np.square(signed) < _RIDGE_TOLERANCE:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(gram + np.diag(_RIDGE * gram.diagonal())).T
    padding = np.diag(_RIDGE * np.sqrt(gram.diagonal()))  # keeps R square and regular
    return np.linalg.qr(np.concatenate([problems.points.dense[support].T, padding])).R

"""Finding the directions that class centres share: Cohen et al., "Separability and geometry of object
manifolds in deep neural networks"."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchmanifold._tensors import one_blas_thread

_PATIENCE = 4  # ranks without a better cosine, after which the search stops
_RETRIES = 8


def mean_abs_cosine(vectors: np.ndarray) -> float:
    unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)
    return float((np.abs(unit @ unit.T).sum() - len(unit)) / (len(unit) * (len(unit) - 1)))


def shared_directions(vectors: Tensor, max_rank: int) -> tuple[Tensor, Tensor]:
    """`(N, k)` orthonormal V whose removal leaves the rows least correlated, and their mean |cosine| then.

    For each rank k up to `max_rank`, V minimises the summed squared cosines; k is chosen by the mean
    absolute cosine, and may be 0. The rows may be given in any orthonormal coordinates.
    """
    _, values, basis = torch.linalg.svd(vectors, full_matrices=False)
    basis = basis[values > 1e-9 * values[0]]
    rows = (vectors @ basis.T).cpu().numpy()
    rows = rows[np.linalg.norm(rows, axis=1) > 1e-9 * float(values[0])]
    best = current = np.zeros((len(basis), 0))
    if len(rows) < 2:
        return basis.T[:, :0], vectors.new_full((), torch.nan)
    # The matrices are tiny, and BLAS threads would only spin.
    with one_blas_thread():
        least = mean_abs_cosine(rows)
        for rank in range(1, min(max_rank, len(basis) - 1) + 1):
            current = _descend_past_erasures(rows, _extend(rows, current), least)
            cosine = mean_abs_cosine(_remove(rows, current))
            if cosine < least and not _erases_a_row(rows, current):
                best, least = current, cosine
            elif rank - best.shape[1] >= _PATIENCE:
                break
    return basis.T @ torch.from_numpy(best).to(vectors.device), vectors.new_full((), least)


def _remove(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return rows - rows @ directions @ directions.T


def _erases_a_row(rows: np.ndarray, directions: np.ndarray) -> bool:
    """Removing one row's own direction also lowers the cosines, but erases that class's centre."""
    shrinkage = np.linalg.norm(_remove(rows, directions), axis=1) / np.linalg.norm(rows, axis=1)
    return bool(shrinkage.min() <= 0.05 * np.median(shrinkage))


def _descend_past_erasures(rows: np.ndarray, start: np.ndarray, cosine_to_beat: float) -> np.ndarray:
    """The cost is singular where a row is erased, and rounding decides whether a descent that passes near is caught
    there. So a promising one that is caught is tried again, from starts that differ by little more than rounding."""
    found = _descend(rows, start)
    if _erases_a_row(rows, found) and mean_abs_cosine(_remove(rows, found)) < cosine_to_beat:
        for seed in range(_RETRIES):
            again = _descend(rows, start + 1e-10 * np.random.default_rng(seed).normal(size=start.shape))
            if not _erases_a_row(rows, again):
                return again
    return found


def _extend(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Add the principal direction of what is left."""
    residual = _remove(rows, directions)
    unit = residual / np.linalg.norm(residual, axis=1, keepdims=True).clip(1e-300)
    return np.column_stack([directions, np.linalg.eigh(unit.T @ unit)[1][:, -1]])


def _descend(rows: np.ndarray, start: np.ndarray) -> np.ndarray:
    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        directions, triangle = np.linalg.qr(flat.reshape(start.shape))
        along = rows @ directions
        residual = rows - along @ directions.T
        norms = np.linalg.norm(residual, axis=1, keepdims=True).clip(1e-12)
        unit = residual / norms
        pulled = unit @ (unit.T @ unit)
        squares = (pulled * unit).sum(axis=1, keepdims=True)
        by_residual = 4 * (pulled - squares * unit) / norms
        gradient = -by_residual.T @ along @ np.linalg.inv(triangle).T
        return float(squares.sum() / len(rows)), gradient.ravel() / len(rows)

    found = minimize(cost, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 200, "ftol": 1e-8})
    return np.linalg.qr(found.x.reshape(start.shape))[0]

"""Class centres, as the mean-field and sparse theories treat them.

Both assume that centres are uncorrelated, and measure each class relative to its centre. So the directions that the
centres share are found and projected out first, as in Cohen et al., "Separability and geometry of object manifolds in
deep neural networks".
"""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchmanifold._tensors import one_blas_thread, span_coordinates

_PATIENCE = 4  # ranks without a better cosine, after which the search stops
_RETRIES = 8


def relative_to_center(points: Tensor, label: object) -> Tensor:
    """One class's standardised points as (x − centre) / ‖centre‖, in coordinates of their own span. `label` names
    the class in the error for a centre at the origin."""
    center = points.mean(dim=0)
    if center.norm() < 1e-9:
        raise ValueError(
            f"The centre of class {label!r} lies on the global mean, so its radius is infinite. "
            "Use `glue`, which does not divide by the centre."
        )
    moved = points - points[0]
    return span_coordinates((moved - moved.mean(dim=0)) / center.norm())


def _mean_abs_cosine(vectors: np.ndarray) -> float:
    """The mean absolute cosine between different rows."""
    unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)
    return float((np.abs(unit @ unit.T).sum() - len(unit)) / (len(unit) * (len(unit) - 1)))


def shared_directions(vectors: Tensor, max_rank: int) -> tuple[Tensor, Tensor]:
    """The `(N, k)` orthonormal directions V whose removal leaves the rows least correlated, and the mean absolute
    cosine between the rows that then remains.

    For each rank k up to `max_rank`, V minimises the summed squared cosines; k is chosen by the mean absolute cosine,
    and may be 0. The rows may be given in any orthonormal coordinates.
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
        least = _mean_abs_cosine(rows)
        for rank in range(1, min(max_rank, len(basis) - 1) + 1):
            current = _descend_past_erasures(rows, _extend(rows, current), least)
            cosine = _mean_abs_cosine(_remove(rows, current))
            if cosine < least and not _erases_a_row(rows, current):
                best, least = current, cosine
            elif rank - best.shape[1] >= _PATIENCE:
                break
    return basis.T @ torch.from_numpy(best).to(vectors.device), vectors.new_full((), least)


def _remove(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The rows with the orthonormal `directions` projected out."""
    return rows - rows @ directions @ directions.T


def _erases_a_row(rows: np.ndarray, directions: np.ndarray) -> bool:
    """Whether removing the directions shrinks one row 20 times more than the median row. That lowers the cosines
    too, but by erasing a class's centre."""
    shrinkage = np.linalg.norm(_remove(rows, directions), axis=1) / np.linalg.norm(rows, axis=1)
    return bool(shrinkage.min() <= 0.05 * np.median(shrinkage))


def _descend_past_erasures(rows: np.ndarray, start: np.ndarray, cosine_to_beat: float) -> np.ndarray:
    """`_descend`, with further tries if it ends by erasing a row and yet beats `cosine_to_beat`.

    The cost is singular where a row is erased, and rounding decides whether a descent that passes near is caught there.
    So the further tries have starts that differ by little more than rounding.
    """
    found = _descend(rows, start)
    if _erases_a_row(rows, found) and _mean_abs_cosine(_remove(rows, found)) < cosine_to_beat:
        for seed in range(_RETRIES):
            again = _descend(rows, start + 1e-10 * np.random.default_rng(seed).normal(size=start.shape))
            if not _erases_a_row(rows, again):
                return again
    return found


def _extend(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The directions and one more: the first principal direction of the normalised rows that they leave."""
    residual = _remove(rows, directions)
    unit = residual / np.linalg.norm(residual, axis=1, keepdims=True).clip(1e-300)
    return np.column_stack([directions, np.linalg.eigh(unit.T @ unit)[1][:, -1]])


def _descend(rows: np.ndarray, start: np.ndarray) -> np.ndarray:
    """From `start`, find by L-BFGS the orthonormal directions whose removal minimises the summed squared cosines."""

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

"""Many small sets of points at once, each with a Gram matrix of its own, as the pairs of a layer's classes have."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmanifold._tensors import cached_property, chunks, submatrices
from torchmanifold.solvers._active_set import EACH_POINT_ALONE, LARGEST_TOTAL, NOMINEES, block_size
from torchmanifold.solvers._batched import TorchProblems
from torchmanifold.solvers._kernel import KernelPoints, solve_problems, workspace
from torchmanifold.solvers._pivoting import polish, search, supports_of
from torchmanifold.solvers._problems import Evidence, Solution


@dataclass
class StackedPoints:
    """K sets of n points. The attributes are those of wide `SharedPoints`, with a first axis for the set."""

    rows: np.ndarray
    offset: float
    rank_bounds: np.ndarray
    device: torch.device

    def __post_init__(self) -> None:
        self.n = self.rows.shape[1]
        self.coordinates = np.empty((self.n, 0))

    @cached_property
    def norms(self) -> np.ndarray:
        squared_norms = self.rows.diagonal(axis1=1, axis2=2) + self.offset
        return np.ascontiguousarray(np.sqrt(np.where(squared_norms > 0, squared_norms, 1)))

    def times_gram(self, coefficients: np.ndarray) -> np.ndarray:
        """`coefficients @ K`, where equally many rows of coefficients belong to each set in turn."""
        products = coefficients.reshape(len(self.rows), -1, self.n) @ self.rows
        return products.reshape(-1, self.n) + self.offset * coefficients.sum(axis=1, keepdims=True)


def project_stack(
    points: StackedPoints, signs: np.ndarray, overlaps: np.ndarray, groups: np.ndarray | None, in_torch: bool
) -> Solution:
    """Solve B problems on each set. The solution has K · B rows, with losses, and NaN where it has no certificate.

    Args:
        signs: `(K, k, n)`. Problem b of a set has its row b mod k.
        overlaps: `(K, B, n)`.
        groups: `(K, n)`, or None if each point is a group of its own.
        in_torch: whether to try block pivoting first, on the points' device.
    """
    n_sets, count, n = overlaps.shape
    sign_rows, left = np.arange(count) % signs.shape[1], np.arange(n_sets)
    if in_torch:
        weights, losses, evidence = _in_torch(points, signs[:, sign_rows], overlaps, groups)
        is_solved = Evidence(*np.moveaxis(evidence, 2, 0)).is_optimal() & np.isfinite(losses).all(axis=2)
        left = left[~is_solved.all(axis=1)]
        weights[left] = losses[left] = 0
    else:
        (weights, losses), evidence = np.zeros((2, *overlaps.shape)), np.empty((n_sets, count, len(Evidence._fields)))

    order, room = np.argsort(sign_rows, kind="stable"), workspace(n, 0, n)
    single_rows, inverse_norms = points.rows.astype(np.float32), 1 / points.norms
    for index, rank_bound in zip(left, points.rank_bounds[left].tolist(), strict=True):
        own = (points.rows[index], single_rows[index], points.coordinates, points.offset)
        shared = KernelPoints(*own, points.norms[index], inverse_norms[index], rank_bound)
        posed, answers = (signs[index], sign_rows, overlaps[index], 0.0), (weights, losses, evidence)
        settings = (EACH_POINT_ALONE if groups is None else groups[index], LARGEST_TOTAL, NOMINEES)
        # Dependent points have several answers, and the blocks of `solve_with_kernel` give the one that it finds.
        block = count if rank_bound == n else block_size(count, signs.shape[1], n, rank_bound)
        for some in chunks(count, 1, budget=block):
            solve_problems(shared, posed, settings, order[some], tuple(part[index] for part in answers), room)
    certificates = Evidence(*evidence.reshape(n_sets * count, -1).T)
    return Solution.certified(weights.reshape(-1, n), certificates, losses.reshape(-1, n))


def _in_torch(
    points: StackedPoints, signs: np.ndarray, overlaps: np.ndarray, groups: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """The weights, losses and evidence of all problems of all sets, from one batch."""
    (n_sets, count, n), norms = overlaps.shape, points.norms[:, None]
    scale = np.abs(overlaps / norms).max(axis=2, keepdims=True).clip(1e-300)
    unit_grams, demand = (points.rows + points.offset) / norms / norms.swapaxes(1, 2), signs * overlaps / norms / scale
    gram, *posed = (torch.as_tensor(array, device=points.device) for array in (unit_grams, signs, demand))
    set_of = torch.arange(n_sets * count, device=points.device) // count
    gram, (sides, demands) = pad(gram, (0, 1, 0, 1)).flatten(0, 1), (tensor.flatten(0, 1) for tensor in posed)
    batch = TorchProblems(gram, int(points.rank_bounds.max()), sides, demands, set_of[:, None] * (n + 1))
    found = polish(batch, search(batch, torch.zeros_like(demands)))
    group_of = None if groups is None else torch.as_tensor(groups, device=points.device)[set_of]
    weights, losses = torch.stack([found, _losses(batch, found, group_of)]).cpu().numpy().reshape(2, n_sets, count, n)
    evidence = np.concatenate([scale, batch.evidence(found).T.reshape(n_sets, count, -1)], axis=2)
    return weights * scale / norms, losses * scale**2, np.ascontiguousarray(evidence)


def _losses(batch: TorchProblems, weights: Tensor, groups: Tensor | None) -> Tensor:
    """`Solution.losses`. A group loses uᵀ M⁻¹ u, with u its signed weights and M its block of K[S, S]⁻¹.

    The losses are NaN if a support holds a point twice. Its last point comes first, as in `losses_on_supports`.
    """
    supports, signed = supports_of(weights).flip(1), pad(weights * batch.signs, (0, 1))
    group_of = supports if groups is None else pad(groups, (0, 1), value=-1).gather(1, supports)
    losses = torch.zeros_like(signed)
    for rows in chunks(len(supports), supports.shape[1] ** 2):
        own, is_alike = supports[rows], group_of[rows, :, None] == group_of[rows, None]
        blocks = submatrices(batch.gram, own + batch.first_rows[rows], own) + torch.diag_embed(
            (own == batch.n).double()
        )
        inverse = torch.linalg.inv_ex(blocks).inverse
        factor = torch.linalg.cholesky_ex(inverse.where(inverse.abs() < 1e10, torch.nan) * is_alike).L
        parts = torch.linalg.solve_triangular(factor, signed[rows].gather(1, own)[..., None], upper=False)
        losses[rows] = losses[rows].scatter(1, own, parts[..., 0].square())
    return losses[:, :-1]

"""A batch of problems, its answers, and the certificate that an answer must have whichever solver found it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchmanifold.solvers._kernel import CLEAR_SLACK
from torchmanifold.solvers._points import SharedPoints

KKT_TOLERANCE = 1e-9
VALUE_TOLERANCE = 1e-6
ROUNDING_PER_WEIGHT = 4 * np.finfo(np.float64).eps
_MODEST_TOTAL = 1e4  # an answer whose weights add up to more is no proof of separability


@dataclass(frozen=True)
class ConeProblems:
    """B projection problems on the same points, in their dual form. Indexing it selects problems.

    Each is: minimise ½ (yλ)ᵀK(yλ) − λᵀ(y · overlaps + margin) over λ ≥ 0, with K the Gram matrix of the points. Problem
    b has row b of `overlaps`, and the signs y = `sign_table[sign_rows[b]]`.
    """

    points: SharedPoints
    sign_table: np.ndarray
    sign_rows: np.ndarray
    overlaps: np.ndarray
    """`(B, n)` inner products of the targets with the points."""
    margin: float = 0.0

    def __len__(self) -> int:
        return len(self.overlaps)

    def __getitem__(self, rows: np.ndarray | slice) -> "ConeProblems":
        return replace(self, sign_rows=self.sign_rows[rows], overlaps=self.overlaps[rows])

    @property
    def signs(self) -> np.ndarray:
        return self.sign_table[self.sign_rows]

    def scaled_demand(self) -> tuple[np.ndarray, np.ndarray]:
        """The `(B, n)` demands of the points scaled to unit norm, each row divided by its scale; and those `(B,)`
        scales.

        A problem's scale is its largest absolute overlap or demand, so that tolerances are relative.
        """
        overlaps = self.overlaps / self.points.norms
        demand = self.signs * overlaps + self.margin / self.points.norms
        scale = np.maximum(np.abs(overlaps).max(axis=1), demand.max(axis=1))
        scale[scale == 0] = 1
        return demand / scale[:, None], scale


class Evidence(NamedTuple):
    """The `(B,)` figures by which answers are checked. All but `scale` are for unit points and the scaled demand."""

    scale: np.ndarray
    value: np.ndarray
    """The dual objective, whose error is of second order in that of the weights."""
    total: np.ndarray
    """Σ λ."""
    gap: np.ndarray
    """Σ λ · |violation|, which bounds the duality gap."""
    residual: np.ndarray
    """The most by which a constraint is violated, or by which one with a weight is slack."""
    clearance: np.ndarray
    """The least slack of a point without weight."""

    def is_optimal(self) -> np.ndarray:
        """The certificate: whether each answer meets the optimality conditions, and has a precise value.

        Rounding in K λ grows with the weights, so the residual may too. But moving the constraints by that much moves
        the value by Σ λ times as much, and that must stay small. So large weights never excuse a wrong value.
        """
        rounding = ROUNDING_PER_WEIGHT * self.total
        is_stationary = self.residual <= KKT_TOLERANCE + 4 * rounding
        is_precise = self.gap + rounding * self.total <= VALUE_TOLERANCE * np.maximum(self.value, 1)
        return is_stationary & is_precise & np.isfinite(self.value)

    def proves_separable(self) -> np.ndarray:
        """Whether each answer, at margin 0, shows that its signs are linearly separable.

        The optimal v has G v = 0 on an independent support. If every other point is strictly on its side, a small
        enough step from v puts the support there too.
        """
        return self.is_optimal() & (self.clearance > CLEAR_SLACK) & (self.total < _MODEST_TOTAL)


@dataclass(frozen=True)
class Solution:
    """The answers to a `ConeProblems`, one row for each problem."""

    weights: np.ndarray
    """`(B, n)` multipliers λ."""
    squared_norm: np.ndarray
    """`(B,)` values of ‖t − v‖². It is NaN if the answer is not certified, and infinite if the problem is
    infeasible."""
    proves_separable: np.ndarray
    """`(B,)` whether the answer shows that its signs are separable. False leaves the question open."""
    losses: np.ndarray | None = None
    """`(B, n)`, if asked for: how far `squared_norm` falls if a point leaves the support and no other enters. The
    entries of a group's points add up to the fall without the whole group."""

    @classmethod
    def certified(cls, weights: np.ndarray, evidence: Evidence, losses: np.ndarray | None = None) -> "Solution":
        """A solution whose values are those of `evidence` where it certifies them, and NaN elsewhere."""
        squared_norm = np.where(evidence.is_optimal(), evidence.value.clip(0) * evidence.scale**2, np.nan)
        return cls(weights, squared_norm, evidence.proves_separable(), losses)

    def unsolved(self) -> np.ndarray:
        """The rows that are neither certified nor known to be infeasible."""
        return np.flatnonzero(np.isnan(self.squared_norm))

    def update(self, rows: np.ndarray, other: "Solution") -> None:
        """Overwrite `rows` with the answers of `other`. This leaves `losses` as they are."""
        self.weights[rows] = other.weights
        self.squared_norm[rows] = other.squared_norm
        self.proves_separable[rows] = other.proves_separable

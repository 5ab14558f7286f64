"""A batch of problems, its answers, and the certificate that an answer must have whichever solver found it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchmanifold.solvers._kernel import CLEAR_SLACK
from torchmanifold.solvers._points import SharedPoints

KKT_TOLERANCE = 1e-9
VALUE_TOLERANCE = 1e-6
ROUNDING_PER_WEIGHT = 4 * np.finfo(np.float64).eps
_MODEST_TOTAL = 1e4


@dataclass(frozen=True)
class ConeProblems:
    """minimise ½ (yλ)ᵀK(yλ) − λᵀ(y · overlaps + margin) over λ ≥ 0, for each row of `overlaps`.

    K is the Gram matrix of the points. Problem b has the signs y = `sign_table[sign_rows[b]]`.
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
        return ConeProblems(self.points, self.sign_table, self.sign_rows[rows], self.overlaps[rows], self.margin)

    @property
    def signs(self) -> np.ndarray:
        return self.sign_table[self.sign_rows]

    def scaled_demand(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each target is from meeting each unit point's constraint, over a scale; and those scales."""
        overlaps = self.overlaps / self.points.norms
        demand = self.signs * overlaps + self.margin / self.points.norms
        scale = np.maximum(np.abs(overlaps).max(axis=1), demand.max(axis=1))
        scale[scale == 0] = 1
        return demand / scale[:, None], scale


class Evidence(NamedTuple):
    """What certifies each answer. All but `scale` are for unit points and the scaled demand."""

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
        """Rounding in K λ grows with the weights, so the residual may too. But moving the constraints by that much
        moves the value by Σ λ times as much, and that must stay small. So large weights never excuse a wrong value."""
        rounding = ROUNDING_PER_WEIGHT * self.total
        is_stationary = self.residual <= KKT_TOLERANCE + 4 * rounding
        is_precise = self.gap + rounding * self.total <= VALUE_TOLERANCE * np.maximum(self.value, 1)
        return is_stationary & is_precise & np.isfinite(self.value)

    def proves_separable(self) -> np.ndarray:
        """At margin 0, the optimal v has G v = 0 on an independent support. If every other point is strictly on
        its side, a small enough step from v puts the support there too."""
        return self.is_optimal() & (self.clearance > CLEAR_SLACK) & (self.total < _MODEST_TOTAL)


@dataclass(frozen=True)
class Solution:
    """Rows that are not solved have a `squared_norm` of NaN, or of infinity if they are infeasible."""

    weights: np.ndarray
    """`(B, n)` multipliers λ."""
    squared_norm: np.ndarray
    proves_separable: np.ndarray
    """`(B,)`. False proves nothing."""
    losses: np.ndarray | None = None
    """`(B, n)`, if asked for: what `squared_norm` loses if a point leaves its support and no other enters. The
    entries of a group's points add up to the loss without the whole group."""

    @classmethod
    def certified(cls, weights: np.ndarray, evidence: Evidence, losses: np.ndarray | None = None) -> "Solution":
        squared_norm = np.where(evidence.is_optimal(), evidence.value.clip(0) * evidence.scale**2, np.nan)
        return cls(weights, squared_norm, evidence.proves_separable(), losses)

    def unsolved(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.squared_norm))

    def update(self, rows: np.ndarray, other: "Solution") -> None:
        self.weights[rows] = other.weights
        self.squared_norm[rows] = other.squared_norm
        self.proves_separable[rows] = other.proves_separable

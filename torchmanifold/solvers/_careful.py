"""The last resort, for the few problems whose weights are too large to certify through inner products.

This is the dual method of Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex quadratic
programs". It keeps an orthonormal basis of the support, so it does not square the condition number, and it checks the
constraints on the projection itself, whose rounding does not grow with the weights.
"""

import numpy as np
from scipy.linalg import qr, qr_delete, solve_triangular

from torchmanifold.solvers._problems import KKT_TOLERANCE, ROUNDING_PER_WEIGHT, VALUE_TOLERANCE, ConeProblems, Solution

_IN_SPAN = 1e-12  # a unit point that is nearer than this to a span lies in it


def solve_carefully(problems: ConeProblems, start: np.ndarray, largest_total: float = np.inf) -> Solution:
    """Solve each problem, beginning with the support of its row of the weights `start`.

    With a finite `largest_total`, a problem whose weights add up to more is given up, and the first problem that fails
    leaves all later ones unsolved.
    """
    norms = problems.points.norms
    unit = problems.points.dense / norms[:, None]
    demand, scale = problems.scaled_demand()
    weights, values = start * norms / scale[:, None], np.full(len(demand), np.nan)
    for row, signs in enumerate(problems.signs):
        guess = np.flatnonzero(start[row] > 0)
        support = _OrthogonalSupport(unit, signs, demand[row], guess)
        values[row] = _solve(support, largest_total)
        if np.isnan(values[row]) and len(guess):  # there may be other optimal supports, with smaller weights
            support = _OrthogonalSupport(unit, signs, demand[row], guess[:0])
            values[row] = _solve(support, largest_total)
        weights[row] = 0
        weights[row, support.points] = support.weights
        if np.isfinite(largest_total) and not np.isfinite(values[row]):
            break
    if problems.margin <= 0:  # v = 0 is feasible, so "infeasible" can only be a numerical failure
        values[np.isinf(values)] = np.nan
    return Solution(weights * scale[:, None] / norms, values * scale**2, np.zeros(len(values), dtype=bool))


class _OrthogonalSupport:
    """One problem's support: linearly independent points, their weights, and the QR factors of their signed unit
    vectors. It begins with as many of the points `guess` as are independent and keep a weight."""

    def __init__(self, unit: np.ndarray, signs: np.ndarray, demand: np.ndarray, guess: np.ndarray) -> None:
        self.unit, self.signs, self.demand = unit, signs, demand
        self.points, self.weights = guess[:0], np.empty(0)
        self.basis, self.triangle = np.empty((unit.shape[1], 0)), np.empty((0, 0))
        if len(guess):
            basis, triangle, order = qr(unit[guess].T * signs[guess], mode="economic", pivoting=True)
            rank = int((np.abs(triangle.diagonal()) > 1e-8).sum())
            self.points, self.weights = guess[order[:rank]], np.zeros(rank)
            self.basis, self.triangle = basis[:, :rank], triangle[:rank, :rank]
            self.descend()

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        """R⁻¹ right, or R⁻ᵀ right if `trans` is "T", with R the triangular factor."""
        return solve_triangular(self.triangle, right, trans=trans, check_finite=False) if len(right) else right

    def projection(self) -> np.ndarray:
        """The shortest t − v that meets the support's constraints with equality, in the coordinates of `basis`."""
        return self.solve(self.demand[self.points], trans="T")

    def descend(self) -> None:
        """Move to the optimum on the support, dropping each point whose weight reaches zero."""
        while True:
            optimum = self.solve(self.projection())
            if (optimum >= 0).all():
                self.weights = optimum
                return
            self.move_until_blocked(optimum - self.weights)

    def move_until_blocked(self, direction: np.ndarray) -> float:
        """Move the weights along `direction` until one reaches zero, drop that point, and return the step's length."""
        falling = np.flatnonzero(direction < 0)
        reach = self.weights[falling] / -direction[falling]
        blocker, size = falling[reach.argmin()], len(self.points) - 1
        self.weights = np.delete(self.weights + reach.min() * direction, blocker).clip(0)
        self.points = np.delete(self.points, blocker)
        if size:
            self.basis, self.triangle = qr_delete(self.basis, self.triangle, blocker, which="col", check_finite=False)
        self.basis, self.triangle = self.basis[:, :size], self.triangle[:size, :size]
        return float(reach.min())

    def admit(self, point: int) -> bool:
        """Add a violated point. Returns False if its constraint contradicts those of the support."""
        vector, weight = self.unit[point] * self.signs[point], 0.0
        while True:
            inside = vector @ self.basis
            outside = vector - self.basis @ inside
            correction = outside @ self.basis  # Gram–Schmidt is accurate the second time
            inside, outside = inside + correction, outside - self.basis @ correction
            distance = np.linalg.norm(outside)
            if distance > _IN_SPAN:
                break
            # The point takes over from one of those that it is a combination of.
            combination = self.solve(inside)
            combination[np.abs(combination) < _IN_SPAN * np.abs(combination).max(initial=0)] = 0
            if (combination <= 0).all():
                return False
            weight += self.move_until_blocked(-combination)
        self.basis = np.column_stack([self.basis, outside / distance])
        self.triangle = np.pad(self.triangle, (0, 1))
        self.triangle[:, -1] = np.append(inside, distance)
        self.points, self.weights = np.append(self.points, point), np.append(self.weights, weight)
        return True


def _solve(support: _OrthogonalSupport, largest_total: float) -> float:
    """Admit the worst violator until there is none, and return ‖t − v‖². That is infinite if the problem is
    infeasible, and NaN if it was given up or float64 cannot certify it."""
    for _ in range(100 + 20 * min(support.unit.shape)):
        total = support.weights.sum()
        if total > largest_total:
            break
        step = support.basis @ support.projection()
        value = float(step @ step)
        length = max(value, 1) ** 0.5
        violation = support.demand - support.signs * (support.unit @ step)
        worst = int(violation.argmax())
        if violation[worst] <= KKT_TOLERANCE * length:
            # The answer is exact for points that are moved by rounding, which moves the value by this share.
            return value if ROUNDING_PER_WEIGHT * total / length <= VALUE_TOLERANCE else np.nan
        if not support.admit(worst):
            return np.inf
        support.descend()
    return np.nan

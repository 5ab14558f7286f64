"""Projections for readouts with a free intercept, which adds the constraint Σ yᵢλᵢ = 0.

Here y are the signs and λ the weights. That sum is the projection's constant coordinate. It is a rising, piecewise
linear function of the target's constant coordinate, with a slope of at most 1. At its root the constraint holds, and
the target's coordinate is the constraint's multiplier. So any solver serves, and certifies the other constraints.
"""

from dataclasses import replace

import numpy as np

from torchmanifold.solvers._leave_one_out import losses_on_supports
from torchmanifold.solvers._problems import KKT_TOLERANCE, ConeProblems, Solution
from torchmanifold.solvers._project import project_verified

_MAX_STEPS = 200
_GROWTH = 30  # where the sum is flat, a step may be this many times as long as the last


def project_with_free_intercept(problems: ConeProblems, solver: str, groups: np.ndarray | None = None) -> Solution:
    """Solve the problems under the further constraint Σ yᵢλᵢ = 0, by a secant search that falls back on bisection.

    The points must have their constant coordinate. The targets' constant coordinate is only where the search starts.
    With `groups`, which gives each point's example, the solution also holds the loss of leaving each example out.
    """
    count = len(problems)
    solution = Solution(np.zeros_like(problems.overlaps), np.zeros(count), np.zeros(count, dtype=bool))
    rows, shift = np.arange(count), np.zeros(count)
    below, above = np.full(count, -np.inf), np.full(count, np.inf)
    last_shift, last_sum = np.full(count, np.nan), np.full(count, np.nan)
    for _ in range(_MAX_STEPS):
        shifted = replace(problems[rows], overlaps=problems.overlaps[rows] + shift[:, None])
        found = project_verified(shifted, solver)[1]
        solution.update(rows, found)
        signed_sum = (found.weights * shifted.signs).sum(axis=1)
        going = np.abs(signed_sum) > 10 * KKT_TOLERANCE * (1 + found.weights.sum(axis=1))
        below, above = np.where(signed_sum < 0, shift, below), np.where(signed_sum > 0, shift, above)
        going &= above - below > 10 * KKT_TOLERANCE  # rounding can make the sum jump at its root
        if not going.any():
            losses = None if groups is None else losses_on_supports(problems, solution.weights, groups)
            return replace(solution, losses=losses)

        with np.errstate(invalid="ignore", divide="ignore"):
            slope = np.nan_to_num((signed_sum - last_sum) / (shift - last_shift), nan=1).clip(0, 1)
            slope = np.fmax(slope, np.abs(signed_sum / (shift - last_shift)) / _GROWTH)
            secant = shift - signed_sum / slope
            trial = np.where((below < secant) & (secant < above), secant, (below + above) / 2)
        state = (rows, trial, below, above, shift, signed_sum)
        rows, shift, below, above, last_shift, last_sum = (values[going] for values in state)
    raise RuntimeError(f"The solver found no free intercept for {len(rows)} of {count} projections. Use `bias=True`.")

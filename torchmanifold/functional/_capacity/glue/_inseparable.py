"""Which of GLUE's dichotomies no readout separates, why, and what that means for the jackknife."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchmanifold.functional._capacity.glue._anchors import Supports
from torchmanifold.solvers import ConeProblems, Solution, separability

_SAME = 2e-6  # a distance between standardised points that float32's rounding explains


@dataclass(frozen=True)
class Inseparability:
    separable_fraction: float
    twins: np.ndarray
    """`(k, 2)` rows that are identical up to rounding, and that a dichotomy puts on opposite sides."""
    is_too_narrow: bool
    """Whether a dichotomy is inseparable that has no such rows."""

    def explain(self, labels: Sequence[object]) -> str:
        message = (
            f"Only {self.separable_fraction:.0%} of the dichotomies are linearly separable "
            "(`separable_fraction`). Inseparable ones pin capacity near classes / rank and make the "
            "geometry arbitrary, so do not compare these values."
        )
        if len(self.twins) == 0:
            return f"{message} Use a wider layer or fewer points per class."
        first, second = self.twins[0]
        message += (
            f" Identical rows, up to float32 rounding, have different labels, such as {labels[first]!r} and "
            f"{labels[second]!r}, and no readout separates those. Remove or relabel examples that come twice; "
            "if the inputs differ, this layer has lost the difference."
        )
        if self.is_too_narrow:
            message += " Other dichotomies need a wider layer or fewer points per class."
        return message


def find_inseparability(
    problems: ConeProblems, solution: Solution, supports: Supports, class_of: np.ndarray, group_of: np.ndarray | None
) -> tuple[Inseparability, np.ndarray]:
    """Also gives the solution's losses for the entries of `supports`, without those that are known to be spurious."""
    assert solution.losses is not None
    signs, losses = problems.sign_table, solution.losses[supports.draws, supports.points]
    separable = solution.proves_separable.reshape(-1, len(signs)).sum(axis=0) > 0
    twins = np.empty((0, 2), dtype=int) if separable.all() else _conflicting_twins(problems, class_of)
    is_split = (signs[:, twins[:, 0]] != signs[:, twins[:, 1]]) & ~separable[:, None]
    undecided = ~separable & ~is_split.any(axis=1)
    if undecided.any():
        found = separability(problems.points, signs[undecided], group_of)
        separable[undecided] = found.separable
        # A support of full rank projects the target on itself. Any of its points has a substitute, unless the
        # dichotomy is separable without it.
        may_matter = np.ones(signs.shape, dtype=bool)
        may_matter[undecided] = found.may_be_decisive
        is_full = np.bincount(supports.draws)[supports.draws] >= found.rank
        losses[is_full & ~may_matter[problems.sign_rows[supports.draws], supports.points]] = 0
    is_too_narrow = bool((undecided & ~separable).any())
    return Inseparability(float(separable.mean()), twins[is_split.any(axis=0)], is_too_narrow), losses


def _conflicting_twins(problems: ConeProblems, class_of: np.ndarray) -> np.ndarray:
    """Identical rows lie side by side when sorted by their overlap with a target."""
    heights = problems.overlaps[0]
    order = np.argsort(heights)
    first, second = order[:-1], order[1:]
    is_candidate = (heights[second] - heights[first] < 6 * _SAME) & (class_of[first] != class_of[second])
    pairs = np.sort(np.column_stack([first, second])[is_candidate], axis=1)
    if len(pairs) == 0:
        return pairs
    dense = problems.points.dense
    return pairs[np.linalg.norm(dense[pairs[:, 0]] - dense[pairs[:, 1]], axis=1) < _SAME]

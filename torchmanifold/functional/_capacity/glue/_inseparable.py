"""Which of GLUE's dichotomies no readout separates, why, and what that means for the jackknife."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchmanifold._errors import Note
from torchmanifold._tensors import FeatureMatrix
from torchmanifold.functional._equal_rows import first_equal_rows
from torchmanifold.solvers import ConeProblems, Solution, separability


@dataclass(frozen=True)
class Inseparability:
    """The share of the dichotomies that are linearly separable, and why the others are not."""

    separable_fraction: float
    twins: np.ndarray
    """`(k, 2)` rows that are identical up to rounding, and that a dichotomy puts on opposite sides."""
    is_too_narrow: bool
    """Whether some dichotomy is inseparable without such rows, so that the layer is too narrow for its points."""

    def explain(self, labels: Sequence[object]) -> Note:
        """The warning for the user. `labels` holds the label of each point."""
        message = (
            "Only {share:.0%} of the dichotomies are linearly separable (`separable_fraction`), "
            "where a dichotomy divides the classes into two sides. For an inseparable one, capacity only reflects the "
            "number of features and the geometry is arbitrary, so do not compare these values."
        )
        fields: dict[str, object] = {"share": self.separable_fraction, "more_features": "a wider layer"}
        if len(self.twins) == 0:
            message += " Use {more_features} or fewer points per class."
            return Note("inseparable", message, fields)
        message += (
            " Identical rows, up to float32 rounding, have different labels, such as {first!r} and {second!r}, and no "
            "readout separates those. Remove or relabel examples that come twice{in_models}."
        )
        if self.is_too_narrow:
            message += " Other dichotomies need {more_features} or fewer points per class."
        fields["first"], fields["second"] = (labels[row] for row in self.twins[0])
        fields["in_models"] = "; if the inputs differ, this layer has lost the difference"
        return Note("identical rows", message, fields)


def find_inseparability(
    problems: ConeProblems,
    solution: Solution,
    class_of: np.ndarray,
    group_of: np.ndarray | None,
    features: FeatureMatrix,
) -> tuple[Inseparability, np.ndarray]:
    """Decide for each dichotomy whether it is linearly separable and, if it is not, whether equal rows are the cause.

    Also returns the solution's losses, which the jackknife uses. A loss is set to zero
    where leaving the point out is known to change nothing, because its dichotomy stays inseparable.

    Equal rows are sought in the unstandardised `features`, which show how coarsely a large offset rounded them.
    """
    assert solution.losses is not None
    signs, losses = problems.sign_table, solution.losses
    separable = solution.proves_separable.reshape(-1, len(signs)).sum(axis=0) > 0
    twins = np.empty((0, 2), dtype=int) if separable.all() else _conflicting_twins(features, class_of)
    is_split = (signs[:, twins[:, 0]] != signs[:, twins[:, 1]]) & ~separable[:, None]
    undecided = ~separable & ~is_split.any(axis=1)
    if undecided.any():
        found = separability(problems.points, signs[undecided], group_of)
        separable[undecided] = found.separable
        # A support of full rank projects the target on itself. Any of its points has a substitute, unless the
        # dichotomy is separable without it.
        may_matter = np.ones(signs.shape, dtype=bool)
        may_matter[undecided] = found.may_be_decisive
        is_full = (solution.weights > 0).sum(axis=1, keepdims=True) >= found.rank
        losses[is_full & ~may_matter[problems.sign_rows]] = 0
    is_too_narrow = bool((undecided & ~separable).any())
    return Inseparability(float(separable.mean()), twins[is_split.any(axis=0)], is_too_narrow), losses


def _conflicting_twins(features: FeatureMatrix, class_of: np.ndarray) -> np.ndarray:
    """`(k, 2)` pairs of rows of different classes: the first of a set of equal rows, and a later one."""
    first_of = first_equal_rows(features.host_points)
    later = np.flatnonzero(class_of != class_of[first_of])
    return np.column_stack([first_of[later], later])

"""One analysis of one set of classes: draw the problems, solve them, and measure capacity and geometry."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchmanifold._errors import TooLargeError
from torchmanifold._tensors import Array, FeatureMatrix, check_size, side_by_side, standardize
from torchmanifold.functional._capacity._task import kind_of, solve_task
from torchmanifold.functional._capacity.glue._anchors import Supports, anchor_geometry
from torchmanifold.functional._capacity.glue._draws import draw_targets
from torchmanifold.functional._capacity.glue._inseparable import Inseparability, find_inseparability
from torchmanifold.functional._capacity.glue._jackknife import Influence, influence_on_capacity
from torchmanifold.functional._capacity.glue._values import dichotomy_values, set_values
from torchmanifold.solvers import EACH_POINT_ALONE, ConeProblems, SharedPoints

_MAX_DRAWS_TIMES_POINTS = 10**8


@dataclass(frozen=True)
class Options:
    """The checked options of one call of `glue`."""

    n_draws: int
    dichotomies: str | Array
    center: bool
    bias: bool | str
    solver: str
    seed: int
    by_dichotomy: bool = True
    """Whether to analyse each dichotomy alone as well. The parts of a pairwise analysis do not."""


@dataclass(frozen=True)
class GlueRun:
    """What the solved draws give, before the error bar is computed and any warning is raised."""

    values: dict[str, Any]
    """The fields of `GlueResult` by name, in NumPy, without `classes` and the error bar's."""
    influence: Influence
    inseparability: Inseparability


def analyze(matrix: FeatureMatrix, class_of: np.ndarray, group_of: np.ndarray | None, options: Options) -> GlueRun:
    """Analyse all the classes together."""
    (n, width), n_classes = matrix.points.shape, int(class_of.max()) + 1
    check_draws(n, max(options.n_draws, n_classes))
    if options.center:
        points = SharedPoints(matrix.standard, constant=bool(options.bias), standard_of=matrix)
    else:
        points = SharedPoints(standardize(matrix.points, center=False), constant=bool(options.bias))
    table, targets = draw_targets(points.width, options.dichotomies, n_classes, options.n_draws, options.seed)
    overlaps = np.concatenate([points.overlaps(block) for block in targets])
    problems = ConeProblems(points, table[:, class_of], np.arange(len(overlaps)) % len(table), overlaps)
    problems, solution = solve_task(
        problems, options.bias, options.solver, EACH_POINT_ALONE if group_of is None else group_of
    )

    supports = Supports.of(solution.weights, class_of[None], n_classes)
    measure = partial(anchor_geometry, problems.points, problems.overlaps, supports, class_of[None], options.bias)
    a = solution.squared_norm.reshape(-1, len(table))
    kind = kind_of(options.dichotomies)
    listed = slice(0 if kind == "random" else None)  # random dichotomies get no values of their own
    (inseparability, losses), of_the_set, of_dichotomies = side_by_side(
        partial(find_inseparability, problems, solution, class_of, group_of, matrix),
        lambda: set_values(a.reshape(-1, 1), measure(np.arange(a.size)[:, None]), width),
        partial(dichotomy_values, a[:, listed], measure, n_classes, n) if options.by_dichotomy else dict,
    )
    values = {name: value[0] for name, value in of_the_set.items()}
    values["class_capacity"] = n_classes / a.mean(axis=0) if kind == "one_vs_rest" else np.full(n_classes, np.nan)
    values["separable_fraction"] = inseparability.separable_fraction
    if options.by_dichotomy:
        values |= {**of_dichotomies, "dichotomies": table[listed]}

    of_points, of_draws = influence_on_capacity(a[None], losses[None], n_classes, kind == "random")
    return GlueRun(values, Influence(of_points[0], of_draws[0]), inseparability)


def check_draws(n_points: int, n_draws: int) -> None:
    """Refuse a task that would not fit in memory."""
    check_size(n_points)
    if n_draws * n_points > _MAX_DRAWS_TIMES_POINTS:
        raise TooLargeError(
            f"{n_draws:,} draws on {n_points:,} points exceed the limit of "
            f"{_MAX_DRAWS_TIMES_POINTS:,} for their product. Lower `n_draws`, or sample with "
            "`samples_per_class` and `max_classes`."
        )

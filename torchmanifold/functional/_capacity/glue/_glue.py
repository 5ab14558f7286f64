"""`glue` and its steps. The method is that of Chou et al., "Geometry Linked to Untangling Efficiency Reveals
Structure and Computation in Neural Populations"."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from torchmanifold._errors import TooLargeError, warn
from torchmanifold._labels import as_labels
from torchmanifold._tensors import (
    Array,
    FeatureMatrix,
    as_feature_matrix,
    as_tensors_on,
    check_same_length,
    check_size,
    one_blas_thread,
    side_by_side,
    standardize,
)
from torchmanifold.functional._capacity._task import check_task, kind_of, solve_task
from torchmanifold.functional._capacity.glue._anchors import Supports
from torchmanifold.functional._capacity.glue._draws import draw_problems
from torchmanifold.functional._capacity.glue._inseparable import Inseparability, find_inseparability
from torchmanifold.functional._capacity.glue._jackknife import Influence, influence_on_capacity, uncertainty_values
from torchmanifold.functional._capacity.glue._result import GlueResult
from torchmanifold.functional._capacity.glue._values import dichotomy_values, layer_values, mean_over_pairs
from torchmanifold.functional._manifolds import Manifolds, as_manifolds
from torchmanifold.solvers import EACH_POINT_ALONE, ConeProblems, SharedPoints, check_solver

_MAX_DRAWS_TIMES_POINTS = 10**8


def glue(
    features: Array,
    labels: Array,
    *,
    n_draws: int = 200,
    dichotomies: str | Array = "one_vs_rest",
    center: bool = True,
    bias: bool | str = True,
    solver: str = "auto",
    seed: int = 0,
    groups: Array | None = None,
) -> GlueResult:
    """Manifold capacity and the effective geometry that explains it.

    Capacity is the number of classes P, divided by the number of random directions that a linear readout needs to
    separate them. The method is GLUE, from Chou et al., "Geometry Linked to Untangling Efficiency Reveals Structure and
    Computation in Neural Populations".

    A draw is a split of the classes into two sides (a dichotomy), and a standard normal vector t. It finds the readout
    v nearest to t that separates the sides. A class's anchor is the point of it on which v rests. Its centre is its
    mean anchor over the draws, and its axis is the anchor minus the centre. With the centres as the rows of C, and one
    draw's axes as the rows of A, each draw gives three numbers:

    - a = ‖t − v‖²
    - b = (At)ᵀ (AAᵀ)⁻¹ (At), the squared length of t along the axes
    - c = (At)ᵀ (AAᵀ + CCᵀ)⁻¹ (At), which is the smaller the more the centres outweigh the axes

    With E the mean over the draws:

        capacity = P / E a, dimension = E b / P, radius = √(E c / E[b − c]), utility = E c / E a.

    Args:
        features: `(n, N)`, for n points of N features.
        labels: `(n,)` integers or strings, or one-hot rows, of P ≥ 2 classes of any sizes.
        n_draws: rounded up so that every dichotomy is drawn equally often.
        dichotomies: `"one_vs_rest"`, `"pairwise"` (the mean over all two-class analyses), `"random"`, or
            `(k, P)` signs with the classes in sorted order.
        center: subtract the global mean.
        bias: give readouts a bias, which is projected with the features; or `"free"`, an intercept that costs no
            dimension. `center=False, bias=False` is the paper's formula.
        solver: `"auto"`, `"numba"`, `"torch"` or `"qpth"`, as in `solvers.project_onto_cones`.
        seed: of the draws.
        groups: `(n,)`, the example that each point comes from, if an example gives several, such as its time steps.
            It changes only the uncertainty.

    >>> from torchmanifold.synthetic import gaussian_manifolds
    >>> small, large = glue(*gaussian_manifolds(radius=0.5)), glue(*gaussian_manifolds(radius=2))
    >>> bool(small.capacity > large.capacity and small.radius < large.radius)
    True
    """
    check_task(n_draws, dichotomies, center, bias)
    check_solver(solver)
    matrix = as_feature_matrix(features, "features")
    manifolds = as_manifolds(matrix, labels)
    group_of = None if groups is None else _number_groups(groups, matrix)
    options = _Options(n_draws, dichotomies, center, bias, solver, seed)
    class_of = manifolds.class_of.cpu().numpy()
    with one_blas_thread(), np.errstate(invalid="ignore", divide="ignore"):
        if kind_of(dichotomies) == "pairwise":
            found = _analyze_pairs(manifolds, group_of, options)
        else:
            found = _analyze(matrix, class_of, group_of, options)
        values = found.values | uncertainty_values(found.influence, group_of)
    if found.inseparability.separable_fraction < 1:
        warn(found.inseparability.explain([manifolds.classes[index] for index in class_of]))

    arrays = {name: np.asarray(value, np.float64) for name, value in values.items()}
    return GlueResult(classes=manifolds.classes, **as_tensors_on(matrix.points.device, arrays))


@dataclass(frozen=True)
class _Options:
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
class _GlueRun:
    """What the solved draws give, before the error bar is computed and any warning is raised."""

    values: dict[str, Any]
    """The fields of `GlueResult` by name, in NumPy, without `classes` and the error bar's."""
    influence: Influence
    inseparability: Inseparability


def _number_groups(groups: Array, matrix: FeatureMatrix) -> np.ndarray:
    """The index of each point's group among the sorted groups."""
    vector = as_labels(groups, "groups")
    check_same_length(matrix.points, vector, "groups")
    return np.unique(vector, return_inverse=True)[1].astype(np.int64)


def _analyze(matrix: FeatureMatrix, class_of: np.ndarray, group_of: np.ndarray | None, options: _Options) -> _GlueRun:
    """Draw and solve the problems of one set of classes, and measure capacity and geometry from their answers."""
    (n, width), n_classes = matrix.points.shape, int(class_of.max()) + 1
    _check_size(n, max(options.n_draws, n_classes))
    if options.center:
        points = SharedPoints(matrix.standard, constant=bool(options.bias), standard_of=matrix)
    else:
        points = SharedPoints(standardize(matrix.points, center=False), constant=bool(options.bias))
    table, overlaps = draw_problems(points, options.dichotomies, n_classes, options.n_draws, options.seed)
    problems = ConeProblems(points, table[:, class_of], np.arange(len(overlaps)) % len(table), overlaps)
    problems, solution = solve_task(
        problems, options.bias, options.solver, EACH_POINT_ALONE if group_of is None else group_of
    )

    supports = Supports.of(solution.weights, class_of)
    a = solution.squared_norm.reshape(-1, len(table))
    kind = kind_of(options.dichotomies)
    listed = slice(0 if kind == "random" else None)  # random dichotomies get no values of their own
    (inseparability, losses), values, of_dichotomies = side_by_side(
        partial(find_inseparability, problems, solution, supports, class_of, group_of, matrix),
        partial(layer_values, problems, a, supports, class_of, options.bias, width),
        partial(dichotomy_values, problems, a[:, listed], supports, class_of, options.bias)
        if options.by_dichotomy
        else dict,
    )
    values["class_capacity"] = n_classes / a.mean(axis=0) if kind == "one_vs_rest" else np.full(n_classes, np.nan)
    values["separable_fraction"] = inseparability.separable_fraction
    if options.by_dichotomy:
        values |= {**of_dichotomies, "dichotomies": table[listed]}

    influence = influence_on_capacity(a, losses, supports, class_of, values["capacity"], kind == "random")
    return _GlueRun(values, influence, inseparability)


def _check_size(n_points: int, n_draws: int) -> None:
    check_size(n_points)
    if n_draws * n_points > _MAX_DRAWS_TIMES_POINTS:
        raise TooLargeError(
            f"{n_draws:,} draws on {n_points:,} points exceed the limit of "
            f"{_MAX_DRAWS_TIMES_POINTS:,} for their product. Lower `n_draws`, or sample with "
            "`samples_per_class` and `max_classes`."
        )


def _analyze_pairs(manifolds: Manifolds, group_of: np.ndarray | None, options: _Options) -> _GlueRun:
    """The mean of the analyses of all pairs of classes. They share their targets, so their influences add up draw by
    draw."""
    class_of, n_classes = manifolds.class_of.cpu().numpy(), len(manifolds.classes)
    n_pairs, options = n_classes * (n_classes - 1) // 2, replace(options, dichotomies="one_vs_rest", by_dichotomy=False)
    pairs: list[list[int]] = []
    parts, twins, is_too_narrow = [], [], False
    of_points, of_draws, anchor_weight = np.empty(0), np.zeros(()), np.zeros(len(class_of))
    for pair, two in manifolds.pairs():
        rows = np.flatnonzero((class_of == pair[0]) | (class_of == pair[1]))
        groups = None if group_of is None else group_of[rows]
        part = _analyze(FeatureMatrix(two.points), two.class_of.cpu().numpy(), groups, options)
        if not pairs:
            of_points = np.zeros((len(part.influence.of_points), len(class_of)))
        of_points[:, rows] += part.influence.of_points / n_pairs
        of_draws = of_draws + part.influence.of_draws / n_pairs
        anchor_weight[rows] += part.values.pop("anchor_weight") / (n_classes - 1)
        is_too_narrow |= part.inseparability.is_too_narrow
        twins.append(rows[part.inseparability.twins])
        pairs.append(pair)
        parts.append(part.values)
    values = mean_over_pairs(parts, np.array(pairs), n_classes) | {"anchor_weight": anchor_weight}
    inseparability = Inseparability(float(values["separable_fraction"]), np.concatenate(twins), is_too_narrow)
    return _GlueRun(values, Influence(of_points, of_draws), inseparability)

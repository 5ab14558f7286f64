"""GLUE: Chou et al., "Geometry Linked to Untangling Efficiency Reveals Structure and Computation in
Neural Populations"."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchmanifold._errors import TooLargeError, check_count, warn
from torchmanifold._labels import as_labels
from torchmanifold._tensors import (
    Array,
    FeatureMatrix,
    as_feature_matrix,
    check_same_length,
    check_size,
    one_blas_thread,
    side_by_side,
    standardize,
)
from torchmanifold.functional._capacity.glue._anchors import Supports
from torchmanifold.functional._capacity.glue._draws import draw_problems
from torchmanifold.functional._capacity.glue._inseparable import Inseparability, find_inseparability
from torchmanifold.functional._capacity.glue._jackknife import Influence, influence_on_capacity, uncertainty_of
from torchmanifold.functional._capacity.glue._result import GlueResult
from torchmanifold.functional._capacity.glue._values import dichotomy_values, layer_values, mean_over_pairs
from torchmanifold.functional._manifolds import (
    Manifolds,
    as_manifolds,
    check_dichotomies,
    check_preprocessing,
    is_pairwise,
)
from torchmanifold.solvers import (
    NO_GROUPS,
    ConeProblems,
    SharedPoints,
    check_solver,
    project_verified,
    project_with_free_intercept,
)

__all__ = ["GlueResult", "glue"]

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

    A draw is a dichotomy y and a standard normal target t. With a the squared projection of t on the
    cone of the signed points, and b and c the projections on the anchors' axes without and with their
    centres: capacity = P / E a, dimension = E b / P, radius = √(E c / E[b − c]), utility = E c / E a.

    Args:
        features: `(n, N)`.
        labels: `(n,)` integers or strings, of P ≥ 2 classes of any sizes.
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
    >>> result = glue(*gaussian_manifolds(n_classes=4, radius=0.5))
    >>> bool(torch.isclose(result.capacity, result.utility * (1 + result.radius**-2) / result.dimension))
    True
    """
    check_count("n_draws", n_draws)
    check_dichotomies(dichotomies)
    check_preprocessing(center, bias)
    check_solver(solver)
    cloud = as_feature_matrix(features, "features")
    manifolds = as_manifolds(cloud, labels)
    group_of = None if groups is None else _number_groups(groups, cloud)
    options = _Options(n_draws, dichotomies, center, bias, solver, seed)
    class_of = manifolds.class_of.cpu().numpy()
    with one_blas_thread(), np.errstate(invalid="ignore", divide="ignore"):
        if is_pairwise(dichotomies):
            found = _analyze_pairs(manifolds, group_of, options)
        else:
            found = _analyze(cloud, class_of, group_of, options)
        uncertainty = uncertainty_of(found.influence, group_of)
    if found.inseparability.separable_fraction < 1:
        warn(found.inseparability.explain([manifolds.classes[index] for index in class_of]))

    values = found.values | {
        "capacity_stderr": uncertainty.stderr,
        "capacity_uncertainty": uncertainty.total,
        "capacity_influence": uncertainty.influence,
        "capacity_influence_noise": uncertainty.noise,
    }
    device = cloud.points.device
    tensors = {name: torch.from_numpy(np.array(value, np.float64)).to(device) for name, value in values.items()}
    return GlueResult(classes=manifolds.classes, **tensors)


@dataclass(frozen=True)
class _Options:
    n_draws: int
    dichotomies: str | Array
    center: bool
    bias: bool | str
    solver: str
    seed: int
    by_dichotomy: bool = True


@dataclass(frozen=True)
class _Found:
    values: dict[str, Any]
    """Fields of the result, in NumPy."""
    influence: Influence
    inseparability: Inseparability


def _number_groups(groups: Array, cloud: FeatureMatrix) -> np.ndarray:
    vector = as_labels(groups, "groups")
    check_same_length(cloud.points, vector, "groups")
    return np.unique(vector, return_inverse=True)[1].astype(np.int64)


def _analyze(cloud: FeatureMatrix, class_of: np.ndarray, group_of: np.ndarray | None, options: _Options) -> _Found:
    (n, width), n_classes = cloud.points.shape, int(class_of.max()) + 1
    _check_size(n, max(options.n_draws, n_classes))
    if options.center:
        points = SharedPoints(cloud.standard, constant=bool(options.bias), gram=lambda: cloud.gram)
    else:
        points = SharedPoints(standardize(cloud.points, center=False), constant=bool(options.bias))
    table, overlaps = draw_problems(points, options.dichotomies, n_classes, options.n_draws, options.seed)
    problems = ConeProblems(points, table[:, class_of], np.arange(len(overlaps)) % len(table), overlaps)
    groups = NO_GROUPS if group_of is None else group_of
    if options.bias == "free":
        solution = project_with_free_intercept(problems, options.solver, groups)
    else:
        problems, solution = project_verified(problems, options.solver, groups)

    supports = Supports.of(solution.weights, class_of)
    a = solution.squared_norm.reshape(-1, len(table))
    kind = options.dichotomies if isinstance(options.dichotomies, str) else "table"
    listed = slice(0 if kind == "random" else None)
    (inseparability, losses), values, of_dichotomies = side_by_side(
        partial(find_inseparability, problems, solution, supports, class_of, group_of),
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
    return _Found(values, influence, inseparability)


def _check_size(n_points: int, n_draws: int) -> None:
    check_size(n_points)
    if n_draws * n_points > _MAX_DRAWS_TIMES_POINTS:
        raise TooLargeError(
            f"{n_draws:,} draws on {n_points:,} points exceed the limit of "
            f"{_MAX_DRAWS_TIMES_POINTS:,} for their product. Lower `n_draws`, or sample with "
            "`samples_per_class` and `max_classes`."
        )


def _analyze_pairs(manifolds: Manifolds, group_of: np.ndarray | None, options: _Options) -> _Found:
    """The mean over all two-class analyses. They share their targets, so their influences add up draw by draw."""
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
    return _Found(values, Influence(of_points, of_draws), inseparability)

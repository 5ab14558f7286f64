"""`glue`. The method is that of Chou et al., "Geometry Linked to Untangling Efficiency Reveals
Structure and Computation in Neural Populations"."""

import numpy as np

from torchmanifold._errors import warn
from torchmanifold._labels import as_labels
from torchmanifold._tensors import (
    Array,
    FeatureMatrix,
    as_feature_matrix,
    as_tensors_on,
    check_same_length,
    one_blas_thread,
)
from torchmanifold.functional._capacity._task import check_task, kind_of
from torchmanifold.functional._capacity.glue._jackknife import uncertainty_values
from torchmanifold.functional._capacity.glue._pairs import analyze_pairs
from torchmanifold.functional._capacity.glue._result import GlueResult
from torchmanifold.functional._capacity.glue._run import Options, analyze
from torchmanifold.functional._manifolds import as_manifolds
from torchmanifold.solvers import check_solver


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
    options = Options(n_draws, dichotomies, center, bias, solver, seed)
    class_of = manifolds.class_of.cpu().numpy()
    with one_blas_thread(), np.errstate(invalid="ignore", divide="ignore"):
        run = analyze_pairs if kind_of(dichotomies) == "pairwise" else analyze
        found = run(matrix, class_of, group_of, options)
        values = found.values | uncertainty_values(found.influence, class_of, group_of)
    if found.inseparability.separable_fraction < 1:
        warn(found.inseparability.explain([manifolds.classes[index] for index in class_of]))

    arrays = {name: np.asarray(value, np.float64) for name, value in values.items()}
    return GlueResult(classes=manifolds.classes, **as_tensors_on(matrix.points.device, arrays))


def _number_groups(groups: Array, matrix: FeatureMatrix) -> np.ndarray:
    """The index of each point's group among the sorted groups."""
    vector = as_labels(groups, "groups")
    check_same_length(matrix.points, vector, "groups")
    return np.unique(vector, return_inverse=True)[1].astype(np.int64)

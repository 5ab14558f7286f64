"""Mean-field capacity: Chung, Lee and Sompolinsky, "Classification and Geometry of General Perceptual
Manifolds"."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number
from torchmanifold._tensors import Array, FeatureMatrix, Random, as_feature_matrix
from torchmanifold.functional._capacity._centers import relative_to_center, shared_directions
from torchmanifold.functional._capacity._chance import Chance, shuffled_class, shuffled_if_unequal
from torchmanifold.functional._manifolds import as_manifolds
from torchmanifold.solvers import ConeProblems, SharedPoints, check_solver, project_verified


@dataclass(frozen=True)
class MeanFieldResult:
    """What `mean_field_capacity` returns. Fields that begin with `class_` are `(P,)`, in the order of `classes`."""

    capacity: Tensor
    """The harmonic mean of `class_capacity`."""
    capacity_stderr: Tensor
    """The standard error of `capacity` over the draws."""
    radius: Tensor
    """The mean of `class_radius`."""
    dimension: Tensor
    """The mean of `class_dimension`."""
    center_correlation: Tensor
    """The mean absolute cosine between class centres, after the shared directions are removed."""
    rank: int
    """How many shared directions were removed."""
    classes: tuple[Any, ...]
    """The distinct labels, sorted."""
    class_capacity: Tensor
    """The capacity if all classes were like this one."""
    class_radius: Tensor
    """The spread of the class's anchors, relative to the norm of its centre."""
    class_dimension: Tensor
    """The number of directions along which they spread."""
    shared_directions: Tensor
    """`(N, rank)`, orthonormal."""


def mean_field_capacity(
    features: Array,
    labels: Array,
    *,
    margin: float = 0.0,
    n_draws: int = 200,
    decorrelate: bool = True,
    solver: str = "auto",
    seed: int = 0,
) -> MeanFieldResult:
    """Capacity for random dichotomies, treating each class as if it were randomly placed and oriented.

    Each class becomes s = (x − centre) / ‖centre‖ in its own span of d = min(M, N) dimensions, with a
    constant 1 appended, and 1 / capacity = E‖t − v‖² for the nearest v with v · s ≤ −margin. Over the
    anchors s̃, radius² = E‖s̃ − E s̃‖² and dimension = d · (E cos(t, s̃))².

    See Chung, Lee and Sompolinsky, "Classification and Geometry of General Perceptual Manifolds".

    Args:
        features: `(n, N)`.
        labels: `(n,)`, of two classes or more.
        margin: in units of each class's centre norm.
        n_draws: per class.
        decorrelate: first project out the directions that the centres share.
        solver: as in `glue`.
        seed: of the draws.

    >>> result = mean_field_capacity(torch.eye(20), torch.arange(20))  # classes that are points
    >>> round(float(result.capacity), 1)
    2.0
    """
    check_number("margin", margin)
    check_count("n_draws", n_draws, least=2)
    check_solver(solver)
    matrix = as_feature_matrix(features, "features")
    manifolds = as_manifolds(matrix, labels)
    classes = manifolds.split(matrix.standard)
    random = Random(seed, manifolds.points.device)
    centers = torch.stack([points.mean(dim=0) for points in classes])
    shared, correlation = shared_directions(centers, max_rank=len(classes) - 2 if decorrelate else 0)
    per_class = [
        _one_class(relative_to_center(points - points @ shared @ shared.T, label), margin, n_draws, solver, random)
        for points, label in zip(classes, manifolds.classes, strict=True)
    ]
    load, load_variance, radius, dimension = torch.stack(per_class).unbind(dim=1)
    return MeanFieldResult(
        capacity=1 / load.mean(),
        capacity_stderr=load_variance.sum().sqrt() / len(load) / load.mean() ** 2,
        radius=radius.mean(),
        dimension=dimension.mean(),
        center_correlation=correlation,
        rank=shared.shape[1],
        classes=manifolds.classes,
        class_capacity=1 / load,
        class_radius=radius,
        class_dimension=dimension,
        shared_directions=shared,
    )


def mean_field_chance(
    features: FeatureMatrix, labels: np.ndarray, margin: float = 0.0, seed: int = 0, **_: Any
) -> Chance:
    """`mean_field_capacity` for shuffled labels. Those make equal classes alike, so one stands for them."""
    random = Random(seed, features.points.device, "chance")
    if (shuffled := shuffled_if_unequal(labels, random)) is not None:
        return Chance(
            float(mean_field_capacity(features, shuffled, margin=margin, decorrelate=False, n_draws=20).capacity)
        )
    load, variance, *_geometry = _one_class(
        shuffled_class(features, labels, random), margin, 100, "numba", random
    ).tolist()
    return Chance(1 / load, variance**0.5 / load**2)


def _one_class(shape: Tensor, margin: float, n_draws: int, solver: str, random: Random) -> Tensor:
    """One class's load, the variance of that estimate, its radius and its dimension. `shape` is from
    `relative_to_center`.

    Where a target already meets every constraint, the anchor is the point that overlaps most with it.
    """
    n_points, d = shape.shape
    t = random.normal(n_draws, d)
    # Small manifolds owe nearly all their sampling noise to the target's centre coordinate, so that is stratified.
    strata = torch.arange(n_draws, device=shape.device)
    t_center = torch.special.ndtri(((strata + random.uniform(n_draws)) / n_draws).clamp_min(1e-300))
    points = SharedPoints(shape, constant=True)
    overlaps = points.overlaps(torch.cat([t, t_center[:, None]], dim=1).cpu().numpy())
    problems = ConeProblems(points, np.ones((1, n_points)), np.zeros(n_draws, dtype=int), overlaps, margin)
    _, solution = project_verified(problems, solver)
    weights, load = (torch.from_numpy(one).to(shape.device) for one in (solution.weights, solution.squared_norm))

    total = weights.sum(dim=1, keepdim=True)
    anchors = torch.where(total > 0, weights @ shape / total, shape[(t @ shape.T).argmax(dim=1)])
    cosines = (torch.nn.functional.normalize(t, dim=1) * torch.nn.functional.normalize(anchors, dim=1)).sum(dim=1)
    # Differences between neighbouring strata estimate the variance within them.
    variance = load.diff().square().mean() / (2 * n_draws)
    radius = anchors.var(dim=0, correction=0).sum().sqrt()
    return torch.stack([load.mean(), variance, radius, d * cosines.mean() ** 2])

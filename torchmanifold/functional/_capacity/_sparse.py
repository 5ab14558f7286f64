"""Replica capacity for one-vs-rest labels: "Efficient Neural Representation in the Cognitive Neuroscience
Domain: Manifold Capacity in One-vs-Rest Recognition Limit" (anonymous)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import Note, check_choice, check_count, check_number, warn
from torchmanifold._tensors import Array, FeatureMatrix, Random, as_feature_matrix, chunks, span_coordinates
from torchmanifold.functional._capacity._ball import ball_load, chi_nodes
from torchmanifold.functional._capacity._centers import relative_to_center, shared_directions
from torchmanifold.functional._capacity._chance import Chance, shuffled_class, shuffled_if_unequal
from torchmanifold.functional._manifolds import as_manifolds

_LARGEST_SOUND_RADIUS = 1.25
_LARGE_RADIUS = (
    "The classes have a Gaussian radius of {radius:.1f}, and the theory's approximation holds up to about 1. Beyond "
    "that it read from 0.6 to 2 times its own simulation, so do not trust `capacity`. `glue` with "
    "`bias='free'` measures the same task exactly."
)
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class SparseResult:
    """What `sparse_capacity` returns. Fields that begin with `class_` are `(P,)`, in the order of `classes`."""

    capacity: Tensor
    """The mean of `class_capacity` (the paper's Theorem 1)."""
    homogeneous_capacity: Tensor
    """The capacity if every class had the mean radius and dimension."""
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
    """αᵢ, the capacity of each class against the rest."""
    class_radius: Tensor
    """Rᵢ, each class's Gaussian radius."""
    class_dimension: Tensor
    """Dᵢ, each class's Gaussian dimension."""
    shared_directions: Tensor
    """`(N, rank)`, orthonormal."""


def sparse_capacity(
    features: Array,
    labels: Array,
    *,
    margin: float = 0.0,
    decorrelate: str | None = "clld",
    centroid: str = "nearest",
    n_nearest: int = 10,
    power: float = 1.0,
    n_neighbors: int = 10,
    n_differences: int = 1000,
    n_draws: int = 1000,
    seed: int = 0,
) -> SparseResult:
    """One-vs-rest capacity, with each class replaced by a ball of its Gaussian radius and dimension.

        αᵢ = max over b of P / (1/α_ball(κ + b, Rᵢ, Dᵢ) + Σ_{j≠i} 1/α_ball(κ − b, Rⱼ, Dⱼ))

    Write each point of a class as s = (point − centre) / ‖centre‖, and let t be a standard normal vector. With s_g the
    point that has the largest t · s, and ŝ_g its direction, R² = E‖s_g‖² and D = E(t · ŝ_g)². The maximum
    over b is a free intercept, so the theory's own simulation is `simulated_capacity(..., bias="free")`.

    That geometry is exact only for small classes. A radius well above 1, which most real layers have, gets a warning.

    See "Efficient Neural Representation in the Cognitive Neuroscience Domain: Manifold Capacity in One-vs-Rest
    Recognition Limit".

    Args:
        features: `(n, N)`.
        labels: `(n,)`.
        margin: κ, in units of each class's centre norm.
        decorrelate: project out the directions shared by differences of local linear centroids
            (`"clld"`), by the plain `"centroids"`, or none (`None`).
        centroid: for CLLD, a class's centroid is the mean of the `n_nearest` points to the middle of its
            two-dimensional locally linear embedding (`"nearest"`), or of all its points weighted by
            the inverse of their distance from it, raised to `power` (`"weighted"`).
        n_neighbors, n_differences: CLLD's neighbours in the embedding, and the most differences that it samples. The
            authors' code has 25 and P + 5, with `n_nearest=5`.
        n_draws: Gaussian directions per class.
        seed: of the draws.

    >>> from torchmanifold.synthetic import gaussian_manifolds
    >>> small, large = (sparse_capacity(*gaussian_manifolds(n_classes=5, radius=one)) for one in (0.3, 1))
    >>> bool(small.capacity > large.capacity)
    True
    """
    check_number("margin", margin)
    check_choice("decorrelate", decorrelate, ("clld", "centroids", None))
    check_choice("centroid", centroid, ("nearest", "weighted"))
    check_count("n_nearest", n_nearest)
    check_number("power", power, above=0)
    check_count("n_neighbors", n_neighbors, least=3)
    check_count("n_differences", n_differences, least=2)
    check_count("n_draws", n_draws)
    matrix = as_feature_matrix(features, "features")
    manifolds = as_manifolds(matrix, labels)
    classes = manifolds.split(matrix.standard)
    n_classes, random = len(classes), Random(seed, manifolds.points.device)
    centers = torch.stack([points.mean(dim=0) for points in classes])
    if decorrelate == "clld":
        local = torch.stack(
            [_local_linear_centroid(points, centroid, n_nearest, power, n_neighbors) for points in classes]
        )
        shared = _shared_by_differences(local, n_differences, random)
    else:
        shared, _ = shared_directions(centers, max_rank=n_classes - 2 if decorrelate else 0)
    per_class = [
        _gaussian_geometry(relative_to_center(points - points @ shared @ shared.T, label), n_draws, random)
        for points, label in zip(classes, manifolds.classes, strict=True)
    ]
    radius, dimension = torch.stack(per_class).unbind(dim=1)
    if radius.mean() > _LARGEST_SOUND_RADIUS:
        warn(
            Note(
                "large radius",
                _LARGE_RADIUS,
                {"radius": float(radius.mean())},
                mark="radius too large",
                is_routine=True,
            )
        )
    counts = torch.ones_like(radius)
    class_capacity = _capacities(margin, radius, dimension, counts)
    return SparseResult(
        capacity=class_capacity.mean(),
        homogeneous_capacity=_capacities(margin, radius.mean()[None], dimension.mean()[None], counts.sum()[None])[0],
        radius=radius.mean(),
        dimension=dimension.mean(),
        center_correlation=shared_directions(centers - centers @ shared @ shared.T, max_rank=0)[1],
        rank=shared.shape[1],
        classes=manifolds.classes,
        class_capacity=class_capacity,
        class_radius=radius,
        class_dimension=dimension,
        shared_directions=shared,
    )


def sparse_chance(features: FeatureMatrix, labels: np.ndarray, margin: float = 0.0, seed: int = 0, **_: Any) -> Chance:
    """`sparse_capacity` for shuffled labels. Those make equal classes alike, so one stands for them."""
    random = Random(seed, features.points.device, "chance")
    if (shuffled := shuffled_if_unequal(labels, random)) is not None:
        return Chance(float(sparse_capacity(features, shuffled, margin=margin, decorrelate=None, n_draws=100).capacity))
    radius, dimension = _gaussian_geometry(shuffled_class(features, labels, random), 200, random)[:, None]
    return Chance(float(_capacities(margin, radius, dimension, torch.full_like(radius, len(np.unique(labels))))))


def _local_linear_centroid(points: Tensor, centroid: str, n_nearest: int, power: float, n_neighbors: int) -> Tensor:
    """The centre of one class as the option `centroid` defines it, or its plain mean if it has too few points or
    coordinates to embed."""
    from sklearn.manifold import locally_linear_embedding  # slow to import

    # Repeated points have no local linear structure.
    distinct = points.unique(dim=0)
    coordinates = span_coordinates(distinct - distinct.mean(dim=0))
    if len(distinct) < 4 or coordinates.shape[1] < 2:
        return points.mean(dim=0)
    embedding, _ = locally_linear_embedding(
        coordinates.cpu().numpy(),
        n_neighbors=min(n_neighbors, len(distinct) - 1),
        n_components=2,
        eigen_solver="dense",
    )
    distances = torch.from_numpy(embedding - embedding.mean(axis=0)).to(points.device).norm(dim=1)
    if centroid == "nearest":
        return distinct[distances.argsort()[:n_nearest]].mean(dim=0)
    return (-power * distances.clamp_min(1e-300).log()).softmax(dim=0) @ distinct


def _shared_by_differences(centroids: Tensor, n_differences: int, random: Random) -> Tensor:
    """`shared_directions` of the differences between the centroids, or of a random sample of those if they are many."""
    n_classes = len(centroids)
    pairs = torch.triu_indices(n_classes, n_classes, offset=1, device=centroids.device)
    first, second = pairs[:, random.permutation(pairs.shape[1])[:n_differences]]
    basis, triangle = torch.linalg.qr(centroids.T)
    return basis @ shared_directions(triangle.T[first] - triangle.T[second], max_rank=n_classes - 2)[0]


def _gaussian_geometry(offsets: Tensor, n_draws: int, random: Random) -> Tensor:
    """One class's Gaussian radius and dimension, from its furthest point along each of `n_draws` random directions."""
    overlap, extreme = (random.normal(n_draws, offsets.shape[1]) @ offsets.T).max(dim=1)
    squared_norm = offsets.square().sum(dim=1)[extreme]
    dimension = torch.where(squared_norm > 0, overlap**2 / squared_norm, 0).mean()
    return torch.stack([squared_norm.mean().sqrt(), dimension])


def _capacities(margin: float, radius: Tensor, dimension: Tensor, counts: Tensor) -> Tensor:
    """The capacity αᵢ of `sparse_capacity` for each kind of ball, where `counts` classes are balls of that kind."""
    t = chi_nodes(dimension)
    reach = float((radius * (dimension.sqrt() + 6)).max()) + abs(margin) + 10
    loads = []
    for own in chunks(len(radius), t.numel(), budget=2**18):
        others = counts - torch.eye(len(radius), dtype=t.dtype, device=t.device)[own]

        def load(bias: Tensor, own: slice = own, others: Tensor = others) -> Tensor:
            rest = (ball_load(margin - bias[:, None], radius, t) * others).sum(dim=1)
            return ball_load(margin + bias, radius[own], t[own]) + rest

        loads.append(_convex_minimum(load, torch.full_like(radius[own], reach)))
    return counts.sum() / torch.cat(loads)


def _convex_minimum(function: Callable[[Tensor], Tensor], reach: Tensor) -> Tensor:
    """The least value of each entry of a convex function, for arguments within ±`reach`, by golden-section search."""
    far, near = -reach, reach
    inner = far + _GOLDEN * (near - far)
    least = function(inner)
    for _ in range(32):
        trial = near + _GOLDEN * (far - near)
        value = function(trial)
        better = value < least
        far, near = torch.where(better, far, near), torch.where(better, inner, trial)
        inner, least = torch.where(better, trial, inner), torch.minimum(value, least)
    return least

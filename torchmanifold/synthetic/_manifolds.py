"""Class manifolds of known radius, dimension and correlations."""

import torch
from torch import Tensor

from torchmanifold._errors import check_count
from torchmanifold._tensors import Random


def gaussian_manifolds(
    *,
    n_classes: int = 2,
    n_points: int = 50,
    n_features: int = 200,
    radius: float = 1.0,
    dimension: int = 4,
    center_correlation: float = 0.0,
    axis_correlation: float = 0.0,
    center_axis_correlation: float = 0.0,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """Features and labels of classes whose size, dimension and correlations are known.

    A point is (1 + a) · centre + radius · Σ bᵢuᵢ, with b on the unit sphere and a normal. Centres and axes u have
    coordinates of variance 1 / N.

    It is the correlated Gaussian model of Chou et al., "Geometry Linked to Untangling Efficiency Reveals Structure and
    Computation in Neural Populations".

    Args:
        n_classes: the number of classes.
        n_points: the points of each class.
        n_features: N.
        radius: the size of a class, relative to the length of its centre.
        dimension: the number of its axes.
        center_correlation: between the classes' centres.
        axis_correlation: between the classes' i-th axes.
        center_axis_correlation: the standard deviation of a, which stretches a class along its centre.
        seed: of all that is random.

    Returns:
        `(n_classes · n_points, N)` features, and their labels.

    >>> tuple(gaussian_manifolds(n_classes=3, n_points=10)[0].shape)
    (30, 200)
    """
    counts = {"n_classes": n_classes, "n_points": n_points, "n_features": n_features, "dimension": dimension}
    for name, count in counts.items():
        check_count(name, count)
    random = Random(seed, purpose="gaussian_manifolds")
    centers = correlated_normal(random, center_correlation, n_classes, 1, n_features) / n_features**0.5
    axes = correlated_normal(random, axis_correlation, n_classes, dimension, n_features) / n_features**0.5
    on_sphere = torch.nn.functional.normalize(random.normal(n_classes, n_points, dimension), dim=2)
    stretch = 1 + center_axis_correlation * random.normal(n_classes, n_points, 1)
    features = (stretch * centers + radius * on_sphere @ axes).flatten(0, 1)
    return features.float(), torch.arange(n_classes, device="cpu").repeat_interleave(n_points)


def correlated_normal(random: Random, correlation: float, count: int, *shape: int) -> Tensor:
    """`count` standard normal arrays, with that correlation between any two."""
    if not 0 <= correlation <= 1:
        raise ValueError(f"Expected a correlation or diversity from 0 to 1, got {correlation}.")
    return (1 - correlation) ** 0.5 * random.normal(count, *shape) + correlation**0.5 * random.normal(*shape)

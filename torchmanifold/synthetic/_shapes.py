"""Point sets of known intrinsic dimension, as in Fadanni et al. Each is `(n_points, n_features)`."""

import math

import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number
from torchmanifold._tensors import Random


def hypercube(n_points: int = 2000, *, dimension: int = 10, n_features: int | None = None, seed: int = 0) -> Tensor:
    """Uniform in a unit cube, rotated at random into `n_features` coordinates.

    Args:
        n_points: the number of points.
        dimension: the intrinsic dimension.
        n_features: by default `dimension`.
        seed: of all that is random.

    Returns:
        `(n_points, n_features)` points.

    >>> tuple(hypercube(100, dimension=3, n_features=20).shape)
    (100, 20)
    """
    check_count("n_points", n_points)
    check_count("dimension", dimension)
    n_features = dimension if n_features is None else n_features
    check_count("n_features", n_features, least=dimension)
    random = Random(seed, purpose="hypercube")
    rotation = torch.linalg.qr(random.normal(n_features, dimension)).Q
    return (random.uniform(n_points, dimension) @ rotation.T).float()


def plane(n_points: int = 2000, *, n_features: int = 3, seed: int = 0) -> Tensor:
    """Points that are uniform on a flat square, and so have an intrinsic dimension of 2.

    Args:
        n_points: the number of points.
        n_features: the number of features.
        seed: of all that is random.

    Returns:
        `(n_points, n_features)` points.

    >>> tuple(plane(100).shape)
    (100, 3)
    """
    return hypercube(n_points, dimension=2, n_features=n_features, seed=seed)


def swiss_roll(n_points: int = 2000, *, seed: int = 0) -> Tensor:
    """A sheet rolled up one and a half times, in three coordinates.

    Its intrinsic dimension is 2.

    Args:
        n_points: the number of points.
        seed: of all that is random.

    Returns:
        `(n_points, 3)` points.

    >>> tuple(swiss_roll(100).shape)
    (100, 3)
    """
    check_count("n_points", n_points)
    along, across = Random(seed, purpose="swiss_roll").uniform(2, n_points)
    angle = 1.5 * math.pi * (1 + 2 * along)
    return torch.stack([angle * angle.cos(), 21 * across, angle * angle.sin()], dim=1).float()


def linear_embedding(n_points: int = 2000, *, dimension: int = 6, n_features: int = 96, seed: int = 0) -> Tensor:
    """Smoothed random firing rates, mixed by a Gaussian matrix; each channel is scaled to [0, 1].

    The paper's benchmark draws its rates from recordings; these come from a gamma distribution.

    The paper is Fadanni et al., "Exploring neural manifolds across a wide range of intrinsic dimensions".

    Args:
        n_points: the number of points.
        dimension: the number of rates.
        n_features: the number of channels.
        seed: of all that is random.

    Returns:
        `(n_points, n_features)` points.

    >>> tuple(linear_embedding(100).shape)
    (100, 96)
    """
    check_count("n_points", n_points, least=2)
    check_count("dimension", dimension)
    check_count("n_features", n_features, least=dimension)
    random = Random(seed, purpose="linear_embedding")
    kernel = torch.arange(-3, 4, dtype=torch.float64, device="cpu").square().mul(-0.5).softmax(dim=0)
    rates = random.normal(4, n_points + len(kernel) - 1, dimension).square().sum(dim=0)
    mixed = (rates.unfold(0, len(kernel), 1) @ kernel) @ random.normal(dimension, n_features)
    mixed -= mixed.amin(dim=0)
    return (mixed / mixed.amax(dim=0)).float()


def exponential_embedding(
    n_points: int = 2000, *, dimension: int = 6, n_features: int = 96, alpha: float = 16.0, seed: int = 0
) -> Tensor:
    """`linear_embedding` bent by (exp(αx) − 1) / (exp(α) − 1), which keeps its intrinsic dimension.

    Its density is so uneven that estimates depend on the sample. The paper's figures are for 12,000 points, and
    neighbourhoods of about 900 or more.

    The paper is Fadanni et al., "Exploring neural manifolds across a wide range of intrinsic dimensions".

    Args:
        n_points, dimension, n_features, seed: as in `linear_embedding`.
        alpha: α, how strongly each channel is bent.

    Returns:
        `(n_points, n_features)` points.

    >>> tuple(exponential_embedding(100).shape)
    (100, 96)
    """
    check_number("alpha", alpha, above=0)
    flat = linear_embedding(n_points, dimension=dimension, n_features=n_features, seed=seed).double()
    return ((alpha * flat).expm1() / math.expm1(alpha)).float()

"""Neural codes of latent variables and of binary factors."""

import itertools

import torch
from torch import Tensor

from torchmanifold._errors import check_count
from torchmanifold._tensors import Random
from torchmanifold.synthetic._manifolds import correlated_normal


def power_law_latents(n_points: int = 2000, *, n_latents: int = 40, decay: float = 0.2, seed: int = 0) -> Tensor:
    """Independent Gaussian latents; the i-th has variance i^−decay.

    Args:
        n_points: the number of points.
        n_latents: the number of latents.
        decay: the exponent.
        seed: of all that is random.

    Returns:
        `(n_points, n_latents)` latents.

    >>> tuple(power_law_latents(100).shape)
    (100, 40)
    """
    check_count("n_points", n_points)
    check_count("n_latents", n_latents)
    ranks = torch.arange(1, n_latents + 1, dtype=torch.float64, device="cpu")
    return (Random(seed, purpose="power_law_latents").normal(n_points, n_latents) * ranks ** (-decay / 2)).float()


def power_law_code(
    n_points: int = 2000,
    *,
    n_latents: int = 40,
    n_features: int = 80,
    decay: float = 0.2,
    noise: float = 0.0,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """A random linear code of Gaussian latents, plus noise.

    It is the Gaussian model of Wakhloo, Slatton and Chung, "Neural population geometry and optimal coding of tasks with
    shared latent structure".

    Args:
        n_points, n_latents, decay, seed: as in `power_law_latents`.
        n_features: the number of features.
        noise: the standard deviation of the noise.

    Returns:
        `(n_points, n_features)` features, and their `(n_points, n_latents)` latents.

    >>> tuple(power_law_code(100)[0].shape)
    (100, 80)
    """
    check_count("n_features", n_features)
    latents = power_law_latents(n_points, n_latents=n_latents, decay=decay, seed=seed)
    random = Random(seed, purpose="power_law_code")
    features = latents.double() @ random.normal(n_latents, n_features) / n_latents**0.5
    return (features + noise * random.normal(n_points, n_features)).float(), latents


def noisy_cube(
    n_repeats: int = 100, *, twist: bool = False, noise: float = 0.1, seed: int = 0
) -> tuple[Tensor, Tensor, Tensor]:
    """Noisy trials at each of a cube's eight corners, whose factors x, y and z are ±1.

    See Ma et al., "From sensory to perceptual manifolds: The twist of neural geometry".

    Args:
        n_repeats: the trials of each condition.
        twist: the features are [x, y, z, xy, yz, xz, xyz], and not just [x, y, z].
        noise: the standard deviation of the noise.
        seed: of all that is random.

    Returns:
        `(8 · n_repeats, N)` features, the condition of each from 0 to 7, and its three factors as ±1.

    >>> tuple(noisy_cube(10, twist=True)[0].shape)
    (80, 7)
    """
    conditions, factors = _corners(n_repeats)
    x, y, z = factors.T
    clean = torch.stack([x, y, z, x * y, y * z, x * z, x * y * z], dim=1) if twist else factors
    features = clean + noise * Random(seed, purpose="noisy_cube").normal(*clean.shape)
    return features.float(), conditions, factors.float()


def mixed_selectivity(
    n_repeats: int = 100,
    *,
    diversity: float = 1.0,
    n_units: int = 93,
    noise: float = 1 / 3,
    pure: bool = False,
    seed: int = 0,
) -> tuple[Tensor, Tensor, Tensor]:
    """Responses of a random network to three binary factors: ReLU(w · [x, y, z] + b) + noise.

    It is the network of Ma et al., "From sensory to perceptual manifolds: The twist of neural geometry".

    Args:
        n_repeats: the trials of each condition.
        diversity: the weights of any two units have the correlation 1 − `diversity`.
        n_units: N.
        noise: the standard deviation of the noise.
        pure: each unit sees one factor only, as a control.
        seed: of all that is random.

    Returns:
        `(8 · n_repeats, N)` features, the condition of each from 0 to 7, and its three factors as ±1.

    >>> tuple(mixed_selectivity(10)[0].shape)
    (80, 93)
    """
    check_count("n_units", n_units)
    conditions, factors = _corners(n_repeats)
    random = Random(seed, purpose="mixed_selectivity")
    weights = correlated_normal(random, 1 - diversity, n_units, 3)
    if pure:
        weights *= torch.nn.functional.one_hot(torch.arange(n_units, device="cpu") % 3, 3)
    rates = (factors @ weights.T + random.uniform(n_units)).relu()
    return (rates + noise * random.normal(*rates.shape)).float(), conditions, factors.float()


def _corners(n_repeats: int) -> tuple[Tensor, Tensor]:
    """The condition, from 0 to 7, and the three ±1 factors of `n_repeats` trials at each corner of a cube."""
    check_count("n_repeats", n_repeats)
    conditions = torch.arange(8, device="cpu").repeat_interleave(n_repeats)
    corners = torch.tensor(list(itertools.product((-1, 1), repeat=3)), dtype=torch.float64, device="cpu")
    return conditions, corners[conditions]

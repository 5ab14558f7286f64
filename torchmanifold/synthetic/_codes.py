"""Neural codes of latent variables and of binary factors."""

import itertools

import torch
from torch import Tensor

from torchmanifold._errors import check_count
from torchmanifold._tensors import Random
from torchmanifold.synthetic._manifolds import correlated_normal


def power_law_latents(n_points: int = 2000, *, n_latents: int = 40, decay: float = 0.2, seed: int = 0) -> Tensor:
    """Independent Gaussian latents; the i-th has variance i^−decay."""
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
    """Features and latents of the Gaussian model of Wakhloo et al.: a random linear code, plus noise."""
    check_count("n_features", n_features)
    latents = power_law_latents(n_points, n_latents=n_latents, decay=decay, seed=seed)
    random = Random(seed, purpose="power_law_code")
    features = latents.double() @ random.normal(n_latents, n_features) / n_latents**0.5
    return (features + noise * random.normal(n_points, n_features)).float(), latents


def noisy_cube(
    n_repeats: int = 100, *, twist: bool = False, noise: float = 0.1, seed: int = 0
) -> tuple[Tensor, Tensor, Tensor]:
    """Features, conditions and factors of `n_repeats` noisy trials at each of a cube's eight corners.

    The factors x, y and z are ±1. The features are [x, y, z], or with `twist` [x, y, z, xy, yz, xz, xyz], plus Gaussian
    noise of standard deviation `noise`.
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
    """Features, conditions and factors of the network of Ma et al.: ReLU(w · [x, y, z] + b) + noise.

    The weights of any two units have correlation 1 − `diversity`. With `pure`, the control, each unit
    sees one factor only.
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

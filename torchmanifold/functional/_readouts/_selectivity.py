"""What mixed selectivity adds to a code: Figures 5 and 6C of Ma et al., "From sensory to perceptual manifolds:
The twist of neural geometry"."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from torchmanifold._tensors import Array, Random, as_feature_matrix
from torchmanifold.functional._factors import as_conditions, class_means
from torchmanifold.functional._held_out import example_indices, split_in_half
from torchmanifold.functional._manifolds import Manifolds
from torchmanifold.functional._readouts._shattering import DichotomyTest, dichotomies_of

_ROUNDING = 1e-12


@dataclass(frozen=True)
class SelectivityResult:
    """What `selectivity` returns: counts of decodable dichotomies, for the features and for their surrogate."""

    twist_decodable: int
    """How many of the `n_twist` dichotomies, which no plane through the factors makes, are decodable."""
    flat_decodable: int
    """How many of the `n_flat` dichotomies, which a plane through the factors does make, are decodable."""
    n_twist: int
    """The number of tested dichotomies that need a twist."""
    n_flat: int
    """The number of those that a flat code allows."""
    pure_twist_decodable: int
    """`twist_decodable` of the `pure_surrogate`, in which each unit follows only one factor."""
    pure_flat_decodable: int
    """`flat_decodable` of that surrogate."""
    conditions: Tensor
    """`(C, k)`: each condition's factors, as signs."""
    dichotomies: Tensor
    """`(n_flat + n_twist, C)` signs."""
    needs_twist: Tensor
    """For each dichotomy, whether it needs a twist."""
    worst_accuracy: Tensor
    """For each dichotomy, the held-out accuracy in its worst condition."""
    population_size: Tensor
    """The `population_sizes` that were tested."""
    population_decodable: Tensor
    """The mean number of decodable dichotomies, of both kinds, in random populations of each size."""
    pure_population_decodable: Tensor
    """The same for the surrogate."""


def selectivity(
    features: Array,
    factors: Array,
    *,
    accuracy: float = 0.75,
    max_dichotomies: int = 1024,
    population_sizes: Sequence[int] = (),
    n_populations: int = 5,
    penalty: float = 1.0,
    groups: Array | None = None,
    seed: int = 0,
) -> SelectivityResult:
    """Count the decodable dichotomies as `shattering` does, but separately for those that need a twist.

    A flat code, which is linear in the factors, separates only some dichotomies. The others need mixed selectivity.
    Both kinds are counted for the features and for their `pure_surrogate`.

    See Figure 5 of Ma et al., "From sensory to perceptual manifolds: The twist of neural geometry".

    Args:
        features: `(n, N)`.
        factors: `(n, k)`; each column takes two values. Their combinations are the conditions.
        accuracy, max_dichotomies, population_sizes, n_populations, penalty, groups: as in `shattering`.
        seed: of the split, the samples and the surrogate.

    >>> from torchmanifold.synthetic import noisy_cube
    >>> features, _, factors = noisy_cube(twist=True)
    >>> result = selectivity(features, factors)
    >>> result.flat_decodable, result.twist_decodable, result.pure_twist_decodable
    (104, 152, 0)
    """
    test = DichotomyTest(accuracy, max_dichotomies, population_sizes, n_populations, penalty)
    cloud = as_feature_matrix(features, "features")
    test.check_width(cloud.points.shape[1])
    conditions, corners = as_conditions(cloud.points, factors)
    condition_of, random = conditions.class_of, Random(seed, corners.device)
    example_of = example_indices(cloud, condition_of, groups)
    is_train = split_in_half(conditions, example_of, random)
    dichotomies = dichotomies_of(len(corners), len(corners), max_dichotomies, random)
    needs_twist = ~_is_flat(corners, dichotomies)

    def measure(points: Tensor) -> tuple[Tensor, Tensor]:
        curve = test.curve(points, condition_of, is_train, dichotomies, Random(seed, corners.device, "populations"))
        return test.decode(points, condition_of, is_train, dichotomies), curve

    worst, curve = measure(cloud.points)
    pure_worst, pure_curve = measure(_surrogate(conditions, corners, example_of, seed))
    return SelectivityResult(
        twist_decodable=int((worst[needs_twist] >= accuracy).sum()),
        flat_decodable=int((worst[~needs_twist] >= accuracy).sum()),
        n_twist=int(needs_twist.sum()),
        n_flat=int((~needs_twist).sum()),
        pure_twist_decodable=int((pure_worst[needs_twist] >= accuracy).sum()),
        pure_flat_decodable=int((pure_worst[~needs_twist] >= accuracy).sum()),
        conditions=corners,
        dichotomies=dichotomies,
        needs_twist=needs_twist,
        worst_accuracy=worst,
        population_size=condition_of.new_tensor(list(population_sizes)),
        population_decodable=curve,
        pure_population_decodable=pure_curve,
    )


def pure_surrogate(features: Array, factors: Array, *, groups: Array | None = None, seed: int = 0) -> Tensor:
    """`(n, N)` features in which each unit follows only the factor that moves it most, with its own noise.

    The noise is each point's deviation from its condition's mean, times a random sign for each example, which keeps
    its correlations between units and within an example. Each factor's tuning is scaled to the strength that repeats
    between two halves of the examples, so that a population of noise does not gain any.

    Args:
        features, factors, groups: as in `selectivity`.
        seed: of the signs and the halves.

    >>> from torchmanifold.synthetic import noisy_cube
    >>> features, _, factors = noisy_cube(twist=True)
    >>> pure_surrogate(features, factors).shape
    torch.Size([800, 7])
    """
    cloud = as_feature_matrix(features, "features")
    conditions, corners = as_conditions(cloud.points, factors)
    return _surrogate(conditions, corners, example_indices(cloud, conditions.class_of, groups), seed)


def _surrogate(conditions: Manifolds, corners: Tensor, example_of: Tensor, seed: int) -> Tensor:
    """Compute `pure_surrogate` for checked input. A slope says how a unit's mean changes with a factor."""
    points, condition_of = conditions.points - conditions.points[0], conditions.class_of
    random = Random(seed, points.device, "pure surrogate")
    means, centered_corners = class_means(points, condition_of), corners - corners.mean(dim=0)
    to_slopes = torch.linalg.pinv(centered_corners, rtol=1e-10)
    half = split_in_half(conditions, example_of, random)
    first, second = (to_slopes @ class_means(points[rows], condition_of[rows]) for rows in (half, ~half))

    tuning = _strongest(to_slopes @ means)
    tuning = torch.where(tuning.abs() > _ROUNDING * means.abs().amax(dim=0), tuning, 0)
    reliable = (_strongest(first) * second + _strongest(second) * first).sum(dim=1) / 2
    scale = (reliable.clamp_min(0) / tuning.square().sum(dim=1).clamp_min(1e-300)).sqrt().clamp_max(1)
    pure_means = means.mean(dim=0) + centered_corners @ (scale[:, None] * tuning)

    # Deviations sum to zero in a condition, so without the signs one half's noise would predict the other's.
    signs, sizes = random.signs(int(example_of.max()) + 1)[example_of], condition_of.bincount().double()[condition_of]
    noise = (points - means[condition_of]) * (signs * (sizes / (sizes - 1)).sqrt())[:, None]
    return conditions.points[0] + pure_means[condition_of] + noise


def _strongest(slopes: Tensor) -> Tensor:
    """`(k, N)` slopes with all but each unit's largest set to zero."""
    best = slopes.abs().argmax(dim=0, keepdim=True)
    return torch.zeros_like(slopes).scatter_(0, best, slopes.gather(0, best))


def _is_flat(corners: Tensor, dichotomies: Tensor) -> Tensor:
    """For each dichotomy, whether a plane in the space of the factors separates its two sides."""
    design = tuple(map(tuple, corners.tolist()))
    # A dichotomy and its mirror image are one problem.
    flat = [_is_separable(design, tuple(signs)) for signs in (dichotomies * dichotomies[:, :1]).tolist()]
    return torch.tensor(flat, device=corners.device)


@lru_cache(maxsize=4096)  # every layer and epoch asks the same
def _is_separable(corners: tuple[tuple[float, ...], ...], signs: tuple[float, ...]) -> bool:
    """Whether some w and b give sign · (w · corner + b) ≥ 1 at every corner."""
    signed = np.array(signs)[:, None] * np.c_[corners, np.ones(len(signs))]
    return bool(linprog(np.zeros(signed.shape[1]), -signed, -np.ones(len(signs)), bounds=(None, None)).status == 0)

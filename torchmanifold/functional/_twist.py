"""Twist axes: Ma et al., "From sensory to perceptual manifolds: The twist of neural geometry"."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number
from torchmanifold._tensors import Array, Random, as_matrix, as_tensor, check_same_length
from torchmanifold.functional._decoding import Decoder, balanced_weights, group_indices, split_in_half
from torchmanifold.functional._manifolds import Manifolds

_MAX_FACTORS = 16
_MAX_SUBSPACES = 200


@dataclass(frozen=True)
class TwistResult:
    """Per-axis values follow `axes`. With time steps, all but the last two fields are for the last step."""

    axes: tuple[tuple[int, ...], ...]
    """The factors that each axis multiplies; j + 1 factors make a j-twist axis."""
    accuracy: Tensor
    """Held-out accuracy, with the two sides, and the conditions on each, weighted equally."""
    mean_accuracy: Tensor
    baseline: Tensor
    """The mean accuracy for shuffled labels."""
    threshold: Tensor
    """The baseline plus three standard deviations of the shuffles."""
    significant: Tensor
    """Accuracy is above the threshold and, for a product, above chance in every condition."""
    n_significant: int
    directions: Tensor
    """`(axes, N)` unit normals of the SVMs."""
    angles: Tensor
    """`(axes, axes)`, in degrees."""
    mean_angle: Tensor
    """Over pairs of different axes, folded into 0 to 90 degrees."""
    twist_r2: Tensor
    """R² of the affine fit of the twist model to held-out condition means, in subspaces of three axes."""
    linear_r2: Tensor
    """The share of the variance between held-out condition means that the factors alone explain."""
    accuracy_over_time: Tensor
    """`(steps, axes)`."""
    emergence: Tensor
    """The first step that begins a run of significant steps; NaN if there is none."""


def twist_axes(
    features: Array,
    factors: Array,
    *,
    n_shuffles: int = 30,
    max_axes: int = 63,
    hold: int = 3,
    penalty: float = 1e-3,
    groups: Array | None = None,
    seed: int = 0,
) -> TwistResult:
    """Decode every product of binary factors, such as x, y, z, xy, xz, yz and xyz.

    Args:
        features: `(n, N)`, or `(n, steps, N)` to see when each axis emerges.
        factors: `(n, k)`; each column takes two values, and the larger counts as +1. Their combinations
            are the conditions, half of each of which is held out.
        n_shuffles: label shuffles for each axis's baseline.
        max_axes: beyond this many products, the single factors and a sample of the others are decoded.
        hold: how many steps in a row an axis must be significant to have emerged.
        penalty: the SVM's C, for features scaled to a mean variance of 1. The paper's small value gives
            stable directions.
        groups: `(n,)` trial names, if points of one trial must not be on both sides of the split.

    >>> from torchmanifold.synthetic import noisy_cube
    >>> features, _, factors = noisy_cube(twist=True)
    >>> twist_axes(features, factors).accuracy.tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
    """
    check_count("n_shuffles", n_shuffles, least=2)
    check_count("max_axes", max_axes)
    check_count("hold", hold)
    check_number("penalty", penalty, above=0)
    values = as_tensor(features, "features")
    if values.ndim == 3 and values.numel():
        steps = as_matrix(values.flatten(1), "features").view(values.shape).unbind(dim=1)
    else:
        steps = (as_matrix(values, "features"),)
    signs = _as_signs(factors).to(steps[0].device)
    check_same_length(steps[0], signs, "factors")
    corners, condition_of = signs.unique(dim=0, return_inverse=True)
    random = Random(seed, signs.device)
    conditions = Manifolds(steps[0], condition_of, tuple(map(tuple, corners.long().tolist())))
    is_train = split_in_half(conditions, groups, random)

    axes = _axes(corners, max_axes, random)
    model = torch.stack([corners[:, axis].prod(dim=1) for axis in axes])
    # Held-out labels are shuffled too: on clean clusters, a readout trained on shuffled labels still
    # splits the clusters, and would often match the true labels by luck.
    trial_of = group_indices(groups, conditions) * len(corners) + condition_of
    taught_as, tested_as = (
        _with_shuffles(condition_of[side], trial_of[side], n_shuffles, random) for side in (is_train, ~is_train)
    )
    taught, truth = model[:, taught_as].transpose(0, 1), model[:, tested_as].transpose(0, 1)
    # Conditions count equally. Otherwise a product correlates with its factors, and a flat code "twists".
    held_out = condition_of[~is_train]
    emphasis, share = (1 / own.bincount().double()[own] for own in (condition_of[is_train], held_out))
    weight = balanced_weights(truth, share)

    scores = signs.new_full((len(steps), *truth.shape[:2]), 0.5)
    worst = signs.new_zeros(len(steps), len(axes))
    for step, points in enumerate(steps):
        if step < len(steps) - 1 and (points == points[0]).all():
            continue  # before any input, a recurrent state is the same in every trial
        decoder = Decoder(points, is_train, penalty)
        directions, intercepts = decoder.fit(taught.flatten(0, 1), emphasis)
        correct = decoder.predict(directions, intercepts).view(truth.shape) == truth
        scores[step] = (correct * weight).sum(dim=2)
        worst[step] = torch.zeros_like(model).index_add_(1, held_out, correct[0] * share).amin(dim=1)
    accuracy, baseline = scores[:, 0].round(decimals=12), scores[:, 1:].mean(dim=1)
    threshold = baseline + 3 * scores[:, 1:].std(dim=1)
    # A flat code gets up to three quarters of a product right, but never all of its conditions.
    is_factor = torch.tensor([len(axis) == 1 for axis in axes], device=signs.device)
    above = (accuracy > threshold + 1e-9) & (is_factor | (worst > 0.5 + 1e-9))

    directions = torch.nn.functional.normalize(directions[: len(axes)], dim=1)
    cosines = (directions @ directions.T).clamp(-1, 1).fill_diagonal_(1)
    means = signs.new_zeros(len(corners), directions.shape[1]).index_add_(0, held_out, decoder.held_out)
    means /= held_out.bincount()[:, None]
    return TwistResult(
        axes=tuple(axes),
        accuracy=accuracy[-1],
        mean_accuracy=accuracy[-1].mean(),
        baseline=baseline[-1],
        threshold=threshold[-1],
        significant=above[-1],
        n_significant=int(above[-1].sum()),
        directions=directions,
        angles=cosines.acos().rad2deg(),
        mean_angle=cosines.abs().acos().rad2deg().sum() / (len(axes) * (len(axes) - 1)),
        twist_r2=_subspace_r2(model.T, means @ directions.T, random),
        linear_r2=_r2(corners, means),
        accuracy_over_time=accuracy,
        emergence=_first_run(above, min(hold, len(steps))),
    )


def _as_signs(factors: Array) -> Tensor:
    values = as_tensor(factors, "factors")
    matrix = as_matrix(values[:, None] if values.ndim == 1 else values, "factors")
    for index, column in enumerate(matrix.T):
        if len(column.unique()) != 2:
            raise ValueError(
                f"Expected binary `factors`, but column {index} takes {len(column.unique())} values. "
                "Threshold it, or leave it out."
            )
    if matrix.shape[1] > _MAX_FACTORS:
        raise ValueError(f"Expected at most {_MAX_FACTORS} `factors`, got {matrix.shape[1]}.")
    return torch.where(matrix > matrix.amin(dim=0), 1, -1).double()


def _with_shuffles(condition_of: Tensor, trial_of: Tensor, count: int, random: Random) -> Tensor:
    """The points' conditions, and then `count` shuffles of them between whole trials."""
    trials, place = trial_of.unique(return_inverse=True)
    by_trial = torch.empty_like(trials).scatter_(0, place, condition_of)
    return torch.stack([condition_of, *(by_trial[random.permutation(len(trials))][place] for _ in range(count))])


def _axes(corners: Tensor, most: int, random: Random) -> list[tuple[int, ...]]:
    k = corners.shape[1]
    products = [axis for size in range(2, k + 1) for axis in itertools.combinations(range(k), size)]
    chosen = sorted(random.permutation(len(products))[: max(0, most - k)].tolist())
    axes = [(factor,) for factor in range(k)] + [products[index] for index in chosen]
    # In an incomplete design, a product may never change sign.
    return [axis for axis in axes if corners[:, axis].prod(dim=1).sum().abs() < len(corners)]


def _r2(predictors: Tensor, values: Tensor) -> Tensor:
    predictors, values = predictors - predictors.mean(dim=0), values - values.mean(dim=0)
    return (predictors @ torch.linalg.pinv(predictors, rtol=1e-10) @ values).square().sum() / values.square().sum()


def _subspace_r2(model: Tensor, projected: Tensor, random: Random) -> Tensor:
    """With all its axes the model would fit any means exactly, so it is tested three axes at a time."""
    n_conditions, n_axes = model.shape
    size = min(3, n_axes, n_conditions - 2)
    if size < 1:
        return model.new_full((), torch.nan)
    if math.comb(n_axes, size) <= _MAX_SUBSPACES:
        subspaces = [list(axes) for axes in itertools.combinations(range(n_axes), size)]
    else:
        subspaces = random.subsets(_MAX_SUBSPACES, size, of=n_axes).tolist()
    return torch.stack([_r2(model[:, axes], projected[:, axes]) for axes in subspaces]).mean()


def _first_run(above: Tensor, length: int) -> Tensor:
    runs = above.unfold(0, length, 1).all(dim=2).double()
    return torch.where(runs.any(dim=0), runs.argmax(dim=0).double(), torch.nan)

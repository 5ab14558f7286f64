"""Twist axes: Ma et al., "From sensory to perceptual manifolds: The twist of neural geometry"."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number
from torchmanifold._labels import as_labels
from torchmanifold._tensors import Array, FeatureMatrix, Random, as_matrix, as_tensor, check_same_length
from torchmanifold.functional._factors import as_conditions, class_means
from torchmanifold.functional._held_out import example_indices
from torchmanifold.functional._readouts.twist._axis_readout import AxisReadout
from torchmanifold.functional._readouts.twist._emergence import decode_steps, time_course

_MAX_SUBSPACES = 200
_PICTURE_POINTS, _PICTURE_NUMBERS = 160, 2000  # a report keeps the picture, so it must be small


@dataclass(frozen=True)
class TwistResult:
    """What `twist_axes` returns: how well each product of factors is decoded, along which direction, and from when.

    Values for each axis are in the order of `axes`. Only `accuracy_over_time` and `emergence*` tell time steps apart.
    """

    axes: tuple[tuple[int, ...], ...]
    """The factors that each axis multiplies; j + 1 factors make a j-twist axis."""
    accuracy: Tensor
    """Held-out accuracy, with the two sides, and the conditions on each, weighted equally."""
    mean_accuracy: Tensor
    """The mean of `accuracy` over the axes."""
    baseline: Tensor
    """The mean accuracy for shuffled labels."""
    threshold: Tensor
    """The baseline plus three standard deviations of the shuffles."""
    significant: Tensor
    """Accuracy is above the threshold and, for a product, above chance in every condition."""
    n_significant: int
    """How many axes are `significant`."""
    directions: Tensor
    """`(axes, N)` unit normals of the SVMs."""
    angles: Tensor
    """`(axes, axes)`, in degrees."""
    mean_angle: Tensor
    """The mean over pairs of different axes, with each angle folded into 0 to 90 degrees."""
    twist_r2: Tensor
    """R² of the affine fit of the twist model to held-out condition means, in subspaces of three axes."""
    linear_r2: Tensor
    """The share of the variance between held-out condition means that the factors alone explain."""
    steps: Tensor
    """The time steps."""
    accuracy_over_time: Tensor
    """`(steps, axes)`; NaN from the first step that has too few points."""
    emergence: Tensor
    """The first step that begins a run of significant steps; NaN if there is none."""
    emergence_low: Tensor
    """The lower end of a 95% interval for `emergence`, from a bootstrap of the held-out trials."""
    emergence_high: Tensor
    """Its upper end, which is NaN if it lies beyond the steps."""
    picture_means: Tensor
    """`(conditions, axes)`: the held-out condition means along `directions`, for features of mean variance 1."""
    picture_factors: Tensor
    """`(conditions, k)`: each condition's factors, as signs."""
    picture_points: Tensor
    """`(points, axes)`: up to 160 held-out points in the same coordinates, spread evenly over the conditions."""
    picture_condition: Tensor
    """`(points,)` rows of `picture_means`."""


def twist_axes(
    features: Array,
    factors: Array,
    *,
    n_shuffles: int = 30,
    max_axes: int = 63,
    hold: int = 3,
    penalty: float = 1e-3,
    groups: Array | None = None,
    steps: Array | None = None,
    seed: int = 0,
) -> TwistResult:
    """Decode every product of binary factors, such as x, y, z, xy, xz, yz and xyz.

    Each product gets a linear SVM, whose normal is its axis. A product that can be decoded is a twist. See Ma et al.,
    "From sensory to perceptual manifolds: The twist of neural geometry".

    Args:
        features: `(n, N)`, or `(n, steps, N)` to see when each axis emerges. The other values are then
            those of the last step.
        factors: `(n, k)`; each column takes two values, and the larger counts as +1. Their combinations
            are the conditions, half of each of which is held out.
        n_shuffles: label shuffles for each axis's baseline.
        max_axes: beyond this many products, the single factors and a sample of the others are decoded.
        hold: how many steps in a row an axis must be significant to have emerged.
        penalty: the SVM's C, for features scaled to a mean variance of 1. The paper's small value gives
            stable directions.
        groups: `(n,)` the example or trial of each point, whose points stay on one side of the split. So do copies.
        steps: `(n,)` the time step of each point, where trials differ in length or are sampled. It gives
            emergence too, and the other values are those of all steps together.
        seed: of the split, the shuffles and the samples.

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
    has_time_axis = values.ndim == 3 and values.numel() > 0
    if steps is not None and (has_time_axis or groups is None):
        raise ValueError("`steps` needs `(n, N)` features, and `groups` to say which points are one trial.")
    frames = as_matrix(values.flatten(1) if has_time_axis else values, "features")
    frames = frames.view(len(frames), -1, values.shape[-1])
    conditions, corners = as_conditions(frames[:, -1], factors)
    example_of = example_indices(FeatureMatrix(frames.flatten(1)), conditions.class_of, groups)
    random = Random(seed, corners.device, "axes")
    axes = _choose_axes(corners, max_axes, random)
    readout = AxisReadout(corners, axes, int(example_of.max()) + 1, n_shuffles, penalty, seed)
    main = readout.decode(conditions, example_of)

    if steps is None:
        earlier = [replace(conditions, points=frame) for frame in frames.unbind(dim=1)[:-1]]
        scores = [readout.at_step(moment, example_of) for moment in earlier] + [main.scores]
        course = time_course(readout, scores, torch.arange(len(scores), device=corners.device), hold)
    else:
        step_of = _as_steps(steps, conditions.points)
        course = time_course(readout, decode_steps(readout, conditions, example_of, step_of), step_of.unique(), hold)

    projected = main.held_out @ main.directions.T
    projected_means = class_means(projected, main.condition_of)
    shown = _spread_over_conditions(main.condition_of, min(_PICTURE_POINTS, _PICTURE_NUMBERS // len(axes)), seed)
    cosines = (main.directions @ main.directions.T).clamp(-1, 1).fill_diagonal_(1)
    return TwistResult(
        axes=tuple(axes),
        accuracy=main.scores.accuracy,
        mean_accuracy=main.scores.accuracy.mean(),
        baseline=main.baseline,
        threshold=main.threshold,
        significant=main.scores.significant,
        n_significant=int(main.scores.significant.sum()),
        directions=main.directions,
        angles=cosines.acos().rad2deg(),
        mean_angle=cosines.abs().acos().rad2deg().sum() / (len(axes) * (len(axes) - 1)),
        twist_r2=_subspace_r2(readout.signs.T, projected_means, random),
        linear_r2=_r2(corners, class_means(main.held_out, main.condition_of)),
        **vars(course),
        picture_means=projected_means,
        picture_factors=corners.long(),
        picture_points=projected[shown],
        picture_condition=main.condition_of[shown],
    )


def _as_steps(steps: Array, points: Tensor) -> Tensor:
    vector = as_labels(steps, "steps")
    check_same_length(points, vector, "steps")
    if vector.dtype.kind != "i":
        raise ValueError(f"Expected `steps` to hold integers, got {vector[:3]}.")
    return torch.from_numpy(vector).to(points.device)


def _choose_axes(corners: Tensor, most: int, random: Random) -> list[tuple[int, ...]]:
    """Every single factor, and their products; a random choice of those, if there would be over `most` axes."""
    k = corners.shape[1]
    products = [axis for size in range(2, k + 1) for axis in itertools.combinations(range(k), size)]
    chosen = sorted(random.permutation(len(products))[: max(0, most - k)].tolist())
    axes = [(factor,) for factor in range(k)] + [products[index] for index in chosen]
    # In an incomplete design, a product may never change sign.
    return [axis for axis in axes if corners[:, axis].prod(dim=1).sum().abs() < len(corners)]


def _r2(predictors: Tensor, values: Tensor) -> Tensor:
    """The share of the variance of `values` that an affine function of `predictors` explains."""
    predictors, values = predictors - predictors.mean(dim=0), values - values.mean(dim=0)
    return (predictors @ torch.linalg.pinv(predictors, rtol=1e-10) @ values).square().sum() / values.square().sum()


def _subspace_r2(model: Tensor, projected: Tensor, random: Random) -> Tensor:
    """The mean R² with which the axes' signs in `model` predict the condition means that are `projected` on the axes.

    With all its axes the model would fit any means exactly, so it is tested three axes at a time.
    """
    n_conditions, n_axes = model.shape
    size = min(3, n_axes, n_conditions - 2)
    if size < 1:
        return model.new_full((), torch.nan)
    if math.comb(n_axes, size) <= _MAX_SUBSPACES:
        subspaces = [list(axes) for axes in itertools.combinations(range(n_axes), size)]
    else:
        subspaces = random.subsets(_MAX_SUBSPACES, size, of=n_axes).tolist()
    return torch.stack([_r2(model[:, axes], projected[:, axes]) for axes in subspaces]).mean()


def _spread_over_conditions(condition_of: Tensor, count: int, seed: int) -> Tensor:
    """The indices of up to `count` random points, taken from the conditions in turn."""
    order = Random(seed, condition_of.device, "picture").permutation(len(condition_of))
    order = order[condition_of[order].argsort(stable=True)]
    first_of_condition = torch.searchsorted(condition_of[order], condition_of[order])
    turn = torch.arange(len(order), device=order.device) - first_of_condition
    return order[turn.argsort(stable=True)[:count]]

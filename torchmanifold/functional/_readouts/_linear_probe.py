"""The cross-validated accuracy of a linear readout, and how far fresh examples would move it."""

import base64
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number, warn
from torchmanifold._tensors import MAX_POINTS, Array, FeatureMatrix, Random, as_feature_matrix, check_size, gram_matrix
from torchmanifold.functional._held_out import deal_folds, example_indices
from torchmanifold.functional._manifolds import as_manifolds

_LEAST_RIDGE = 1e-6  # of the total variance, for codes without noise
_TIE = 1e-9
_TRACE_PROBES = 16
_BUCKETS = 128


@dataclass(frozen=True)
class LinearProbeResult:
    """What `linear_probe` returns: the held-out accuracy, over all classes and for each."""

    accuracy: Tensor
    """The mean of `class_accuracy`, so that every class counts equally."""
    accuracy_uncertainty: Tensor
    """One standard deviation over fresh examples of the same classes."""
    chance: float
    classes: tuple[Any, ...]
    class_accuracy: Tensor
    """NaN for a class that could not be both learnt and tested."""
    accuracy_effects: str
    """Which examples were right, packed so that `compare` can pair two measurements."""


def linear_probe(
    features: Array,
    labels: Array,
    *,
    n_folds: int = 5,
    ridge: float = 1.0,
    groups: Array | None = None,
    seed: int = 0,
) -> LinearProbeResult:
    """The accuracy of regularised linear discriminant analysis on held-out points.

    A point x goes to the class whose mean m has the least (x − m)ᵀ (W + λI)⁻¹ (x − m), where W is the training
    points' scatter within classes. Unlike least squares on one-hot labels, this also works on a layer with fewer
    features than classes; unlike logistic regression, it needs no iterations.

    Args:
        features: `(n, N)`.
        labels: `(n,)`.
        n_folds: every point is tested once, by a readout trained on the other folds.
        ridge: λ, in units of a point's mean squared distance from its class's mean.
        groups: `(n,)` the example of each point, whose points then share a fold. So do copies of a row.

    >>> from torchmanifold.synthetic import noisy_cube
    >>> features, conditions, _ = noisy_cube()
    >>> float(linear_probe(features, conditions).accuracy)
    1.0
    """
    check_count("n_folds", n_folds, least=2)
    check_number("ridge", ridge, above=0)
    cloud = as_feature_matrix(features, "features")
    manifolds = as_manifolds(cloud, labels)
    check_size(min(cloud.points.shape))
    class_of, random = manifolds.class_of, Random(seed, cloud.points.device, "linear probe")
    example_of = example_indices(cloud, class_of, groups)
    fold_of = deal_folds(class_of, example_of, n_folds, random)

    # A class that lies in one fold is never learnt by the readout that tests it.
    members = torch.nn.functional.one_hot(class_of).double()
    is_testable = (torch.nn.functional.one_hot(fold_of).double().T @ members > 0).sum(dim=0) > 1
    _report_untestable(manifolds.classes, is_testable)
    is_used, members = is_testable[class_of], members[:, is_testable]

    means = members.T @ cloud.standard / members.sum(dim=0)[:, None]
    squared_norms = torch.linalg.vector_norm(cloud.standard, dim=1).square()
    within = (squared_norms[is_used].sum() - members.sum(dim=0) @ means.square().sum(dim=1)) / is_used.sum()
    shrinkage = max(ridge * float(within), _LEAST_RIDGE)

    correct = torch.zeros_like(squared_norms)
    for fold in fold_of[is_used].unique():
        train, test = is_used & (fold_of != fold), is_used & (fold_of == fold)
        directions, intercepts = _discriminants(cloud, train, members[train], shrinkage, random)
        scores = cloud.standard[test] @ directions + intercepts
        # Classes that tie share the credit.
        is_best = scores >= scores.amax(dim=1, keepdim=True) - _TIE
        correct[test] = (is_best * members[test]).sum(dim=1) / is_best.sum(dim=1)

    by_class = correct @ members / members.sum(dim=0)
    class_accuracy = correct.new_full(is_testable.shape, torch.nan).masked_scatter(is_testable, by_class)
    effects, floor = _example_effects(correct, members, example_of)
    inflation = _variance_inflation(float(by_class.mean()))
    return LinearProbeResult(
        accuracy=by_class.mean(),
        accuracy_uncertainty=(inflation * effects.square().sum() + floor**2).sqrt(),
        chance=1 / len(by_class),
        classes=manifolds.classes,
        class_accuracy=class_accuracy,
        accuracy_effects=_pack_effects(effects * inflation**0.5, floor),
    )


def paired_accuracy_uncertainty(first: str, second: str) -> float:
    """The standard deviation of a difference in accuracy on the same examples, from each `accuracy_effects`."""
    one, other = (np.frombuffer(base64.b64decode(packed), "<f2").astype(float) for packed in (first, second))
    return float(max(np.linalg.norm(one[1:] - other[1:]), one[0], other[0]))


def _report_untestable(classes: tuple[Any, ...], is_testable: Tensor) -> None:
    if is_testable.sum() < 2:
        raise ValueError(
            "A linear probe needs two classes with at least 2 examples each, one to learn and one to test. "
            "The points of one group, and copies of one row, are one example."
        )
    names = [repr(label) for label, testable in zip(classes, is_testable.tolist(), strict=True) if not testable]
    if names:
        warn(
            f"{len(names)} of {len(classes)} classes come from too few examples to be both learnt and tested, "
            f"and are left out of the accuracy. The first is {names[0]}."
        )


def _discriminants(
    cloud: FeatureMatrix, train: Tensor, members: Tensor, ridge: float, random: Random
) -> tuple[Tensor, Tensor]:
    """Fit the readout to the points in the mask `train`: `(N, P)` directions λ (W + λI)⁻¹ m, and their intercepts.

    With H = XXᵀ + λI and the one-hot `members` Z, Woodbury's identity makes them Xᵀ H⁻¹ Z (Zᵀ H⁻¹ Z)⁻¹.
    """
    sizes, rows = members.sum(dim=0), train.nonzero()[:, 0]
    probes = random.signs(len(rows), _TRACE_PROBES)
    right = torch.cat([members, probes], dim=1)
    if len(cloud.points) <= min(1.5 * cloud.points.shape[1], MAX_POINTS):
        solved = _solve(cloud.gram[rows[:, None], rows], ridge, right)
    else:
        points = cloud.standard[rows]
        solved = (right - points @ _solve(gram_matrix(points.T), ridge, points.T @ right)) / ridge
    solved_members, solved_probes = solved.split([len(sizes), _TRACE_PROBES], dim=1)
    inverse = torch.linalg.inv(members.T @ solved_members)
    weights = solved_members @ inverse
    squared_means = inverse.diagonal() - ridge / sizes

    # The mean of M noisy points lies further from everything, by tr((W + λI)⁻¹ Σ) / M, so small classes would
    # lose. That trace is estimated as in generalised cross-validation. Equal classes are not affected.
    if len(rows) > len(sizes):
        residuals = solved_probes - weights @ (members.T @ solved_probes)
        centered = probes - members @ (members.T @ probes / sizes[:, None])
        noise = centered.square().sum() / (ridge * (centered * residuals).sum()) - 1
        squared_means = squared_means - ridge * noise / sizes
    padded = weights.new_zeros(len(train), len(sizes)).index_copy_(0, rows, weights)
    return (padded.T @ cloud.standard).T, -squared_means / 2


def _solve(gram: Tensor, ridge: float, right: Tensor) -> Tensor:
    """Return (gram + ridge · I)⁻¹ right, and overwrite `gram`."""
    gram.diagonal().add_(ridge)
    factor = torch.linalg.cholesky(gram.mT)  # the same matrix, in LAPACK's order
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def _example_effects(correct: Tensor, members: Tensor, example_of: Tensor) -> tuple[Tensor, float]:
    """Return how far each example moves the accuracy, and a floor: what one more wrong example would take from it.

    The squares of the effects sum to the variance of the accuracy, if tests are independent.
    The floor keeps the uncertainty above zero where the sample happens to hold no mistake.
    """
    shares = members / members.sum(dim=0)
    example_shares = shares.new_zeros(int(example_of.max()) + 1, shares.shape[1]).index_add_(0, example_of, shares)
    # Bessel's correction, for a class whose examples differ in size.
    weights = shares / (1 - example_shares.square().sum(dim=0)).sqrt() / shares.shape[1]
    deviations = (weights * (correct[:, None] - correct @ shares)).sum(dim=1)
    effects = deviations.new_zeros(len(example_shares)).index_add_(0, example_of, deviations)
    return effects, float(example_shares.mean(dim=1).square().sum())


def _variance_inflation(accuracy: float) -> float:
    """The factor by which the variance of a cross-validated accuracy exceeds that of independent tests.

    Two examples that lie close by chance each help the readout that tests the other, so tests are correlated.
    For Gaussian margins that adds at most φ(z)² to an example's variance a (1 − a), where Φ(z) = a.
    """
    if not 0 < accuracy < 1:
        return 1.0
    normal = NormalDist()
    return 1 + normal.pdf(normal.inv_cdf(accuracy)) ** 2 / (accuracy * (1 - accuracy))


def _pack_effects(effects: Tensor, floor: float) -> str:
    """Compress the floor and the effects into a short text, from which two measurements can be compared.

    The effects are summed into buckets with random signs. On average that keeps the squared distance between two
    vectors of effects, at any number of examples.
    """
    signs = Random(0, purpose="effects").signs(len(effects)).numpy()
    sums = np.bincount(np.arange(len(effects)) % _BUCKETS, signs * effects.cpu().numpy(), _BUCKETS)
    return base64.b64encode(np.array([floor, *sums], "<f2").tobytes()).decode()

"""The cross-validated accuracy of a linear readout."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number
from torchmanifold._tensors import MAX_POINTS, Array, FeatureMatrix, Random, as_feature_matrix, check_size, gram_matrix
from torchmanifold.functional._held_out import deal_folds, example_indices
from torchmanifold.functional._manifolds import as_manifolds
from torchmanifold.functional._readouts._accuracy import HeldOutAccuracy, credit_for, testable_classes

_LEAST_RIDGE = 1e-6  # of the total variance, for codes without noise
_TRACE_PROBES = 16
_N_LARGEST, _FEWEST_DIRECTIONS = 3, 32  # among fewer, any three are a large share
_DOMINANT = (0.7, 0.8)  # between these shares of the scatter, the largest directions cease to count


@dataclass(frozen=True)
class LinearProbeResult(HeldOutAccuracy):
    """What `linear_probe` returns: the held-out accuracy, over all classes and for each."""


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
        ridge: λ, in units of a point's mean squared distance from its class's mean. Where three directions hold
            most of that distance, as in many language models, they do not count: λ would drown all the others.
        groups: `(n,)` the example of each point, whose points then share a fold. So do copies of a row.
        seed: of the folds.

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

    is_testable = testable_classes(manifolds, fold_of)
    is_used, members = is_testable[class_of], torch.nn.functional.one_hot(class_of).double()[:, is_testable]

    means = members.T @ cloud.standard / members.sum(dim=0)[:, None]
    squared_norms = torch.linalg.vector_norm(cloud.standard, dim=1).square()
    within = (squared_norms[is_used].sum() - members.sum(dim=0) @ means.square().sum(dim=1)) / is_used.sum()
    share = _share_that_counts(cloud.standard, members, means, float(within * is_used.sum()))
    shrinkage = max(ridge * float(within) * share, _LEAST_RIDGE)

    correct = torch.zeros_like(squared_norms)
    for fold in fold_of[is_used].unique():
        train, test = is_used & (fold_of != fold), is_used & (fold_of == fold)
        directions, intercepts = _discriminants(cloud, train, members[train], shrinkage, random)
        scores = cloud.standard[test] @ directions + intercepts
        correct[test] = credit_for(scores, members[test])

    return LinearProbeResult.of(correct, manifolds, is_testable, example_of)


def _share_that_counts(points: Tensor, members: Tensor, means: Tensor, scatter: float) -> float:
    """The share of the `scatter` within classes that sets the ridge: all of it, or what its largest directions leave.

    It goes from the first to the second gradually, so that a curve over epochs does not jump.
    """
    if min(points.shape) < _FEWEST_DIRECTIONS or scatter <= _LEAST_RIDGE:
        return 1.0
    is_used = members.sum(dim=1, keepdim=True)
    directions = Random(0, points.device, "largest directions").normal(points.shape[1], 2 * _N_LARGEST)
    for _ in range(4):  # subspace iteration, without forming the deviations from the means
        along = is_used * (points @ directions) - members @ (means @ directions)
        largest = torch.linalg.svdvals(along)[:_N_LARGEST].square().sum()
        directions = torch.linalg.qr(points.T @ along).Q
    share = min(float(largest) / scatter, 1.0)
    weight = min(max((share - _DOMINANT[0]) / (_DOMINANT[1] - _DOMINANT[0]), 0), 1)
    return float((1 - share) ** weight)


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

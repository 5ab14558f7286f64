"""Cross-condition generalisation and parallelism: Bernardi et al., "The Geometry of Abstraction in the
Hippocampus and Prefrontal Cortex"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number, warn
from torchmanifold._tensors import Array, Random, as_feature_matrix
from torchmanifold.functional._factors import as_conditions, class_means
from torchmanifold.functional._held_out import group_indices, split_in_half
from torchmanifold.functional._readouts._decoding import Decoder, share_of_condition

_NO_LENGTH = 1e-9
_ON_BOUNDARY = 0.005  # of a typical margin; the SVMs are solved to about this


@dataclass(frozen=True)
class AbstractionResult:
    """What `abstraction` returns: two measures of whether factors are coded independently of each other."""

    ccgp: Tensor
    """The accuracy of a factor's readout in conditions that it never saw; chance is 0.5."""
    parallelism: Tensor
    """The cosine between a factor's coding vectors in different contexts; 0 for unrelated ones."""
    factor_ccgp: Tensor
    """`(k,)`: `ccgp` is the mean of these. NaN for a factor that the design cannot test."""
    factor_parallelism: Tensor
    """`(k,)`: `parallelism` is the mean of these. NaN for a factor with fewer than two coding vectors."""


def abstraction(
    features: Array,
    factors: Array,
    *,
    max_choices: int = 64,
    penalty: float = 1.0,
    groups: Array | None = None,
    seed: int = 0,
) -> AbstractionResult:
    """How far each binary factor is coded in the same way, whatever the other factors are.

    For cross-condition generalisation performance (CCGP), a linear SVM learns the factor without one condition of
    each side, and is tested on those two. A choice of the two is skipped if it leaves the factor confounded with
    the others, as the diagonal of a square does. A coding vector joins the means of two conditions that differ in
    that factor alone.

    See Bernardi et al., "The Geometry of Abstraction in the Hippocampus and Prefrontal Cortex".

    Args:
        features: `(n, N)`.
        factors: `(n, k)` with k ≥ 2; each column takes two values. Their combinations are the conditions.
        max_choices: beyond this many pairs of held-out conditions for a factor, a sample is tested.
        penalty: the SVM's C, for features scaled to a mean variance of 1.
        groups: `(n,)` the example of each point. If an example holds points of several conditions, half of the
            examples train and the others test.
        seed: of the choices and the split.

    >>> from torchmanifold.synthetic import noisy_cube
    >>> features, _, factors = noisy_cube()
    >>> result = abstraction(features, factors)
    >>> round(float(result.ccgp), 2), round(float(result.parallelism), 2)
    (1.0, 1.0)
    """
    check_count("max_choices", max_choices)
    check_number("penalty", penalty, above=0)
    cloud = as_feature_matrix(features, "features")
    conditions, corners = as_conditions(cloud.points, factors)
    condition_of, random = conditions.class_of, Random(seed, corners.device, "abstraction")
    choices = [_pairs_to_hold_out(corners, factor, max_choices, random) for factor in range(corners.shape[1])]
    _report_untestable(choices, len(corners))

    example_of = group_indices(groups, cloud.points)
    # Holding out conditions also holds out examples, unless an example has points in several conditions.
    if len((example_of * len(corners) + condition_of).unique()) > len(example_of.unique()):
        decoder = Decoder(cloud.points, split_in_half(conditions, example_of, random), penalty)
        tested, tested_condition = decoder.held_out, condition_of[~decoder.is_train]
    else:
        decoder = Decoder(cloud.points, torch.ones_like(condition_of, dtype=torch.bool), penalty)
        tested, tested_condition = decoder.train, condition_of
    trained_condition = condition_of[decoder.is_train]
    emphasis = share_of_condition(trained_condition)

    ccgp = corners.new_full((len(choices),), torch.nan)
    for factor, pairs in enumerate(choices):
        if len(pairs):
            signs = corners[:, factor]
            taught = signs.repeat(len(pairs), 1).scatter_(1, pairs, 0)
            directions, intercepts = decoder.fit(taught[:, trained_condition], emphasis)
            correct = _credit((tested @ directions.T + intercepts) * signs[tested_condition, None])
            ccgp[factor] = class_means(correct, tested_condition).T.gather(1, pairs).mean()

    means = class_means(cloud.standard, condition_of)
    parallelism = torch.stack([_parallelism(means, corners, factor) for factor in range(len(choices))])
    return AbstractionResult(ccgp.nanmean(), parallelism.nanmean(), ccgp, parallelism)


def _credit(margins: Tensor) -> Tensor:
    """1 for a positive margin and 0 for a negative one; ½ on the boundary, where a noiseless twist puts its points."""
    is_decided = margins.abs() > _ON_BOUNDARY * margins.abs().mean(dim=0)
    return (1 + margins.sign() * is_decided) / 2


def _pairs_to_hold_out(corners: Tensor, factor: int, most: int, random: Random) -> Tensor:
    """Up to `most` pairs of conditions, one from each side of the factor, without which it can still be learnt."""
    is_positive = corners[:, factor] > 0
    pairs = torch.cartesian_prod(is_positive.nonzero()[:, 0], (~is_positive).nonzero()[:, 0])
    design = torch.cat([corners, torch.ones_like(corners[:, :1])], dim=1)
    others = design[:, torch.arange(design.shape[1], device=design.device) != factor]
    pairs = pairs[random.permutation(len(pairs))[:most]]
    # A factor is confounded if the other factors and a constant give it exactly, in the conditions that remain.
    remains = corners.new_ones(len(pairs), len(corners)).scatter_(1, pairs, 0)[:, :, None]
    return pairs[torch.linalg.matrix_rank(remains * design) > torch.linalg.matrix_rank(remains * others)]


def _report_untestable(choices: list[Tensor], n_conditions: int) -> None:
    untestable = [factor for factor, pairs in enumerate(choices) if len(pairs) == 0]
    if len(untestable) == len(choices):
        raise ValueError(
            "Abstraction needs at least two `factors` that vary independently, as in a 2 × 2 design. "
            f"These make {n_conditions} conditions, in which no factor can be learnt without two of them."
        )
    if untestable:
        warn(f"Columns {untestable} of the factors are confounded with the others, and are left out of `ccgp`.")


def _parallelism(means: Tensor, corners: Tensor, factor: int) -> Tensor:
    """The mean cosine between the factor's coding vectors. There is one for each context: a setting of the others."""
    context_of = corners.index_fill(1, corners.new_tensor([factor]).long(), 0).unique(dim=0, return_inverse=True)[1]
    sizes = context_of.bincount()
    vectors = means.new_zeros(len(sizes), means.shape[1]).index_add_(0, context_of, corners[:, factor, None] * means)
    units = torch.nn.functional.normalize(vectors[sizes == 2], dim=1, eps=_NO_LENGTH)
    if len(units) < 2:
        return means.new_full((), torch.nan)
    cosines = units @ units.T
    return (cosines.sum() - cosines.trace()) / (len(units) * (len(units) - 1))

"""Decodable dichotomies and the dimension that they imply: Ma et al., "From sensory to perceptual
manifolds: The twist of neural geometry", after Rigotti et al., "The importance of mixed selectivity in
complex cognitive tasks"."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number
from torchmanifold._tensors import Array, Random, as_feature_matrix, chunks
from torchmanifold.functional._held_out import example_indices, split_in_half
from torchmanifold.functional._manifolds import as_manifolds
from torchmanifold.functional._readouts._decoding import Decoder

_SHATTERED = 0.8  # conditions are shattered if more than this share of their dichotomies is decodable


@dataclass(frozen=True)
class ShatteringResult:
    """What `shattering` returns: which dichotomies of the C conditions are decodable, and how many."""

    n_decodable: int
    """How many dichotomies reach `accuracy` in every condition."""
    n_dichotomies: int
    """All 2^C, the two trivial ones included, or the number sampled."""
    decodable_fraction: Tensor
    """`n_decodable` / `n_dichotomies`."""
    dimension: int
    """One less than the largest number of conditions for which over 80% of the dichotomies are decodable."""
    dichotomies: Tensor
    """`(n_dichotomies, C)` signs, with the conditions in sorted order."""
    worst_accuracy: Tensor
    """For each dichotomy, the held-out accuracy in its worst condition."""
    population_size: Tensor
    """The `population_sizes` that were tested."""
    population_decodable: Tensor
    """The mean `n_decodable` of random populations of each `population_size`."""


@dataclass(frozen=True)
class DichotomyTest:
    """Tests which dichotomies are decodable. It holds and checks the options of `shattering` and `selectivity`."""

    accuracy: float
    max_dichotomies: int
    population_sizes: Sequence[int]
    n_populations: int
    penalty: float

    def __post_init__(self) -> None:
        check_number("accuracy", self.accuracy, above=0.5, most=1)
        check_count("max_dichotomies", self.max_dichotomies, least=4)
        check_count("n_populations", self.n_populations)
        check_number("penalty", self.penalty, above=0)
        for size in self.population_sizes:
            check_count("population_sizes", size)

    def check_width(self, width: int) -> None:
        """Reject populations that are larger than the layer."""
        for size in self.population_sizes:
            if size > width:
                raise ValueError(f"`population_sizes` holds {size}, but there are only {width} features.")

    def decode(self, points: Tensor, class_of: Tensor, is_train: Tensor, dichotomies: Tensor) -> Tensor:
        """Each dichotomy's held-out accuracy in its worst condition. Constant points decode only the trivial ones."""
        if (points == points[0]).all():
            return (dichotomies == dichotomies[:, :1]).all(dim=1).double()
        return _worst_accuracy(Decoder(points, is_train, self.penalty), class_of, dichotomies)

    def curve(self, points: Tensor, class_of: Tensor, is_train: Tensor, dichotomies: Tensor, random: Random) -> Tensor:
        """The mean number of decodable dichotomies in random subsets of the features, for each population size."""
        counts = points.new_zeros(len(self.population_sizes))
        for index, size in enumerate(self.population_sizes):
            for columns in random.subsets(self.n_populations, size, of=points.shape[1]):
                worst = self.decode(points[:, columns], class_of, is_train, dichotomies)
                counts[index] += (worst >= self.accuracy).sum()
        return counts / self.n_populations


def shattering(
    features: Array,
    conditions: Array,
    *,
    accuracy: float = 0.75,
    max_dichotomies: int = 1024,
    population_sizes: Sequence[int] = (),
    n_populations: int = 5,
    penalty: float = 1.0,
    groups: Array | None = None,
    seed: int = 0,
) -> ShatteringResult:
    """How many ways of splitting the conditions in two a linear SVM can decode from held-out points.

    See Ma et al., "From sensory to perceptual manifolds: The twist of neural geometry".

    Args:
        features: `(n, N)`.
        conditions: `(n,)` labels of C conditions. Half of each trains, and half is held out.
        accuracy: what a decodable dichotomy must reach in every condition.
        max_dichotomies: all 2^C are tested up to this number; beyond it, this many are sampled.
        population_sizes: also count with random subsets of so many features.
        n_populations: the subsets for each size.
        penalty: the SVM's C, for features scaled to a mean variance of 1.
        groups: `(n,)` the example or trial of each point, whose points stay on one side of the split. So do copies.
        seed: of the split and the samples.

    >>> from torchmanifold.synthetic import noisy_cube
    >>> features, conditions, _ = noisy_cube()
    >>> shattering(features, conditions).n_decodable
    104
    """
    test = DichotomyTest(accuracy, max_dichotomies, population_sizes, n_populations, penalty)
    cloud = as_feature_matrix(features, "features")
    manifolds = as_manifolds(cloud, conditions, "conditions")
    test.check_width(cloud.points.shape[1])
    points, class_of, n_conditions = cloud.points, manifolds.class_of, len(manifolds.classes)
    random = Random(seed, points.device)
    is_train = split_in_half(manifolds, example_indices(cloud, class_of, groups), random)
    decoder = Decoder(points, is_train, penalty)
    dichotomies = dichotomies_of(n_conditions, n_conditions, max_dichotomies, random)
    worst = _worst_accuracy(decoder, class_of, dichotomies)
    fraction = (worst >= accuracy).double().mean()

    # Fewer conditions are easier to shatter, so bisect for the most that still are.
    shattered, too_many = (n_conditions, n_conditions + 1) if fraction > _SHATTERED else (1, n_conditions)
    while too_many - shattered > 1:
        size = (shattered + too_many) // 2
        partial = dichotomies_of(n_conditions, size, max_dichotomies, random)
        if (_worst_accuracy(decoder, class_of, partial) >= accuracy).double().mean() > _SHATTERED:
            shattered = size
        else:
            too_many = size

    return ShatteringResult(
        n_decodable=int((worst >= accuracy).sum()),
        n_dichotomies=len(dichotomies),
        decodable_fraction=fraction,
        dimension=shattered - 1,
        dichotomies=dichotomies,
        worst_accuracy=worst,
        population_size=class_of.new_tensor(list(population_sizes)),
        population_decodable=test.curve(points, class_of, is_train, dichotomies, random),
    )


def dichotomies_of(n_conditions: int, size: int, most: int, random: Random) -> Tensor:
    """Dichotomies of any `size` of the conditions, as rows of signs with 0 for the conditions that are left out.

    All are listed if there are at most `most`. Otherwise that many are drawn at random.
    """
    if math.comb(n_conditions, size) * 2**size <= most:
        patterns = torch.tensor(list(itertools.product((-1, 1), repeat=size)), device=random.device).double()
        subsets = torch.tensor(list(itertools.combinations(range(n_conditions), size)), device=random.device)
        subsets, signs = subsets.repeat_interleave(len(patterns), dim=0), patterns.repeat(len(subsets), 1)
    else:
        subsets, signs = random.subsets(most, size, of=n_conditions), random.signs(most, size)
    return signs.new_zeros(len(signs), n_conditions).scatter_(1, subsets, signs)


def _worst_accuracy(decoder: Decoder, class_of: Tensor, dichotomies: Tensor) -> Tensor:
    """Each dichotomy's held-out accuracy in its worst condition, among those whose sign is not 0."""
    # A dichotomy and its mirror image are one problem, and one with a single side needs no SVM.
    leading = dichotomies.gather(1, dichotomies.abs().argmax(dim=1, keepdim=True))
    distinct, source = (dichotomies * leading).unique(dim=0, return_inverse=True)
    worst = distinct.new_ones(len(distinct))
    problems = (distinct < 0).any(dim=1).nonzero()[:, 0]
    train_class, test_class = class_of[decoder.is_train], class_of[~decoder.is_train]
    for rows in chunks(len(problems), len(class_of) + decoder.train.shape[1]):
        signs = distinct[problems[rows]]
        correct = decoder.predict(*decoder.fit(signs[:, train_class])) == signs[:, test_class]
        by_condition = torch.zeros_like(signs).index_add_(1, test_class, correct.double()) / test_class.bincount()
        worst[problems[rows]] = torch.where(signs != 0, by_condition, 1).amin(dim=1)
    return worst[source]

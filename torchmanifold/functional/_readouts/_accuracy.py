"""The accuracy of a classifier on held-out points, and how far fresh examples would move it."""

import base64
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import Note, warn
from torchmanifold._tensors import Random
from torchmanifold.functional._manifolds import Manifolds

_TIE = 1e-9
_BUCKETS = 128
_Result = TypeVar("_Result", bound="HeldOutAccuracy")


@dataclass(frozen=True)
class HeldOutAccuracy:
    """The fields of the results of `linear_probe` and `knn`."""

    accuracy: Tensor
    """The mean of `class_accuracy`, so that every class counts equally."""
    accuracy_uncertainty: Tensor
    """One standard deviation over fresh examples of the same classes."""
    chance: float
    """One over the number of classes that were tested."""
    classes: tuple[Any, ...]
    """The distinct labels, sorted."""
    class_accuracy: Tensor
    """NaN for a class that could not be both learnt and tested."""
    accuracy_effects: str
    """Which examples were right, packed so that `compare` can pair two measurements."""

    @classmethod
    def of(
        cls: type[_Result], correct: Tensor, manifolds: Manifolds, is_testable: Tensor, example_of: Tensor
    ) -> _Result:
        """Sum up how `correct` each point was named, in the classes that `is_testable`."""
        members = torch.nn.functional.one_hot(manifolds.class_of).double()[:, is_testable]
        by_class = correct @ members / members.sum(dim=0)
        class_accuracy = correct.new_full(is_testable.shape, torch.nan).masked_scatter(is_testable, by_class)
        effects, floor = _example_effects(correct, members, example_of)
        inflation = _variance_inflation(float(by_class.mean()))
        return cls(
            accuracy=by_class.mean(),
            accuracy_uncertainty=(inflation * effects.square().sum() + floor**2).sqrt(),
            chance=1 / len(by_class),
            classes=manifolds.classes,
            class_accuracy=class_accuracy,
            accuracy_effects=_pack_effects(effects * inflation**0.5, floor),
        )


def credit_for(scores: Tensor, members: Tensor) -> Tensor:
    """For each point, 1 if its class has the highest of its `scores`, and else 0. Classes that tie share the credit."""
    is_best = scores >= scores.amax(dim=1, keepdim=True) - _TIE
    return (is_best * members).sum(dim=1) / is_best.sum(dim=1)


def paired_accuracy_uncertainty(first: str, second: str) -> float:
    """The standard deviation of a difference in accuracy on the same examples, from each `accuracy_effects`."""
    one, other = (np.frombuffer(base64.b64decode(packed), "<f2").astype(float) for packed in (first, second))
    return float(max(np.linalg.norm(one[1:] - other[1:]), one[0], other[0]))


def testable_classes(manifolds: Manifolds, part_of: Tensor) -> Tensor:
    """Which classes have points in several of the parts that are held out in turn. No other is learnt and tested."""
    classes, n_parts = manifolds.classes, int(part_of.max()) + 1
    is_testable = ((manifolds.class_of * n_parts + part_of).unique() // n_parts).bincount() > 1
    if is_testable.sum() < 2:
        raise ValueError(
            "A held-out accuracy needs two classes with at least 2 examples each, one to learn and one to test. "
            "The points of one group, and copies of one row, are one example."
        )
    names = [repr(label) for label, testable in zip(classes, is_testable.tolist(), strict=True) if not testable]
    if names:
        message = (
            f"{len(names)} of {len(classes)} classes come from too few examples to be both learnt and tested, "
            f"and are left out of the accuracy. The first is {names[0]}."
        )
        warn(Note("untestable classes", message))
    return is_testable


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

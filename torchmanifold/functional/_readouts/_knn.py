"""The held-out accuracy of a vote among nearest neighbours."""

from dataclasses import dataclass

import numpy as np
import torch

from torchmanifold._errors import Note, check_count, warn
from torchmanifold._tensors import Array, Random, as_feature_matrix, chunks
from torchmanifold.functional._dimension._distances import squared_distances
from torchmanifold.functional._held_out import example_indices
from torchmanifold.functional._manifolds import as_manifolds
from torchmanifold.functional._readouts._accuracy import HeldOutAccuracy, credit_for, testable_classes


@dataclass(frozen=True)
class KnnResult(HeldOutAccuracy):
    """What `knn` returns: the held-out accuracy, over all classes and for each."""


def knn(features: Array, labels: Array, *, k: int = 5, groups: Array | None = None, seed: int = 0) -> KnnResult:
    """The accuracy of naming each point's class by a vote of its `k` nearest neighbours among the other examples.

    Distances are Euclidean. Classes that tie in a vote share the credit.

    Args:
        features: `(n, N)`.
        labels: `(n,)`.
        k: the number of neighbours.
        groups: `(n,)` the example of each point, whose points do not vote for each other. Nor do copies of a row.
        seed: decides among neighbours that are equally far.

    >>> from torchmanifold.synthetic import noisy_cube
    >>> features, conditions, _ = noisy_cube()
    >>> float(knn(features, conditions).accuracy)
    1.0
    """
    check_count("k", k)
    cloud = as_feature_matrix(features, "features")
    manifolds = as_manifolds(cloud, labels)
    example_of = example_indices(cloud, manifolds.class_of, groups)
    is_testable = testable_classes(manifolds, example_of)

    _warn_of_small_classes(manifolds.class_of.cpu().numpy(), example_of.cpu().numpy(), k)

    distances, order = squared_distances(cloud), Random(seed, purpose="knn").permutation(len(example_of)).numpy()
    examples, classes = example_of.cpu().numpy(), manifolds.class_of.cpu().numpy()
    votes = np.zeros((len(classes), len(manifolds.classes)))
    for part in chunks(len(classes), len(classes)):
        rows = np.arange(part.start, part.stop)
        squared = distances.to_all(rows).cpu().numpy()[:, order]  # shuffled, or ties would go to the first class
        squared[examples[rows, None] == examples[order]] = np.inf
        least, nearest = (one.numpy() for one in torch.from_numpy(squared).topk(min(k, len(classes)), largest=False))
        is_another_example = np.isfinite(least)
        np.add.at(votes, (rows[:, None], classes[order][nearest]), is_another_example)

    members = torch.nn.functional.one_hot(manifolds.class_of).double()
    correct = credit_for(torch.from_numpy(votes).to(members.device), members)
    return KnnResult.of(correct, manifolds, is_testable, example_of)


def _warn_of_small_classes(classes: np.ndarray, examples: np.ndarray, k: int) -> None:
    """Warn of the classes in which a point has too few classmates in other examples to win a vote."""
    _, part_of, part_sizes = np.unique(
        classes * (examples.max() + 1) + examples, return_inverse=True, return_counts=True
    )
    n_classmates = np.bincount(classes)[classes] - part_sizes[part_of]
    is_outvoted = (n_classmates > 0) & (2 * n_classmates <= k)
    if is_outvoted.any():
        message = (
            f"{len(set(classes[is_outvoted]))} classes have too few points to win a vote of {k}, so the accuracy reads "
            f"low. Add examples, or set `k` to {2 * n_classmates[is_outvoted].min() - 1}."
        )
        warn(Note("small classes", message, mark="small classes"))

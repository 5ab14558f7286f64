"""How long a loader is, how much of it to read, what it declares of its rows, and whether it is sorted by class."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
from torch.utils.data import IterableDataset

_FEWEST_LABELS = 16  # fewer may come class by class by chance


@dataclass
class DeclaredLoader:
    """A loader that knows more of its rows than its batches show, as those of `analyze` and of the command do."""

    batches: Iterable[Any]
    groups: np.ndarray | None = None
    """The subject or image that each row comes from, where rows share one."""
    positions: dict[int, np.ndarray] = field(default_factory=dict)
    """If the rows were chosen beforehand: for each seed, each row's place among that seed's rows, or −1."""
    shares: dict[int, float] = field(default_factory=dict)
    """For each seed, its rows as a share of those that could have been chosen in the same classes."""
    n_classes: int | None = None
    """How many classes could have been chosen."""

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)

    def __len__(self) -> int:
        return len(self.batches)  # type: ignore[arg-type]


class LabelOrder:
    """Notices whether a loader gives its examples class by class."""

    def __init__(self) -> None:
        self._runs: list[Any] = []
        """The label of each run of equal labels, until one comes back."""
        self._n_labels, self._is_mixed = 0, False

    @property
    def is_by_class(self) -> bool:
        return not self._is_mixed and self._n_labels >= max(_FEWEST_LABELS, 2 * len(self._runs))

    def add(self, labels: np.ndarray | None) -> None:
        """Take in the next batch's labels."""
        if labels is not None and not self._is_mixed:
            self._runs = [label for label, _ in groupby([*self._runs, *labels.tolist()])]
            self._n_labels, self._is_mixed = self._n_labels + len(labels), len(set(self._runs)) < len(self._runs)


def length_of(loader: Any) -> int | None:
    """Its number of batches, or None if it does not say. A DataLoader over a stream has a `__len__` that raises."""
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None


def stream_limit(
    loader: Any, name: str, training_loader: Any, of_training: list[Any], of_validation: Any
) -> int | None:
    """The most batches to read from a stream that was given to a callback, by its Trainer's limits.

    A stream may be endless, and rely on those limits. One that is the training data, or is named "train", gets the
    first of the limits `of_training` that is set. Any other gets the limit `of_validation`, or else the first of
    `of_training`, which is for one epoch. A limit is set if it is a positive integer.
    """
    data = getattr(loader, "dataset", loader)
    if length_of(loader) is not None and not isinstance(data, IterableDataset):
        return None
    is_training_data = name == "train" or data is getattr(training_loader, "dataset", training_loader)
    limits = [*of_training, of_validation] if is_training_data else [of_validation, of_training[0]]
    return next((limit for limit in limits if type(limit) is int and limit > 0), None)

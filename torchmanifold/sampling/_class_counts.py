"""How often each class occurs in a stream."""

import hashlib
from typing import Any

import numpy as np

_MOST_CLASSES = 2**18  # more than a vocabulary, but a bound where every row has a label of its own


def class_keys(labels: np.ndarray) -> np.ndarray:
    """A 64-bit integer for each label, the same in every process. 3.0 has the key of 3."""
    if labels.dtype.kind in "iu":
        return labels.astype(np.int64, copy=False)
    if labels.dtype.kind == "f":
        numbers = labels.astype(np.float64)
        return np.where(numbers % 1 == 0, numbers.astype(np.int64), numbers.view(np.int64))
    digests = (hashlib.blake2b(label.encode(errors="replace"), digest_size=8).digest() for label in labels)
    return np.frombuffer(b"".join(digests), "<i8")


class ClassCounts:
    """How many points of each class a stream has held so far, whether or not they were sampled."""

    def __init__(self) -> None:
        self.keys = np.empty(0, np.int64)
        """The `class_keys` of the classes, sorted. Whole-number labels are their own keys."""
        self.counts = np.empty(0, np.int64)
        self.total = 0
        self.has_fractions = False

    @property
    def is_of_measurements(self) -> bool:
        """Whether the labels are measurements, such as prices: most come once, and they are fractions or far apart.

        Numbers that name classes, such as the angles of a grating, recur.
        """
        if 2 * len(self.keys) <= self.total:
            return False
        return self.has_fractions or int(self.keys[-1]) - int(self.keys[0]) > 3 * len(self.keys)

    def count(self, labels: np.ndarray | None, n_points: int) -> None:
        """Add a batch of `n_points` points, with their labels if they have any."""
        self.total += n_points
        if labels is not None:
            self.has_fractions |= labels.dtype.kind == "f" and bool((labels % 1 != 0).any())
            self._add(*np.unique(class_keys(labels), return_counts=True))

    def absorb(self, other: "ClassCounts") -> None:
        """Add the counts of another stream."""
        self.total += other.total
        self.has_fractions |= other.has_fractions
        self._add(other.keys, other.counts)

    def counts_of(self, keys: np.ndarray) -> np.ndarray:
        """The count for each of these class keys; 0 for a class that never came."""
        if len(self.keys) == 0:
            return np.zeros(len(keys), np.int64)
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.counts[places], 0)

    def stored(self) -> dict[str, Any]:
        """The counts as checkpoints hold them."""
        by_class = {"keys": self.keys.tolist(), "counts": self.counts.tolist()}
        return {**by_class, "total": self.total, "has_fractions": bool(self.has_fractions)}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "ClassCounts":
        """The counts that `stored` was made of."""
        counts = cls()
        counts.keys, counts.counts = np.array(stored["keys"], np.int64), np.array(stored["counts"], np.int64)
        counts.total, counts.has_fractions = stored["total"], stored["has_fractions"]
        return counts

    def _add(self, keys: np.ndarray, counts: np.ndarray) -> None:
        is_known = self.counts_of(keys) > 0
        places = np.searchsorted(self.keys, keys)
        self.counts[places[is_known]] += counts[is_known]
        if not is_known.all() and len(self.keys) < _MOST_CLASSES:
            self.keys = np.insert(self.keys, places[~is_known], keys[~is_known])
            self.counts = np.insert(self.counts, places[~is_known], counts[~is_known])

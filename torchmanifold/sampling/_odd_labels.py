"""Signs that whole-number labels are not the classes that they are taken for."""

import numpy as np

from torchmanifold._errors import Note
from torchmanifold.sampling._class_counts import ClassCounts

_MANY = 15


def odd_labels(class_counts: ClassCounts, are_per_position: bool) -> list[Note]:
    """Notes on labels that are probably no classes. `are_per_position` says that they label tokens or pixels."""
    if len(class_counts.keys) < 3 or class_counts.has_fractions:
        return []
    notes = []
    marker = _unlabelled_marker(class_counts, are_per_position)
    if marker is not None:
        message = (
            f"The label {marker} is taken for a class, but it often means 'unlabelled'. If it does, skip those "
            f"points with `ignore_index={marker}`."
        )
        notes.append(Note("unlabelled marker", message, mark=f"{marker} taken for a class", is_about_labels=True))
    # A vocabulary has gaps and rare values too.
    if not are_per_position and _look_like_measurements(class_counts):
        labels = class_counts.keys
        message = (
            f"The labels are taken for {len(labels):,} classes, but they look like whole-number measurements, "
            f"from {labels[0]:,} to {labels[-1]:,}. If they are, give them as latents, with no labels, "
            "through `unpack=`. If they are classes, name those to keep with `classes`."
        )
        notes.append(Note("measurements", message, mark="labels look like measurements", is_about_labels=True))
    return notes


def _unlabelled_marker(class_counts: ClassCounts, are_per_position: bool) -> int | None:
    """The label, −1 or 255, that by convention marks unlabelled points, if it occurs here."""
    labels = class_counts.keys
    # The classes −1, 0 and 1 are usual, unless most points have the first.
    is_three_way = labels.tolist() == [-1, 0, 1] and 2 * class_counts.counts[0] <= class_counts.total
    if labels[0] == -1 and not is_three_way:
        return -1
    if are_per_position and labels[-1] == 255 and labels[-2] < 200:
        return 255
    return None


def _look_like_measurements(class_counts: ClassCounts) -> bool:
    """Whether whole-number labels look like ages or counts.

    The numbers of classes are arbitrary, so their histogram has no shape. That of measurements has a peak or gaps.
    """
    labels, counts = class_counts.keys.astype(float), class_counts.counts
    if len(labels) < _MANY:
        return False
    span = labels[-1] - labels[0]
    lower, median, upper = labels[np.searchsorted(counts.cumsum(), np.array([0.25, 0.5, 0.75]) * counts.sum())]
    heaps_up = upper - lower < 0.3 * span and 0.1 < (median - labels[0]) / span < 0.9
    is_scattered = span > 3 * len(labels) and np.median(counts) < 3
    is_even = counts.max() <= counts.min() + 1 and counts.min() > 1
    # Classes are numbered from 0 or 1, and a chosen few of them come in equal numbers.
    starts_high = labels[0] >= 10 and counts.max() > 2 * counts.min()
    return not is_even and bool(heaps_up or is_scattered or starts_high)

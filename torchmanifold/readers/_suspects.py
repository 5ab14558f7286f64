"""Recognising columns that would be taken for a neuron but describe the trial: its number, its onset, its label again.

A reason is a phrase that completes a warning, as in "The column 'k' is left out: it numbers the rows."
"""

import math
import re
from collections import Counter

import numpy as np

NUMBERS_THE_ROWS = "numbers the rows"
_MOST_ROWS = 500  # enough to tell, and quick for any size
_LEAST_FAMILY = 3
_BEYOND_CHANCE = 1e8


def suspect_columns(values: np.ndarray, labels: np.ndarray | None) -> dict[int, str]:
    """Return the columns that are in order or that only repeat the label, each with its reason.

    A pattern that many columns share is a property of the data, and is not reported. Without noise, for example, every
    feature is constant within each class.
    """
    rows = slice(None, None, 1 + len(values) // _MOST_ROWS)
    whole, values = values, np.asarray(values[rows])
    width = values.shape[1]
    found: dict[int, str] = {}
    is_ordered = _are_ordered(values)
    if is_ordered.sum() <= max(width // 5, width > 3):
        found |= dict.fromkeys(np.flatnonzero(is_ordered).tolist(), "is in order, as times and block numbers are")
    if labels is not None and len(whole) >= max(12, 3 * len(np.unique(labels))):
        likely = np.flatnonzero(_follow_labels(values, labels[rows]))
        following = likely[_follow_labels(whole[:, likely], labels)] if 2 * len(likely) < width else likely[:0]
        found |= dict.fromkeys(following.tolist(), "is constant within each class, as a label is")
    return found


def _are_ordered(values: np.ndarray) -> np.ndarray:
    """Return whether each column is sorted beyond chance, or rises in nearly every row, as onsets do in sessions."""
    rises, falls = values[1:] > values[:-1], values[1:] < values[:-1]
    is_ordered = (rises.sum(axis=0) >= 0.9 * len(rises)) & (len(values) >= 30)
    for column in np.flatnonzero(rises.any(axis=0) != falls.any(axis=0)):
        # A neuron that fires only in the last trial is sorted too, but that is one of few possible orders.
        counts = np.unique(values[:, column], return_counts=True)[1]
        log_n_orders = math.lgamma(len(values) + 1) - sum(math.lgamma(count + 1) for count in counts)
        is_ordered[column] = log_n_orders > math.log(_BEYOND_CHANCE)
    return is_ordered


def _follow_labels(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return whether each column differs between classes, and is constant within each."""
    _, firsts, class_of = np.unique(labels, return_index=True, return_inverse=True)
    return (values == values[firsts[class_of]]).all(axis=0) & (values != values[0]).any(axis=0)


def counter_columns(values: np.ndarray, labels: np.ndarray | None) -> dict[int, str]:
    """Return the columns that count through all rows, or through each class, each with its reason."""
    groups = {NUMBERS_THE_ROWS: [np.arange(len(values))]}
    if labels is not None and len(values) >= 12:
        order = np.argsort(labels, kind="stable")
        classes = np.split(order, np.unique(labels[order], return_index=True)[1][1:])
        if min(map(len, classes)) >= 4:
            groups["numbers the points of each class"] = classes

    found: dict[int, str] = {}
    is_whole = (values[:50] == values[:50].round()).all(axis=0) & (len(values) > 5)
    for column in np.flatnonzero(is_whole):
        for reason, parts in groups.items():
            if all(_is_counter(values[rows, column]) for rows in parts):
                found.setdefault(int(column), reason)
    return found


def _is_counter(values: np.ndarray) -> bool:
    """Return whether `values`, once sorted, rise in equal steps."""
    if len(set(values[:50].tolist())) < len(values[:50]):
        return False
    steps = np.diff(np.sort(values))
    return bool((steps == steps[0]).all())


def odd_names(names: list[str]) -> list[str]:
    """Return the names that belong to no family (see `in_families`), if they are at most a quarter of all."""
    odd = [name for name, belongs in zip(names, in_families(names), strict=True) if not belongs]
    return odd if 4 * len(odd) <= len(names) else []


def in_families(names: list[str]) -> np.ndarray:
    """Return whether each name belongs to a family: three or more that differ only in numbers, as n1, n2 and n3 do."""
    stems = [re.sub(r"-?\d+(\.\d+)?", "0", name) for name in names]
    counts = Counter(stems)
    return np.array([counts[stem] >= _LEAST_FAMILY for stem in stems], bool)

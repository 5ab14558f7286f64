"""Telling copies of an example, which a readout could learn by heart, from the repeats of a discrete code."""

import numpy as np
import torch
from torch import Tensor

from torchmanifold._tensors import FeatureMatrix, Random

_FEW_STATES = 32
_VISITS = 5
_SAME = 1e-5  # of the points' spread: a batch of another size moves a float32 row by less
_PROJECTIONS = 6
_PLAUSIBLE = 0.05


def join_copies(cloud: FeatureMatrix, class_of: Tensor, group_of: Tensor) -> Tensor:
    """`group_of`, where a group that only repeats the rows of an earlier one gets that one's index.

    Equal rows of one class are copies, unless the code explains them. It does if the whole sample visits a few
    states many times each, if a class has no noise at all, or if its features take so few values that chance
    would give the row again.
    """
    classes, groups = class_of.cpu().numpy(), group_of.cpu().numpy()
    state_of = _equal_rows(cloud.standard, classes)
    n_states = state_of.max() + 1
    if n_states == len(classes) or n_states <= min(_FEW_STATES, len(classes) / _VISITS):
        return group_of

    first_group = _least_by(state_of, groups)[state_of]
    is_copy = (first_group != groups) & _varies_within(classes, state_of)
    is_copy[is_copy] = ~_is_likely_by_chance(cloud.points, classes, np.flatnonzero(is_copy))

    # Trials that merely share a row, such as their initial state, are not copies of each other.
    source = np.where(is_copy, first_group, groups)
    shares_its_source = ~_varies_within(groups, source)
    joined = np.where(shares_its_source, source, groups)
    # Where all trials of a class are the same, it has no noise.
    is_noiseless = ~_varies_within(classes, joined) & ~_varies_within(joined, classes)
    return torch.from_numpy(np.where(is_noiseless, groups, joined)).to(group_of.device)


def classes_of_latents(standard: Tensor) -> Tensor:
    """For `join_copies`: one-hot latents, and others with few states, name classes. Continuous ones make one class."""
    one_class = np.zeros(len(standard), dtype=np.int64)
    state_of = _equal_rows(standard, one_class)
    is_discrete = state_of.max() < max(min(_FEW_STATES, len(standard) / _VISITS), standard.shape[1])
    return torch.from_numpy(state_of if is_discrete else one_class).to(standard.device)


def _equal_rows(standard: Tensor, classes: np.ndarray) -> np.ndarray:
    """An index that rows share if they are of one class, and equal up to rounding along several directions."""
    directions = Random(0, standard.device, "equal rows").normal(_PROJECTIONS, standard.shape[1])
    state_of = classes
    for values in (directions @ standard.T).cpu().numpy():
        order = np.lexsort((values, state_of))
        is_new = (np.diff(state_of[order]) != 0) | (np.diff(values[order]) > _SAME)
        state_of = np.zeros_like(classes)
        state_of[order[1:]] = is_new.cumsum()
        if is_new.all():
            break
    return state_of


def _is_likely_by_chance(points: Tensor, classes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether a class whose features were drawn independently, each from its own values, would hold each row."""
    sizes = np.bincount(classes)[classes[rows]]
    expected = sizes.astype(float)
    for column in points.T:
        if (expected < _PLAUSIBLE).all():
            break
        value_of = np.unique(column.cpu().numpy(), return_inverse=True)[1]
        _, cell_of, counts = np.unique(classes * len(classes) + value_of, return_inverse=True, return_counts=True)
        expected *= counts[cell_of[rows]] / sizes
    return expected >= _PLAUSIBLE


def _least_by(index: np.ndarray, values: np.ndarray) -> np.ndarray:
    least = np.full(index.max() + 1, values.max())
    np.minimum.at(least, index, values)
    return least


def _varies_within(index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, whether the rows that share its `index` have more than one value."""
    least, most = _least_by(index, values), -_least_by(index, -values)
    return (least != most)[index]

"""Which examples are copies of others, so that a readout could learn them by heart and be tested on them too.

A *group* is the points of one example or trial. A *state* is a set of rows of one class that are equal up to rounding.
"""

import numpy as np
import torch
from torch import Tensor

from torchmanifold.functional._equal_rows import are_few_states, first_equal_rows, is_equal_by_chance


def join_copies(rows: np.ndarray, class_of: Tensor, group_of: Tensor) -> Tensor:
    """Return `group_of`, in which a group that only repeats the rows of an earlier one has that one's index.

    Equal rows of one class are copies, unless the code explains them. It does if the whole sample visits a few
    states many times each, if a class has no noise at all, or if the rows could be equal by chance.
    """
    classes, groups = class_of.cpu().numpy(), group_of.cpu().numpy()
    state_of = first_equal_rows(rows, within=classes)
    n_states = len(np.unique(state_of))
    if n_states == len(rows) or are_few_states(n_states, len(rows)):
        return group_of

    first_group = _least_by(state_of, groups)[state_of]
    is_copy = _varies_within(classes, state_of) & ~is_equal_by_chance(rows, state_of, classes)

    # Trials that merely share a row, such as their initial state, are not copies of each other.
    source = np.where(is_copy, first_group, groups)
    shares_its_source = ~_varies_within(groups, source)
    joined = np.where(shares_its_source, source, groups)
    # Where all trials of a class are the same, it has no noise.
    is_noiseless = ~_varies_within(classes, joined) & ~_varies_within(joined, classes)
    return torch.from_numpy(np.where(is_noiseless, groups, joined)).to(group_of.device)


def classes_of_latents(latents: Tensor) -> Tensor:
    """Classes for `join_copies`, where there are latents in place of labels.

    If the latents are one-hot or have few states, each state is a class. Continuous latents make one class.
    """
    states, state_of = np.unique(first_equal_rows(latents.cpu().numpy()), return_inverse=True)
    is_discrete = len(states) <= latents.shape[1] or are_few_states(len(states), len(latents))
    return torch.from_numpy(state_of if is_discrete else np.zeros_like(state_of)).to(latents.device)


def _least_by(index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each number up to the largest in `index`, the least of the `values` of the rows that have that number."""
    least = np.full(index.max() + 1, values.max())
    np.minimum.at(least, index, values)
    return least


def _varies_within(index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, whether the rows that share its `index` have more than one value."""
    least, most = _least_by(index, values), -_least_by(index, -values)
    return (least != most)[index]

"""Splitting points into training and held-out ones, without splitting an example.

An example is one input or trial together with its copies. It may give several points, such as its time steps, and a
readout that was trained on some of them would score too well on the others.
"""

import numpy as np
import torch
from torch import Tensor

from torchmanifold._labels import as_labels
from torchmanifold._tensors import Array, FeatureMatrix, Random, check_same_length
from torchmanifold.functional._copies import join_copies
from torchmanifold.functional._manifolds import Manifolds

_ATTEMPTS = 20


def group_indices(groups: Array | None, points: Tensor) -> Tensor:
    """The index of each point's group; without `groups`, every point is its own."""
    if groups is None:
        return torch.arange(len(points), device=points.device)
    names = as_labels(groups, "groups")
    check_same_length(points, names, "groups")
    return torch.from_numpy(np.unique(names, return_inverse=True)[1]).to(points.device)


def example_indices(cloud: FeatureMatrix, class_of: Tensor, groups: Array | None) -> Tensor:
    """The index of each point's example: that of its group or, if the group is a copy, that of its original.

    The indices may have gaps.
    """
    return join_copies(cloud.host_points, class_of, group_indices(groups, cloud.points))


def split_in_half(manifolds: Manifolds, example_of: Tensor, random: Random) -> Tensor:
    """Return a mask of the training points, which are those of a random half of each condition's examples."""
    members = _examples_by_class(manifolds.class_of, example_of)
    for label, own in zip(manifolds.classes, members, strict=True):
        if len(own) < 2:
            raise ValueError(
                f"Condition {label!r} cannot be split into training and held-out points: it needs at least "
                f"2 {'points' if len(example_of.unique()) == len(example_of) else 'groups'}, got {len(own)}."
            )
    # An example that holds several conditions takes one side for all of them, so the rarest choose first.
    if sum(map(len, members)) > len(example_of.unique()):
        members.sort(key=len)

    for _ in range(_ATTEMPTS):
        # An example's side is 1 for training, 0 if it is held out, and -1 until it is chosen.
        side = torch.full((int(example_of.max()) + 1,), -1, device=example_of.device)
        for own in members:
            free = own[side[own] < 0]
            free = free[random.permutation(len(free))]
            missing = (len(own) + 1) // 2 - int((side[own] == 1).sum())
            side[free] = 0
            side[free[: max(0, missing)]] = 1
        if all(side[own].min() < side[own].max() for own in members):
            return side[example_of] == 1
    raise ValueError(
        "Found no split of the `groups` that leaves every condition both training and held-out points. "
        "Add examples, or leave out the rarest conditions."
    )


def deal_folds(class_of: Tensor, example_of: Tensor, n_folds: int, random: Random) -> Tensor:
    """The fold of each point: every class is spread evenly over the folds, and every example lies in one."""
    turn = random.permutation(int(example_of.max()) + 1).cpu().numpy()
    fold_of = np.full(len(turn), -1)
    for members in sorted(_examples_by_class(class_of, example_of), key=len):
        own = members.cpu().numpy()
        free = own[fold_of[own] < 0]
        free = free[np.argsort(turn[free])]
        in_class = np.bincount(fold_of[own] + 1, minlength=n_folds + 1)[1:]
        in_all = np.bincount(fold_of + 1, minlength=n_folds + 1)[1:]
        # Each example goes to the fold with the fewest of its class, and among those to the smallest fold.
        folds = np.repeat(np.arange(n_folds), len(free))
        levels = in_class[folds] + np.tile(np.arange(len(free)), n_folds)
        fold_of[free] = folds[np.lexsort((in_all[folds], levels))[: len(free)]]
    return torch.from_numpy(fold_of).to(example_of.device)[example_of]


def _examples_by_class(class_of: Tensor, example_of: Tensor) -> list[Tensor]:
    """For each class, the examples that have a point in it."""
    return [example_of[class_of == index].unique() for index in range(int(class_of.max()) + 1)]

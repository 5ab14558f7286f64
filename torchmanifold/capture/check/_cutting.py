"""Makes the same call with less padding. Padding is never added, since that could overrun a table of positions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold.capture._trees import last_name, leaves, map_leaves
from torchmanifold.capture.batches._calls import ExampleSlicer, ModuleCall
from torchmanifold.capture.batches._masks import belongs_to_decoder


@dataclass(eq=False)
class MaskedSteps:
    """The steps that one mask runs over, such as a source text's. Every tensor over them must be cut alike."""

    path: str
    valid: Tensor
    n_cut: int = 0
    """How many steps to cut from the padded end."""

    @property
    def width(self) -> int:
        return self.valid.shape[1]

    @property
    def is_left_padded(self) -> bool:
        return bool(self.valid[:, -1].all() and not self.valid[:, 0].all())

    def room(self) -> np.ndarray:
        """How many steps of padding each row has at the padded end."""
        from_that_end = self.valid if self.is_left_padded else self.valid.flip(1)
        return from_that_end.byte().argmax(dim=1).numpy()

    def cut(self, values: Tensor, axis: int) -> Tensor:
        return values.narrow(axis, self.n_cut if self.is_left_padded else 0, self.width - self.n_cut).contiguous()


@dataclass(frozen=True)
class ShortenedCall:
    """A call on the most padded examples of the base trial, with some of their padding cut."""

    places: np.ndarray
    """The rows of the base trial that take part."""
    call: ModuleCall
    masks: dict[str, Tensor]
    """The batch's masks for those examples, cut alike."""
    moves_positions: bool
    """Whether steps were cut on the left. That renumbers the rest, unless the model is told their positions."""


def cut_padding(
    call: ModuleCall, slicer: ExampleSlicer, rows: np.ndarray, seen: Mapping[str, Tensor], masks: Mapping[str, Tensor]
) -> ShortenedCall | None:
    """Shorten a call, or return None if it has no padding to cut.

    `call` and `masks` are those of the whole batch, and `seen` are the masks of the base trial, which ran on `rows`.
    Each distinct mask loses another number of steps, so that a layer's shape shows which mask is its own.
    """
    distinct: list[MaskedSteps] = []
    for path, valid in seen.items():
        if not any(valid.equal(one.valid) for one in distinct):
            distinct.append(MaskedSteps(path, valid))
    owners = _owners(call, slicer, distinct)
    padded = [one for one in distinct if one.room().any() and any(one is owner for owner, _ in owners.values())]
    if not padded:
        return None

    places = _most_padded(padded)
    _choose_amounts(padded, places)

    def shortened(path: str, leaf: Any) -> Any:
        if path in owners:
            steps, axes = owners[path]
            for axis in axes:
                leaf = steps.cut(leaf, axis)
        return leaf

    smaller = slicer.take(call, rows[places])
    smaller = replace(smaller, arguments=map_leaves(smaller.arguments, shortened))
    cut_masks = {}
    for path, mask in masks.items():
        steps = next((one for one in distinct if one.valid.equal(mask[rows].cpu())), MaskedSteps(path, mask))
        cut_masks[path] = steps.cut(mask[rows[places]], 1)
    return ShortenedCall(places, smaller, cut_masks, moves_positions=any(one.is_left_padded for one in padded))


def _most_padded(padded: list[MaskedSteps]) -> np.ndarray:
    """Two or three rows that have the most padding under all of the masks at once."""
    shares = np.array([one.room() / one.width for one in padded])
    best_first = np.lexsort([-shares.sum(axis=0), -shares.min(axis=0)])
    is_as_useful = (shares[:, best_first[:3]] > 0).sum(axis=0) == (shares[:, best_first[0]] > 0).sum()
    places = np.sort(best_first[:3][is_as_useful])
    return places if len(places) > 1 else places.repeat(2)  # `squeeze` would take the axis of a single row


def _choose_amounts(padded: list[MaskedSteps], places: np.ndarray) -> None:
    """Give each mask its own `n_cut`. About half the padding stays, so a convolution still finds some at the end."""
    for index, steps in enumerate(padded):
        room = int(steps.room()[places].min())
        choices = [*range((room + 1) // 2, room + 1), *range(room // 2, -1, -1)]
        taken = [one.n_cut for one in padded[:index]]
        steps.n_cut = next((one for one in choices if one not in taken), 0)


def _owners(
    call: ModuleCall, slicer: ExampleSlicer, distinct: list[MaskedSteps]
) -> dict[str, tuple[MaskedSteps, list[int]]]:
    """For the path of each argument that runs over a mask's steps: whose steps they are, and on which of its axes.

    An argument goes with a mask of its width and its side, encoder or decoder. Among several, the closest name wins.
    """
    has_decoder = any(belongs_to_decoder(one.path) for one in distinct)
    owners = {}
    for path, leaf in leaves(call.arguments):
        lengths = _possible_step_axes(path, leaf, slicer)
        is_decoders = belongs_to_decoder(path) or (has_decoder and last_name(path) == "labels")
        same_side = [one for one in distinct if belongs_to_decoder(one.path) == is_decoders]
        fitting = [one for one in same_side if one.width in lengths.values()]
        if fitting:
            owner = max(fitting, key=lambda one: len(_words(one.path) & _words(path)))
            axes = [axis for axis, length in lengths.items() if length == owner.width]
            owners[path] = owner, axes if "mask" in last_name(path) else axes[:1]
    return owners


def _possible_step_axes(path: str, leaf: Any, slicer: ExampleSlicer) -> dict[int, int]:
    """The axes of an argument that may hold steps, with their lengths.

    A mask may have steps on any axis but the batch's. Other tensors have them on the first or last of those.
    """
    if not isinstance(leaf, Tensor) or leaf.is_nested or leaf.ndim < 2:
        return {}
    batch_axis = slicer.axis_of(path, leaf)
    free = [axis for axis in range(leaf.ndim) if axis != batch_axis]
    if "mask" not in last_name(path):
        free = [] if batch_axis is None else [free[0], free[-1]]
    return {axis: leaf.shape[axis] for axis in free}


def _words(path: str) -> set[str]:
    return set(re.split(r"[._]", path.lower()))

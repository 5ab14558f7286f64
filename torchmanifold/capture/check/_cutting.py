"""The same call with less padding. Padding is only ever cut: more of it could overrun a table of positions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold.capture._trees import last_name, leaves, mapped
from torchmanifold.capture.batches._calls import Call, Slicer
from torchmanifold.capture.batches._masks import is_the_decoders


@dataclass(frozen=True)
class Sequences:
    """The steps that one mask runs over."""

    path: str
    valid: Tensor

    @property
    def width(self) -> int:
        return self.valid.shape[1]

    @property
    def is_left_padded(self) -> bool:
        return bool(self.valid[:, -1].all() and not self.valid[:, 0].all())

    def room(self) -> np.ndarray:
        """The padding at the padded end of each row."""
        from_that_end = self.valid if self.is_left_padded else self.valid.flip(1)
        return from_that_end.byte().argmax(dim=1).numpy()

    def cut(self, values: Tensor, axis: int, amount: int) -> Tensor:
        return values.narrow(axis, amount if self.is_left_padded else 0, self.width - amount).contiguous()


@dataclass(frozen=True)
class Cut:
    places: np.ndarray
    """Which rows of the earlier trial take part: those with most padding."""
    call: Call
    masks: dict[str, Tensor]
    moves_positions: bool
    """Cutting on the left renumbers the steps, which rightly changes most models' features."""


def cut_padding(
    call: Call, slicer: Slicer, rows: np.ndarray, seen: Mapping[str, Tensor], of_the_batch: Mapping[str, Tensor]
) -> Cut | None:
    """`seen` are the masks of a trial on `rows`. Each set of sequences loses its own number of steps, so that a
    layer's shape shows whose it is. None if there is no padding to cut."""
    everything: list[Sequences] = []
    for path, valid in seen.items():
        if not any(valid.equal(one.valid) for one in everything):
            everything.append(Sequences(path, valid))
    owners = _owners(call, slicer, everything)
    padded = [one for one in everything if one.room().any() and any(one is owner for owner, _ in owners.values())]
    if not padded:
        return None

    places = _most_padded(padded)
    amounts: dict[int, int] = {}
    for sequences in padded:
        # Half stays, so that a convolution still finds padding beside the last step.
        room = int(sequences.room()[places].min())
        choices = [*range((room + 1) // 2, room + 1), *range(room // 2, -1, -1)]
        amounts[id(sequences)] = next((one for one in choices if one not in amounts.values()), 0)

    def shortened(path: str, leaf: Any) -> Any:
        sequences, axes = owners.get(path, (None, []))
        for axis in axes if sequences else ():
            leaf = sequences.cut(leaf, axis, amounts.get(id(sequences), 0))  # type: ignore[union-attr]
        return leaf

    smaller = slicer.take(call, rows[places])
    masks = {}
    for path, mask in of_the_batch.items():
        sequences = next((one for one in everything if one.valid.equal(mask[rows].cpu())), Sequences(path, mask))
        masks[path] = sequences.cut(mask[rows[places]], 1, amounts.get(id(sequences), 0))
    moves_positions = any(one.is_left_padded for one in padded)
    return Cut(places, replace(smaller, arguments=mapped(smaller.arguments, shortened)), masks, moves_positions)


def _most_padded(padded: list[Sequences]) -> np.ndarray:
    shares = np.array([one.room() / one.width for one in padded])
    best_first = np.lexsort([-shares.sum(axis=0), -shares.min(axis=0)])
    is_as_useful = (shares[:, best_first[:3]] > 0).sum(axis=0) == (shares[:, best_first[0]] > 0).sum()
    places = np.sort(best_first[:3][is_as_useful])
    return places if len(places) > 1 else places.repeat(2)  # `squeeze` would take the axis of a single row


def _owners(call: Call, slicer: Slicer, everything: list[Sequences]) -> dict[str, tuple[Sequences, list[int]]]:
    """For each argument that runs over a mask's steps: whose they are, and on which of its axes."""
    has_decoder = any(is_the_decoders(one.path) for one in everything)
    owners = {}
    for path, leaf in leaves(call.arguments):
        if not isinstance(leaf, Tensor) or leaf.is_nested or leaf.ndim < 2:
            continue
        is_mask = "mask" in last_name(path)
        batch_axis = slicer.axis_of(path, leaf)
        if batch_axis is None and not is_mask:
            continue
        free = [axis for axis in range(leaf.ndim) if axis != batch_axis]
        free = free if is_mask else [free[0], free[-1]]
        is_decoders = is_the_decoders(path) or (has_decoder and last_name(path) == "labels")
        fitting = [
            one
            for one in everything
            if is_the_decoders(one.path) == is_decoders and any(leaf.shape[axis] == one.width for axis in free)
        ]
        if fitting:
            owner = max(fitting, key=lambda one: len(_words(one.path) & _words(path)))
            axes = [axis for axis in free if leaf.shape[axis] == owner.width]
            owners[path] = owner, axes if is_mask else axes[:1]
    return owners


def _words(path: str) -> set[str]:
    return set(re.split(r"[._]", path.lower()))

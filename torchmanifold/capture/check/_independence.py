"""Tests whether a layer's points belong to their examples alone, and not to the rest of the batch or to chance."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchmanifold._errors import Note
from torchmanifold.capture._pooling import Pooling
from torchmanifold.capture.check._layout import BatchAxis, OutputLayout
from torchmanifold.capture.check._row_order import change_between, other_order, rounding_floor, spread_of
from torchmanifold.capture.check._trial import OutputSketch, TrialForward
from torchmanifold.capture.layers._options import for_layer

_NOTICEABLE, _GREAT = 1e-3, 0.75
"""Squared changes of a point, as shares of the squared distance between different examples."""
_DEPENDS_ON_THE_BATCH = Note(
    "depends on its batch",
    "Its output for an example changes with the other examples of the batch, as with batch normalisation in training "
    "mode or without running statistics. On data that is sorted by class, that hides the classes. Call `model.eval()` "
    "before the loop, or mix the classes in every batch.",
    mark="depends on its batch",
)
MIXES_DOCUMENTS = Note(
    "mixes documents",
    "Its output for a document changes with the one that is packed before it, so the model attends across documents. "
    "In transformers, turn `use_cache` off and give no mask, or else measure on a loader that does not pack.",
    mark=_DEPENDS_ON_THE_BATCH.mark,
)
_RANDOM = (
    "Two passes over the same examples differ nearly as much as two examples do, so its points are mostly chance. The "
    "model is very noisy there, or shuffles or drops its tokens at random. If that is not meant, turn it off."
)


def has_changed(layouts: dict[str, OutputLayout], base: TrialForward, fewer: TrialForward) -> bool:
    """Whether any layer's points differ by more than rounding in the trial that lacks the last example of `base`."""
    for name, layout in layouts.items():
        if layout.batch_axis is not None:
            own = base.outputs[name].sketches[layout.batch_axis]
            before, after = own.rows[:-1], _sketch_like(own, fewer, name, layout).rows[: len(own.rows) - 1]
            if change_between(before, after) > rounding_floor(before, max(base.outputs[name].rounding, 1e-4)):
                return True
    return False


def changed_at(places: np.ndarray, shape: tuple[int, ...], base: TrialForward, other: TrialForward) -> Iterator[str]:
    """The layers whose tokens at these `places`, in rows and steps of that `shape`, differ between two trials."""
    for name in base.outputs.keys() & other.outputs.keys():
        if base.outputs[name].shape[:-1] == shape:
            sketches = (trial.outputs[name].sketches[BatchAxis(0)].steps[1] for trial in (base, other))
            before, after = (steps.reshape(-1, steps.shape[-1])[places] for steps in sketches)
            allowed = _NOTICEABLE * spread_of(before) + rounding_floor(before, base.outputs[name].rounding)
            yield from [name] if change_between(before, after) > allowed else []


def first_half_only(size: int) -> np.ndarray:
    """Rows for a trial that keeps the first half of the examples, and has copies of one in the place of the rest."""
    return np.arange(size).clip(max=size // 2 - 1)


def with_dependence(
    layouts: dict[str, OutputLayout], base: TrialForward, trials: tuple[TrialForward | None, ...], pooling: Any
) -> dict[str, OutputLayout]:
    """Add warnings to the layouts of the layers that depend on their batch, or are mostly chance.

    The `trials` ran `first_half_only`, another seed, and another order. The first and the last had the seed of `base`,
    so dropout is the same in them. Rows that stayed in their places show any noise that no seed controls.
    """
    size, found = len(base.rows), dict(layouts)
    kept, stayed = np.arange(size // 2), other_order(size) == np.arange(size)
    for name, layout in layouts.items():
        if layout.batch_axis is None or layout.is_reordered:
            continue
        own = base.outputs[name].sketches[layout.batch_axis]
        half, reseeded, moved = (_sketch_like(own, trial, name, layout) for trial in trials)
        rounding = rounding_floor(own.rows, base.outputs[name].rounding)
        noise = 4 * change_between(own.rows[stayed], moved.rows[stayed]) + rounding
        # A shift that all of a map's positions share is small in the map, but survives pooling.
        spread = spread_of(own.rows) / (math.prod(own.shape[2:]) if len(own.shape) > 3 else 1)
        does_depend = change_between(own.rows[kept], half.rows[kept]) > _NOTICEABLE * spread + noise
        warnings = [_DEPENDS_ON_THE_BATCH] if does_depend else []

        pairs = [(own.rows, reseeded.rows)]
        if Pooling.of(for_layer(pooling, name) or "flatten").is_mean and own.steps:
            pairs = [(own.steps[axis].mean(axis=1), reseeded.steps[axis].mean(axis=1)) for axis in own.steps]
        if all(change_between(first, second) > _GREAT * spread_of(first) > 0 for first, second in pairs):
            # Noise in a vector is a part of the code, but positions that move are read wrongly.
            warnings += [Note("random", _RANDOM, mark="differs between passes", is_routine=len(own.shape) == 2)]
        found[name] = layout.warning_of(*warnings)
    return found


def _sketch_like(own: OutputSketch, trial: TrialForward | None, name: str, layout: OutputLayout) -> OutputSketch:
    """A layer's sketch in another trial. If that has none of this shape, its `own` stands in and shows no change."""
    sketches: dict[Any, OutputSketch] = trial.outputs[name].sketches if trial and name in trial.outputs else {}
    other = sketches.get(layout.batch_axis, own)
    return other if other.shape[1:] == own.shape[1:] else own

"""Works out what kinds of labels a batch's targets can be.

One batch may allow several: whole floats may be classes, or a measurement that happens to be round. All are returned,
and the tracker keeps the kinds that every batch of the loader allows.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold._labels import as_label_array, as_labels, is_one_hot, split_missing

_MOST_LATENTS = 4096
_MOST_TASKS = 8  # more columns of labels may well be steps


class TargetKind(str, Enum):
    """The things that targets can be, in order of preference. The values are used in messages."""

    POSITIONS = "a label for each step or pixel"
    CLASSES = "classes"
    LATENTS = "numbers that are no classes"
    NONE = "no targets"


@dataclass(frozen=True)
class Targets:
    """A batch's targets, read as one `TargetKind`."""

    labels: np.ndarray | None = None
    """The class of each example."""
    latents: np.ndarray | None = None
    """`(examples, d)` real numbers."""
    label_map: np.ndarray | None = None
    """A class for each position: `(examples, steps)`, `(examples, height, width)`, or more axes for volumes."""

    @property
    def size(self) -> int | None:
        """The number of examples, or None if there are no targets."""
        return next((len(values) for values in vars(self).values() if values is not None), None)


def read_targets(
    targets: Any, input_shape: tuple[int, ...], positional: set[str], are_named: bool
) -> tuple[dict[TargetKind, Targets], str | None]:
    """The targets under each kind that they can be, the preferred kind first, and perhaps a hint for the user.

    `input_shape` has the batch first, and `positional` holds "steps" or "pixels" if that pooling is in use. The hint
    is given if there seems to be a label for each position, but no such pooling. `are_named` says that `unpack`
    returned them as labels, so that fractions may be classes, and what cannot be read is an error.
    """
    nothing = {TargetKind.NONE: Targets()}
    if targets is None:
        return nothing, None
    try:
        array = _as_numbers(targets)
        if array is None:
            return {TargetKind.CLASSES: Targets(labels=as_labels(targets))}, None
    except (ValueError, TypeError, RuntimeError):
        if are_named:
            raise
        return nothing, None

    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 1:
        return _read_vector(array, are_named), None

    if array.ndim == len(input_shape) == 3 and array.shape[1] == 1 and positional:
        array = array[:, 0]
    label_map = _as_label_map(array, input_shape, positional)
    pooling = "steps" if array.ndim == 2 and positional != {"pixels"} else "pixels"
    if label_map is not None and pooling in positional:
        return {TargetKind.POSITIONS: Targets(label_map=label_map)}, None
    hint = f"There is a label for each position. To make each a point, pass `pooling={pooling!r}`."
    if array.ndim == 2 and array.shape[1] not in input_shape[1:]:  # they may still be those of a decoder or of frames
        columns = f"The labels have {array.shape[1]} columns. If each is a task of its own, pick one with `unpack=`."
        hint = columns if array.shape[1] <= _MOST_TASKS else f"{columns} If they are steps, pass `pooling='steps'`."
    kinds = _read_table(array, input_shape) if array.ndim == 2 else {}
    if kinds:
        return kinds, None
    if are_named:
        raise ValueError(
            f"Expected `unpack` to return labels of shape (n,), one class per example, got shape {array.shape}. "
            + (hint if label_map is not None else "Return None for the labels if there are none.")
        )
    return nothing, hint if label_map is not None else None


def _as_numbers(targets: Any) -> np.ndarray | None:
    """The targets as an array of numbers with the examples first, or None if they are text or something else."""
    if isinstance(targets, tuple | list) and targets and all(isinstance(one, Tensor) for one in targets):
        # Unless they are scalars, these are the columns that collating makes, and not the examples.
        return np.array([one.item() for one in targets]) if all(one.ndim == 0 for one in targets) else None
    if not isinstance(targets, Tensor) and type(targets) not in (np.ndarray, list, tuple):
        return None
    array = as_label_array(targets)
    return array if array.ndim > 0 and array.dtype.kind in "biuf" else None


def _read_vector(array: np.ndarray, are_named: bool) -> dict[TargetKind, Targets]:
    """Integers are classes. Floats are latents, and may be classes too if they are whole or `are_named`."""
    if array.dtype.kind != "f":
        return {TargetKind.CLASSES: Targets(labels=array.astype(np.int64))}
    as_latents = {TargetKind.LATENTS: Targets(latents=array[:, None].astype(np.float64))}
    if are_named and not np.isfinite(array).all():
        raise ValueError("The labels from `unpack` hold NaN or infinite values. Remove those points.")
    if _is_whole(array) or are_named:
        return {TargetKind.CLASSES: Targets(labels=split_missing(array)[0]), **as_latents}
    return as_latents


def _read_table(array: np.ndarray, input_shape: tuple[int, ...]) -> dict[TargetKind, Targets]:
    """One-hot rows are classes or latents, and other rows of floats or of zeros and ones are latents.

    Rows as large as the inputs are a second view of them or an autoencoder's targets, and allow no kind.
    """
    as_latents = {TargetKind.LATENTS: Targets(latents=array.astype(np.float64))}
    if is_one_hot(array):
        return {TargetKind.CLASSES: Targets(labels=array.argmax(axis=1)), **as_latents}
    is_second_view = array.shape[1] == np.prod(input_shape[1:])
    is_numbers = array.dtype.kind == "f" or np.isin(array, (0, 1)).all()
    return as_latents if is_numbers and not is_second_view and array.shape[1] <= _MOST_LATENTS else {}


def _as_label_map(array: np.ndarray, input_shape: tuple[int, ...], positional: set[str]) -> np.ndarray | None:
    """The targets as a class for each step or pixel, or None if they cannot be that."""
    if not _is_whole(array):
        return None
    if array.ndim == 2:
        # Rows of zeros and ones are one-hot or multi-hot, unless they are integers as long as the inputs.
        is_binary = np.isin(array, (0, 1)).all()
        runs_along_the_inputs = array.shape[1] in input_shape[1:]
        is_one_hot_code = array.dtype.kind == "f" and is_one_hot(array)
        return None if is_binary and (is_one_hot_code or not runs_along_the_inputs) else array.astype(np.int64)
    # A map has the axes of the inputs' positions, and perhaps one for a single channel or for one-hot classes.
    has_channels = array.ndim == (len(input_shape) if len(input_shape) > 3 else 4)
    if has_channels and array.shape[1] == 1:
        return array[:, 0].astype(np.int64)
    if has_channels and "pixels" in positional and is_one_hot(array):
        return array.argmax(axis=1)
    is_map = array.ndim == len(input_shape) - 1 or (array.ndim == 3 and len(input_shape) != 3)
    return array.astype(np.int64) if is_map else None


def _is_whole(array: np.ndarray) -> bool:
    return array.dtype.kind != "f" or bool(np.isfinite(array).all() and (array == array.round()).all())

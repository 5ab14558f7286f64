"""What a batch's targets can be. One batch may allow several readings; the whole loader decides among them."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._labels import as_labels, split_missing

_MOST_LATENTS = 4096


class TargetKind(str, Enum):
    """In order of preference."""

    POSITIONS = "a label for each step or pixel"
    CLASSES = "classes"
    LATENTS = "numbers that are no classes"
    NONE = "no targets"


@dataclass(frozen=True)
class Targets:
    labels: np.ndarray | None = None
    latents: np.ndarray | None = None
    label_map: np.ndarray | None = None
    """`(examples, steps)` or `(examples, height, width)`."""

    @property
    def size(self) -> int | None:
        return next((len(values) for values in vars(self).values() if values is not None), None)


def read_targets(
    targets: Any, input_shape: tuple[int, ...], positional: set[str], are_named: bool
) -> tuple[dict[TargetKind, Targets], str | None]:
    """Every way to read them, and a hint if they look like labels that no pooling in use can take.

    `are_named` says that the user called them labels, so that few distinct fractions are classes, and what cannot
    be read is an error.
    """
    nothing = {TargetKind.NONE: Targets()}
    if targets is None:
        return nothing, None
    array = _as_array(targets)
    if array is None or array.ndim == 0 or array.dtype.kind not in "biuf":
        try:
            return {TargetKind.CLASSES: Targets(labels=as_labels(targets))}, None
        except (ValueError, TypeError, RuntimeError):
            if are_named:
                raise
            return nothing, None

    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 1:
        return _read_vector(array, are_named), None

    label_map = _as_label_map(array, input_shape, positional)
    pooling = "steps" if array.ndim == 2 else "pixels"
    if label_map is not None and pooling in positional:
        return {TargetKind.POSITIONS: Targets(label_map=label_map)}, None
    hint = f"There is a label for each position. To make each a point, pass `pooling={pooling!r}`."
    if array.ndim == 2:
        readings = _read_table(array, input_shape)
        if readings:
            return readings, None
    if are_named:
        raise ValueError(
            f"Expected `unpack` to return labels of shape (n,), one class per example, got shape {array.shape}. "
            + (hint if label_map is not None else "Return None for the labels if there are none.")
        )
    return nothing, hint if label_map is not None else None


def _as_array(targets: Any) -> np.ndarray | None:
    if isinstance(targets, Tensor):
        targets = targets.detach().cpu()
        return (targets.float() if targets.dtype in (torch.float16, torch.bfloat16) else targets).numpy()
    if isinstance(targets, tuple | list) and targets and all(isinstance(one, Tensor) for one in targets):
        # A collated list of columns is no list of examples.
        return np.array([one.item() for one in targets]) if all(one.ndim == 0 for one in targets) else None
    is_plain = type(targets) in (np.ndarray, list, tuple) and not any(isinstance(one, Mapping) for one in targets)
    try:
        return np.asarray(targets) if is_plain else None
    except (ValueError, TypeError, RuntimeError):
        return None


def _read_vector(array: np.ndarray, are_named: bool) -> dict[TargetKind, Targets]:
    if array.dtype.kind != "f":
        return {TargetKind.CLASSES: Targets(labels=array.astype(np.int64))}
    as_numbers = {TargetKind.LATENTS: Targets(latents=array[:, None].astype(np.float64))}
    if are_named and not np.isfinite(array).all():
        raise ValueError("The labels from `unpack` hold NaN or infinite values. Remove those points.")
    if _is_whole(array) or are_named:
        return {TargetKind.CLASSES: Targets(labels=split_missing(array)[0]), **as_numbers}
    return as_numbers


def _read_table(array: np.ndarray, input_shape: tuple[int, ...]) -> dict[TargetKind, Targets]:
    as_numbers = {TargetKind.LATENTS: Targets(latents=array.astype(np.float64))}
    if _is_one_hot(array):
        return {TargetKind.CLASSES: Targets(labels=array.argmax(axis=1)), **as_numbers}
    is_second_view = array.shape[1] == np.prod(input_shape[1:])
    is_numbers = array.dtype.kind == "f" or np.isin(array, (0, 1)).all()
    return as_numbers if is_numbers and not is_second_view and array.shape[1] <= _MOST_LATENTS else {}


def _as_label_map(array: np.ndarray, input_shape: tuple[int, ...], positional: set[str]) -> np.ndarray | None:
    if not _is_whole(array):
        return None
    if array.ndim == 2:
        # Rows of zeros and ones are one-hot or multi-hot, unless they are integers as long as the inputs.
        is_binary = np.isin(array, (0, 1)).all()
        runs_along_the_inputs = array.shape[1] in input_shape[1:]
        is_one_hot_code = array.dtype.kind == "f" and _is_one_hot(array)
        return None if is_binary and (is_one_hot_code or not runs_along_the_inputs) else array.astype(np.int64)
    if array.ndim == 4 and array.shape[1] == 1:
        return array[:, 0].astype(np.int64)
    if array.ndim == 4 and "pixels" in positional and _is_one_hot(array):
        return array.argmax(axis=1)
    return array.astype(np.int64) if array.ndim == 3 and len(input_shape) != 3 else None


def _is_whole(array: np.ndarray) -> bool:
    return array.dtype.kind != "f" or bool(np.isfinite(array).all() and (array == array.round()).all())


def _is_one_hot(array: np.ndarray) -> bool:
    return bool(np.isin(array, (0, 1)).all() and (array.sum(axis=1) == 1).all())

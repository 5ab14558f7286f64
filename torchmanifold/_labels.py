"""The one place where labels and latents are read, whatever form users have them in.

Labels may be integers, strings, dates or round fractions such as 22.5, in a tensor, an array, a list or a column, or
they may be one-hot rows. All come out as one NumPy vector.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold._arrays import is_missing, is_sparse, with_gaps
from torchmanifold._errors import closest, warn
from torchmanifold._tensors import Array, as_tensor

_NEARLY_ALL = 0.8  # with two points in every class, only half of the labels are distinct
_SMALL_BATCH = 8  # fewer labels may all differ, whatever they are
_LARGE_BATCH = 64  # among more, some class would come twice
_MISSING_AS_TEXT = ("nan", "<NA>")  # what `astype(str)` makes of a missing value


def as_labels(labels: Array, name: str = "labels") -> np.ndarray:
    """The labels of a whole data set as a vector of integers, of floats such as 22.5, or of strings.

    One-hot rows become class numbers. Labels that are nearly all different fractions are refused as measurements.
    """
    array = as_label_array(labels)
    is_one_row = array.ndim == 2 and len(array) == 1  # as MATLAB stores a vector
    vector = _complete_vector(array if is_one_row else from_one_hot(array), name)
    if _are_distinct_fractions(vector):
        raise continuous_labels(vector, name)
    return vector


def as_batch_labels(labels: Array) -> np.ndarray:
    """`as_labels` for one batch, in which every label may well be of another class."""
    vector = _complete_vector(from_one_hot(labels), "labels")
    is_doubtful = len(vector) >= _SMALL_BATCH and _are_distinct_fractions(vector)
    if is_doubtful and (len(vector) > _LARGE_BATCH or not _look_chosen(vector)):
        raise continuous_labels(vector, "labels")
    return vector


def read_latents(latents: Array | None) -> np.ndarray | None:
    """Latents as an `(n, d)` float64 matrix. A vector is one latent."""
    if latents is None:
        return None
    values = as_tensor(latents, "latents").cpu().double()
    if values.ndim not in (1, 2):
        raise ValueError(f"Expected `latents` of shape (n, d), got {tuple(values.shape)}.")
    return (values[:, None] if values.ndim == 1 else values).numpy()


def find_classes(names: list[Any], labels: np.ndarray) -> list[Any]:
    """The classes among `labels` that `names` stand for, whether a number is given as text or the reverse."""
    classes = {str(label): label for label in np.unique(labels).tolist()}
    found = []
    for name in names:
        label = classes.get(str(name))
        if label is None and labels.dtype.kind != "U":
            with suppress(ValueError):
                label = next((one for one in classes.values() if math.isclose(one, float(name), rel_tol=1e-6)), None)
        if label is None:
            raise ValueError(f"`classes` names {name!r}, which is no label; the closest are {closest(name, classes)}.")
        found.append(label)
    return found


def from_one_hot(labels: Any) -> Any:
    """The class numbers if `labels` are one-hot rows, and else `labels`."""
    array = as_label_array(labels)
    if array.ndim != 2 or array.shape[1] < 2 or np.ma.is_masked(array):
        return labels
    try:
        table = with_gaps(array, "labels")
    except ValueError:
        return labels
    return table.argmax(axis=1) if is_one_hot(table) else labels


def is_one_hot(array: np.ndarray) -> bool:
    """Whether its second axis holds a single 1 among zeros, for every row or pixel."""
    return bool(((array == 0) | (array == 1)).all() and (array.sum(axis=1) == 1).all())


def split_missing(labels: Any, name: str = "labels") -> tuple[np.ndarray, np.ndarray]:
    """The labels that are there, as a vector, and for each point whether its label is missing."""
    array = as_label_array(labels)
    if array.ndim == 2 and 1 in array.shape:  # a column, or MATLAB's row
        array = array.reshape(-1)
    if array.ndim != 1:
        raise ValueError(f"Expected `{name}` of shape (n,), one class per point, got shape {array.shape}.")

    missing, array = np.ma.getmaskarray(array), np.ma.getdata(array)
    if array.dtype.kind in "OT":
        items = [_unwrapped(item, name) for item in array]
        missing = missing | np.array([is_missing(item) for item in items], bool)
        present = np.array([item for item, is_absent in zip(items, missing, strict=True) if not is_absent])
    else:
        if array.dtype.kind in "fMm":
            missing = missing | ~np.isfinite(array)
        present = array[~missing]
    return _as_classes(present, name), missing


def _complete_vector(labels: Any, name: str) -> np.ndarray:
    """The labels as a vector. A missing one is an error."""
    vector, missing = split_missing(labels, name)
    if missing.any():
        raise ValueError(
            f"`{name}` holds NaN, infinite, masked or missing values, for {missing.sum()} of {len(missing)} points; "
            f"the first is at row {missing.argmax()}. Remove those points, or use `torchmanifold.analyze` with "
            "`drop_missing=True`."
        )
    if vector.dtype.kind == "U":
        for text in _MISSING_AS_TEXT:
            if (vector == text).any():
                warn(f"The label {text!r} counts as a class. If it means none, remove those points.")
    return vector


def as_label_array(labels: Any) -> np.ndarray:
    """Labels in any container as a NumPy array of the same shape, with nothing checked yet."""
    if isinstance(labels, Tensor):
        labels = labels.detach().cpu()
        is_narrow_float = labels.is_floating_point() and labels.element_size() < 4
        return (labels.float() if is_narrow_float else labels).numpy()
    if is_sparse(labels):
        return labels.toarray()
    if isinstance(labels, np.ma.MaskedArray):
        return labels
    try:
        array = np.asarray(labels)
    except ValueError:
        return np.fromiter(labels, object)
    # NumPy would turn a NaN among strings into the text "nan".
    if array.dtype.kind in "US" and isinstance(labels, list | tuple):
        return np.array(labels, dtype=object)
    return array


def _unwrapped(item: Any, name: str) -> Any:
    """One label as a number or a string. MATLAB's cells hold each in an array, and an empty one for none."""
    while isinstance(item, np.ndarray | list | tuple | Tensor) and item is not np.ma.masked:
        inner = np.asarray(item).reshape(-1)
        if len(inner) > 1:
            raise ValueError(f"Expected `{name}` to hold one class per point, got {len(inner)} values for one.")
        item = inner[0] if len(inner) else None
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    if hasattr(item, "isoformat") or hasattr(item, "closed"):  # a date, or an interval from `pandas.cut`
        return None if is_missing(item) else str(item)
    return item


def _as_classes(array: np.ndarray, name: str) -> np.ndarray:
    """Present labels as int64, as strings or, if they are fractions, as float64."""
    kind = array.dtype.kind
    if kind in "biu":
        return array.astype(np.int64)
    if kind == "S":
        return np.char.decode(array, "utf-8", "replace")
    if kind in "UMm":
        return array.astype(str)
    if kind != "f":
        raise ValueError(f"Expected `{name}` to hold integers, strings or numbers such as 22.5, got {array[:3]}.")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds infinite values. Remove those points.")

    if (array != array.round()).any():
        # So that float32's 0.1 is 0.1, and 3 × 0.1 is 0.3.
        values, value_of = np.unique(array, return_inverse=True)
        array = np.array([float(f"{float(str(value)):.13g}") + 0.0 for value in values])[value_of]
    is_whole = (array == array.round()).all() and (np.abs(array) < 2.0**63).all()
    return array.astype(np.int64 if is_whole else np.float64)


def are_measurements(vector: np.ndarray) -> bool:
    """Whether a whole data set's labels are fractions with fewer than two points for each, which no classes have."""
    return vector.dtype.kind == "f" and 2 * len(np.unique(vector)) > len(vector)


def _are_distinct_fractions(vector: np.ndarray) -> bool:
    return vector.dtype.kind == "f" and len(np.unique(vector)) > _NEARLY_ALL * len(vector)


def _look_chosen(values: np.ndarray) -> bool:
    """Whether an experimenter chose these values: they have few digits, as 22.5 has, or lie on a grid, such as π/8."""
    if all(float(f"{value:.5g}") == value for value in values):
        return True
    gaps = np.diff(np.unique(values))
    multiples = gaps / gaps.min()
    return bool(np.abs(multiples - multiples.round()).max() < 1e-3)


def continuous_labels(vector: np.ndarray, name: str) -> ValueError:
    """The error for labels that are a continuous measurement."""
    example = vector[np.argmax(vector != vector.round())]
    return ValueError(
        f"Expected `{name}` to be classes, got fractions such as {example:g}, with {len(np.unique(vector))} distinct "
        f"values among {len(vector)}. Bin a continuous measurement into classes, or pass it as `latents`."
    )

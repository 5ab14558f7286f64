"""NumPy arrays from the other containers that users hold their numbers in.

pandas and SciPy are never imported here: whoever holds one of their objects has already loaded them.
"""

import re
import sys
from numbers import Real
from typing import Any

import numpy as np

from torchmanifold._errors import warn

LABEL_NAMES = ("label", "labels")

_TRIAL_WORD = re.compile(
    r"(label|class|target|category|condition|cond|stimulus|stim|trial|repeat|repetition|rep|block|run|session|sess"
    r"|subject|subj|participant|animal|mouse|onset|time|timestamp|date|frame|rt|index|idx|id|row|rowname)s?"
)
_QUALIFYING_WORD = re.compile(r"no|nr|num|number|code|type|name|start|stop|end|reaction|in|of|s|sec|seconds|ms")
_INDEX_NAME = re.compile(r"unnamed: ?0(\.\d+)?|\.\.\.1|level_0|#", re.IGNORECASE)


def to_numpy(values: Any, name: str) -> np.ndarray:
    """Return `values` as an array of real numbers, and refuse masked entries. Messages call the argument `name`."""
    if name == "features":
        _warn_of_doubtful_features(values)
    if _has_masked_entries(values):
        raise ValueError(
            f"`{name}` has masked entries, which cannot be analysed. Remove those points, as `np.ma.compress_rows` "
            "does, or use `torchmanifold.analyze` with `drop_missing=True`."
        )
    return with_gaps(values, name)


def with_gaps(values: Any, name: str) -> np.ndarray:
    """Return `values` as an array of real numbers, with NaN for masked and missing entries."""
    if is_frame(values):
        return _from_frame(values, name)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(dense(values))
    except ValueError:
        raise ValueError(
            f"The items of `{name}` differ in shape. If each is one class, pass the list to `torchmanifold.analyze`, "
            "or join them into one row per point, with labels."
        ) from None
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"Expected `{name}` to hold real numbers, got dtype {array.dtype}.")
    return array


def is_frame(values: Any) -> bool:
    """Return whether `values` is a pandas data frame."""
    return "pandas" in sys.modules and isinstance(values, sys.modules["pandas"].DataFrame)


def is_sparse(values: Any) -> bool:
    """Return whether `values` is a SciPy sparse matrix or array."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(values)


def dense(values: Any) -> Any:
    """Return a SciPy sparse matrix as a NumPy array, and anything else unchanged."""
    return values.toarray() if is_sparse(values) else values


def is_missing(value: Any) -> bool:
    """Whether one value is None, NaN, masked, or pandas' NA or NaT."""
    if value is None or value is np.ma.masked:
        return True
    if "pandas" in sys.modules and value is sys.modules["pandas"].NA:
        return True
    return not isinstance(value, np.ndarray) and bool(value != value)


def describes_the_trial(column: str) -> bool:
    """Return whether a column is named like an index or a fact about the trial, as `trial_no` and `onset (s)` are.

    Such a name has at least one word of `_TRIAL_WORD`, and all its other words are of `_QUALIFYING_WORD`. So `run_no`
    describes the trial, and `run_speed` does not.
    """
    if _INDEX_NAME.fullmatch(column):
        return True
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).lower())
    others = [word for word in words if not _TRIAL_WORD.fullmatch(word)]
    return len(others) < len(words) and all(map(_QUALIFYING_WORD.fullmatch, others))


def _has_masked_entries(values: Any) -> bool:
    parts = values if isinstance(values, list | tuple) else [values]
    return any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts)


def _warn_of_doubtful_features(values: Any) -> None:
    """Warn of a data frame with columns that describe the trial, or of a list of matrices that may be classes."""
    if is_frame(values):
        doubtful = [repr(column) for column in values.columns if describes_the_trial(str(column))]
        if doubtful:
            warn(
                f"Every column of the data frame counts as a feature, also {', '.join(doubtful)}. Drop those that are "
                "none, or pass the frame to `torchmanifold.analyze`, which tells them apart."
            )
    elif isinstance(values, list | tuple):
        shapes = {tuple(getattr(part, "shape", ())) for part in values}
        if [len(shape) for shape in shapes] == [2]:
            warn(
                f"Each of the list's {len(values)} matrices counts as one point. If each is a class, pass the list to "
                "`torchmanifold.analyze`. If each is a point, stack them."
            )


def _from_frame(frame: Any, name: str) -> np.ndarray:
    """Convert a data frame, also one with nullable columns. The error names the column that holds no numbers."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy()
    array = np.empty(frame.shape)
    for place, (title, column) in enumerate(frame.items()):
        if column.dtype.kind in "biuf":
            array[:, place] = column.to_numpy(float, na_value=np.nan)
            continue
        try:
            array[:, place] = _from_objects(column.to_numpy(object), name)
        except ValueError:
            raise ValueError(
                f"Expected `{name}` to hold real numbers, but its column {title!r} is of type {column.dtype}. Drop "
                "that column, or pass the frame to `torchmanifold.analyze`."
            ) from None
    return array


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Convert an array of Python objects, such as nullable columns give. Text is never read as numbers."""
    if array.ndim == 1 and len(array) and all(isinstance(item, np.ndarray | list) for item in array):
        return to_numpy(array.tolist(), name)
    numbers = np.empty(array.size)
    for place, item in enumerate(array.flat):
        if isinstance(item, Real | np.bool_):
            numbers[place] = item
        elif isinstance(item, np.ndarray):
            raise ValueError(
                f"`{name}` holds arrays in its cells, as a MATLAB cell array does. Choose one, or pass them all to "
                "`torchmanifold.analyze`."
            )
        elif is_missing(item):
            numbers[place] = np.nan
        else:
            raise ValueError(f"Expected `{name}` to hold real numbers, got a {type(item).__name__}: {item!r:.40}.")
    return numbers.reshape(array.shape)

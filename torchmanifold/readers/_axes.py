"""Arranging an array as one row per point, by the role of each axis: point, feature, class or time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._arrays import dense, is_sparse, with_gaps
from torchmanifold._errors import warn
from torchmanifold._tensors import chunks
from torchmanifold.capture import POOLINGS
from torchmanifold.readers._common import ReadOptions
from torchmanifold.readers.arrays._nodes import ArrayList

_TOO_FEW_POINTS = 20  # a shorter first axis of an unlabelled array with three or more axes may hold classes


@dataclass(frozen=True)
class RaggedArrays:
    """Arrays of unequal shapes, such as classes of different sizes. The list of them counts as the first axis."""

    parts: list[Any]


def as_array(values: Any, name: str) -> Any:
    """Return `values` as a NumPy array with NaN for missing entries, as a sparse matrix, or as `RaggedArrays`."""
    if isinstance(values, ArrayList):
        if not values.values:
            raise ValueError(f"`{name}` is empty.")
        parts = [as_array(dense(part), name) for part in values.values]
        shapes = {getattr(part, "shape", None) for part in parts}
        return np.stack(parts) if len(shapes) == 1 and None not in shapes else RaggedArrays(parts)
    if isinstance(values, Tensor):
        values = values.detach().cpu().to_dense()
        values = (values.float() if values.is_floating_point() and values.element_size() < 4 else values).numpy()
    return values.tocsr() if is_sparse(values) else with_gaps(values, name)


def guess_roles(
    values: Any, is_list: bool, labels: np.ndarray | None, n_targets: int | None, uses_time: bool
) -> list[str]:
    """Take the first axis as the points and the others as features, but warn or refuse if the shapes leave that open.

    Args:
        values: the features, from `as_array`.
        is_list: whether they were stacked from several arrays, each of which may be a class.
        labels: the labels, if any. A different one for each slice suggests that the slices are classes.
        n_targets: the number of labels, or else of rows of latents, or None if there are neither.
        uses_time: whether an option asks for an axis of time. Of three axes it is then the second, as in a batch.
    """
    if isinstance(values, RaggedArrays):
        return _roles_of_classes(values)
    shape = values.shape
    if len(shape) < 2:
        raise ValueError(f"Expected the features to have one row per point, got shape {shape}.")
    names_slices = n_targets == shape[0] and labels is not None and len(set(labels.ravel().tolist())) == n_targets
    if len(shape) > 2 and (names_slices or (n_targets is None and (is_list or shape[0] < _TOO_FEW_POINTS))):
        raise _ambiguous_axes(shape)
    if n_targets is not None and n_targets != shape[0]:
        raise _mismatched_lengths(shape, n_targets)

    if uses_time and len(shape) == 3:
        warn(
            f"Of the features' shape {shape}, the second axis is taken as time, with {shape[1]} steps. "
            "`axes='point,time,feature'` confirms that. If time is last, pass `axes='point,feature,time'`."
        )
        return ["point", "time", "feature"]
    if n_targets is None and len(shape) > 2:
        warn(
            f"Of the features' shape {shape}, the first axis is taken as the points, and the others as features. "
            f"{_axes_option(shape, 0)} confirms that; `axes` can also name classes and time."
        )
    elif (n_targets is None and shape[1] > shape[0]) or n_targets in shape[1:]:
        other = shape.index(n_targets, 1) if n_targets else 1
        warn(
            f"Of the features' shape {shape}, the first axis is taken as the points. {_axes_option(shape, 0)} confirms "
            f"that. If it holds the neurons or other features, pass {_axes_option(shape, other)}."
        )
    return ["point", *["feature"] * (len(shape) - 1)]


def _axes_option(shape: tuple[int, ...], point_axis: int) -> str:
    """Write, for a message, the option that makes one axis the points and all others features."""
    return f"`axes='{','.join('point' if axis == point_axis else 'feature' for axis in range(len(shape)))}'`"


def _ambiguous_axes(shape: tuple[int, ...]) -> ValueError:
    examples = f"`axes='class,point,time{',feature' * (len(shape) - 3)}'`"
    if len(shape) == 3:
        examples = (
            f"`axes='class,point,feature'` for {shape[0]} classes of {shape[1]} points, or "
            f"`axes='class,feature,point'` for {shape[0]} classes of {shape[2]} points"
        )
    return ValueError(
        f"The features have shape {shape}, and which axis is which cannot be told. Name each as point, feature, "
        f"class or time: such as {examples}. {_axes_option(shape, 0)} makes {shape[0]} points of them."
    )


def _mismatched_lengths(shape: tuple[int, ...], n_targets: int) -> ValueError:
    fix = "If the points lie along several axes, name them with `axes`."
    if shape.count(n_targets) == 1:
        fix = f"Transpose the features with {_axes_option(shape, shape.index(n_targets))}."
        fix += " One of them may be time instead." if len(shape) > 2 else ""
    return ValueError(
        f"Expected one row of features per label, got mismatched lengths: shapes {shape} and ({n_targets},). {fix}"
    )


def _roles_of_classes(values: RaggedArrays) -> list[str]:
    """Take matrices of unequal shapes as classes. The axis whose size is the same in all of them holds the features."""
    shapes: list[Any] = [getattr(part, "shape", ()) for part in values.parts]
    if all(len(shape) == 2 for shape in shapes):
        if len({shape[1] for shape in shapes}) == 1:
            return ["class", "point", "feature"]
        if len({shape[0] for shape in shapes}) == 1:
            return ["class", "feature", "point"]
    raise ValueError(
        f"The features are {len(shapes)} arrays of the shapes {_listed(shapes)}. Choose one with `features`, as in "
        "name/0, or name their axes with `axes`, beginning with the one that runs through the arrays."
    )


def _listed(shapes: list[Any]) -> str:
    return ", ".join(map(str, shapes[:6])) + (", ..." if len(shapes) > 6 else "")


@dataclass(frozen=True)
class PointArray:
    """The features with one row per point, and where in the user's array each point came from."""

    values: Any
    """Of shape `(points, features)`, or `(points, steps, features)` with `pooling="steps"`."""
    grid: dict[int, tuple[str, np.ndarray]]
    """For each axis of points or classes, by its number: its role, and every point's index along it."""
    steps: np.ndarray | None
    """The first time step of each bin that was used, or None if there is no axis of time."""


def to_points(values: Any, roles: list[str], options: ReadOptions) -> PointArray:
    """Flatten the axes of points and classes into rows, and those of features into columns. Pool the axis of time."""
    if isinstance(values, RaggedArrays):
        return _ragged_to_points(values, roles, options)
    if is_sparse(values) and sorted(roles) == ["feature", "point"]:
        values = values if roles[0] == "point" else values.T.tocsr()
        return PointArray(values, {0: ("point", np.arange(values.shape[0]))}, None)
    values = dense(values)
    if values.ndim != len(roles):
        raise ValueError(
            f"`axes` names {len(roles)} axes, but the features have {values.ndim}: their shape is {values.shape}."
        )
    if values.size == 0:
        raise ValueError(f"The features are empty: their shape is {values.shape}.")

    across = [axis for axis, role in enumerate(roles) if role in ("point", "class")]
    in_time = [axis for axis, role in enumerate(roles) if role == "time"]
    within = [axis for axis, role in enumerate(roles) if role == "feature"]
    sizes = [values.shape[axis] for axis in across]
    n_points = math.prod(sizes)
    places = np.indices(sizes).reshape(len(sizes), n_points)
    grid = {axis: (roles[axis], places[place]) for place, axis in enumerate(across)}
    values = values.transpose(*across, *in_time, *within)
    if not in_time:
        return PointArray(values.reshape(n_points, -1), grid, None)
    values, steps = _pool_time(values.reshape(n_points, values.shape[len(across)], -1), options)
    return PointArray(values, grid, steps)


def _ragged_to_points(values: RaggedArrays, roles: list[str], options: ReadOptions) -> PointArray:
    """Arrange each of the arrays by itself, and join their rows."""
    shapes = [getattr(part, "shape", "several") for part in values.parts]
    if roles[0] not in ("point", "class"):
        raise ValueError(f"Only classes and points may differ in shape, but these are {roles[0]}s: {_listed(shapes)}.")
    filled = {place: part for place, part in enumerate(values.parts) if getattr(part, "size", 1)}
    if len(filled) < len(values.parts) and not options.drop_missing:
        raise ValueError(
            f"Some of the features' arrays are empty: {_listed(shapes)}. Skip them with `drop_missing=True`."
        )
    parts = {}
    for place, part in filled.items():
        if getattr(part, "ndim", len(roles) - 1) != len(roles) - 1:
            raise ValueError(
                f"`axes` names {len(roles)} axes: one runs through the {len(shapes)} arrays, and the others do not "
                f"fit their shapes, {_listed(shapes)}."
            )
        parts[place] = to_points(part, roles[1:], options)
    if len({part.values.shape[1:] for part in parts.values()}) != 1:
        in_time = "Cut them to one length with `window`, or average with `pooling='mean'`."
        fix = in_time if "time" in roles else "Check `axes`."
        raise ValueError(f"The arrays differ in their number of features or steps: {_listed(shapes)}. {fix}")

    first = next(iter(parts.values()))
    grid = {0: (roles[0], np.repeat(list(parts), [len(part.values) for part in parts.values()]))}
    for axis, (role, _) in first.grid.items():
        grid[axis + 1] = (role, np.concatenate([part.grid[axis][1] for part in parts.values()]))
    steps = max((part.steps for part in parts.values() if part.steps is not None), key=len, default=None)
    return PointArray(np.concatenate([part.values for part in parts.values()]), grid, steps)


def _pool_time(values: np.ndarray, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Apply `window`, `bin_size` and `pooling` to `(points, steps, features)`. Also return each bin's first step."""
    n_points, n_steps, width = values.shape
    start, stop = options.window or (0, n_steps)
    if stop > n_steps:
        raise ValueError(f"`window` ends at step {stop}, but there are only {n_steps} steps.")
    n_bins = (stop - start) // options.bin_size
    if n_bins == 0:
        raise ValueError(f"`bin_size={options.bin_size}` is more than the {stop - start} steps that there are.")
    steps = start + options.bin_size * np.arange(n_bins)
    values = values[:, start : start + n_bins * options.bin_size]

    if options.bin_size > 1:
        values = values.reshape(n_points, n_bins, options.bin_size, width).mean(axis=2, dtype=float)
    pooling = POOLINGS[options.pooling]
    if not pooling.merges_steps:
        return values.reshape(n_points, -1) if pooling.is_flat else values, steps
    parts = (torch.from_numpy(values[rows].astype(float)) for rows in chunks(n_points, n_bins * width))
    pooled = torch.cat([pooling.pool(part, None) for part in parts]).numpy()
    return pooled, steps if pooling.step is None else steps[[pooling.step]]


def spread_over_points(values: np.ndarray, points: PointArray, name: str, n_own_axes: int = 0) -> np.ndarray:
    """Return the labels, latents or groups with one entry for each point.

    They may be given for each point, on the grid of all axes of points and classes, or along one of those axes, where
    groups prefer an axis of points, and the others one of classes. The last `n_own_axes` axes of `values` belong to
    each entry, and are kept.
    """
    n_points = points.values.shape[0]
    shape = values.shape[: values.ndim - n_own_axes]
    places = [place for _, place in points.grid.values()]
    sizes = [int(place.max()) + 1 for place in places]
    if shape == (n_points,):
        return values
    if shape == tuple(sizes):
        return values[tuple(places)]

    fitting = [(role, place) for role, place in points.grid.values() if shape == (place.max() + 1,)]
    fitting = [one for one in fitting if one[0] == ("point" if name == "groups" else "class")] or fitting
    if len(fitting) == 1:
        return values[fitting[0][1]]
    along = f", which lie along axes of the sizes {tuple(sizes)}" if len(sizes) > 1 else ""
    raise ValueError(
        f"Expected `{name}` for each of {n_points:,} points{along}, got mismatched lengths: shape {values.shape}. "
        "Check `axes`."
    )

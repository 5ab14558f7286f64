"""From an array with named axes to one row per point, with its label."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold._arrays import is_sparse, with_gaps
from torchmanifold._errors import warn
from torchmanifold.readers._request import ReadOptions
from torchmanifold.readers.arrays._nodes import Items

_TOO_FEW_POINTS = 20  # for a first axis to be believed without labels


@dataclass(frozen=True)
class Ragged:
    """Arrays that would be the slices of one along its first axis, if their shapes were equal."""

    parts: list[Any]


def as_array(values: Any, name: str) -> Any:
    """An array with NaN for gaps, a sparse matrix, or `Ragged`."""
    if isinstance(values, Items):
        if not values.values:
            raise ValueError(f"`{name}` is empty.")
        parts = [as_array(part.toarray() if is_sparse(part) else part, name) for part in values.values]
        shapes = {getattr(part, "shape", None) for part in parts}
        return np.stack(parts) if len(shapes) == 1 and None not in shapes else Ragged(parts)
    if isinstance(values, Tensor):
        values = values.detach().cpu().to_dense()
        values = (values.float() if values.is_floating_point() and values.element_size() < 4 else values).numpy()
    return values.tocsr() if is_sparse(values) else with_gaps(values, name)


def guess_roles(values: Any, is_list: bool, labels: np.ndarray | None, n_targets: int | None) -> list[str]:
    """Rows are points, unless the shapes raise a doubt. `n_targets` counts the labels, or else the latents."""
    if isinstance(values, Ragged):
        return _roles_of_classes(values)
    shape = values.shape
    if len(shape) < 2:
        raise ValueError(f"Expected the features to have one row per point, got shape {shape}.")
    roles = ["point", *["feature"] * (len(shape) - 1)]
    as_taken = f"`axes={','.join(roles)!r}`"
    names_slices = n_targets == shape[0] and labels is not None and len(set(labels.ravel().tolist())) == n_targets
    if len(shape) > 2 and (names_slices or (n_targets is None and (is_list or shape[0] < _TOO_FEW_POINTS))):
        if len(shape) == 3:
            examples = (
                f"`axes='class,point,feature'` for {shape[0]} classes of {shape[1]} points, or "
                f"`axes='class,feature,point'` for {shape[0]} classes of {shape[2]} points"
            )
        else:
            examples = f"`axes={','.join(['class', 'point', 'time', *roles[3:]])!r}`"
        raise ValueError(
            f"The features have shape {shape}, and which axis is which cannot be told. Name each as point, feature, "
            f"class or time: such as {examples}. {as_taken} makes {shape[0]} points of them."
        )

    if n_targets is not None and n_targets != shape[0]:
        fitting = ["point" if size == n_targets else "feature" for size in shape]
        if fitting.count("point") == 1:
            fix = f"Transpose the features with `axes={','.join(fitting)!r}`."
            fix += " One of them may be time instead." if len(shape) > 2 else ""
        else:
            fix = "If the points lie along several axes, name them with `axes`."
        raise ValueError(
            f"Expected one row of features per label, got mismatched lengths: shapes {shape} and ({n_targets},). {fix}"
        )
    if n_targets is None and len(shape) > 2:
        warn(
            f"Of the features' shape {shape}, the first axis is taken as the points, and the others as features. "
            f"{as_taken} confirms that; `axes` can also name classes and time."
        )
    elif (n_targets is None and shape[1] > shape[0]) or n_targets in shape[1:]:
        other = shape.index(n_targets, 1) if n_targets else 1
        turned = ["point" if axis == other else "feature" for axis in range(len(shape))]
        warn(
            f"Of the features' shape {shape}, the first axis is taken as the points. {as_taken} confirms that. If it "
            f"holds the neurons or other features, pass `axes={','.join(turned)!r}`."
        )
    return roles


def _roles_of_classes(values: Ragged) -> list[str]:
    """Classes differ in their number of points, and never in their number of features."""
    shapes: list[Any] = [getattr(part, "shape", ()) for part in values.parts]
    if all(len(shape) == 2 for shape in shapes):
        if len({shape[1] for shape in shapes}) == 1:
            return ["class", "point", "feature"]
        if len({shape[0] for shape in shapes}) == 1:
            return ["class", "feature", "point"]
    raise ValueError(
        f"The features are {len(shapes)} arrays of the shapes {_some(shapes)}. Choose one with `features`, as in "
        "name/0, or name their axes with `axes`, beginning with the one that runs through the arrays."
    )


def _some(shapes: list[Any]) -> str:
    return ", ".join(map(str, shapes[:6])) + (", ..." if len(shapes) > 6 else "")


@dataclass(frozen=True)
class Points:
    values: Any
    """`(points, features)`, or `(points, steps, features)` where every step is a point."""
    grid: dict[int, tuple[str, np.ndarray]]
    """For each axis of points or classes, in their order: its role, and each point's place along it."""
    steps: np.ndarray | None
    """The first step of each bin of time that was used."""


def to_points(values: Any, roles: list[str], request: ReadOptions) -> Points:
    if isinstance(values, Ragged):
        return _from_parts(values, roles, request)
    if is_sparse(values) and sorted(roles) != ["feature", "point"]:
        values = values.toarray()
    if is_sparse(values):
        values = values if roles[0] == "point" else values.T.tocsr()
        return Points(values, {0: ("point", np.arange(values.shape[0]))}, None)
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
        return Points(values.reshape(n_points, -1), grid, None)
    values, steps = _pooled(values.reshape(n_points, values.shape[len(across)], -1), request)
    return Points(values, grid, steps)


def _from_parts(values: Ragged, roles: list[str], request: ReadOptions) -> Points:
    shapes = [getattr(part, "shape", "several") for part in values.parts]
    if roles[0] not in ("point", "class"):
        raise ValueError(f"Only classes and points may differ in shape, but these are {roles[0]}s: {_some(shapes)}.")
    filled = {place: part for place, part in enumerate(values.parts) if getattr(part, "size", 1)}
    if len(filled) < len(values.parts) and not request.drop_missing:
        raise ValueError(
            f"Some of the features' arrays are empty: {_some(shapes)}. Skip them with `drop_missing=True`."
        )
    parts = {}
    for place, part in filled.items():
        if getattr(part, "ndim", len(roles) - 1) != len(roles) - 1:
            raise ValueError(
                f"`axes` names {len(roles)} axes: one runs through the {len(shapes)} arrays, and the others do not "
                f"fit their shapes, {_some(shapes)}."
            )
        parts[place] = to_points(part, roles[1:], request)
    if len({part.values.shape[1:] for part in parts.values()}) != 1:
        fix = (
            "Cut them to one length with `window`, or average with `pooling='mean'`."
            if "time" in roles
            else "Check `axes`."
        )
        raise ValueError(f"The arrays differ in their number of features or steps: {_some(shapes)}. {fix}")

    first = next(iter(parts.values()))
    grid = {0: (roles[0], np.repeat(list(parts), [len(part.values) for part in parts.values()]))}
    for axis, (role, _) in first.grid.items():
        grid[axis + 1] = (role, np.concatenate([part.grid[axis][1] for part in parts.values()]))
    steps = max((part.steps for part in parts.values() if part.steps is not None), key=len, default=None)
    return Points(np.concatenate([part.values for part in parts.values()]), grid, steps)


def _pooled(values: np.ndarray, request: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """`values` are `(points, steps, features)`."""
    n_points, n_steps, width = values.shape
    start, stop = request.window or (0, n_steps)
    if stop > n_steps:
        raise ValueError(f"`window` ends at step {stop}, but there are only {n_steps} steps.")
    n_bins = (stop - start) // request.bin_size
    if n_bins == 0:
        raise ValueError(f"`bin_size={request.bin_size}` is more than the {stop - start} steps that there are.")
    steps = start + request.bin_size * np.arange(n_bins)
    values = values[:, start : start + n_bins * request.bin_size]

    if request.bin_size > 1:
        values = values.reshape(n_points, n_bins, request.bin_size, width).mean(axis=2, dtype=float)
    if request.pooling == "mean":
        return values.mean(axis=1, dtype=float), steps
    if request.pooling == "last":
        return values[:, -1], steps[-1:]
    return values.reshape(n_points, -1) if request.pooling == "flatten" else values, steps


def spread(values: np.ndarray, points: Points, name: str, n_own_axes: int = 0) -> np.ndarray:
    """A value for every point, from values for every point or along some axes. Its own axes come last."""
    n_points = points.values.shape[0]
    shape = values.shape[: values.ndim - n_own_axes]
    places = [place for _, place in points.grid.values()]
    sizes = [int(place.max()) + 1 for place in places]
    if shape == (n_points,):
        return values
    if shape == tuple(sizes):
        return values[tuple(places)]

    fitting = [(role, place) for role, place in points.grid.values() if shape == (place.max() + 1,)]
    fitting = [one for one in fitting if one[0] == "class"] or fitting
    if len(fitting) == 1:
        return values[fitting[0][1]]
    along = f", which lie along axes of the sizes {tuple(sizes)}" if len(sizes) > 1 else ""
    raise ValueError(
        f"Expected `{name}` for each of {n_points:,} points{along}, got mismatched lengths: shape {values.shape}. "
        "Check `axes`."
    )

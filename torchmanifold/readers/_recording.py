"""`read_recording`: from a file or an object to points with their labels, and an account of what was taken as what."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchmanifold._arrays import dense, is_sparse
from torchmanifold._errors import OptionError, warn
from torchmanifold._labels import (
    are_measurements,
    as_label_array,
    as_labels,
    continuous_labels,
    from_one_hot,
    split_missing,
)
from torchmanifold._tensors import chunks
from torchmanifold.capture import POOLINGS
from torchmanifold.readers._axes import PointArray, RaggedArrays, as_array, guess_roles, spread_over_points, to_points
from torchmanifold.readers._common import ReadOptions, SourceArrays, labels_with_gaps, quoted
from torchmanifold.readers._sources import find_arrays
from torchmanifold.readers._suspects import suspect_columns
from torchmanifold.readers.arrays._nodes import ArrayList


@dataclass(frozen=True)
class Recording:
    """The user's data, ready to be analysed: one row per point, and no missing values."""

    features: Any
    """An array or a sparse matrix of shape `(points, features)`, or `(points, steps, features)` if steps are kept."""
    labels: np.ndarray | None
    latents: np.ndarray | None
    groups: np.ndarray | None
    steps: np.ndarray | None
    """The first time step of each bin that was used, or None if there is no axis of time."""
    account: dict[str, Any]
    """What was taken as what, for `report.settings["data"]`. Its `summary` says that in sentences."""


def read_recording(
    data: Any, options: ReadOptions, needs_labels: bool = False, fractions: str = "classes"
) -> Recording:
    """Read a path, an array, a data frame or a container of arrays into a `Recording`.

    With `needs_labels`, it is an error to find no labels in a source that may hold them under another name.
    `fractions` says what becomes of labels that are fractions and mostly come once: "classes", "latents" or an "error".
    """
    found = find_arrays(data, options, needs_labels)
    values, roles, points, targets = _arrange(found, options)
    features = _without_ignored(points.values, found.ignored)
    shape = features.shape
    features, (labels, latents, groups) = _handle_missing(features, targets, options.drop_missing, found.gap_hint)
    if labels is not None and fractions != "classes" and are_measurements(labels):
        if fractions == "error" or latents is not None:
            raise continuous_labels(labels, "labels")
        latents, labels = labels.reshape(-1, 1), None
        found.origins["latents"] = found.origins.pop("labels", "the labels given")
    if labels is not None:
        _refuse_lone_points(labels, features)
    if not found.is_table and options.ignore is None and features.shape[1:] == shape[1:]:
        _warn_of_suspects(features, labels)

    account = {
        "source": found.source,
        "axes": roles,
        "shape": None if isinstance(values, RaggedArrays) else list(values.shape),
        "n_points": features.shape[0],
        "n_features": features.shape[-1],
        "n_classes": None if labels is None else len(np.unique(labels)),
        "n_groups": None if groups is None else len(np.unique(groups)),
        "n_latents": 0 if latents is None else latents.shape[1],
        **{role: found.origins.get(role) for role in ("features", *targets)},
        "time": _time_in_words(points.steps, options),
        "left_out": found.left_out,
        "n_dropped_points": shape[0] - features.shape[0],
        "n_dropped_features": shape[-1] - features.shape[-1],
    }
    return Recording(features, labels, latents, groups, points.steps, {"summary": _summary(account), **account})


def _arrange(found: SourceArrays, options: ReadOptions) -> tuple[Any, list[str], PointArray, dict[str, Any]]:
    """Return the features as given, their axes' roles, their points, and each point's label, latents and group."""
    values = as_array(found.features, "features")
    labels = None if found.labels is None else _label_array(found.labels, found.roles)
    latents = None if found.latents is None else np.asarray(dense(as_array(found.latents, "latents")), float)
    roles = found.roles
    if not roles or (found.is_table and not options.axes):
        roles = _default_roles(found, values, labels, latents, options.uses_time)
    if options.uses_time and "time" not in roles:
        raise OptionError(
            "`window`, `bin_size`, `pooling` and `per_step` need an axis of time, as in `axes='point,time,feature'`."
        )

    points = to_points(values, roles, options)
    if labels is not None:
        labels = spread_over_points(labels, points, "labels")
    elif "class" in roles and options.labels is None:
        labels = _classes_along_axes(points, found.features)
        found.origins["labels"] = "the axis of classes"
    if latents is not None:
        latents = _spread_latents(latents, points)
    groups = None
    if found.groups is not None:
        groups = spread_over_points(_label_array(found.groups, roles, "groups"), points, "groups")
    return values, roles, points, {"labels": labels, "latents": latents, "groups": groups}


def _label_array(labels: Any, roles: list[str], name: str = "labels") -> np.ndarray:
    """Return the labels with None for each missing one: as a grid if they span several axes, and else as a vector."""
    labels = as_label_array(labels)
    n_point_axes = sum(role in ("point", "class") for role in roles)
    if n_point_axes > 1 and labels.ndim > 1 and 1 not in labels.shape:
        return labels_with_gaps(labels.reshape(-1), name).reshape(labels.shape)
    return labels_with_gaps(from_one_hot(labels), name)


def _default_roles(found: SourceArrays, values: Any, labels: Any, latents: Any, uses_time: bool) -> list[str]:
    """Return the roles of the axes when `axes` is not given."""
    n_targets = None
    if labels is not None:
        n_targets = len(labels)
    elif latents is not None and latents.ndim:
        n_targets = max(latents.shape)
    if found.roles and n_targets in (None, values.shape[0]):
        return found.roles  # the table's header has names, so its columns are the features
    return guess_roles(values, isinstance(found.features, ArrayList), labels, n_targets, uses_time)


def _classes_along_axes(points: PointArray, source: Any) -> np.ndarray:
    """Label each point by its place along the axes of classes.

    If each class is a named array of `source`, that name is its label. With several axes of classes, each combination
    of places is a class.
    """
    places = [place for role, place in points.grid.values() if role == "class"]
    is_named = isinstance(source, ArrayList) and source.are_named
    if len(places) == 1 and is_named and points.grid.get(0, ("",))[0] == "class":
        return np.array(source.names)[places[0]]
    return np.ravel_multi_index(places, [place.max() + 1 for place in places])


def _spread_latents(latents: np.ndarray, points: PointArray) -> np.ndarray:
    """Return the latents with one row per point. They may come transposed, or along some of the features' axes."""
    n_points = points.values.shape[0]
    if latents.ndim == 2 and latents.shape[1] == n_points != len(latents):
        latents = latents.T
    is_one_latent = latents.ndim == 1 or latents.shape == tuple(place.max() + 1 for _, place in points.grid.values())
    return spread_over_points(latents[..., None] if is_one_latent else latents, points, "latents", n_own_axes=1)


def _without_ignored(features: Any, ignored: list[str]) -> Any:
    """Remove the features whose numbers, counted from 0, are in `ignored`."""
    if not ignored:
        return features
    width = features.shape[-1]
    if not all(name.isdecimal() and int(name) < width for name in ignored):
        raise ValueError(
            f"For an array, `ignore` takes the numbers of features, from 0 to {width - 1}. Choose an array with "
            "`features`."
        )
    return features[..., np.setdiff1d(np.arange(width), list(map(int, ignored)))]


def _count_missing(features: Any) -> tuple[np.ndarray, np.ndarray]:
    """Count the features that each point lacks, and the points that lack each feature. Refuse infinite values."""
    n_points, width = features.shape[0], features.shape[-1]
    by_point, by_feature = np.zeros(n_points, int), np.zeros(width, int)
    if features.dtype.kind != "f" or (is_sparse(features) and np.isfinite(features.data).all()):
        return by_point, by_feature
    for rows in chunks(n_points, int(np.prod(features.shape[1:]))):
        block = dense(features[rows])
        block = block.reshape(len(block), -1, width)
        if np.isinf(block).any():
            row, _, column = np.argwhere(np.isinf(block))[0]
            raise ValueError(
                f"The features hold infinite values, the first at row {rows.start + row}, column {column}. Repair "
                "their source."
            )
        is_gap = np.isnan(block).any(axis=1)
        by_point[rows] = is_gap.sum(axis=1)
        by_feature += is_gap.sum(axis=0)
    return by_point, by_feature


def _handle_missing(
    features: Any, targets: dict[str, np.ndarray | None], drop: bool, hint: str
) -> tuple[Any, list[np.ndarray | None]]:
    """Refuse missing values, or with `drop` remove them. `hint` is added to the error.

    Features that no point has, such as voxels outside a mask, are removed first. Then go the points that still lack a
    feature or one of the `targets`: their label, a latent or their group.
    """
    n_points = features.shape[0]
    by_point, by_feature = _count_missing(features)
    is_absent = by_feature == n_points
    lacking = {"features": by_point > (is_absent.sum() if drop else 0)}
    given = {name: values for name, values in targets.items() if values is not None}
    for name, values in given.items():
        lacking[name] = ~np.isfinite(values).all(axis=1) if name == "latents" else split_missing(values, name)[1]

    for name, is_lacking in lacking.items():
        if is_lacking.any() and not drop:
            row = int(is_lacking.argmax())
            column = f", column {_count_missing(features[row : row + 1])[1].argmax()}" if name == "features" else ""
            raise ValueError(
                f"The {name} hold NaN or missing values, in {is_lacking.sum():,} of {n_points:,} points; the first is "
                f"at row {row}{column}, counted from 0. Drop such points with `drop_missing=True`. {hint}".strip()
            )
    is_kept = ~np.any(list(lacking.values()), axis=0)
    if not is_kept.any() or is_absent.all():
        raise ValueError(f"Every point has a missing value, so `drop_missing=True` leaves none. {hint}".strip())
    if is_absent.any():
        features = features[..., np.flatnonzero(~is_absent)]
    if not is_kept.all():
        features = features[is_kept]
    kept = {name: one[is_kept] if name == "latents" else as_labels(one[is_kept], name) for name, one in given.items()}
    return features, [kept.get(name) for name in targets]


def _warn_of_suspects(features: Any, labels: np.ndarray | None) -> None:
    """Warn of features that do not look like measurements. An array has no names to confirm that, so they stay."""
    suspects = suspect_columns(features, labels) if features.ndim == 2 and not is_sparse(features) else {}
    for reason in dict.fromkeys(suspects.values()):
        columns = [column for column in suspects if suspects[column] == reason][:20]
        which = f"Feature {columns[0]}" if len(columns) == 1 else f"Each of the features {columns}"
        warn(f"{which}, counted from 0, {reason}. If it is no measurement, pass `ignore={columns}`.")


def _refuse_lone_points(labels: np.ndarray, features: Any) -> None:
    """Raise if no two points share a label, since there are no classes then."""
    if features.ndim == 2 and len(np.unique(labels)) == len(labels):
        raise ValueError(
            f"Each of the {len(labels):,} points has a label of its own, such as {labels[0].item()!r}, so there are no "
            "classes. Choose other `labels`, or `labels='none'`. If the rows are features, pass `axes='feature,point'`."
        )


def _time_in_words(steps: np.ndarray | None, options: ReadOptions) -> str | None:
    """Say for the summary which time steps were used, and how."""
    if steps is None:
        return None
    span = f"Time steps {steps[0]} to {steps[-1] + options.bin_size - 1}"
    if POOLINGS[options.pooling].merges_steps:
        return f"{span} are averaged" if len(steps) * options.bin_size > 1 else f"Time step {steps[0]} is used"
    bins = f", averaged in {len(steps)} bins of {options.bin_size}," if options.bin_size > 1 else ""
    return f"{span}{bins} each give {'features' if POOLINGS[options.pooling].is_flat else 'a point'}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _summary(account: dict[str, Any]) -> str:
    """Write the account as the sentences that `analyze` prints."""
    classes = "no labels" if account["n_classes"] is None else f"{account['n_classes']:,} classes"
    source = account["source"].replace("The data", "the data")
    points, features = _counted(account["n_points"], "point"), _counted(account["n_features"], "feature")
    sentences = [f"Read {points} with {features} and {classes} from {source}"]
    axes = account["axes"]
    if account["shape"]:
        axes = [f"{role} ({size:,})" for role, size in zip(axes, account["shape"], strict=True)]
    sentences.append(f"Features: {account['features'] or 'the array'}, with the axes {' × '.join(axes)}")
    sentences += [f"{role.title()}: {account[role]}" for role in ("labels", "latents") if account[role]]
    if account["n_groups"]:
        sentences.append(f"Groups: {account['n_groups']:,}, from {account['groups'] or 'the values given'}")
    if account["time"]:
        sentences.append(account["time"])
    if account["left_out"]:
        sentences.append(f"Left out: {quoted(account['left_out'])}")
    dropped = {"point": account["n_dropped_points"], "feature": account["n_dropped_features"]}
    if any(dropped.values()):
        sentences.append(f"Dropped as missing: {' and '.join(_counted(n, noun) for noun, n in dropped.items() if n)}")
    return ". ".join(sentences) + "."

"""From what was found to points with their labels, and an account of what was taken as what."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold._arrays import is_sparse
from torchmanifold._errors import warn
from torchmanifold._labels import as_labels, from_one_hot, split_missing
from torchmanifold._tensors import chunks
from torchmanifold.readers._request import Found, ReadOptions, names_in
from torchmanifold.readers._sources import find
from torchmanifold.readers.arrays._axes import Points, Ragged, as_array, guess_roles, spread, to_points
from torchmanifold.readers.arrays._nodes import Items
from torchmanifold.readers.tables._suspects import suspects_by_value


@dataclass(frozen=True)
class Recording:
    features: Any
    """`(points, features)`, or `(points, steps, features)`: finite, in an array or a sparse matrix."""
    labels: np.ndarray | None
    latents: np.ndarray | None
    steps: np.ndarray | None
    """The first step of each bin of time that was used."""
    account: dict[str, Any]
    """What was taken as what, with a `summary` in words."""


def read_recording(data: Any, request: ReadOptions, needs_labels: bool = False) -> Recording:
    """With `needs_labels`, a source that may hold labels under another name is refused."""
    found = find(data, request, needs_labels)
    values = as_array(found.features, "features")
    labels, latents = _label_array(found, values), _latent_array(found.latents)
    roles = found.roles
    if roles is None or (found.is_table and not request.axes):
        roles = _default_roles(found, values, labels, latents)

    points = to_points(values, roles, request)
    if labels is not None:
        labels = spread(labels, points, "labels")
    elif "class" in roles and request.labels is None:
        labels = _classes_along_axes(points, found.features)
        found.origins["labels"] = "the axis of classes"
    if latents is not None:
        latents = _spread_latents(latents, points)
    features = _without_ignored(points.values, found.ignored)

    shape = features.shape
    features, labels, latents = _complete(features, labels, latents, request.drop_missing, found.gap_hint)
    if labels is not None:
        _refuse_lone_points(labels, features)
    if not found.is_table and request.ignore is None and features.shape[1:] == shape[1:]:
        _warn_of_suspects(features, labels)

    account = {
        "source": found.source,
        "axes": roles,
        "shape": None if isinstance(values, Ragged) else list(values.shape),
        "n_points": features.shape[0],
        "n_features": features.shape[-1],
        "n_classes": None if labels is None else len(np.unique(labels)),
        "n_latents": 0 if latents is None else latents.shape[1],
        **{role: found.origins.get(role) for role in ("features", "labels", "latents")},
        "time": _time_in_words(points.steps, request),
        "left_out": found.left_out,
        "n_dropped_points": shape[0] - features.shape[0],
        "n_dropped_features": shape[-1] - features.shape[-1],
    }
    return Recording(features, labels, latents, points.steps, {"summary": _summary(account), **account})


def _label_array(found: Found, values: Any) -> np.ndarray | None:
    """The labels in their own shape, with None for a missing one."""
    if found.labels is None:
        return None
    labels = found.labels
    n_axes = sum(role in ("point", "class") for role in found.roles or ["point"])
    shape = tuple(getattr(labels, "shape", ())) or np.array(labels, object).shape
    if n_axes > 1 and len(shape) > 1 and 1 not in shape:
        labels = labels.reshape(-1) if isinstance(labels, Tensor | np.ndarray) else np.array(labels, object).ravel()
    else:
        labels, shape = from_one_hot(labels), (-1,)
    present, missing = split_missing(labels)
    if not missing.any():
        return present.reshape(shape)
    array = np.full(len(missing), None, object)
    array[~missing] = present
    return array.reshape(shape)


def _latent_array(latents: Any) -> np.ndarray | None:
    if latents is None:
        return None
    array = as_array(latents, "latents")
    return np.asarray(array.toarray() if is_sparse(array) else array, float)


def _default_roles(found: Found, values: Any, labels: np.ndarray | None, latents: np.ndarray | None) -> list[str]:
    n_targets = None
    if labels is not None:
        n_targets = len(labels)
    elif latents is not None and latents.ndim:
        n_targets = max(latents.shape)
    if found.roles and n_targets in (None, values.shape[0]):
        return found.roles  # a header names the features
    return guess_roles(values, isinstance(found.features, Items), labels, n_targets)


def _classes_along_axes(points: Points, source: Any) -> np.ndarray:
    """Arrays that are one class each lend it their names. Several axes of classes give every combination."""
    places = [place for role, place in points.grid.values() if role == "class"]
    is_named = isinstance(source, Items) and source.are_named
    if len(places) == 1 and is_named and points.grid.get(0, ("",))[0] == "class":
        return np.array(source.names)[places[0]]
    return np.ravel_multi_index(places, [place.max() + 1 for place in places])


def _spread_latents(latents: np.ndarray, points: Points) -> np.ndarray:
    n_points = points.values.shape[0]
    if latents.ndim == 2 and latents.shape[1] == n_points != len(latents):
        latents = latents.T
    is_one_latent = latents.ndim == 1 or latents.shape == tuple(place.max() + 1 for _, place in points.grid.values())
    return spread(latents[..., None] if is_one_latent else latents, points, "latents", n_own_axes=1)


def _without_ignored(features: Any, ignored: list[str]) -> Any:
    if not ignored:
        return features
    width = features.shape[-1]
    if not all(name.isdecimal() and int(name) < width for name in ignored):
        raise ValueError(
            f"For an array, `ignore` takes the numbers of features, from 0 to {width - 1}. Choose an array with "
            "`features`."
        )
    kept = np.setdiff1d(np.arange(width), list(map(int, ignored)))
    return features[:, kept] if features.ndim == 2 else features[:, :, kept]


def _gaps(features: Any) -> tuple[np.ndarray, np.ndarray]:
    """How many values each point lacks, and how many points lack each feature."""
    n_points, width = features.shape[0], features.shape[-1]
    by_point, by_feature = np.zeros(n_points, int), np.zeros(width, int)
    if features.dtype.kind != "f" or (is_sparse(features) and np.isfinite(features.data).all()):
        return by_point, by_feature
    for rows in chunks(n_points, int(np.prod(features.shape[1:]))):
        block = features[rows].toarray() if is_sparse(features) else features[rows]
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


def _complete(
    features: Any, labels: np.ndarray | None, latents: np.ndarray | None, drop: bool, hint: str
) -> tuple[Any, np.ndarray | None, np.ndarray | None]:
    """Without the features that no point has, such as voxels outside a mask, and then the points that lack anything."""
    n_points = features.shape[0]
    by_point, by_feature = _gaps(features)
    is_absent = by_feature == n_points
    lacking = {"features": by_point > (is_absent.sum() if drop else 0)}
    if labels is not None:
        lacking["labels"] = split_missing(labels)[1]
    if latents is not None:
        lacking["latents"] = ~np.isfinite(latents).all(axis=1)

    for name, is_lacking in lacking.items():
        if is_lacking.any() and not drop:
            row = int(is_lacking.argmax())
            column = f", column {_gaps(features[row : row + 1])[1].argmax()}" if name == "features" else ""
            raise ValueError(
                f"The {name} hold NaN or missing values, in {is_lacking.sum():,} of {n_points:,} points; the first is "
                f"at row {row}{column}, counted from 0. Drop such points with `drop_missing=True`. {hint}".strip()
            )
    is_kept = ~np.any(list(lacking.values()), axis=0)
    if not is_kept.any() or is_absent.all():
        raise ValueError(f"Every point has a missing value, so `drop_missing=True` leaves none. {hint}".strip())
    if is_absent.any():
        features = _without_ignored(features, names_in(np.flatnonzero(is_absent).tolist()))
    if not is_kept.all():
        features = features[is_kept]
    return (
        features,
        None if labels is None else as_labels(labels[is_kept]),
        None if latents is None else latents[is_kept],
    )


def _warn_of_suspects(features: Any, labels: np.ndarray | None) -> None:
    """A matrix has no names to go by, so nothing is left out of it unasked."""
    suspects = suspects_by_value(features, labels) if features.ndim == 2 and not is_sparse(features) else {}
    for reason in dict.fromkeys(suspects.values()):
        columns = [column for column in suspects if suspects[column] == reason][:20]
        which = f"Feature {columns[0]}" if len(columns) == 1 else f"Each of the features {columns}"
        warn(f"{which}, counted from 0, {reason}. If it is no measurement, pass `ignore={columns}`.")


def _refuse_lone_points(labels: np.ndarray, features: Any) -> None:
    if features.ndim == 2 and len(np.unique(labels)) == len(labels):
        raise ValueError(
            f"Each of the {len(labels):,} points has a label of its own, such as {labels[0].item()!r}, so there are no "
            "classes. Choose other `labels`, or `labels='none'`. If the rows are features, pass `axes='feature,point'`."
        )


def _time_in_words(steps: np.ndarray | None, request: ReadOptions) -> str | None:
    if steps is None:
        return None
    span = f"Time steps {steps[0]} to {steps[-1] + request.bin_size - 1}"
    if request.pooling in ("mean", "last"):
        return f"{span} are averaged" if len(steps) * request.bin_size > 1 else f"Time step {steps[0]} is used"
    bins = f", averaged in {len(steps)} bins of {request.bin_size}," if request.bin_size > 1 else ""
    return f"{span}{bins} each give {'features' if request.pooling == 'flatten' else 'a point'}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _summary(account: dict[str, Any]) -> str:
    classes = "no labels" if account["n_classes"] is None else f"{account['n_classes']:,} classes"
    source = account["source"].replace("The data", "the data")
    sentences = [
        f"Read {_counted(account['n_points'], 'point')} with {_counted(account['n_features'], 'feature')} and "
        f"{classes} from {source}"
    ]
    if account["shape"]:
        axes = " × ".join(f"{role} ({size:,})" for role, size in zip(account["axes"], account["shape"], strict=True))
    else:
        axes = " × ".join(account["axes"])
    sentences.append(f"Features: {account['features'] or 'the array'}, with the axes {axes}")
    sentences += [f"{role.title()}: {account[role]}" for role in ("labels", "latents") if account[role]]
    if account["time"]:
        sentences.append(account["time"])
    if account["left_out"]:
        names = account["left_out"]
        more = f" and {len(names) - 10} more" if len(names) > 10 else ""
        sentences.append(f"Left out: {', '.join(map(repr, names[:10]))}{more}")
    dropped = [(account["n_dropped_points"], "point"), (account["n_dropped_features"], "feature")]
    if any(count for count, _ in dropped):
        sentences.append(f"Dropped as missing: {' and '.join(_counted(*one) for one in dropped if one[0])}")
    return ". ".join(sentences) + "."

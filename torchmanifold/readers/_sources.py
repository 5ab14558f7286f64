"""Finding the features, labels and latents in a file or in a Python object.

The source is either a tree of arrays or a table. The labels and the latents may be in it, be given as values, or be in
a file of their own. In this file, `role` is "labels", "latents" or "groups", which are called the targets.
"""

import fnmatch
import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchmanifold._arrays import LABEL_NAMES, describes_the_trial
from torchmanifold._errors import OptionError, warn
from torchmanifold.readers._common import ReadOptions, SourceArrays, names_in
from torchmanifold.readers._suspects import counter_columns, odd_names
from torchmanifold.readers.arrays._files import existing_file, name_parts, open_arrays
from torchmanifold.readers.arrays._hdf5 import SPIKE_TIMES
from torchmanifold.readers.arrays._nodes import ArrayList, Branch, Leaf, Node, NotFoundError, Tree, node_of
from torchmanifold.readers.tables._columns import columns_named, from_table
from torchmanifold.readers.tables._formats import from_frame, read_table
from torchmanifold.readers.tables._table import Table, as_text

_TARGETS = ("labels", "latents", "groups")


def find_arrays(data: Any, options: ReadOptions, needs_labels: bool) -> SourceArrays:
    """Open `data`, and return its features, labels and latents. `needs_labels` is as in `read_recording`."""
    transpose = options.roles == ["feature", "point"] and not options.axis_columns
    if isinstance(data, str | os.PathLike):
        path = existing_file(data)
        with ExitStack() as stack:
            if root := open_arrays(path, stack):
                return _find_in_tree(Tree(root, str(path)), options, needs_labels)
        return _find_in_table(read_table(path, _label_names(options.labels), options, transpose), options, needs_labels)
    if isinstance(data, pd.DataFrame):
        _check_alignment(data.columns if transpose else data.index, options)
        return _find_in_table(from_frame(data, "The data frame", transpose), options, needs_labels)
    if isinstance(data, tuple) and options.labels is None and all(hasattr(part, "ndim") for part in data):
        data = name_parts(data)
    if all(hasattr(data, name) for name in ("X", "obs", "obsm", "layers")):  # AnnData, with the paths of its files
        data = {"X": data.X, "obs": dict(data.obs), "obsm": dict(data.obsm), "layers": dict(data.layers)}
    has_names = isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None)
    return _find_in_tree(Tree(node_of(data if has_names else {"features": data}), "The data"), options, needs_labels)


def _label_names(labels: Any) -> tuple[str, ...]:
    """Return the lower-case names that the column of labels may have, given the option `labels`."""
    names_a_column = isinstance(labels, str) and labels != "none" and not labels.isdigit() and not _file_in(labels)
    return (labels.lower(),) if names_a_column else LABEL_NAMES


def _names_given(given: Any, role: str) -> list[str] | None:
    """Return the columns, paths or files that the option `labels` or `latents` names, or None if it names none."""
    if isinstance(given, str | os.PathLike):
        return [os.fspath(given)]
    is_list_of_names = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    return list(given) if role == "latents" and is_list_of_names else None


def _file_in(name: str) -> tuple[Path, str | None] | None:
    """Split `labels.npy` or `trials.mat:info/angle` into the file and the part named. None if there is no such file."""
    file, _, inner = name.rpartition(":")
    if os.path.isfile(os.path.expanduser(name)):
        return existing_file(name), None
    return (existing_file(file), inner) if os.path.isfile(os.path.expanduser(file)) else None


def _check_alignment(index: pd.Index, options: ReadOptions) -> None:
    """Refuse pandas labels or latents that have the data frame's index in another order: rows pair by position."""
    for role in _TARGETS:
        other = getattr(options, role)
        is_pandas = isinstance(other, pd.Series | pd.DataFrame)
        if is_pandas and not other.index.equals(index) and set(other.index) == set(index):
            raise ValueError(
                f"The data frame and the `{role}` have the same index in different orders. Align them, as "
                f"`{role}.loc[frame.index]` does, or pass an array to pair them by position."
            )


def _find_in_table(table: Table, options: ReadOptions, needs_labels: bool) -> SourceArrays:
    """Collect the labels and latents that come from outside the table, and leave the rest to `from_table`."""
    if options.roles and not options.axis_columns and sorted(options.roles) != ["feature", "point"]:
        raise OptionError(
            "A table has two axes: `axes='point,feature'` or `axes='feature,point'`. For a long table, give the column "
            "of each axis, as in `axes='point=trial,time=bin,feature=neuron'`."
        )
    given, origins = {}, {}
    for role in _TARGETS:
        value = getattr(options, role)
        names = _names_given(value, role)
        if names is None and value is not None and not isinstance(value, int):
            given[role] = value
        elif names and names[0] not in table.names and _file_in(names[0]):
            given[role], origins[role] = _from_own_file(names[0], role, options, table), names[0]
    found = from_table(table, options, given, needs_labels)
    found.origins |= origins
    return found


def _find_in_tree(tree: Tree, options: ReadOptions, needs_labels: bool) -> SourceArrays:
    """Read the arrays that the options name, or else those called `features`, `labels` and `latents`."""
    if options.axis_columns:
        raise OptionError("Only a table has columns. Name the axes in their order, as in `axes='class,point,feature'`.")
    for option in ("sheet", "header"):
        if getattr(options, option) is not None:
            raise OptionError(f"`{option}` is for tables, and {tree.source} holds arrays.")
    paths = names_in(options.features) or [_default_features(tree, options.roles)]
    features = tree.read(paths, "features")
    found = SourceArrays(tree.source, features, roles=options.roles, ignored=names_in(options.ignore))
    if tree.root.names != ["features"]:
        found.origins["features"] = ", ".join(map(repr, paths))
    if isinstance(features, ArrayList) and features.are_named:
        _leave_out_ignored_arrays(found, are_chosen=len(paths) > 1 or "*" in paths[0])

    for role in _TARGETS:
        value = getattr(options, role)
        is_by_default = value is None and role in tree.root.names and role != "groups"
        names = _names_given(role if is_by_default else value, role)
        if names is None:
            setattr(found, role, value)
        elif names != ["none"] or "none" in tree.root.names:
            setattr(found, role, _read_targets(tree, names, role, options))
            found.origins[role] = ", ".join(map(repr, names))
    if needs_labels and found.labels is None and options.labels is None:
        _refuse_unnamed_labels(tree, found, paths, options)
    return found


def _refuse_unnamed_labels(tree: Tree, found: SourceArrays, feature_paths: list[str], options: ReadOptions) -> None:
    """Raise if the classes are unknown while the tree holds an unused array, which may be the labels."""
    used_paths = [*feature_paths, *(_names_given(options.latents, "latents") or ["latents"])]
    used_paths += _names_given(options.groups, "groups") or []
    has_classes = "class" in found.roles or (not found.roles and isinstance(found.features, ArrayList))
    if not has_classes and set(tree.root.names) - {path.strip("/") for path in used_paths}:
        raise ValueError(
            f"{tree.source} has no array 'labels'. Pass `labels='NAME'` or `labels='none'`. {tree.listing()}"
        )


def _leave_out_ignored_arrays(found: SourceArrays, are_chosen: bool) -> None:
    """Remove the named arrays that `ignore` matches from the features.

    Beside neuron1, neuron2 and so on, a struct may hold the running speed. So arrays with odd names get a warning,
    unless the user chose the arrays by a list or a glob (`are_chosen`).
    """
    items = dict(zip(found.features.names, found.features.values, strict=True))
    patterns = [pattern for pattern in found.ignored if fnmatch.filter(items, pattern)]
    found.ignored = [pattern for pattern in found.ignored if pattern not in patterns]
    found.left_out = [name for name in items if any(fnmatch.fnmatch(name, pattern) for pattern in patterns)]
    names = [name for name in items if name not in found.left_out]
    found.features = ArrayList(names, [items[name] for name in names])

    odd = odd_names(names)
    if odd and not are_chosen:
        warn(
            f"Arrays that are named unlike the others count too: {', '.join(map(repr, odd))}. Leave them out with "
            f"`ignore={odd!r}`, or choose with a glob in `features`."
        )


def _default_features(tree: Tree, roles: list[str]) -> str:
    """Return the default path of the features: the array of that name, or the only one that can be meant."""
    names = tree.root.names
    if "features" in names:
        return "features"
    if {"X", "obs"} <= set(names):  # AnnData
        return "X"
    if "units" in names and "spike_times" in getattr(tree.root.child("units"), "names", ()):
        raise ValueError(
            f"{tree.source} holds spike times. {SPIKE_TIMES} Or name an array with `features`. {tree.listing()}"
        )
    candidates = [name for name in names if _could_be_features(tree.root.child(name))]
    if len(candidates) == 1 and isinstance(tree.root.child(candidates[0]), Leaf):
        return candidates[0]
    if len(candidates) == len(names) > 1 and all(isinstance(tree.root.child(name), Leaf) for name in names):
        if roles[:1] == ["class"]:
            return "*"
        raise ValueError(
            f"{tree.source} has no array 'features'; it has {', '.join(names[:12])}. Choose one with `features`. If "
            f"each is a class, pass `axes='class,point,feature'`. {tree.listing()}"
        )
    return "features"


def _could_be_features(node: Node) -> bool:
    return isinstance(node, Branch) or (sum(size > 1 for size in node.shape) > 1 and node.remark != "text")


def _read_targets(tree: Tree, names: list[str], role: str, options: ReadOptions) -> Any:
    """Read the labels or latents that `names` point to, in the tree or else in a file of their own."""
    try:
        values = tree.read(names, role)
    except NotFoundError:
        if len(names) == 1 and _file_in(names[0]):
            return _from_own_file(names[0], role, options, None)
        if len(names) == 1 and Path(names[0]).suffix:
            raise ValueError(
                f"There is no file {names[0]}, and no such array in {tree.source}. {tree.listing()}"
            ) from None
        raise
    return _join_parts(values, as_columns=role == "latents")


def _join_parts(values: Any, as_columns: bool = False) -> Any:
    """Join an `ArrayList` into one array, and return anything else unchanged.

    Single values make a vector, and parts of unequal shapes are laid end to end. Equal parts become rows. With
    `as_columns` they become columns instead if they are fewer than they are long, as a few latents are.
    """
    if not isinstance(values, ArrayList):
        return values
    masked = [np.ma.asarray(_join_parts(part)) for part in values.values]
    parts = [
        np.ma.filled(part.astype(object), np.nan) if np.ma.is_masked(part) else np.asarray(part) for part in masked
    ]
    if all(part.size <= 1 for part in parts):
        return np.array([part.item() if part.size else None for part in parts], object)
    if len({part.shape for part in parts}) > 1:
        return np.concatenate([part.ravel() for part in parts])
    return np.stack(parts, axis=-1 if as_columns and len(parts) < len(parts[0]) else 0)


def _from_own_file(name: str, role: str, options: ReadOptions, beside: Table | None) -> Any:
    """Read labels or latents from the file that `name` points to. `beside` is the features' table, if they have one."""
    path, inner = _file_in(name) or (Path(name), None)
    with ExitStack() as stack:
        if root := open_arrays(path, stack):
            tree = Tree(root, str(path))
            only = tree.root.names[0] if len(tree.root.names) == 1 else role
            return _join_parts(tree.read([inner or only], f"{role}='{path}:NAME'"), as_columns=role == "latents")

    label_names = (inner.lower(),) if inner else ("group", "groups") if role == "groups" else LABEL_NAMES
    table = read_table(path, label_names, replace(options, header=None, sheet=None))
    index = [column for column in table.frame if _is_index(table, column)]
    if beside is not None:
        _check_same_rows(table, beside, index)
    columns = [column for column in table.frame if column not in index]
    if inner:
        columns = columns_named(table, inner.split(",") if role == "latents" else [inner], role)
    if role == "latents":
        return table.numbers(columns, options.drop_missing)
    named = [column for column in columns if table.names[column].lower() in label_names]
    return _only_column(table, named or columns, path, role, options.drop_missing)


def _only_column(table: Table, columns: list[int], path: Path, role: str, allow_gaps: bool) -> np.ndarray:
    """Return the labels or groups of a file that holds them in its one row, or in the one column among `columns`."""
    if len(table.frame) == 1 and not table.has_header:  # all in one line
        return table.frame.iloc[0].to_numpy()
    if len(columns) != 1:
        raise ValueError(
            f"Expected {path} to have one column, or one named {role[:-1]!r}; it has {', '.join(table.names[:12])}. "
            f"Choose with `{role}='{path}:COLUMN'`."
        )
    labels = table.labels(columns[0], allow_gaps)
    if not table.has_header and (labels == labels[0]).sum() == 1 and len(set(labels)) <= len(labels) // 2:
        raise ValueError(
            f"{path} starts with {as_text(labels[0])!r}, which may be a header or a class. "
            f"Give it the header {role[:-1]!r}."
        )
    return labels


def _is_index(table: Table, column: int) -> bool:
    """Return whether a column of a file of labels or latents only identifies the rows."""
    name, cells = table.names[column], table.frame[column]
    if table.frame.shape[1] == 1 or not cells.is_unique or name.lower() in LABEL_NAMES:
        return False
    is_counter = table.is_numeric(column) and bool(counter_columns(cells.to_numpy(float)[:, None], None))
    return is_counter or not name or (describes_the_trial(name) and cells.dtype.kind != "f")


def _check_same_rows(table: Table, other: Table, index: list[int]) -> None:
    """Raise if an `index` column of `table` is in `other` too, with different values or in another order."""
    for column in index:
        name = table.names[column]
        if table.has_header and name in other.names:
            own, others = table.frame[column], other.frame[other.names.index(name)]
            if len(own) == len(others) and list(map(as_text, own)) != list(map(as_text, others)):
                raise ValueError(
                    f"The column {name!r} differs between {table.source} and {other.source}. Put their rows in one "
                    "order."
                )

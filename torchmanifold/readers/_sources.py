"""Finding the features, labels and latents in a file or in a Python object."""

import fnmatch
import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchmanifold._arrays import LABEL_NAMES, keeps_the_books
from torchmanifold._errors import OptionError, warn
from torchmanifold.readers._request import Found, ReadOptions, names_in
from torchmanifold.readers.arrays._files import existing_file, named, open_arrays
from torchmanifold.readers.arrays._hdf5 import SPIKE_TIMES
from torchmanifold.readers.arrays._nodes import Branch, Items, Leaf, Node, NotFoundError, Tree, node_of
from torchmanifold.readers.tables._columns import columns_named, from_table
from torchmanifold.readers.tables._formats import from_frame, read_table
from torchmanifold.readers.tables._suspects import counters, odd_names
from torchmanifold.readers.tables._table import Table, as_text


def find(data: Any, request: ReadOptions, needs_labels: bool) -> Found:
    """With `needs_labels`, a source that may hold labels under another name is refused."""
    transpose = [axis.role for axis in request.named_axes if not axis.column] == ["feature", "point"]
    if isinstance(data, str | os.PathLike):
        path = existing_file(data)
        with ExitStack() as stack:
            root = open_arrays(path, stack)
            if root is not None:
                return _in_tree(Tree(root, str(path)), request, needs_labels)
        return _in_file_of_table(path, request, transpose, needs_labels)
    if isinstance(data, pd.DataFrame):
        _check_alignment(data.columns if transpose else data.index, request)
        return _in_table(from_frame(data, "The data frame", transpose), request, needs_labels)
    if isinstance(data, tuple) and request.labels is None and all(hasattr(part, "ndim") for part in data):
        data = named(data)
    has_names = isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None)
    return _in_tree(Tree(node_of(data if has_names else {"features": data}), "The data"), request, needs_labels)


def _in_file_of_table(path: Path, request: ReadOptions, transpose: bool, needs_labels: bool) -> Found:
    is_named = isinstance(request.labels, str) and request.labels != "none" and not request.labels.isdigit()
    known_names = (request.labels.lower(),) if is_named and not _file_in(request.labels) else LABEL_NAMES
    return _in_table(read_table(path, known_names, request, transpose), request, needs_labels)


def _names(given: Any, role: str) -> list[str] | None:
    """The names, paths or files that `given` consists of. None if it is the values themselves."""
    if isinstance(given, str | os.PathLike):
        return [os.fspath(given)]
    is_list_of_names = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    return list(given) if role == "latents" and is_list_of_names else None


def _file_in(name: str) -> tuple[Path, str | None] | None:
    """The file of `labels.npy` or of `trials.mat:info/angle`, and what is named in it."""
    file, _, inner = name.rpartition(":")
    if os.path.isfile(os.path.expanduser(name)):
        return existing_file(name), None
    return (existing_file(file), inner) if os.path.isfile(os.path.expanduser(file)) else None


def _check_alignment(index: pd.Index, request: ReadOptions) -> None:
    for role in ("labels", "latents"):
        other = getattr(request, role)
        is_pandas = isinstance(other, pd.Series | pd.DataFrame)
        if is_pandas and not other.index.equals(index) and set(other.index) == set(index):
            raise ValueError(
                f"The data frame and the `{role}` have the same index in different orders. Align them, as "
                f"`{role}.loc[frame.index]` does, or pass an array to pair them by position."
            )


def _in_table(table: Table, request: ReadOptions, needs_labels: bool) -> Found:
    roles = [axis.role for axis in request.named_axes if not axis.column]
    if roles and sorted(roles) != ["feature", "point"]:
        raise OptionError(
            "A table has two axes: `axes='point,feature'` or `axes='feature,point'`. For a long table, give the column "
            "of each axis, as in `axes='point=trial,time=bin,feature=neuron'`."
        )
    given, origins = {}, {}
    for role in ("labels", "latents"):
        value = getattr(request, role)
        names = _names(value, role)
        if names is None and value is not None and not isinstance(value, int):
            given[role] = value
        elif names and names[0] not in table.names and _file_in(names[0]):
            given[role], origins[role] = _from_own_file(names[0], role, request, table), names[0]
    found = from_table(table, request, given, needs_labels)
    found.origins |= origins
    return found


def _in_tree(tree: Tree, request: ReadOptions, needs_labels: bool) -> Found:
    if any(axis.column for axis in request.named_axes):
        raise OptionError("Only a table has columns. Name the axes in their order, as in `axes='class,point,feature'`.")
    for option in ("sheet", "header"):
        if getattr(request, option) is not None:
            raise OptionError(f"`{option}` is for tables, and {tree.source} holds arrays.")
    roles = [axis.role for axis in request.named_axes]
    paths = names_in(request.features) or [_default_features(tree, roles)]
    found = Found(tree.source, tree.read(paths, "features"), roles=roles or None)
    if tree.root.names != ["features"]:
        found.origins["features"] = ", ".join(map(repr, paths))
    found.ignored = names_in(request.ignore)
    if isinstance(found.features, Items) and found.features.are_named:
        _choose_items(found, are_chosen=len(paths) > 1 or "*" in paths[0])

    for role in ("labels", "latents"):
        value = getattr(request, role)
        names = _names(role if value is None and role in tree.root.names else value, role)
        if names is None:
            setattr(found, role, value)
        elif names != ["none"] or "none" in tree.root.names:
            setattr(found, role, _read_targets(tree, names, role, request))
            found.origins[role] = ", ".join(map(repr, names))

    used = {path.strip("/") for path in [*paths, *(_names(request.latents, "latents") or ["latents"])]}
    others = [name for name in tree.root.names if name not in used]
    has_classes = "class" in roles or (not roles and isinstance(found.features, Items))
    if needs_labels and found.labels is None and request.labels is None and others and not has_classes:
        raise ValueError(
            f"{tree.source} has no array 'labels'. Pass `labels='NAME'` or `labels='none'`. {tree.listing()}"
        )
    return found


def _choose_items(found: Found, are_chosen: bool) -> None:
    """Beside neuron1, neuron2 and so on, a struct may hold the running speed."""
    items = dict(zip(found.features.names, found.features.values, strict=True))
    patterns = [pattern for pattern in found.ignored if fnmatch.filter(items, pattern)]
    found.ignored = [pattern for pattern in found.ignored if pattern not in patterns]
    found.left_out = [name for name in items if any(fnmatch.fnmatch(name, pattern) for pattern in patterns)]
    names = [name for name in items if name not in found.left_out]
    found.features = Items(names, [items[name] for name in names])

    odd = odd_names(names)
    if odd and not are_chosen:
        warn(
            f"Arrays that are named unlike the others count too: {', '.join(map(repr, odd))}. Leave them out with "
            f"`ignore={odd!r}`, or choose with a glob in `features`."
        )


def _default_features(tree: Tree, roles: list[str]) -> str:
    """The array `features`, or the only one that could be meant."""
    names = tree.root.names
    if "features" in names:
        return "features"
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


def _read_targets(tree: Tree, names: list[str], role: str, request: ReadOptions) -> Any:
    try:
        values = tree.read(names, role)
    except NotFoundError:
        if len(names) == 1 and _file_in(names[0]):
            return _from_own_file(names[0], role, request, None)
        if len(names) == 1 and Path(names[0]).suffix:
            raise ValueError(
                f"There is no file {names[0]}, and no such array in {tree.source}. {tree.listing()}"
            ) from None
        raise
    return _joined(values, as_columns=role == "latents")


def _joined(values: Any, as_columns: bool = False) -> Any:
    """Items that are single values make a vector. Vectors make rows, or the columns of latents."""
    if not isinstance(values, Items):
        return values
    parts = [np.asarray(_joined(part)) for part in values.values]
    if all(part.size <= 1 for part in parts):
        return np.array([part.item() if part.size else None for part in parts], object)
    if len({part.shape for part in parts}) > 1:
        return np.concatenate([part.ravel() for part in parts])
    return np.stack(parts, axis=-1 if as_columns and len(parts) < len(parts[0]) else 0)


def _from_own_file(name: str, role: str, request: ReadOptions, beside: Table | None) -> Any:
    path, inner = _file_in(name) or (Path(name), None)
    with ExitStack() as stack:
        root = open_arrays(path, stack)
        if root is not None:
            tree = Tree(root, str(path))
            only = tree.root.names[0] if len(tree.root.names) == 1 else role
            return _joined(tree.read([inner or only], f"{role}='{path}:NAME'"), as_columns=role == "latents")

    known_names = (inner.lower(),) if inner else LABEL_NAMES
    table = read_table(path, known_names, replace(request, header=None, sheet=None))
    index = [column for column in table.frame if _is_index(table, column)]
    if beside is not None:
        _check_same_rows(table, beside, index)
    columns = [column for column in table.frame if column not in index]
    if inner:
        columns = columns_named(table, inner.split(",") if role == "latents" else [inner], role)
    if role == "latents":
        return table.numbers(columns, request.drop_missing)

    columns = [column for column in columns if table.names[column].lower() in known_names] or columns
    if len(table.frame) == 1 and not table.has_header:  # all in one line
        return table.frame.iloc[0].to_numpy()
    if len(columns) != 1:
        raise ValueError(
            f"Expected {path} to have one column, or one named 'label'; it has {', '.join(table.names[:12])}. "
            f"Choose with `labels='{path}:COLUMN'`."
        )
    labels = table.labels(columns[0], request.drop_missing)
    if not table.has_header and (labels == labels[0]).sum() == 1 and len(set(labels)) <= len(labels) // 2:
        raise ValueError(
            f"{path} starts with {as_text(labels[0])!r}, which may be a header or a class. Give it the header 'label'."
        )
    return labels


def _is_index(table: Table, column: int) -> bool:
    name, cells = table.names[column], table.frame[column]
    if table.frame.shape[1] == 1 or not cells.is_unique or name.lower() in LABEL_NAMES:
        return False
    is_counter = table.is_numeric(column) and bool(counters(cells.to_numpy(float)[:, None], None))
    return is_counter or not name or (keeps_the_books(name) and cells.dtype.kind != "f")


def _check_same_rows(table: Table, other: Table, index: list[int]) -> None:
    for column in index:
        name = table.names[column]
        if table.has_header and name in other.names:
            own, others = table.frame[column], other.frame[other.names.index(name)]
            if len(own) == len(others) and list(map(as_text, own)) != list(map(as_text, others)):
                raise ValueError(
                    f"The column {name!r} differs between {table.source} and {other.source}. Put their rows in one "
                    "order."
                )

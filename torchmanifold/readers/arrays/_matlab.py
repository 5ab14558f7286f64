"""Opening MATLAB files. Cells count from 0, vectors have one axis, and matrices have the axes that MATLAB shows."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabOpaque, MatReadError

from torchmanifold.readers.arrays._nodes import Branch, Leaf, Node, node_of, numbered, unreadable

_PLAIN_CLASSES = ("cell", "struct", "char", "logical", "double", "single", "canonical empty", "")


def open_matlab_5(path: Path) -> Branch:
    """Open a file of version 4 to 7, which SciPy loads whole."""
    try:
        variables = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
    except (MatReadError, ValueError, OSError, TypeError, IndexError, zlib.error) as error:
        raise ValueError(f"{path} is damaged, or is no MATLAB file: {error}") from None
    return Branch(list(variables), lambda name: _from_scipy(variables[name]))


def _from_scipy(value: Any) -> Node:
    """Return the tree of one variable as `scipy.io.loadmat` gives it."""
    if isinstance(value, MatlabOpaque | MatlabFunction):
        return _opaque("object")
    if not isinstance(value, np.ndarray):
        return node_of(value)
    if value.dtype.names:

        def struct(index: tuple[int, ...]) -> Node:
            return Branch(list(value.dtype.names), lambda name: _from_scipy(value[index][name]))

        return struct((0,) * value.ndim) if value.size == 1 else _grid(value.shape, struct)
    if value.dtype.kind == "O":
        return _grid(value.shape, lambda index: _from_scipy(value[index]))
    if value.dtype.kind == "U":
        value = np.char.rstrip(value)  # the rows of a char matrix are padded
    return node_of(_squeezed(value))


def from_matlab_73(item: Any) -> Node:
    """Return the tree of an h5py group or dataset in a file of version 7.3, which stores arrays with axes reversed."""
    kind = item.attrs.get("MATLAB_class", "")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_sparse" in item.attrs:
        shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        return Leaf(shape, lambda: _sparse(item, shape))
    if kind not in _PLAIN_CLASSES and "int" not in kind[:4]:
        return _opaque(kind)
    if not hasattr(item, "shape"):
        return _struct(item)
    if item.attrs.get("MATLAB_empty"):
        return node_of(np.empty(0))
    if item.dtype.kind == "O":
        references = item[()].T
        return _grid(references.shape, lambda index: from_matlab_73(item.file[references[index]]))
    if kind == "char":
        rows = item[()].T.astype("<u2")
        return node_of(_squeezed(np.array([row.tobytes().decode("utf-16-le", "replace").rstrip() for row in rows])))
    return Leaf(_squeezed_shape(item.shape[::-1]), lambda: _squeezed(item[()].T))


def _struct(group: Any) -> Node:
    """Return the tree of a struct in version 7.3, or of an array of structs.

    The fields of an array of structs are stored as arrays of references that have no MATLAB class.
    """
    names = [name for name in group if not name.startswith("#")]
    first = group[names[0]] if names else None
    if first is None or not hasattr(first, "shape") or first.dtype.kind != "O" or "MATLAB_class" in first.attrs:
        return Branch(names, lambda name: from_matlab_73(group[name]))

    references = cache(lambda name: group[name][()].T)

    def element(index: tuple[int, ...]) -> Node:
        return Branch(names, lambda name: from_matlab_73(group.file[references(name)[index]]))

    return _grid(first.shape[::-1], element)


def _sparse(group: Any, shape: tuple[int, int]) -> Any:
    if "data" not in group:
        return scipy.sparse.csc_matrix(shape)
    return scipy.sparse.csc_matrix((group["data"][()], group["ir"][()], group["jc"][()]), shape)


def _grid(shape: tuple[int, ...], item: Callable[[tuple[int, ...]], Node]) -> Node:
    """Return the tree of an array of cells or structs. A path takes one number for each axis that is longer than 1."""
    sizes = [size for size in shape if size != 1] or [1]

    def part(index: tuple[int, ...]) -> Node:
        if len(index) < len(sizes):
            return numbered(sizes[len(index)], lambda place: part((*index, place)))
        return item(tuple(map(int, np.unravel_index(np.ravel_multi_index(index, sizes), shape))))

    return part(())


def _squeezed_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB stores scalars and vectors as matrices, so drop a matrix's axes of size 1."""
    return tuple(size for size in shape if size != 1) if len(shape) <= 2 else shape


def _squeezed(array: np.ndarray) -> np.ndarray:
    return array.reshape(_squeezed_shape(array.shape))


def _opaque(kind: str) -> Leaf:
    """Return the leaf of a MATLAB object, which cannot be read."""
    return unreadable(
        f"MATLAB {kind}, unreadable",
        "Only MATLAB can read its tables, strings, categoricals and other objects. Save them as plain arrays, with "
        "table2array, cellstr or double, or as CSV, with writetable.",
    )

"""Opening HDF5 files, which include netCDF 4, NWB and AnnData, and files of the older netCDF 3."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from torchmanifold.readers.arrays._nodes import Branch, Leaf, Node, content_of, in_natural_order, unreadable

SPIKE_TIMES = (
    "Spikes need binning into counts first; the section 'Spike times in NWB' of docs/recordings.md has a "
    "recipe with pynapple."
)
_ONLY_A_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


def open_hdf5(path: Path, stack: ExitStack) -> Any:
    """Return the file as an `h5py.File`, which stays open until `stack` closes."""
    try:
        import h5py
    except ImportError:
        raise ImportError(f"{path} is an HDF5 file, and reading it needs `pip install h5py`.") from None
    try:
        return stack.enter_context(h5py.File(path, "r"))
    except OSError as error:
        raise ValueError(f"{path} is damaged, or another program is writing it: {error}") from None


def from_hdf5(item: Any) -> Node:
    """Return the tree of an h5py group or dataset."""
    if not hasattr(item, "shape"):
        names = [name for name in item if _holds_data(name, item.get(name))]
        return Branch(in_natural_order(names), lambda name: from_hdf5(item[name]), _encoded_array(item))
    if item.name.endswith("/spike_times"):
        return unreadable("spike times", SPIKE_TIMES, item.shape)
    if item.dtype.names:
        return Branch(list(item.dtype.names), lambda name: Leaf(item.shape, lambda: item[name]))

    if "categories" in item.attrs and "__categories" in item.parent:  # as AnnData 0.7 wrote them
        return _categorical(item, item.file[item.attrs["categories"]])

    is_text = item.dtype.kind == "S" or (item.dtype.metadata or {}).get("vlen") in (str, bytes)
    remark = "text" if is_text else " × ".join(filter(None, map(_axis_name, item.dims)))
    return Leaf(item.shape or (), lambda: _decoded(np.asarray(item[()]), item.attrs), remark)


def _encoded_array(group: Any) -> Leaf | None:
    """Return the array that AnnData stores as this group: a sparse matrix, a column, or a data frame of numbers."""
    encoding = _text_of(group.attrs, "encoding-type") or f"{_text_of(group.attrs, 'h5sparse_format')}_matrix"
    if encoding in ("csr_matrix", "csc_matrix"):
        import scipy.sparse  # slow to import

        shape = tuple(map(int, group.attrs.get("shape", group.attrs.get("h5sparse_shape"))))
        parts = ("data", "indices", "indptr")
        return Leaf(shape, lambda: getattr(scipy.sparse, encoding)(tuple(group[one][()] for one in parts), shape))
    if encoding == "categorical":
        return _categorical(group["codes"], group["categories"])
    if encoding.startswith("nullable-"):
        return Leaf(group["values"].shape, lambda: np.ma.masked_array(group["values"][()], group["mask"][()]))
    if encoding == "dataframe" and group.parent.name == "/obsm" and len(group.attrs["column-order"]):
        columns = [from_hdf5(group[name]) for name in group.attrs["column-order"]]
        shape = (len(content_of(columns[0])), len(columns))
        return Leaf(shape, lambda: np.ma.column_stack([content_of(column) for column in columns]))
    return None


def _categorical(codes: Any, categories: Any) -> Leaf:
    """Return the column whose entries are given by their numbers among `categories`. A negative number is a gap."""

    def read() -> np.ndarray:
        names, numbers = content_of(from_hdf5(categories)), codes[()]
        return np.ma.masked_array(names[numbers] if len(names) else numbers, numbers < 0)

    return Leaf(codes.shape, read, "categories")


def _text_of(attributes: Mapping[str, Any], name: str) -> str:
    value = attributes.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def open_netcdf_3(path: Path) -> Branch:
    """Return the tree of a netCDF 3 file, which SciPy loads whole."""
    from scipy.io import netcdf_file

    try:
        with netcdf_file(path, mmap=False) as file:
            variables = dict(file.variables)
    except (TypeError, ValueError, IndexError, KeyError) as error:
        raise ValueError(f"{path} is damaged, or is in a netCDF format other than 3 and 4: {error}") from None

    def variable(name: str) -> Leaf:
        one = variables[name]
        return Leaf(one.shape, lambda: _decoded(one.data, vars(one)), " × ".join(one.dimensions))

    return Branch(list(variables), variable)


def _holds_data(name: str, item: Any) -> bool:
    """Return False for the members of a group that only describe the file, and for broken links."""
    if item is None or name == "specifications":  # a broken link, or NWB's schema
        return False
    if hasattr(item, "dtype") and not hasattr(item, "shape"):  # a named type
        return False
    title = item.attrs.get("NAME")
    return not (isinstance(title, bytes) and title.startswith(_ONLY_A_DIMENSION))


def _axis_name(axis: Any) -> str:
    return axis[0].name.rpartition("/")[2] if len(axis) else axis.label


def _decoded(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Apply netCDF's conventions: join rows of letters into strings, make fill values NaN, and unpack numbers."""
    if values.dtype == "S1" and values.ndim == 2:
        return np.array([b"".join(row).rstrip() for row in values])
    if values.dtype.kind not in "iuf":
        return values

    gaps = np.zeros(values.shape, bool)
    for name in ("_FillValue", "missing_value"):
        if name in attributes:
            gaps |= np.isin(values, attributes[name])
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = values * np.asarray(scale, float) + offset
    return np.where(gaps, np.nan, values) if gaps.any() else values

"""Opening files of arrays and weights, without ever running a pickle."""

import argparse
import os
import pathlib
import pickle
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchmanifold._labels import as_label_array, is_one_hot
from torchmanifold.readers._foreign import refuse_foreign_format, refuse_pointer
from torchmanifold.readers.arrays._hdf5 import from_hdf5, open_hdf5, open_netcdf_3
from torchmanifold.readers.arrays._nodes import Branch, Node, node_of, unreadable

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
# Lightning checkpoints often hold these among their hyperparameters.
_HARMLESS: list[Any] = [argparse.Namespace, pathlib.PosixPath, pathlib.PurePosixPath]


def existing_file(name: str | os.PathLike[str]) -> Path:
    """Return `name` as a path with `~` expanded, or raise if there is no such file or it was never fetched."""
    path = Path(name).expanduser()
    if any((path / mark).is_file() for mark in (".zgroup", ".zarray", "zarr.json")):
        raise ValueError(f"{name} is a Zarr store, which is not read. Load it, and save it as .h5ad or .npz.")
    if not path.is_file():
        raise ValueError(f"{name} is a folder; give a file." if path.is_dir() else f"There is no file {name}.")
    refuse_pointer(path)
    return path


def load_tensors(path: Path) -> Any:
    """Load a file from `torch.save` or safetensors onto the CPU. Pickled objects that could run code are refused."""
    if path.suffix.lower() == ".safetensors":
        try:
            from safetensors.torch import load_file
        except ImportError:
            raise ImportError("Reading .safetensors needs `pip install safetensors`.") from None
        return load_file(path)
    try:
        with torch.serialization.safe_globals(_HARMLESS):
            return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        culprit = re.search(r"GLOBAL (\S+)", str(error))
        cause = f"holds a pickled {culprit[1]}, which is never run" if culprit else "is not a file of plain tensors"
        fix = "Save tensors alone, as `torch.save(model.state_dict(), path)` does."
        raise ValueError(f"{path} {cause}. {fix}") from None
    except (RuntimeError, EOFError, KeyError, IndexError, UnicodeDecodeError) as error:
        if "allocate memory" in str(error):
            raise
        raise ValueError(f"{path} is damaged, or is not a file from `torch.save`.") from None


def open_arrays(path: Path, stack: ExitStack) -> Node | None:
    """Return the tree of a file of arrays, which stays open until `stack` closes. Return None if it may be a table."""
    with path.open("rb") as file:
        start = file.read(520)
    suffix = path.suffix.lower()
    if suffix not in (".npy", ".safetensors"):  # which may begin with any numbers
        refuse_foreign_format(path)
    if suffix in (".npz", ".npy"):
        return _open_numpy(path, stack)
    if suffix in (".pt", ".pth", ".safetensors"):
        return node_of(name_parts(load_tensors(path)))
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return open_netcdf_3(path)
    if suffix == ".mat" or re.match(rb"MATLAB \d\.\d MAT-file", start):
        from torchmanifold.readers.arrays._matlab import from_matlab_73, open_matlab_5  # SciPy is slow to import

        if start.startswith(_HDF5_MARK) or start.endswith(_HDF5_MARK):
            return from_matlab_73(open_hdf5(path, stack))
        return open_matlab_5(path)
    if suffix in (".h5", ".hdf5", ".hdf", ".nc", ".nwb") or start.startswith(_HDF5_MARK):
        return from_hdf5(open_hdf5(path, stack))
    if suffix in (".json", ".jsonl", ".xml", ".html"):
        raise ValueError(f"{suffix} files are not read. Load {path} in Python, and pass it to `tm.analyze`.")
    if suffix in (".pkl", ".pickle", ".joblib") or start.startswith(b"\x80"):
        raise ValueError(f"{path} is a pickle, which is never run. If you trust it, load it and save it as .npz.")
    return None


def name_parts(content: Any) -> Any:
    """Give names to the parts of a list or tuple, and return anything else unchanged.

    Two or three parts are the features, the labels and the latents, unless they look like one matrix for each class.
    Any other list is the features.
    """
    if not isinstance(content, tuple | list):
        return content
    if len(content) in (2, 3) and not _are_classes(content):
        return dict(zip(("features", "labels", "latents"), content, strict=False))
    return {"features": content}


def _are_classes(parts: Any) -> bool:
    """Return whether all parts are matrices, and the second is no row, column or one-hot matrix of labels."""
    are_matrices = all(getattr(part, "ndim", 0) == 2 for part in parts)
    return are_matrices and 1 not in parts[1].shape and not is_one_hot(as_label_array(parts[1]))


def _open_numpy(path: Path, stack: ExitStack) -> Node:
    """Open a .npy or .npz file. A .npy file is mapped and read as needed, so it may be larger than memory."""
    content = _read_numpy(path, lambda: np.load(path, mmap_mode="r"))
    if not isinstance(content, Mapping):
        return node_of(content)
    stack.enter_context(content)  # type: ignore[arg-type]
    if {"format", "shape", "data"} <= content.keys():
        from scipy.sparse import load_npz

        return node_of(_read_numpy(path, lambda: load_npz(path)))

    def member(name: str) -> Node:
        try:
            return node_of(_read_numpy(path, lambda: content[name]))
        except ValueError as error:
            return unreadable("unreadable", str(error))

    return Branch(list(content), cache(member))


def _read_numpy(path: Path, read: Callable[[], Any]) -> Any:
    """Call `read`, and explain NumPy's errors about pickled or damaged content."""
    try:
        return read()
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise ValueError(
                f"{path} is no plain NumPy file: it may hold pickled objects, which are never run. Save arrays of "
                "numbers or strings, such as `labels.astype(str)`."
            ) from None
        raise ValueError(f"{path} is damaged: {error}") from None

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

from torchmanifold.readers.arrays._hdf5 import from_hdf5, open_hdf5, open_netcdf_3
from torchmanifold.readers.arrays._nodes import Branch, Node, node_of, unreadable

_NUMPY = (".npz", ".npy")
_TORCH = (".pt", ".pth", ".safetensors")
_HDF5 = (".h5", ".hdf5", ".hdf", ".nc", ".nwb")
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
# Lightning checkpoints often hold these among their hyperparameters.
_HARMLESS: list[Any] = [argparse.Namespace, pathlib.PosixPath, pathlib.PurePosixPath]


def existing_file(name: str | os.PathLike[str]) -> Path:
    path = Path(name).expanduser()
    if not path.is_file():
        raise ValueError(f"{name} is a folder; give a file." if path.is_dir() else f"There is no file {name}.")
    return path


def load_tensors(path: Path) -> Any:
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
        raise ValueError(
            f"{path} {cause}. Save tensors alone, as `torch.save(model.state_dict(), path)` does."
        ) from None
    except (RuntimeError, EOFError, KeyError, IndexError, UnicodeDecodeError) as error:
        if "allocate memory" in str(error):
            raise
        raise ValueError(f"{path} is damaged, or is not a file from `torch.save`.") from None


def open_arrays(path: Path, stack: ExitStack) -> Node | None:
    """The contents of a file of arrays, which stays open as long as `stack`. None for any other file."""
    with path.open("rb") as file:
        start = file.read(520)
    suffix = path.suffix.lower()
    if suffix in _NUMPY:
        return _open_numpy(path, stack)
    if suffix in _TORCH:
        return node_of(named(load_tensors(path)))
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return open_netcdf_3(path)
    if suffix == ".mat" or re.match(rb"MATLAB \d\.\d MAT-file", start):
        from torchmanifold.readers.arrays._matlab import from_matlab_73, open_matlab_5  # SciPy is slow to import

        if start.startswith(_HDF5_MARK) or start.endswith(_HDF5_MARK):
            return from_matlab_73(open_hdf5(path, stack))
        return open_matlab_5(path)
    if suffix in _HDF5 or start.startswith(_HDF5_MARK):
        return from_hdf5(open_hdf5(path, stack))
    if suffix in (".json", ".jsonl", ".xml", ".html"):
        raise ValueError(f"{suffix} files are not read. Load {path} in Python, and pass it to `tm.analyze`.")
    if suffix in (".pkl", ".pickle", ".joblib") or start.startswith(b"\x80"):
        raise ValueError(f"{path} is a pickle, which is never run. If you trust it, load it and save it as .npz.")
    return None


def named(content: Any) -> Any:
    """A saved pair is the features and the labels; a saved list of matrices is the classes."""
    if not isinstance(content, tuple | list):
        return content
    if len(content) in (2, 3) and not _are_classes(content):
        return dict(zip(("features", "labels", "latents"), content, strict=False))
    return {"features": content}


def _are_classes(parts: Any) -> bool:
    """Matrices, of which the second does not look like labels: a column, or one-hot rows."""
    if not all(getattr(part, "ndim", 0) == 2 for part in parts) or 1 in parts[1].shape:
        return False
    return not bool(((parts[1] == 0) | (parts[1] == 1)).all() and (parts[1].sum(1) == 1).all())


def _open_numpy(path: Path, stack: ExitStack) -> Node:
    # A mapped array is read as it is needed, so it may be larger than memory.
    content = _guarded(path, lambda: np.load(path, mmap_mode="r"))
    if not isinstance(content, Mapping):
        return node_of(content)
    stack.enter_context(content)  # type: ignore[arg-type]
    if {"format", "shape", "data"} <= content.keys():
        from scipy.sparse import load_npz

        return node_of(_guarded(path, lambda: load_npz(path)))

    def member(name: str) -> Node:
        try:
            return node_of(_guarded(path, lambda: content[name]))
        except ValueError as error:
            return unreadable("unreadable", str(error))

    return Branch(list(content), cache(member))


def _guarded(path: Path, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise ValueError(
                f"{path} is no plain NumPy file: it may hold pickled objects, which are never run. Save arrays of "
                "numbers or strings, such as `labels.astype(str)`."
            ) from None
        raise ValueError(f"{path} is damaged: {error}") from None

"""Looking inside compressed files, and recognising formats that are not read, so that the error can name them."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_TO_ARRAYS = "Load it with {}, and save its array as .npz."
_TO_TABLE = "Load it with {}, and save it as CSV."
_FORMATS = [
    (
        rb"(\xef\xbb\xbf)?(\s*%[^\n]*\n)*\s*(?i:@relation)\s",
        "an ARFF file",
        _TO_TABLE.format("`scipy.io.arff.loadarff`"),
    ),
    (rb".{344}n[+i]1\0|.{4}n[+i]2\0", "a NIfTI image", _TO_ARRAYS.format("nibabel or nilearn")),
    (rb".{128}DICM", "a DICOM image", _TO_ARRAYS.format("pydicom")),
    (
        rb"II\*\0|MM\0\*|\x89PNG|GIF8[79]a|\xff\xd8\xff",
        "an image",
        "To measure a model on images, use `torchmanifold probe`.",
    ),
    (rb"0 {7}.{160}\d\d\.\d\d\.|\xffBIOSEMI", "an EDF or BDF recording", _TO_ARRAYS.format("MNE")),
    (rb"\0\0\0d\0\0\0\x1f", "a FIF recording", _TO_ARRAYS.format("MNE")),
    (rb"RD[AX][23]\n|X\n\0\0\0[\2\3]", "a file of R", _TO_TABLE.format("R")),
    (rb"\$FL[23]@", "a file of SPSS", _TO_TABLE.format("`pandas.read_spss`")),
    (rb"<stata_dta>|[\x69-\x73][\1\2]\x01\0", "a file of Stata", _TO_TABLE.format("`pandas.read_stata`")),
    (rb"SQLite format 3\0", "an SQLite database", _TO_TABLE.format("`pandas.read_sql`")),
    (rb"%%MatrixMarket", "a Matrix Market file", _TO_ARRAYS.format("`scipy.io.mmread`")),
    (rb"RIFF....WAVE", "a WAV sound", _TO_ARRAYS.format("`scipy.io.wavfile.read`")),
    (
        rb"(#[^\n]*\n)*[-+\d.,]+( qid:\d+)?( \d+:[-+\d.eE]+){3}",
        "an svmlight file",
        _TO_ARRAYS.format("`sklearn.datasets.load_svmlight_file`"),
    ),
    (rb'\s*\[?\s*\{\s*"[^"\n]*"\s*:', "a JSON file", _TO_TABLE.format("`pandas.read_json`")),
    (rb"%PDF-", "a PDF document", "Find the table that it was made from."),
    (
        rb"\s*(?i:<!doctype html|<html)",
        "a web page",
        "If you downloaded it, you may have got the page and not the file.",
    ),
]
"""How each format begins, what it is called, and what to do."""
_ARRAYS = rb"\x89HDF|\x93NUMPY|MATLAB \d|CDF[\1\2\5]"
_HEAD = 2**16  # ARFF files open with long comments


def unpacked(raw: IO[bytes], path: Path) -> IO[bytes]:
    """Return a stream that decompresses `raw` if its first bytes show a compression, and else `raw`."""
    start = raw.read(8)
    raw.seek(0)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(raw)
        members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(members) != 1:
            raise ValueError(f"{path} holds {len(members)} files: {', '.join(members[:10])}. Unpack the table.")
        return archive.open(members[0])
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        raise ValueError(f"{path} is packed with Zstandard. Unpack it, or pack it with gzip, bzip2, xz or zip.")
    return next((unpack(raw) for mark, unpack in _UNPACKERS.items() if start.startswith(mark)), raw)


def refuse_foreign_format(path: Path) -> None:
    """Raise if the file, which may be compressed, begins as a format does that is not read."""
    with path.open("rb") as file:
        start = file.read(_HEAD)
        file.seek(0)
        # An archive of several files may be a workbook or a model, and a damaged one is for its reader to explain.
        with suppress(OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
            start = unpacked(file, path).read(_HEAD)
        file.seek(0)
        is_compressed = file.read(_HEAD) != start
    if is_compressed and path.suffix.lower() != ".npz" and re.match(_ARRAYS, start):
        raise ValueError(f"{path} is a compressed file of arrays. Only tables are read that way, so unpack it first.")
    for beginning, name, advice in _FORMATS:
        if re.match(beginning, start, re.DOTALL):
            raise ValueError(f"{path} is {name}, which is not read. {advice}")


def refuse_pointer(path: Path) -> None:
    """Raise if the file only stands in for one that Git LFS or git-annex has not fetched."""
    with path.open("rb") as file:
        start = file.read(40)
    if start.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, and not the file itself. Fetch that with `git lfs pull`.")
    if re.match(rb"(\.\./)*(\.git)?/annex/objects/", start):
        raise ValueError(f"{path} is a git-annex pointer, and not the file itself. Fetch that with `git annex get`.")

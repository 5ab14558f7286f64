"""Recognising files in formats that are not read, so that the error names the format and a way to convert it."""

import gzip
import re
import zlib
from contextlib import suppress
from pathlib import Path

_TO_ARRAYS = "Load it with {}, and pass the array to `torchmanifold.analyze`, or save it as .npz."
_TO_TABLE = "Load it with {}, and save it as CSV."
_FORMATS = [
    (
        rb"(\xef\xbb\xbf)?(\s*%[^\n]*\n)*\s*(?i:@relation)\s",
        "an ARFF file",
        _TO_TABLE.format("`scipy.io.arff.loadarff`"),
    ),
    (rb".{344}n[+i]1\0|.{4}n[+i]2\0", "a NIfTI image", _TO_ARRAYS.format("nibabel or nilearn")),
    (rb".{128}DICM", "a DICOM image", _TO_ARRAYS.format("pydicom")),
    (rb"II\*\0|MM\0\*|\x89PNG|\xff\xd8\xff", "an image", "To measure a model on images, use `torchmanifold probe`."),
    (rb"0 {7}.{160}\d\d\.\d\d\.|\xffBIOSEMI", "an EDF or BDF recording", _TO_ARRAYS.format("MNE")),
    (rb"\0\0\0d\0\0\0\x1f", "a FIF recording", _TO_ARRAYS.format("MNE")),
    (rb"RD[AX][23]\n|X\n\0\0\0[\2\3]", "a file of R", _TO_TABLE.format("R")),
    (rb"\$FL[23]@", "a file of SPSS", _TO_TABLE.format("`pandas.read_spss`")),
    (rb"<stata_dta>", "a file of Stata", _TO_TABLE.format("`pandas.read_stata`")),
    (rb"SQLite format 3\0", "an SQLite database", _TO_TABLE.format("`pandas.read_sql`")),
    (rb"%%MatrixMarket", "a Matrix Market file", _TO_ARRAYS.format("`scipy.io.mmread`")),
    (rb"%PDF-", "a PDF document", "Find the table that it was made from."),
    (
        rb"\s*(?i:<!doctype html|<html)",
        "a web page",
        "If you downloaded it, you may have got the page and not the file.",
    ),
]
"""How each format begins, what it is called, and what to do."""
_HEAD = 2**16  # ARFF files open with long comments


def refuse_foreign_format(path: Path) -> None:
    """Raise if the file, which may be packed with gzip, begins as a format does that is not read."""
    with path.open("rb") as file:
        start = file.read(_HEAD)
    if start.startswith(b"\x1f\x8b"):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as unpacked:
            start = unpacked.read(_HEAD)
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

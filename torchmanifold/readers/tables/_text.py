"""Reading CSV and other text tables: finding the encoding, separator and decimal mark that pandas must be told."""

import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd
from tqdm.auto import tqdm

from torchmanifold._errors import progress_bar, warn
from torchmanifold.readers._foreign import unpacked
from torchmanifold.readers.tables._header import HEAD_ROWS, TableTop, find_top, header_row, trimmed, usual_width
from torchmanifold.readers.tables._table import MISSING_TEXTS, Table, decimal_marks_of, is_number, tidy
from torchmanifold.readers.tables._vectors import VECTOR

_SEPARATORS = "\t;|, "  # a comma may be a decimal mark, so it is tried late
_DECIMAL_MARKS = {"point": ".", "comma": ",", None: "\x01"}  # with no real mark, pandas leaves fractions as text
_MOST_SNIFFED = 2_000_000  # characters


def read_text(
    path: Path, label_names: tuple[str, ...], header: bool | None, decimal: str | None, progress: bool
) -> Table:
    """Read the rows below the header. Columns with one of `label_names` stay text, so labels keep their spelling."""
    with open_text(path) as text:
        lines = _first_lines(text)
    declared = re.match(r'"?sep=(.)"?\s*$', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = "\n"
    separator = declared[1] if declared else _separator(_without_vectors(lines), label_names)
    rows = list(_rows(lines, separator, path))
    top = find_top(rows, str(path), label_names, header)

    body = rows[top.n_rows :]
    names = top.names or []
    text_columns = [column for column, name in enumerate(names) if name.lower() in label_names]
    mark = decimal or _decimal_mark(body, text_columns, separator)
    width = max(len(names), *map(len, rows))
    frame = _parse(path, top, separator, mark, width, text_columns, progress)
    frame.index = pd.RangeIndex(top.n_rows + 1, top.n_rows + 1 + len(frame))

    def raw_cell(row: int, column: int) -> str:
        with open_text(path) as text:
            cells = next(islice(_rows(text, separator, path), row - 1, None), [])
        return cells[column] if column < len(cells) else ""

    named_width = len(names) or usual_width(body)
    names = names + [""] * (frame.shape[1] - len(names))
    table = Table(str(path), names, frame, mark, separator == ";", top.names is not None, raw_cell)
    _refuse_overflow(table, named_width, separator)
    return table


def _parse(
    path: Path, top: TableTop, separator: str, mark: str | None, width: int, text_columns: list[int], progress: bool
) -> pd.DataFrame:
    """Parse every row below the top, blank ones too. Start again, wider, if a row has more than `width` cells."""
    # A spare column reveals overlong rows. Column 0 keeps "NaN" as text, so that a row of NaN is not taken as blank.
    gaps = {column: [""] if column in (0, *text_columns) else MISSING_TEXTS for column in range(width + 1)}
    with open_text(path, progress) as text, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("ignore", pd.errors.ParserWarning)
        for _ in islice(_rows(text, separator, path), top.n_rows):
            pass
        try:
            frame = pd.read_csv(
                text,
                sep=r"\s+" if separator == " " else separator,
                decimal=_DECIMAL_MARKS[None if (separator, mark) == (",", "comma") else mark],
                header=None,
                names=list(gaps),
                index_col=False,
                dtype=dict.fromkeys(text_columns, object),
                na_values=gaps,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError as error:
            longer = re.search(r"saw (\d+)", str(error))
            if not longer:
                raise ValueError(f"{path} cannot be read: {error}. Look for an open quote.") from None
            return _parse(path, top, separator, mark, max(int(longer[1]), 2 * width), text_columns, progress)
    if text.is_western:
        warn(f"{path} is not UTF-8, so its names were read as Windows-1252. Numbers are not affected.")
    _refuse_swallowed_rows(frame, path, separator, top)
    return frame


def _refuse_swallowed_rows(frame: pd.DataFrame, path: Path, separator: str, top: TableTop) -> None:
    """Raise if two stray quotes have made one cell of all the rows between them."""
    for column in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]]:
        for row, cell in enumerate(frame[column]):
            is_text = isinstance(cell, str) and "\n" in cell and not VECTOR.match(cell)
            if is_text and sum(map(is_number, cell.split(separator))) > 2:
                raise ValueError(f"{path} has a quote in row {top.n_rows + row + 1} that encloses the rows below it.")


def _refuse_overflow(table: Table, width: int, separator: str) -> None:
    """Raise for a number beyond the last column, a sign that cells have shifted. Text there is only a remark."""
    for column in range(width, table.frame.shape[1]):
        cells = table.frame[column].dropna()
        overflow = cells.index[cells.map(is_number).to_numpy(bool)]
        if len(overflow):
            hint = "If commas are both decimal marks and separators, save it with semicolons or tabs."
            raise ValueError(
                f"{table.source} has a number beyond its {width} columns in row {overflow[0]}. "
                f"{hint if separator == ',' else 'Remove it, or name its column.'}"
            )


def _first_lines(text: "_DecodedText") -> list[str]:
    lines: list[str] = []
    size = 0
    for line in islice(text, HEAD_ROWS):
        lines.append(line)
        size += len(line)
        if size > _MOST_SNIFFED and len(lines) > 12:
            break
    return lines


def _rows(lines: Any, separator: str, path: Path | None = None) -> Iterator[list[str]]:
    """Split lines into trimmed rows of tidy cells. At an unreadable row, raise if `path` is given, and else stop."""
    uncommented = (re.sub(r"^#( |(?=[A-Za-z]))(?!N/?A\b)", "", line) for line in lines)  # as numpy.savetxt writes
    if separator == " ":
        uncommented = (line.replace("\t", " ").lstrip(" ") for line in uncommented)
    reader = csv.reader(uncommented, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield trimmed([tidy(cell) for cell in cells])
    except csv.Error as error:
        if path is not None:
            raise ValueError(
                f"{path} cannot be read in row {reader.line_num}: {error}. Look for an open quote."
            ) from None


def _without_vectors(lines: list[str]) -> list[str]:
    """The lines with a number in place of each vector in brackets, whose commas and spaces separate no cells."""
    return VECTOR.sub("0", "".join(lines)).splitlines(keepends=True)


def _separator(lines: list[str], label_names: tuple[str, ...]) -> str:
    """Choose the separator that leaves the most text as numbers, preferring those that reveal a column of labels."""
    trials = {separator: list(_rows(lines, separator)) for separator in _SEPARATORS if separator in "".join(lines)}
    splitting = [separator for separator, rows in trials.items() if usual_width(rows) > 1]
    with_header = [separator for separator in splitting if _has_named_columns(trials[separator], label_names)]
    if not with_header and header_row([[tidy(line).strip('"')] for line in lines[:1]], label_names) is not None:
        return "\t"  # one column, whose cells may hold spaces and decimal commas
    # Remarks may hold any of them. Spaces also split what a tab, a semicolon or a comma with spaces splits.
    shares = {separator: _share_of_numbers(trials[separator]) for separator in with_header or splitting}
    if " " in shares:
        shares[" "] = -1 if shares.keys() & set("\t;|") else shares[" "] - 0.25
    return max(shares, key=shares.__getitem__, default=",")


def _share_of_numbers(rows: list[list[str]]) -> float:
    """Return the share of the characters in the last ten rows that belong to cells with a number."""
    cells = [cell for row in rows[-10:] for cell in row[:50]]
    return sum(len(cell) for cell in cells if is_number(cell)) / max(1, sum(map(len, cells)))


def _has_named_columns(rows: list[list[str]], label_names: tuple[str, ...]) -> bool:
    place = header_row(rows, label_names)
    return place is not None and len(rows[place]) > 1


def _decimal_mark(rows: list[list[str]], skipped: list[int], separator: str) -> str | None:
    """Return the decimal mark that most of the unambiguous cells have, or None. The `skipped` columns do not count."""
    cells = (cell for row in rows for column, cell in enumerate(row) if column not in skipped)
    marked = islice((cell for cell in cells if "." in cell or "," in cell), 2000)
    fits = [decimal_marks_of(cell) for cell in marked]
    votes = Counter(names[0] for names in fits if len(names) == 1)
    return votes.most_common(1)[0][0] if votes else None


class _DecodedText(io.TextIOBase):
    """A file's text with plain line ends. Bytes that are no UTF-8 are read as Windows-1252."""

    def __init__(self, path: Path, raw: IO[bytes], unpacked: IO[bytes], bar: tqdm) -> None:
        self._path, self._raw, self._bar = path, raw, bar
        encoding = _encoding(unpacked.read(200))
        unpacked.seek(0)
        self._text = io.TextIOWrapper(unpacked, encoding, errors="surrogateescape")
        self.is_western = False

    def read(self, size: int | None = -1) -> str:
        text = self._text.read(size)
        self._bar.update(self._raw.tell() - self._bar.n)
        return self._cleaned(text)

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        return self._cleaned(self._text.readline(size))

    def _cleaned(self, text: str) -> str:
        if "\0" in text:
            raise ValueError(
                f"{self._path} holds zero bytes: it is damaged, or is in no format that can be read. Save it as CSV "
                "or .npz."
            )
        if not text.isascii():
            text, n_foreign = re.subn("[\udc80-\udcff]", _as_western, text)
            self.is_western = self.is_western or n_foreign > 0
        return text.replace("\x1a", "")  # DOS's end of file


@contextmanager
def open_text(path: Path, progress: bool = False) -> Iterator[_DecodedText]:
    """Open a text file, which may be compressed. With `progress`, a bar shows how much of it has been read."""
    size = path.stat().st_size
    with ExitStack() as stack:
        bar = progress_bar("Parsing", is_wanted=progress, total=size, unit="B", unit_scale=True)
        raw = stack.enter_context(path.open("rb"))
        try:
            yield _DecodedText(path, raw, stack.enter_context(unpacked(raw, path)), stack.enter_context(bar))
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile, UnicodeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None


def _encoding(start: bytes) -> str:
    """Tell the encoding from a file's first bytes: by its byte-order mark, or by the zero bytes of UTF-16."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def _as_western(escaped: re.Match[str]) -> str:
    """Decode one byte that is not UTF-8 as Windows-1252, or as Latin-1 where that code page has a gap."""
    byte = escaped[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", errors="ignore") or byte.decode("latin-1")

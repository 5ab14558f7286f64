"""`Table`, which every format of table is read into, and turning its cells into numbers or labels."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from torchmanifold._arrays import is_missing
from torchmanifold._errors import warn
from torchmanifold._tensors import chunks

_SPREADSHEET_ERRORS = (
    *("#N/A", "#DIV/0!", "#NUM!", "#VALUE!", "#REF!", "#NAME?", "#NULL!", "#SPILL!", "#CALC!", "#FIELD!"),
    *("#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#PYTHON!", "#GETTING_DATA", "#ERROR!"),
)
MISSING_TEXTS = (
    *("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "<NA>", "null", "NULL", "None", "?", "-", "#NA"),
    *_SPREADSHEET_ERRORS,
)
"""How people and programs write that a number is missing."""
DROP_HINT = "Fill it in, or drop such points with `drop_missing=True`."

_MISSING_LABELS = ("na", "n/a", "nan", "<na>", "null", "?", *map(str.lower, _SPREADSHEET_ERRORS))
_SPACERS = "'’ "  # between thousands
_MARKS = {"point": (".", "," + _SPACERS), "comma": (",", "." + _SPACERS)}
_NUMBERS = {
    name: re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")
    for name, (mark, groups) in _MARKS.items()
}
_LOOKALIKES = {
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202b\u202c\u2060\ufeff")),  # invisible
    **dict.fromkeys(map(ord, "\xa0\u2009\u202f"), " "),
    **{ord(letter) + 0xFEE0: letter for letter in "0123456789.+-"},  # full-width
    ord("−"): "-",
}
_PLAIN = {name: str.maketrans(mark, ".", groups) for name, (mark, groups) in _MARKS.items()}


def decimal_marks_of(cell: str) -> list[str]:
    """Return the decimal marks, of "point" and "comma", with which `cell` reads as a number."""
    return [name for name, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]


def is_number(cell: Any) -> bool:
    """Return whether a cell is a number, or text that reads as one with either decimal mark."""
    if isinstance(cell, str):
        return bool(decimal_marks_of(tidy(cell)))
    return isinstance(cell, Real) and not isinstance(cell, bool) and not is_missing(cell)


def tidy(cell: str) -> str:
    """Remove invisible characters, outer spaces and a spreadsheet's `="..."`, and make lookalike digits and signs
    plain.
    """
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_LOOKALIKES).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def as_text(cell: Any) -> str:
    """Return any cell as tidy text: empty if it is missing, and without ".0" if it is a whole number."""
    if is_missing(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return tidy(str(cell))


@dataclass(frozen=True)
class Table:
    """The rows of data of a table, with the names of its columns. Cells may still be text.

    Methods take columns by their numbers from 0. With `allow_gaps`, they let missing cells through as NaN or None.
    """

    source: str
    """What messages call the table, such as its file's name."""
    names: list[str]
    """The names of the columns. Without a header, these are their numbers from 1."""
    frame: pd.DataFrame
    """The cells. Its columns are numbered from 0, and its index has the rows' numbers as the user sees them."""
    decimal: str | None = None
    """The decimal mark of cells that are still text, if it is known."""
    is_point_doubtful: bool = False
    """Whether the point in 1.234 may well separate thousands, as it does in many files with semicolons."""
    has_header: bool = True
    raw_cell: Callable[[int, int], str] | None = None
    """Looks up a cell's text in the file by its row's number and its column, so that errors can quote an "NA"."""
    n_index_columns: int = 0
    """How many of the last columns come from a data frame's index. They are features only if named."""
    row_names: Sequence[Any] = ()
    """The index of the data frame that the table came from, if any."""

    @cached_property
    def kinds(self) -> list[str]:
        """NumPy's letter for the type of each column. It is cached, since pandas is slow with thousands of columns."""
        return [dtype.kind for dtype in self.frame.dtypes]

    @cached_property
    def _is_filled(self) -> list[bool]:
        return self.frame.notna().to_numpy().any(axis=0).tolist()

    def is_numeric(self, column: int) -> bool:
        """Return whether the column was parsed as numbers, with no text left in it."""
        return self.kinds[column] in "iuf"

    def distinct(self, column: int) -> tuple[np.ndarray, list[Any]]:
        """Return each row's index into the column's distinct values, or −1 for a missing cell, and those values."""
        codes, values = pd.factorize(self.frame[column])
        return codes, [tidy(value) if isinstance(value, str) else value for value in values]

    def holds_numbers(self, column: int) -> bool:
        """Return whether the column is meant to hold numbers, so that any text in it is a mistake and not a remark.

        At least half of its first filled cells must look like numbers, or all of them if the column is mostly empty.
        """
        if self.is_numeric(column):
            return self._is_filled[column]
        cells = [cell for cell in self.frame[column].dropna().iloc[:200] if as_text(cell) not in MISSING_TEXTS]
        n_quantities = sum(map(_is_quantity, cells))
        is_mostly_empty = 2 * len(cells) < min(200, len(self.frame))
        return bool(cells) and n_quantities >= (len(cells) if is_mostly_empty else len(cells) / 2)

    def numbers(self, columns: list[int], allow_gaps: bool) -> np.ndarray:
        """Return the columns as a float matrix. For a cell that is no finite number, raise with its place."""
        written = {column: self.distinct(column) for column in columns if self.kinds[column] not in "biuf"}
        mark = self._decimal_mark(written)
        values = np.empty((len(self.frame), len(columns)), order="F")
        parsed = [place for place, column in enumerate(columns) if column not in written]
        for part in chunks(len(parsed), len(self.frame), budget=2**20):
            block = self.frame.iloc[:, [columns[place] for place in parsed[part]]]
            values[:, parsed[part]] = block.astype(float).to_numpy()
        for place, column in enumerate(columns):
            if column in written:
                codes, cells = written[column]
                values[:, place] = np.array([*(_value(cell, mark) for cell in cells), np.nan])[codes]

        is_bad = np.isinf(values) if allow_gaps else ~np.isfinite(values)
        if is_bad.any():
            row = int(is_bad.any(axis=1).argmax())
            self._refuse_cell(row, columns[int(is_bad[row].argmax())])
        return values

    def labels(self, column: int, allow_gaps: bool) -> np.ndarray:
        """Return the column as numbers if all its cells are numbers, however written, and else as strings."""
        codes, cells = self.distinct(column)
        texts = [" ".join(as_text(cell).split()) for cell in cells]
        filled = [text for text in texts if text and text.lower() not in _MISSING_LABELS]
        if all(re.fullmatch(r"[+-]?(\d{1,15}([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?°?", text) for text in filled):
            numbers = {text: float(text.rstrip("°").replace(",", ".")) for text in filled}
            _warn_of_merged_fractions(numbers)
            labels = np.array([*(numbers.get(text, np.nan) for text in texts), np.nan])[codes]
        else:
            gaps = ("", *_MISSING_LABELS) if allow_gaps else ("",)
            _warn_of_doubtful_names({text for text in texts if text.lower() not in gaps})
            labels = np.array([*(None if text.lower() in gaps else text for text in texts), None], object)[codes]
        if not allow_gaps and pd.isna(labels).any():
            self._refuse_cell(int(pd.isna(labels).argmax()), column)
        return labels

    def _refuse_cell(self, row: int, column: int) -> NoReturn:
        """Raise the error that says why a cell cannot be used. `row` counts the rows of data from 0."""
        number = self.frame.index[row]
        cell = as_text(self.frame[column].iloc[row])
        if not cell and self.raw_cell:
            cell = self.raw_cell(number, column)
        place = f"row {number}, column {self.names[column]!r}"
        if not cell:
            raise ValueError(f"{self.source} has an empty cell in {place}. {DROP_HINT}")
        if cell in MISSING_TEXTS or cell.lower() in _MISSING_LABELS:
            raise ValueError(f"{self.source} has {cell!r} in {place}, which stands for a missing value. {DROP_HINT}")
        raise ValueError(
            f"{self.source} has {cell[:40]!r} in {place}, which is no finite number in the notation of the others. "
            "Correct it, or leave the column out with `ignore`."
        )

    def _decimal_mark(self, written: dict[int, tuple[np.ndarray, list[Any]]]) -> str:
        """Return the decimal mark that fits all cells of text, given as `distinct` returns them for each column."""
        fitting = [self.decimal] if self.decimal else list(_NUMBERS)
        doubtful = None
        for column, (codes, cells) in written.items():
            for code, cell in enumerate(cells):
                if isinstance(cell, Real | np.bool_) or cell in MISSING_TEXTS:
                    continue
                fitting = [name for name in fitting if _NUMBERS[name].fullmatch(str(cell))]
                if not fitting:
                    self._refuse_cell(int((codes == code).argmax()), column)
                if "," in str(cell) or ("." in str(cell) and self.is_point_doubtful):
                    doubtful = cell
        if len(fitting) > 1 and doubtful:
            raise ValueError(
                f"In {self.source}, the mark in {doubtful!r} may be a decimal mark or a thousands separator. "
                "Pass `decimal='point'` or `decimal='comma'`."
            )
        return fitting[0]


def _is_quantity(cell: Any) -> bool:
    """Return whether a cell is a number, perhaps with a symbol or a short unit, and not a date or a sentence."""
    return is_number(cell) or bool(re.fullmatch(r"\W*\d[\d.,]*\s?\D{0,3}", as_text(cell)))


def _value(cell: Any, mark: str) -> float:
    if isinstance(cell, Real | np.bool_):
        return float(cell)
    return np.nan if cell in MISSING_TEXTS else float(str(cell).translate(_PLAIN[mark]))


def _warn_of_merged_fractions(numbers: dict[str, float]) -> None:
    """Warn of labels such as 1.1 and 1.10, which are one number but may be meant as two classes."""
    seen: dict[float, str] = {}
    for text, number in numbers.items():
        other = seen.setdefault(number, text)
        if len(other) != len(text) and not number.is_integer():
            warn(f"The labels {other!r} and {text!r} count as one class. If they are two, put a letter before them.")


def _warn_of_doubtful_names(names: Collection[str]) -> None:
    """Warn of labels that may mean "missing", and of pairs that differ only in case, spacing or a full stop."""
    seen: dict[str, str] = {}
    for name in sorted(names):
        if name.lower() in _MISSING_LABELS:
            warn(f"The label {name!r} counts as a class. If it means none, pass `drop_missing=True`.")
        other = seen.setdefault(" ".join(unicodedata.normalize("NFKC", name).casefold().strip(".").split()), name)
        if other != name:
            warn(f"The labels {other!r} and {name!r} count as two classes. If they are one, spell them alike.")

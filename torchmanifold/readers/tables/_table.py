"""A table with named columns, from whatever file, and the numbers and labels in its cells."""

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

GAPS = (
    *("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "<NA>", "null", "NULL", "None", "?", "-"),
    *("#N/A", "#NA", "#DIV/0!", "#NUM!", "#VALUE!", "#REF!"),
)
"""How people and programs write that a number is missing."""
DROP_HINT = "Fill it in, or drop such points with `drop_missing=True`."

_NO_CLASS = ("na", "n/a", "#n/a", "nan", "<na>", "null", "?", "#div/0!", "#num!", "#value!", "#ref!")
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


def notations(cell: str) -> list[str]:
    """The decimal marks with which `cell` is a number."""
    return [name for name, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(notations(tidy(cell)))
    return isinstance(cell, Real) and not isinstance(cell, bool) and not is_missing(cell)


def tidy(cell: str) -> str:
    """Without what cannot be seen, or the wrapping that keeps a spreadsheet from changing the cell."""
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_LOOKALIKES).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def as_text(cell: Any) -> str:
    if is_missing(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return tidy(str(cell))


@dataclass(frozen=True)
class Table:
    source: str
    """What messages call it."""
    names: list[str]
    """Of the columns; without a header, their numbers from 1."""
    frame: pd.DataFrame
    """Its columns are numbered from 0, and its index has the rows' numbers as the user sees them."""
    decimal: str | None = None
    """The decimal mark of cells that are still text, if it is known."""
    is_point_doubtful: bool = False
    """Whether 1.234 could well mean a thousand, as between semicolons."""
    has_header: bool = True
    spelling: Callable[[int, int], str] | None = None
    """The text of a cell that was read as missing, by its row's number and its column."""
    n_index_columns: int = 0
    """So many of the last columns were a data frame's index, and are no features."""
    row_names: Sequence[Any] = ()
    """A data frame's index."""

    # pandas is slow to hand out columns one by one, and a table of voxels has tens of thousands.
    @cached_property
    def kinds(self) -> list[str]:
        """Of the columns' types, as NumPy's letters."""
        return [dtype.kind for dtype in self.frame.dtypes]

    @cached_property
    def _is_filled(self) -> list[bool]:
        return self.frame.notna().to_numpy().any(axis=0).tolist()

    def is_numeric(self, column: int) -> bool:
        return self.kinds[column] in "iuf"

    def distinct(self, column: int) -> tuple[np.ndarray, list[Any]]:
        """For each row the place of its value among the distinct values, or −1 for none; and those values."""
        codes, values = pd.factorize(self.frame[column])
        return codes, [tidy(value) if isinstance(value, str) else value for value in values]

    def holds_numbers(self, column: int) -> bool:
        """Whether at least half of its filled cells do. The others are mistakes then, and not remarks."""
        if self.is_numeric(column):
            return self._is_filled[column]
        cells = [cell for cell in self.frame[column].dropna().iloc[:200] if as_text(cell) not in GAPS]
        n_quantities = sum(map(_is_quantity, cells))
        is_mostly_empty = 2 * len(cells) < min(200, len(self.frame))
        return bool(cells) and n_quantities >= (len(cells) if is_mostly_empty else len(cells) / 2)

    def numbers(self, columns: list[int], allow_gaps: bool) -> np.ndarray:
        written = {column: self.distinct(column) for column in columns if self.kinds[column] not in "biuf"}
        notation = self._notation(written)
        values = np.empty((len(self.frame), len(columns)), order="F")
        parsed = [place for place, column in enumerate(columns) if column not in written]
        for part in chunks(len(parsed), len(self.frame), budget=2**20):
            block = self.frame.iloc[:, [columns[place] for place in parsed[part]]]
            values[:, parsed[part]] = block.astype(float).to_numpy()
        for place, column in enumerate(columns):
            if column in written:
                codes, cells = written[column]
                values[:, place] = np.array([*(_value(cell, notation) for cell in cells), np.nan])[codes]

        is_bad = np.isinf(values) if allow_gaps else ~np.isfinite(values)
        if is_bad.any():
            row = int(is_bad.any(axis=1).argmax())
            self.refuse(row, columns[int(is_bad[row].argmax())])
        return values

    def labels(self, column: int, allow_gaps: bool) -> np.ndarray:
        """Numbers if all are numbers, however written, and else strings. A missing one is NaN or None."""
        codes, cells = self.distinct(column)
        texts = [" ".join(as_text(cell).split()) for cell in cells]
        filled = [text for text in texts if text and text.lower() not in _NO_CLASS]
        if all(re.fullmatch(r"[+-]?(\d{1,15}([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?°?", text) for text in filled):
            numbers = {text: float(text.rstrip("°").replace(",", ".")) for text in filled}
            _warn_of_merged_fractions(numbers)
            labels = np.array([*(numbers.get(text, np.nan) for text in texts), np.nan])[codes]
        else:
            gaps = ("", *_NO_CLASS) if allow_gaps else ("",)
            _warn_of_doubtful_names({text for text in texts if text.lower() not in gaps})
            labels = np.array([*(None if text.lower() in gaps else text for text in texts), None], object)[codes]
        if not allow_gaps and pd.isna(labels).any():
            self.refuse(int(pd.isna(labels).argmax()), column)
        return labels

    def refuse(self, row: int, column: int) -> NoReturn:
        number = self.frame.index[row]
        cell = as_text(self.frame[column].iloc[row])
        if not cell and self.spelling:
            cell = self.spelling(number, column)
        place = f"row {number}, column {self.names[column]!r}"
        if not cell:
            raise ValueError(f"{self.source} has an empty cell in {place}. {DROP_HINT}")
        if cell in GAPS or cell.lower() in _NO_CLASS:
            raise ValueError(f"{self.source} has {cell!r} in {place}, which stands for a missing value. {DROP_HINT}")
        raise ValueError(
            f"{self.source} has {cell[:40]!r} in {place}, which is no finite number in the notation of the others. "
            "Correct it, or leave the column out with `ignore`."
        )

    def _notation(self, written: dict[int, tuple[np.ndarray, list[Any]]]) -> str:
        """The one decimal mark that fits every cell of text."""
        fitting = [self.decimal] if self.decimal else list(_NUMBERS)
        doubtful = None
        for column, (codes, cells) in written.items():
            for code, cell in enumerate(cells):
                if isinstance(cell, Real | np.bool_) or cell in GAPS:
                    continue
                fitting = [name for name in fitting if _NUMBERS[name].fullmatch(str(cell))]
                if not fitting:
                    self.refuse(int((codes == code).argmax()), column)
                if "," in str(cell) or ("." in str(cell) and self.is_point_doubtful):
                    doubtful = cell
        if len(fitting) > 1 and doubtful:
            raise ValueError(
                f"In {self.source}, the mark in {doubtful!r} may be a decimal mark or a thousands separator. "
                "Pass `decimal='point'` or `decimal='comma'`."
            )
        return fitting[0]


def _is_quantity(cell: Any) -> bool:
    """A number, perhaps with a sign or a unit; not a date, an id or a sentence that starts with a digit."""
    return is_number(cell) or bool(re.fullmatch(r"\W*\d[\d.,]*\s?\D{0,3}", as_text(cell)))


def _value(cell: Any, notation: str) -> float:
    if isinstance(cell, Real | np.bool_):
        return float(cell)
    return np.nan if cell in GAPS else float(str(cell).translate(_PLAIN[notation]))


def _warn_of_merged_fractions(numbers: dict[str, float]) -> None:
    seen: dict[float, str] = {}
    for text, number in numbers.items():
        other = seen.setdefault(number, text)
        if len(other) != len(text) and not number.is_integer():
            warn(f"The labels {other!r} and {text!r} count as one class. If they are two, put a letter before them.")


def _warn_of_doubtful_names(names: Collection[str]) -> None:
    seen: dict[str, str] = {}
    for name in sorted(names):
        if name.lower() in _NO_CLASS:
            warn(f"The label {name!r} counts as a class. If it means none, pass `drop_missing=True`.")
        other = seen.setdefault(" ".join(unicodedata.normalize("NFKC", name).casefold().strip(".").split()), name)
        if other != name:
            warn(f"The labels {other!r} and {name!r} count as two classes. If they are one, spell them alike.")

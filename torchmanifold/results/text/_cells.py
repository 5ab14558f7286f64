"""Numbers as text, and tables of them for a terminal or for HTML, with the footnotes that their cells need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape

from torchmanifold.analyses import MARKS
from torchmanifold.results.records._lists import distinct
from torchmanifold.results.statistics._estimates import Estimate
from torchmanifold.results.statistics._likeness import unequal_widths

INSEPARABLE = "* not linearly separable: do not compare this value"
_SYMBOLS = "†‡§¶"


def cell(value: float) -> str:
    """A value to three significant digits, or whole if it is an integer or large."""
    return f"{value:.0f}" if value % 1 == 0 or 100 <= abs(value) < 1e6 else f"{value:#.3g}"


def error_text(error: float) -> str:
    """An error to two significant digits, or whole from 10 up. It is empty if the error is unknown."""
    if not math.isfinite(error):
        return ""
    return f"{error:.0f}" if error == 0 or error >= 9.95 else f"{error:#.2g}"


def with_error(value: float, error: float, signed: bool = False) -> str:
    """Such as "0.250 ± 0.014", or the value alone if its error is unknown. `signed` adds any plus sign."""
    text = cell(value)
    if 0 < error < 1 and abs(value) < error:  # digits far below the error's say nothing
        decimals = 1 - math.floor(math.log10(error))
        value = round(value, decimals) + 0.0
        text = f"{value:.{decimals}f}"
    text = f"+{text}" if signed and value > 0 else text
    return f"{text} ± {error_text(error)}" if math.isfinite(error) else text


def listed(names: Sequence[str], most: int = 4) -> str:
    """Such as "a, b and c". More than `most` names are shortened to "a, b, c and 5 more"."""
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def explained(mark: str) -> str:
    """A mark with what it means and what to do, ending in a full stop."""
    return f"{mark}: {MARKS[mark].meaning}. {MARKS[mark].advice}" if mark in MARKS else f"{mark}."


def remedy(is_repeated: bool) -> str:
    """The sentence that says how to get an error bar that covers the examples."""
    return "Measuring again on more examples may give one." if is_repeated else "Measuring with `repeats=3` gives one."


@dataclass
class FootnotedTable:
    """A table that collects its footnotes as its cells are made.

    The first of `rows` is the header. Make cells with `show`, which remembers what their errors cover and which marks
    they carry. The footnotes then explain those, after any `notes`.
    """

    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _marks: list[str] = field(default_factory=list)
    _covers: dict[str, list[str]] = field(default_factory=dict)
    _has_inseparable: bool = False
    _widths: list[int] = field(default_factory=list)
    _following_width: list[str] = field(default_factory=list)
    _without_error: dict[str, bool] = field(default_factory=dict)
    """The subjects of the values that have no error bar, and whether each was measured with repeats."""

    def show(self, one: Estimate, subject: str = "", error: bool = True) -> str:
        """The text of a cell. A footnote names its `subject` if the table's errors cover different things."""
        if error:
            self.explain_error(one, subject)
        self._has_inseparable |= one.inseparable
        self._widths += one.widths
        self._following_width += [subject] if one.widths else []
        text = with_error(one.value, one.error.size) if error else cell(one.value)
        return text + self.symbols(one.marks) + ("*" if one.inseparable else "")

    def explain_error(self, one: Estimate, subject: str) -> None:
        """Have a footnote say what the estimate's error covers, or that it has none."""
        self.cover(one.error.covers, subject)
        if not one.error.is_known and math.isfinite(one.value):
            self._without_error[subject] = one.is_repeated

    def cover(self, covers: str, subject: str = "") -> None:
        """Have a footnote say what the error of `subject` covers."""
        if covers:
            self._covers[covers] = distinct([*self._covers.get(covers, []), subject])

    def symbols(self, marks: Sequence[str]) -> str:
        """The symbols, such as "†", that stand for these marks in a cell. Each mark gets a footnote."""
        self._marks = distinct([*self._marks, *marks])
        return "".join(_symbol(self._marks.index(mark)) for mark in marks)

    def footnotes(self) -> list[str]:
        lines = []
        for covers, subjects in self._covers.items():
            is_told_apart = len(self._covers) > 1 and all(subjects)
            lines.append(f"± of {listed(subjects)} covers {covers}" if is_told_apart else f"± covers {covers}")
        if self._without_error:
            covered = {subject for subjects in self._covers.values() for subject in subjects}
            lacking = [f"some values of {one}" if one in covered else one for one in self._without_error]
            lines.append(f"No error bar for {listed(lacking, most=12)}. {remedy(all(self._without_error.values()))}")
        lines += [f"{_symbol(index)} {explained(mark)}" for index, mark in enumerate(self._marks)]
        lines += [f"{listed(distinct(self._following_width), most=12)}: {one}" for one in unequal_widths(self._widths)]
        return [*self.notes, *lines, *([INSEPARABLE] if self._has_inseparable else [])]

    def text(self) -> str:
        return "\n".join([text_table(self.rows), *map(_printable, self.footnotes())])

    def html(self) -> str:
        header = "".join(f"<th>{escape(text)}</th>" for text in self.rows[0])
        body = "".join(f"<tr>{''.join(f'<td>{escape(text)}</td>' for text in row)}</tr>" for row in self.rows[1:])
        notes = "<br>".join(map(escape, self.footnotes()))
        return f'<div class="table"><table><tr>{header}</tr>{body}</table></div><p class="quiet">{notes}</p>'


def text_table(rows: list[list[str]]) -> str:
    """The rows as lines of text, in columns that are aligned to the left."""
    rows = [[_printable(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join(lines)


def _printable(text: str) -> str:
    """Escape the control characters in a name, which would be commands to a terminal."""
    return text if text.isprintable() else repr(text)


def _symbol(index: int) -> str:
    return _SYMBOLS[index] if index < len(_SYMBOLS) else f"[{index + 1}]"

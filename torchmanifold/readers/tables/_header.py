"""Finding a table's header and its rows of data among the titles, remarks and totals that people put around them.

`label_names` are the lower-case names that the column of labels may have. A row with one of them is likely the header.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchmanifold._errors import warn
from torchmanifold.readers.tables._table import MISSING_TEXTS, Table, as_text, is_number

HEAD_ROWS = 100
_MOST_COLUMNS = 300  # enough to tell a header from a point
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|mean|average|avg|median|std|stdev|sd|sem|min|max|count|summe|gesamt|mittelwert|moyenne):?"
)


@dataclass(frozen=True)
class TableTop:
    """What stands above the data of a table."""

    names: list[str] | None
    """The header's cells, or None if there is no header."""
    n_rows: int
    """The number of rows above the first row of data, the header included."""


def trimmed(cells: list[str]) -> list[str]:
    """Return a row without the empty cells at its end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def usual_width(rows: list[list[str]]) -> int:
    """Return the most common length of the rows that are not empty, and the longest in a tie."""
    counts = Counter(len(cells) for cells in rows if cells)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def header_row(rows: list[list[str]], label_names: tuple[str, ...]) -> int | None:
    """Return the index of the fullest row that holds one of `label_names`, or None."""
    named = [place for place, cells in enumerate(rows) if any(cell.lower() in label_names for cell in cells)]
    return max(named, key=lambda place: _n_filled(rows[place]), default=None)


def find_top(rows: list[list[str]], source: str, label_names: tuple[str, ...], header: bool | None) -> TableTop:
    """Find where the data start, from the first `rows` as trimmed text. Detect a header if `header` is None."""
    if not any(rows):
        raise ValueError(f"{source} is empty.")
    width = usual_width(rows)
    start = _first_full_row(rows)
    named = None if header is False else header_row(rows, label_names)
    if named is not None and 2 * _n_filled(rows[named]) >= _n_filled(rows[start]):
        for number, cells in enumerate(rows[:named], 1):
            if len(cells) >= max(2, width - 1) and _n_numbers(cells) >= max(2, _n_filled(cells) - 2):
                raise ValueError(
                    f"{source} has numbers in row {number}, above its header. Move the header to the top. "
                    "If each row is a feature, and one row the labels, pass `axes='feature,point'`."
                )
        start, header = named, True

    below = [cells for cells in rows[start + 1 :] if cells]
    if header is None:
        header = _is_header(rows[start], below, source)
    if not header:
        return TableTop(None, start)
    # R leaves out the header's cell above the row names.
    has_row_names = len(rows[start]) == width - 1 and _are_row_names([cells[0] for cells in below])
    return TableTop(["", *rows[start]] if has_row_names else rows[start], start + 1)


def without_clutter(table: Table, label_names: tuple[str, ...]) -> Table:
    """Drop blank rows and unnamed blank columns, and with a warning remarks and totals. `table` is used up."""
    is_filled = table.frame.notna().to_numpy(copy=True)
    for column in (column for column, kind in enumerate(table.kinds) if kind == "O"):
        codes, cells = table.distinct(column)
        is_filled[:, column] = np.array([*(cell != "" for cell in cells), False])[codes]
    if not is_filled.any():
        raise ValueError(f"{table.source} has a header but no rows.")
    is_used = is_filled.any(axis=0)
    used = [column for column, name in enumerate(table.names) if name or is_used[column]]
    names = [table.names[column] if table.has_header else str(place + 1) for place, column in enumerate(used)]

    frame, raw_cell = table.frame, table.raw_cell
    for column in set(frame) - set(used):  # in place, since a selection may be a copy
        del frame[column]
    frame.columns = range(len(used))
    table = replace(
        table,
        names=names,
        frame=_without_rows(frame, ~is_filled.any(axis=1)),
        raw_cell=raw_cell and (lambda row, column: raw_cell(row, used[column])),
    )

    numeric = [column for column in table.frame if table.holds_numbers(column)]
    for find_rows, what in ((_remark_rows, "hold no number"), (_summary_rows, "sum up the others")):
        is_other = find_rows(table, numeric, label_names) if numeric else np.zeros(0, bool)
        if is_other.any():
            numbers = ", ".join(map(str, table.frame.index[is_other][:10]))
            warn(f"Rows of {table.source} that {what} are left out: {numbers}.")
            table = replace(table, frame=_without_rows(table.frame, is_other))
    return table


def _without_rows(frame: pd.DataFrame, is_dropped: np.ndarray) -> pd.DataFrame:
    if not is_dropped.any():
        return frame
    n_kept = int((~is_dropped).sum())
    kept = frame.iloc[:n_kept] if is_dropped[n_kept:].all() else frame[~is_dropped]  # a slice is no copy
    return kept.infer_objects() if (kept.dtypes == "object").any() else kept


def _n_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _n_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _first_full_row(rows: list[list[str]]) -> int:
    """Return the index of the header or the first data. Titles and remarks above them fill fewer cells."""
    usual = usual_width([[cell for cell in cells if cell] for cells in rows])
    least = min(usual, max(2, usual - 1 - usual // 4))
    full = [place for place, cells in enumerate(rows) if _n_filled(cells) >= least]
    # A row of data with many gaps is still data.
    gappy = [
        place
        for place in range(full[0])
        if len(rows[place]) > 2 and _n_numbers(rows[place]) == _n_filled(rows[place]) > 0
    ]
    return (gappy or full)[0]


def _are_row_names(cells: list[str]) -> bool:
    """Return whether a first column could name the rows: its cells all differ, and none is a fraction."""
    return len(set(cells)) == len(cells) and not any(is_number(cell) and re.search("[.,]", cell) for cell in cells)


def _is_header(first: list[str], below: list[list[str]], source: str) -> bool:
    """Return whether the `first` row names the columns, as it does if it has text above columns of numbers."""
    if first == ["", "0"]:
        return True  # the header that pandas writes for a series
    named = [cell for cell in first if cell]
    if len(named) > 2 and named in ([str(number + start) for number in range(len(named))] for start in (0, 1)):
        return True  # the default header of a data frame

    numeric = []
    for column, top in enumerate(first[:_MOST_COLUMNS]):
        cells = [row[column] for row in below[:20] if column < len(row) and row[column] not in MISSING_TEXTS]
        if cells and 2 * _n_numbers(cells) > len(cells) and top not in MISSING_TEXTS:
            numeric.append(column)
    if any(not is_number(first[column]) for column in numeric):
        return True
    return _is_numeric_header(pd.DataFrame([cells[:_MOST_COLUMNS] for cells in [first, *below]])[numeric], source)


def _is_numeric_header(cells: pd.DataFrame, source: str) -> bool:
    """Return whether a first row of numbers is a header of unit numbers or times, and warn if that is in doubt.

    It is one if its numbers all differ, and it is unlike the rows below: it alone rises, it alone is whole, or it is
    whole while they repeat values or lie far from it.
    """
    values = cells.map(_rough_number).to_numpy(float)
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < 4 or values.shape[1] < 2:
        return False
    first, rest = values[0], values[1:]
    width = len(first)

    is_distinct = np.array([len(set(row)) for row in values]) / width
    is_whole = (values == values.round()).all(axis=1)
    is_rising = (np.diff(values, axis=1) > 0).all(axis=1)
    spread = np.ptp(rest, axis=0)
    is_far = ((first > rest.max(axis=0) + spread) | (first < rest.min(axis=0) - spread)).mean() > 0.5
    signs = [
        width >= 7 and is_rising[0] and not is_rising[1:].any(),
        is_whole[0] and not is_whole[1:].any(),
        is_whole[0] and width >= 8 and is_distinct[1:].max() < 0.75,
        is_whole[0] and is_far,
    ]
    if is_distinct[0] == 1 and any(signs):
        warn(
            f"The first row of {source} is taken as its header, because its numbers are unlike those below. "
            "`header=True` confirms that, and `header=False` makes it a point."
        )
        return True
    if is_far and len(rest) >= 10:
        warn(
            f"The first row of {source} is taken as a point, though it is far from all others. If it names the "
            "columns, pass `header=True`; `header=False` confirms that it does not."
        )
    return False


def _rough_number(cell: str | None) -> float:
    """Read a cell as a number or NaN, well enough to compare rows before the decimal mark is known."""
    try:
        return float(as_text(cell).replace(",", "."))
    except ValueError:
        return np.nan


def _remark_rows(table: Table, numeric: list[int], label_names: tuple[str, ...]) -> np.ndarray:
    """Return whether each row is a remark, a row of units or a repeated header.

    These have text but no number in the `numeric` columns; a dash counts as text, since it also means "no unit". Such a
    row that has a class label is not one of them, but a point with missing values.
    """
    rows = np.arange(len(table.frame))
    for column in sorted(numeric, key=table.is_numeric, reverse=True):
        if len(rows) == 0:
            break
        cells = table.frame[column].iloc[rows]
        rows = rows[cells.isna().to_numpy() if table.is_numeric(column) else ~cells.map(is_number).to_numpy(bool)]

    is_note = np.zeros(len(table.frame), bool)
    for row in rows if table.frame.shape[1] > 1 else ():
        cells = [as_text(cell) for cell in table.frame.iloc[row]]
        written = [column for column, cell in enumerate(cells) if cell not in MISSING_TEXTS or cell == "-"]
        has_class = any(
            table.names[column].lower() in label_names and (table.frame[column] == cells[column]).sum() > 1
            for column in written
        )
        is_note[row] = cells == table.names or (bool(written) and not has_class)
    return is_note


def _summary_rows(table: Table, numeric: list[int], label_names: tuple[str, ...]) -> np.ndarray:
    """Return which rows at the end are called "Total" or the like, or are the sum or the mean of those above."""
    frame = table.frame
    is_summary = np.zeros(len(frame), bool)
    end = len(frame)
    while end > 2 and any(_is_summary_word(table, end - 1, column) for column in frame if not table.is_numeric(column)):
        end -= 1

    parsed = [column for column in numeric if table.is_numeric(column)][:20]
    if end > 5 and len(parsed) > 2:
        values = frame[parsed].iloc[:end].to_numpy(float, na_value=np.nan)
        above, last = values[:-1], values[-1]
        for total in (above.sum(axis=0), above.mean(axis=0)):
            matches = np.isclose(last, total, rtol=1e-6, atol=0) & (last != above).all(axis=0)
            if matches.sum() > max(2, len(parsed) / 2):
                end -= 1
                break
    is_summary[end:] = True
    return is_summary


def _is_summary_word(table: Table, row: int, column: int) -> bool:
    """Return whether a cell is a word such as "Total", in a mostly filled column that has it only once."""
    cells = table.frame[column]
    if not _SUMMARY.fullmatch(as_text(cells.iloc[row]).lower()):
        return False
    return bool((cells == cells.iloc[row]).sum() == 1 and cells.notna().mean() > 0.5)

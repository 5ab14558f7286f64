"""The tidy table of `results.csv` and of `Report.to_dataframe`, which has one row for each value."""

import csv
import io
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from torchmanifold.analyses import Measurement
from torchmanifold.results.records._measurement import marks_of, split_by_step
from torchmanifold.results.records._records import Records
from torchmanifold.results.statistics._uncertainty import error_of_repeats

COLUMNS = (
    *("split", "epoch", "step", "seed", "layer", "key", "value", "inseparable"),
    *("uncertainty", "covers", "marks", "time_step"),
)


def rows_of(report: Records) -> list[dict[str, Any]]:
    """A dict of `COLUMNS` for each value. Its uncertainty is that of one measurement, not of a mean over repeats."""
    return [row for measurement in report.measurements for row in _rows(measurement)]


def csv_of(measurement: Measurement) -> str:
    """One measurement's lines of `results.csv`."""
    return _lines(_rows(measurement), COLUMNS)


def to_csv(rows: list[dict[str, Any]], columns: tuple[str, ...]) -> str:
    """The text of a CSV file with a header and these columns of the rows."""
    return _lines([{name: name for name in columns}, *rows], columns)


def _rows(whole: Measurement) -> Iterator[dict[str, Any]]:
    place = {name: getattr(whole, name) for name in ("split", "epoch", "step", "seed", "layer")}
    for time_step, one in [(None, whole), *split_by_step(whole).items()]:
        for key, value in one.values.items():
            error = error_of_repeats([one], key)
            row = {**place, "key": key, "value": value, "inseparable": one.misleads(key)}
            row |= {"uncertainty": error.size if error.is_known else None, "covers": error.covers}
            yield {**row, "marks": "; ".join(marks_of(one, key)), "time_step": time_step}


def _lines(rows: Iterable[dict[str, Any]], columns: tuple[str, ...]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    for row in rows:
        writer.writerow([_inert(row[name]) if isinstance(row[name], str) else row[name] for name in columns])
    return text.getvalue()


@lru_cache(maxsize=4096)
def _inert(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

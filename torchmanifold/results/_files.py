"""Writing a report's files into a folder without losing what others put there.

`results.json`, `results.csv` and `report.html` are common names. A file of that name that torchmanifold did not write
is left where it is, and ours goes beside it, as in `results.torchmanifold.csv`. A `results.json` of ours that holds
other measurements is copied to `results.1.json` before it is replaced.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count

from torchmanifold._errors import warn
from torchmanifold._locations import Location
from torchmanifold.analyses import Measurement
from torchmanifold.results.records._json import json_of, read_json, to_json
from torchmanifold.results.records._records import Records
from torchmanifold.results.text._csv import COLUMNS, csv_of, rows_of, to_csv

JSON, CSV, PAGE = "results.json", "results.csv", "report.html"
# How each file begins when any release has written it.
_BEGINNINGS = {
    JSON: rb'\{"format": "torchmanifold-report"',
    CSV: rb"(run,)?split,epoch,step,seed,layer,key,value,inseparable(,uncertainty,covers,marks,time_step)?\r\n",
    PAGE: rb'<!DOCTYPE html><html lang="en"><head>.*<title>torchmanifold report</title>',
}


def place_of(folder: Location, name: str) -> Location:
    """Where our file `name` is or would be written: under the first of its names that nobody else's file has."""
    return next(path for path in _candidates(folder, name) if not path.exists() or _is_ours(path, name))


def write_file(folder: Location, name: str, content: str) -> None:
    """Write one of `JSON`, `CSV` and `PAGE`, and say so if it had to take another name."""
    path = place_of(folder, name)
    if path != folder / name and not path.exists():
        warn(f"{folder / name} was not written by torchmanifold, and is left as it is. Ours is {path}.")
    path.write(content)


class Formatter:
    """Gives the text of a growing report's files. It formats each measurement once, and keeps that text."""

    def __init__(self) -> None:
        self._texts: dict[Callable[[Measurement], str], dict[int, tuple[Measurement, str]]] = {json_of: {}, csv_of: {}}

    def json(self, report: Records) -> str:
        return to_json(report, self._parts(report, json_of))

    def csv(self, report: Records) -> str:
        return "".join([to_csv([], COLUMNS), *self._parts(report, csv_of)])

    def _parts(self, report: Records, text_of: Callable[[Measurement], str]) -> list[str]:
        earlier, texts = self._texts[text_of], {}
        for one in report.measurements:
            known, text = earlier.get(id(one), (None, ""))
            texts[id(one)] = one, text if known is one else text_of(one)
        self._texts[text_of] = texts
        return [texts[id(one)][1] for one in report.measurements]


def write_results(folder: Location, report: Records) -> None:
    """Write the report's `JSON` and `CSV`."""
    write_file(folder, JSON, to_json(report))
    write_file(folder, CSV, Formatter().csv(report))


def keep_other_results(folder: Location, report: Records) -> None:
    """If the folder holds values that `report` lacks, copy them to a new name.

    They may be another run's, or those of the epochs after the checkpoint that this run started from.
    """
    path = place_of(folder, JSON)
    if not path.exists():
        return
    stored, content = Records(), path.read()
    with suppress(ValueError):  # it is damaged, and is kept as it is
        read_json(stored, content, str(path))
        if {repr(row) for row in rows_of(stored)} <= {repr(row) for row in rows_of(report)}:
            return
    spare = next(name for number in count(1) if not (folder / (name := f"results.{number}.json")).exists())
    (folder / spare).write(content)
    warn(f"{path} held other results, which are now in {spare}.")


def _candidates(folder: Location, name: str) -> Iterator[Location]:
    stem, _, ending = name.partition(".")
    yield folder / name
    for number in count(1):
        yield folder / f"{stem}.torchmanifold{number if number > 1 else ''}.{ending}"


def _is_ours(path: Location, name: str) -> bool:
    return path.is_file() and re.match(_BEGINNINGS[name], path.read(1024)) is not None

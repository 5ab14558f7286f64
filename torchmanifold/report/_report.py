"""`Report`: every measurement of a run."""

import math
import os
import platform
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

from torchmanifold import __version__
from torchmanifold._errors import closest
from torchmanifold.report._measurement import Measurement
from torchmanifold.report._storage import from_json, plain, to_csv, to_json, write_atomically

Time: TypeAlias = tuple[int | None, int | None]
"""An epoch and a step."""

COLUMNS = ("split", "epoch", "step", "seed", "layer", "key", "value", "inseparable")


@dataclass(frozen=True)
class Grid:
    """One key over times and layers. Each array is a list of rows, one for each time."""

    times: list[str]
    layers: list[str]
    values: list[list[float]]
    errors: list[list[float]]
    """The standard deviation over repetitions, else the standard error over draws, else NaN."""
    marked: list[list[bool]]


class Report:
    """The results of a callback, of `probe` or of a command.

    Where `split` is not given, it is the validation split if there is one, and else the first.

    Attributes:
        measurements: in the order that they were made.
        settings: the options that they were made with.
        versions: of the libraries that made them.
    """

    def __init__(self, settings: dict[str, Any] | None = None) -> None:
        self.measurements: list[Measurement] = []
        self.settings: dict[str, Any] = plain(settings or {})
        self.versions = dict(_versions())

    @property
    def layers(self) -> list[str]:
        """In the order that they run."""
        return _distinct(one.layer for one in self.measurements)

    @property
    def keys(self) -> list[str]:
        return _distinct(key for one in self.measurements for key in one.values)

    @property
    def splits(self) -> list[str]:
        return sorted(
            _distinct(one.split for one in self.measurements), key=lambda split: split not in ("val", "val/0")
        )

    def value(self, key: str, layer: str, *, epoch: int | None = None, split: str | None = None) -> float:
        """The latest value, or the last one of `epoch`. Repetitions over seeds are averaged."""
        history = self.history(key, layer, split=split)
        values = [value for at, value in history if epoch in (None, at)]
        if not values:
            raise KeyError(f"Epoch {epoch} was not measured; these were: {[at for at, _ in history]}.")
        return values[-1]

    def history(self, key: str, layer: str, *, split: str | None = None) -> list[tuple[int | None, float]]:
        """`(epoch, value)` for every time that the layer was measured."""
        _require("key", key, self.keys)
        by_time = self._by_time(split)
        _require("layer", layer, _distinct(name for layers in by_time.values() for name in layers))
        return [(epoch, _mean(layers[layer], key)) for (epoch, _), layers in by_time.items() if layer in layers]

    def rows(self) -> list[dict[str, Any]]:
        """The tidy table of `results.csv`, one row per value, as `pandas.DataFrame` takes it."""
        return [
            dict(
                zip(
                    COLUMNS,
                    (one.split, one.epoch, one.step, one.seed, one.layer, key, value, one._misleads(key)),
                    strict=True,
                )
            )
            for one in self.measurements
            for key, value in one.values.items()
        ]

    def table(self, key: str = "glue/capacity", *, split: str | None = None) -> str:
        """A text table of one key, with a row for each layer and a column for each epoch."""
        grid = self._grid(key, split)
        rows = [
            [
                layer,
                *(cell(values[index], marks[index]) for values, marks in zip(grid.values, grid.marked, strict=True)),
            ]
            for index, layer in enumerate(grid.layers)
        ]
        return text_table([[key, *(time or "value" for time in grid.times)], *rows])

    def save(self, folder: str | os.PathLike[str], *, html: bool = True) -> None:
        """Write `results.json`, `results.csv` and, with `html`, `report.html`."""
        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / "results.json", self._to_json())
        write_atomically(folder / "results.csv", to_csv(self.rows(), COLUMNS))
        if html:
            from torchmanifold.report._page import write_page  # matplotlib is slow to import

            write_page(folder, {"": self})

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Report":
        """Read a folder that `save` wrote, or its `results.json`."""
        path = Path(folder).expanduser()
        path = path / "results.json" if path.is_dir() else path
        if not path.exists():
            raise FileNotFoundError(f"There is no report at {path}. Give a folder that holds a results.json.")
        return cls._from_json(path.read_bytes(), str(path))

    def __repr__(self) -> str:
        return f"<Report: {len(self.measurements)} measurements of {len(self.layers)} layers>"

    def _to_json(self) -> str:
        return to_json(self.settings, self.versions, self.measurements)

    @classmethod
    def _from_json(cls, text: str | bytes, source: str) -> "Report":
        report = cls()
        report.settings, report.versions, report.measurements = from_json(text, source)
        return report

    def _add(self, measurements: list[Measurement]) -> None:
        superseded = {(one.layer, one.split) for one in measurements}
        earlier = (
            replace(one, details={}) if one.details and (one.layer, one.split) in superseded else one
            for one in self.measurements
        )
        self.measurements = [*earlier, *measurements]

    def _by_time(self, split: str | None) -> dict[Time, dict[str, list[Measurement]]]:
        """For each time and layer, the latest measurement with each seed."""
        if not self.measurements:
            raise KeyError("The report is empty: nothing has been measured yet.")
        split = self.splits[0] if split is None else split
        _require("split", split, self.splits)
        by_time: dict[Time, dict[str, list[Measurement]]] = {}
        for one in self.measurements:
            if one.split == split:
                layers = by_time.setdefault((one.epoch, one.step), {})
                layers[one.layer] = [*(old for old in layers.get(one.layer, []) if old.seed != one.seed), one]
        return by_time

    def _latest(self, split: str | None) -> dict[str, Measurement]:
        return {layer: ones[-1] for layers in self._by_time(split).values() for layer, ones in layers.items()}

    def _grid(self, key: str, split: str | None) -> Grid:
        _require("key", key, self.keys)
        by_time = self._by_time(split)
        names = _distinct(name for layers in by_time.values() for name in layers)
        cells = [[layers.get(name, []) for name in names] for layers in by_time.values()]
        return Grid(
            times=time_names(list(by_time)),
            layers=names,
            values=[[_mean(ones, key) for ones in row] for row in cells],
            errors=[[_error(ones, key) for ones in row] for row in cells],
            marked=[[any(one._misleads(key) for one in ones) for ones in row] for row in cells],
        )


def time_names(times: list[Time]) -> list[str]:
    by_epoch = len({epoch for epoch, _ in times}) == len(times)
    return [
        "" if epoch is None else "start" if epoch == -1 else f"epoch {epoch}" if by_epoch else f"step {step}"
        for epoch, step in times
    ]


def cell(value: float, marked: bool = False) -> str:
    text = f"{value:.0f}" if value % 1 == 0 or 100 <= abs(value) < 1e6 else f"{value:#.3g}"
    return text + "*" * marked


def text_table(rows: list[list[str]]) -> str:
    # Control characters in a name would be commands to a terminal.
    rows = [[text if text.isprintable() else repr(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    if any(text.endswith("*") for row in rows[1:] for text in row[1:]):
        lines.append("* not linearly separable: do not compare this value")
    return "\n".join(lines)


def _mean(repetitions: list[Measurement], key: str) -> float:
    return sum(one.values.get(key, math.nan) for one in repetitions) / len(repetitions) if repetitions else math.nan


def _error(repetitions: list[Measurement], key: str) -> float:
    if len(repetitions) > 1 and math.isfinite(_mean(repetitions, key)):
        return statistics.stdev(one.values[key] for one in repetitions)
    return _mean(repetitions, f"{key}_stderr")


def _distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _require(kind: str, name: str, known: list[str]) -> None:
    if name not in known:
        raise KeyError(
            f"The report has no {kind} {name!r}; the closest are {closest(name, known) or 'none: it is empty'}."
        )


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "lightning", "torchmetrics", "numpy", "scipy", "daqp")}
    return {"torchmanifold": __version__, "python": platform.python_version(), **libraries}

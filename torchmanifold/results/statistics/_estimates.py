"""A value as it is shown: with its error, and with every reason to doubt it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchmanifold.analyses import Measurement
from torchmanifold.results._measurement import marks_of, split_by_step
from torchmanifold.results._records import Records, Time, by_time, counts_epochs, distinct, require, time_names
from torchmanifold.results.statistics._uncertainty import UNKNOWN, Repeats, Uncertainty, mean_of, of_runs

Runs = Records | Sequence[Records]
"""One report, or those of several training seeds."""


@dataclass(frozen=True)
class Estimate:
    value: float = math.nan
    error: Uncertainty = UNKNOWN
    inseparable: bool = False
    marks: tuple[str, ...] = ()
    run_values: tuple[float, ...] = ()
    """The value of each training seed."""


@dataclass(frozen=True)
class Grid:
    """One key over times and layers."""

    times: list[str]
    places: list[float]
    """Where each time lies on an axis."""
    unit: str
    layers: list[str]
    cells: list[list[Estimate]]
    """A row for each time."""

    @property
    def values(self) -> list[list[float]]:
        return [[cell.value for cell in row] for row in self.cells]

    @property
    def marked(self) -> list[list[bool]]:
        return [[cell.inseparable for cell in row] for row in self.cells]

    def column(self, layer: str) -> list[Estimate]:
        index = self.layers.index(layer)
        return [row[index] for row in self.cells]


def as_runs(given: Runs, name: str = "reports") -> list[Records]:
    runs = list(given) if isinstance(given, list | tuple) else [given]
    if not runs or not all(isinstance(run, Records) for run in runs):
        raise ValueError(
            f"Expected `{name}` to be a Report, or a list with a Report for each training seed, got {given!r}. "
            "`Report.load` reads a saved one."
        )
    return runs  # type: ignore[return-value]


def estimate(runs: Sequence[Repeats], key: str) -> Estimate:
    """The mean over each run's repeats, and then over the runs."""
    runs = [repeats for repeats in runs if repeats]
    if not runs:
        return Estimate()
    values = [mean_of(repeats, key) for repeats in runs]
    value = sum(values) / len(values)
    measurements = [one for repeats in runs for one in repeats]
    return Estimate(
        value,
        of_runs(runs, key) if math.isfinite(value) else UNKNOWN,
        inseparable=any(one.misleads(key) for one in measurements),
        marks=tuple(distinct(mark for one in measurements for mark in marks_of(one, key))),
        run_values=tuple(values),
    )


def grid_of(reports: Runs, key: str, split: str | None, only: Sequence[str] | None = None) -> Grid:
    """Of all layers, or `only` some. Training seeds are averaged at the times that they all reached."""
    runs = as_runs(reports)
    for run in runs:
        require("key", key, run.keys)
    timelines = [by_time(run, split) for run in runs]
    by_epoch = all(counts_epochs(list(timeline)) for timeline in timelines)

    def place(time: Time) -> int | None:
        return time[0] if by_epoch else time[1]

    rows = [[layers] for layers in timelines[0].values()]
    times = list(timelines[0])
    for timeline in timelines[1:]:
        placed = {place(time): layers for time, layers in timeline.items()}
        rows = [[*row, placed[place(time)]] for time, row in zip(times, rows, strict=True) if place(time) in placed]
        times = [time for time in times if place(time) in placed]
    if not times:
        raise ValueError("These runs were measured at different times, so they have no mean. Give each its own name.")
    names = distinct(name for row in rows for layers in row for name in layers if only is None or name in only)
    return Grid(
        times=time_names(times),
        places=[place(time) or 0 for time in times],
        unit="epoch" if by_epoch else "step",
        layers=names,
        cells=[[estimate([layers.get(name, []) for layers in row], key) for name in names] for row in rows],
    )


def step_grid_of(runs: Sequence[dict[str, list[Measurement]]], key: str) -> Grid:
    """One key over the time steps within a trial, from each run's layers at one time."""
    measured = [one for layers in runs for repeats in layers.values() for one in repeats if one.by_step]
    if not measured:
        raise KeyError("The report has no values by time step. Measure with `pooling='steps'` and `per_step=True`.")
    require("key by time step", key, distinct(name for one in measured for name in one.by_step))
    names = distinct(one.layer for one in measured)
    steps = sorted({step for one in measured for step in one.by_step["step"]})
    columns = []
    for name in names:
        split_runs = [[split_by_step(one) for one in layers.get(name, [])] for layers in runs]
        at_steps = ([[one[step] for one in repeats if step in one] for repeats in split_runs] for step in steps)
        columns.append([estimate(at_step, key) for at_step in at_steps])
    cells = [list(row) for row in zip(*columns, strict=True)]
    return Grid([f"time step {step:g}" for step in steps], steps, "time step", names, cells)

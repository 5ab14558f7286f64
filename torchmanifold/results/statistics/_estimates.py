"""Values as tables and plots show them: averaged, with an error, and with every reason to doubt them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchmanifold.analyses import built_in_measure
from torchmanifold.results.records._lists import distinct
from torchmanifold.results.records._lookup import Layers, at_epoch, by_time, counts_epochs, require, time_names
from torchmanifold.results.records._measurement import marks_of, repeats_by_step, with_chance
from torchmanifold.results.records._records import Records, Runs, Time, as_runs
from torchmanifold.results.statistics._uncertainty import UNKNOWN, Repeats, Uncertainty, error_of_runs, mean_of


@dataclass(frozen=True)
class Estimate:
    """One key's value in one layer at one time, averaged over repeats and training seeds. The default is no value."""

    value: float = math.nan
    error: Uncertainty = UNKNOWN
    inseparable: bool = False
    """Whether it rests on a measurement whose classes were not linearly separable, so that it means nothing."""
    marks: tuple[str, ...] = ()
    run_values: tuple[float, ...] = ()
    """The value of each training seed."""
    widths: tuple[int, ...] = ()
    """The numbers of features that were analysed, if the value depends on that and means something."""
    is_repeated: bool = False
    """Whether repeats were made, so that advising them would not help."""


@dataclass(frozen=True)
class Grid:
    """The estimates of one key, with a row of `cells` for each time and a column for each layer."""

    times: list[str]
    """The name of each time, such as "epoch 3"."""
    ticks: list[str]
    """The name of each time without its unit, such as "3"."""
    places: list[float]
    """Where each time lies on an axis."""
    unit: str
    """What the times count: "epoch", "step" or "time step"."""
    layers: list[str]
    cells: list[list[Estimate]]

    def column(self, layer: str) -> list[Estimate]:
        """One layer's estimate at each time."""
        return [row[self.layers.index(layer)] for row in self.cells]


def estimate(runs: Sequence[Repeats], key: str) -> Estimate:
    """Average over each run's repeats, and then over the runs. Runs without a measurement are left out."""
    runs = [[with_chance(made, key) for made in repeats] for repeats in runs if repeats]
    if not runs:
        return Estimate()
    values = [mean_of(repeats, key) for repeats in runs]
    value = sum(values) / len(values)
    measurements = [one for repeats in runs for one in repeats]
    inseparable, measure = any(one.misleads(key) for one in measurements), built_in_measure(key, runs[0][0])
    follows_width = measure is not None and measure.follows_width and math.isfinite(value) and not inseparable
    widths = distinct(filter(None, (one.sizes.get("n_analyzed_features") for one in measurements)))
    return Estimate(
        value,
        error_of_runs(runs, key) if math.isfinite(value) else UNKNOWN,
        inseparable=inseparable,
        marks=tuple(distinct(mark for one in measurements for mark in marks_of(one, key))),
        run_values=tuple(values),
        widths=tuple(widths) if follows_width else (),
        is_repeated=all(len(repeats) > 1 for repeats in runs),
    )


def latest_estimates(runs: Sequence[Records], key: str, split: str | None) -> dict[str, Estimate]:
    """Each layer's estimate from the latest time of each run."""
    latest = [at_epoch(run, None, split)[1] for run in runs]
    names = distinct(name for layers in latest for name in layers)
    return dict(zip(names, _row(latest, names, key), strict=True))


def grid_of(reports: Runs, key: str, split: str | None, only: Sequence[str] | None = None) -> Grid:
    """The estimates over training, for all layers or `only` some. Runs are averaged at the times that all reached."""
    runs = as_runs(reports)
    for run in runs:
        require("key", key, run.keys)
    timelines = [by_time(run, split) for run in runs]
    unit, index = ("epoch", 0) if all(counts_epochs(list(timeline)) for timeline in timelines) else ("step", 1)
    rows = _at_shared_times(timelines, index)
    names = distinct(name for row in rows.values() for layers in row for name in layers if only is None or name in only)
    times, cells = list(rows), [_row(row, names, key) for row in rows.values()]
    places: list[float] = [time[index] or 0 for time in times]
    return Grid(time_names(times), time_names(times, with_unit=False), places, unit, names, cells)


def step_grid_of(runs: Sequence[Layers], key: str) -> Grid:
    """The estimates over the time steps within a trial. `runs` holds what each run measured at one time of training."""
    measured = [one for layers in runs for repeats in layers.values() for one in repeats if one.by_step]
    if not measured:
        raise KeyError("The report has no values by time step. Measure with `pooling='steps'` and `per_step=True`.")
    require("key by time step", key, distinct(name for one in measured for name in one.by_step))
    names = distinct(one.layer for one in measured)
    steps = sorted({step for one in measured for step in one.by_step["step"]})
    columns = [_over_steps(runs, name, steps, key) for name in names]
    ticks, cells = [f"{step:g}" for step in steps], [list(row) for row in zip(*columns, strict=True)]
    return Grid([f"time step {tick}" for tick in ticks], ticks, steps, "time step", names, cells)


def _row(runs: Sequence[Layers], names: list[str], key: str) -> list[Estimate]:
    """The estimate of each of the named layers, from what each run measured at one time."""
    return [estimate([layers.get(name, []) for layers in runs], key) for name in names]


def _over_steps(runs: Sequence[Layers], layer: str, steps: list[float], key: str) -> list[Estimate]:
    by_step = [repeats_by_step(layers.get(layer, [])) for layers in runs]
    return [estimate([run.get(step, []) for run in by_step], key) for step in steps]


def _at_shared_times(timelines: list[dict[Time, Layers]], index: int) -> dict[Time, list[Layers]]:
    """What each run measured at each time that all have. Times match by their epoch (`index` 0) or their step (1)."""
    others = [{time[index]: layers for time, layers in timeline.items()} for timeline in timelines[1:]]
    times = [time for time in timelines[0] if all(time[index] in other for other in others)]
    if not times:
        raise ValueError("These runs were measured at different times, so they have no mean. Give each its own name.")
    return {time: [timelines[0][time], *(other[time[index]] for other in others)] for time in times}

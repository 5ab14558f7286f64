"""`Records`, the list of everything that one run measured, and adding to it."""

import math
import platform
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any, TypeAlias

from torchmanifold import __version__
from torchmanifold.analyses import Glossary, Measurement
from torchmanifold.results.records._lists import distinct
from torchmanifold.results.records._plain import plain


class Records:
    """The data of a `Report`. It is a base class so that this folder and the plots need not import `Report` itself."""

    def __init__(self, settings: dict[str, Any] | None = None) -> None:
        self.measurements: list[Measurement] = []
        self.metrics: list[dict[str, Any]] = []
        self.settings: dict[str, Any] = plain(settings or {})
        self.versions = dict(_versions())

    @property
    def layers(self) -> list[str]:
        """The names of the measured layers, in the order that they run."""
        return distinct(one.layer for one in self.measurements)

    @property
    def keys(self) -> list[str]:
        """The names of all the values, such as `"glue/capacity"`."""
        keys: dict[str, float] = {}
        for one in self.measurements:
            keys.update(one.values)
        return list(keys)

    @property
    def splits(self) -> list[str]:
        """The names of the measured splits. The validation split comes first."""
        return sorted(distinct(one.split for one in self.measurements), key=lambda split: split not in ("val", "val/0"))

    def __repr__(self) -> str:
        return f"<Report: {len(self.measurements)} measurements of {len(self.layers)} layers>"


Time: TypeAlias = tuple[int | None, int | None]
"""An epoch and a step."""
Runs = Records | Sequence[Records]
"""One report, or those of several training seeds."""


def as_runs(given: Runs, name: str = "reports") -> list[Records]:
    """Check a user's report or list of reports, and return a list. `name` is the argument's, for the error."""
    runs = list(given) if isinstance(given, list | tuple) else [given]
    if not runs or not all(isinstance(run, Records) for run in runs):
        raise ValueError(
            f"Expected `{name}` to be a Report, or a list with a Report for each training seed, got {given!r}. "
            "`Report.load` reads a saved one."
        )
    return runs  # type: ignore[return-value]


def glossary_of(*runs: Records) -> Glossary:
    """What the keys of these runs mean, given that a user's function may be named like a built-in analysis."""
    return Glossary.of(*(run.measurements for run in runs))


def in_order(times: Iterable[Time]) -> list[Time]:
    """The times from first to last, by their epochs and steps. One that has neither keeps its place."""
    times = distinct(times)
    timed = [time for time in times if time != (None, None)]
    steps = [step for _, step in timed if step is not None]
    has_steps = len(steps) == len(timed)
    if has_steps and steps == sorted(set(steps)):
        return times  # whatever the epochs, which a second phase of training may count from 0 again
    if all(epoch is not None for epoch, _ in timed):
        timed.sort(key=lambda time: (time[0], math.inf if time[1] is None else time[1]))
    elif has_steps:
        timed.sort(key=lambda time: time[1] or 0)
    return [time if time == (None, None) else timed.pop(0) for time in times]


def add(report: Records, measurements: list[Measurement], in_place_of_the_time: bool = False) -> None:
    """Append measurements. Earlier ones of the same layer and split lose their details and memory, to save space.

    With `in_place_of_the_time`, what the report holds for their split, epoch and step goes.
    """
    new_times = {(one.layer, one.split): (one.epoch, one.step) for one in measurements}

    def is_superseded(one: Measurement) -> bool:
        new = new_times.get((one.layer, one.split))
        return new is not None and in_order([(one.epoch, one.step), new])[-1] == new

    replaced = {(one.split, one.epoch, one.step) for one in measurements if in_place_of_the_time}
    earlier = (
        replace(one, details={}, memory={}) if (one.details or one.memory) and is_superseded(one) else one
        for one in report.measurements
        if (one.split, one.epoch, one.step) not in replaced
    )
    report.measurements = [*earlier, *measurements]


def add_metrics(report: Records, epoch: int | None, step: int | None, values: dict[str, float]) -> None:
    """Keep metrics that the run itself logged, such as its accuracy, beside any that are there for that time."""
    for entry in report.metrics:
        if (entry["epoch"], entry["step"]) == (epoch, step):
            entry["values"].update(values)
            return
    report.metrics.append({"epoch": epoch, "step": step, "values": dict(values)})


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "lightning", "torchmetrics", "numpy", "scipy", "numba")}
    return {"torchmanifold": __version__, "python": platform.python_version(), **libraries}

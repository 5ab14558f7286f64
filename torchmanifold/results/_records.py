"""Every measurement of a run, and finding them by time and layer."""

import math
import platform
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any, TypeAlias

from torchmanifold import __version__
from torchmanifold._errors import closest
from torchmanifold.analyses import Measurement, main_measures
from torchmanifold.results._plain import plain

Time: TypeAlias = tuple[int | None, int | None]
"""An epoch and a step."""
Layers: TypeAlias = dict[str, list[Measurement]]
"""Each layer's repeats at one time."""


class Records:
    """What a `Report` holds, without its lookups, its files and its page."""

    def __init__(self, settings: dict[str, Any] | None = None) -> None:
        self.measurements: list[Measurement] = []
        self.metrics: list[dict[str, Any]] = []
        self.settings: dict[str, Any] = plain(settings or {})
        self.versions = dict(_versions())

    @property
    def layers(self) -> list[str]:
        """In the order that they run."""
        return distinct(one.layer for one in self.measurements)

    @property
    def keys(self) -> list[str]:
        keys: dict[str, float] = {}
        for one in self.measurements:
            keys.update(one.values)
        return list(keys)

    @property
    def splits(self) -> list[str]:
        return sorted(distinct(one.split for one in self.measurements), key=lambda split: split not in ("val", "val/0"))

    def __repr__(self) -> str:
        return f"<Report: {len(self.measurements)} measurements of {len(self.layers)} layers>"


def add(results: Records, measurements: list[Measurement]) -> None:
    superseded = {(one.layer, one.split) for one in measurements}
    earlier = (
        replace(one, details={}) if one.details and (one.layer, one.split) in superseded else one
        for one in results.measurements
    )
    results.measurements = [*earlier, *measurements]


def add_metrics(results: Records, epoch: int | None, step: int | None, values: dict[str, float]) -> None:
    """Keep the run's own metrics of that time, beside any that are there."""
    for entry in results.metrics:
        if (entry["epoch"], entry["step"]) == (epoch, step):
            entry["values"].update(values)
            return
    results.metrics.append({"epoch": epoch, "step": step, "values": dict(values)})


def by_time(results: Records, split: str | None) -> dict[Time, Layers]:
    """For each time and layer, the latest measurement with each seed."""
    splits = results.splits
    if not splits:
        raise KeyError("The report is empty: nothing has been measured yet.")
    split = splits[0] if split is None else split
    require("split", split, splits)
    times: dict[Time, Layers] = {}
    for one in results.measurements:
        if one.split == split:
            layers = times.setdefault((one.epoch, one.step), {})
            layers[one.layer] = [*(old for old in layers.get(one.layer, []) if old.seed != one.seed), one]
    return times


def at_epoch(results: Records, epoch: int | None, split: str | None) -> tuple[str, Layers]:
    """The name of the latest time, or of the last one of `epoch`, and what was measured then."""
    times = by_time(results, split)
    for name, (time, layers) in reversed(list(zip(time_names(list(times)), times.items(), strict=True))):
        if epoch in (None, time[0]):
            return name, layers
    raise KeyError(f"Epoch {epoch} was not measured; these were: {distinct(at for at, _ in times)}.")


def latest_of(results: Records, split: str | None) -> dict[str, Measurement]:
    """For each layer, the last repeat that has details, or else the last."""
    latest = {layer: repeats for layers in by_time(results, split).values() for layer, repeats in layers.items()}
    return {layer: max(reversed(repeats), key=lambda one: bool(one.details)) for layer, repeats in latest.items()}


def main_keys(results: Records, split: str | None) -> list[str]:
    """The main measures that have a finite value, in the order of the table of analyses."""
    measured = [one for layers in by_time(results, split).values() for repeats in layers.values() for one in repeats]
    return [
        key
        for key in main_measures(results.keys)
        if any(math.isfinite(one.values.get(key, math.nan)) for one in measured)
    ]


def counts_epochs(times: list[Time]) -> bool:
    """Whether epochs tell these times apart. If not, steps do."""
    return len({epoch for epoch, _ in times}) == len(times) or any(step is None for _, step in times)


def time_names(times: list[Time]) -> list[str]:
    by_epoch, names = counts_epochs(times), []
    for epoch, step in times:
        if epoch == -1:
            names.append("start")
        elif by_epoch:
            names.append("" if epoch is None else f"epoch {epoch}")
        else:
            names.append(f"step {step}")
    return names


def distinct(items: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(items))


def require(kind: str, name: str, known: list[str]) -> None:
    if name not in known:
        raise KeyError(
            f"The report has no {kind} {name!r}; the closest are {closest(name, known) or 'none: it is empty'}."
        )


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "lightning", "torchmetrics", "numpy", "scipy", "numba")}
    return {"torchmanifold": __version__, "python": platform.python_version(), **libraries}

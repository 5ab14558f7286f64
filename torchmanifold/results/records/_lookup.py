"""Finding a run's measurements by split, time and layer. A `split` of None is the first of `Records.splits`."""

import math
from typing import TypeAlias

from torchmanifold._errors import closest
from torchmanifold.analyses import Measurement
from torchmanifold.results.records._lists import distinct
from torchmanifold.results.records._records import Records, Time, glossary_of, in_order

BASELINE = -1
"""The epoch of the measurement before training."""
Layers: TypeAlias = dict[str, list[Measurement]]
"""Each layer's repeats at one time."""


def by_time(report: Records, split: str | None) -> dict[Time, Layers]:
    """Each layer's repeats at each time, from first to last. Of two with one seed, the later counts."""
    splits = report.splits
    if not splits:
        raise KeyError("The report is empty: nothing has been measured yet.")
    split = splits[0] if split is None else split
    require("split", split, splits)
    times: dict[Time, Layers] = {}
    for one in report.measurements:
        if one.split == split:
            layers = times.setdefault((one.epoch, one.step), {})
            layers[one.layer] = [*(old for old in layers.get(one.layer, []) if old.seed != one.seed), one]
    return {time: times[time] for time in in_order(times)}


def at_epoch(report: Records, epoch: int | None, split: str | None) -> tuple[str, Layers]:
    """The name of the last time in `epoch`, and what was measured then. An `epoch` of None gives the latest time."""
    times = by_time(report, split)
    for name, (time, layers) in reversed(list(zip(time_names(list(times)), times.items(), strict=True))):
        if epoch in (None, time[0]):
            return name, layers
    raise KeyError(f"Epoch {epoch} was not measured; these were: {distinct(at for at, _ in times)}.")


def latest_of(report: Records, split: str | None) -> dict[str, Measurement]:
    """One measurement to draw for each layer: of its latest repeats the last that has details, or else the last."""
    latest = {layer: repeats for layers in by_time(report, split).values() for layer, repeats in layers.items()}
    return {layer: max(reversed(repeats), key=lambda one: bool(one.details)) for layer, repeats in latest.items()}


def main_keys(report: Records, split: str | None) -> list[str]:
    """The main keys that have a finite value somewhere in the split. The first is the report's leading measure."""
    measured = [one for layers in by_time(report, split).values() for repeats in layers.values() for one in repeats]
    keys = glossary_of(report).main_keys(report.keys)
    return [key for key in keys if any(math.isfinite(one.values.get(key, math.nan)) for one in measured)]


def counts_epochs(times: list[Time]) -> bool:
    """Whether these times go by their epochs. They go by their steps if two share an epoch and all have a step."""
    return len({epoch for epoch, _ in times}) == len(times) or any(step is None for _, step in times)


def time_names(times: list[Time], with_unit: bool = True) -> list[str]:
    """Names such as "start", "epoch 3" or "step 120". A time outside training has an empty name."""
    by_epoch, names = counts_epochs(times), []
    unit = "epoch " if by_epoch else "step "
    for epoch, step in times:
        count = epoch if by_epoch else step
        name = "" if count is None else f"{unit if with_unit else ''}{count}"
        names.append("start" if epoch == BASELINE else name)
    return names


def require(kind: str, name: str, known: list[str]) -> None:
    """Raise a KeyError that suggests the closest names, unless `name` is among those `known`."""
    if name not in known:
        suggestions = closest(name, known) or "none: it is empty"
        raise KeyError(f"The report has no {kind} {name!r}; the closest are {suggestions}.")

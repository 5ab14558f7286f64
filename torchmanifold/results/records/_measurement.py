"""Reading a `Measurement`: the marks of one key, and its values at each time step."""

from collections.abc import Sequence
from dataclasses import replace

from torchmanifold.analyses import CHANCE, MARKS, SHUFFLED, Measurement


def marks_of(measurement: Measurement, key: str) -> list[str]:
    """The reasons to doubt the value of `key`: those marks of its analysis that concern this measure."""
    analysis, _, measure = key.removesuffix(SHUFFLED).partition("/")
    limits = {mark: MARKS[mark].measures if mark in MARKS else () for mark in measurement.marks.get(analysis, ())}
    return [mark for mark, measures in limits.items() if not (measures and measure) or measure in measures]


def with_chance(measurement: Measurement, key: str) -> Measurement:
    """The measurement with its chance level among its values, if `key` is that of a capacity for shuffled labels."""
    analysis = key.partition("/")[0]
    chance = measurement.details.get(f"{analysis}/{CHANCE}")
    if chance is None or key != f"{analysis}/capacity{SHUFFLED}":
        return measurement
    names = (f"{analysis}/{name}{SHUFFLED}" for name in ("capacity", "capacity_uncertainty", "separable_fraction"))
    return replace(measurement, values=dict(zip(names, chance, strict=True)) | measurement.values)


def has_key(measurements: Sequence[Measurement], key: str) -> bool:
    """Whether any of them has a value under `key`, which may be a chance level."""
    return any(key in with_chance(made, key).values for made in reversed(measurements))


def split_by_step(measurement: Measurement) -> dict[float, Measurement]:
    """A measurement for each time step within a trial, with the values of that step. Only `per_step` gives any."""
    curves = {key: curve for key, curve in measurement.by_step.items() if key != "step"}
    at_steps, by_step = {}, {key: rows for key, rows in measurement.details.items() if "/by_step/" in key}
    for index, step in enumerate(measurement.by_step.get("step", ())):
        values = {key: curve[index] for key, curve in curves.items()}
        halves = measurement.halves_by_step[index] if measurement.halves_by_step else {}
        details = {key.replace("/by_step/", "/"): rows[index] for key, rows in by_step.items() if rows[index]}
        own = replace(measurement, values=values, halves=halves, details=details)
        at_steps[step] = replace(own, effects={}, by_step={}, halves_by_step=[])
    return at_steps


def repeats_by_step(repeats: Sequence[Measurement]) -> dict[float, list[Measurement]]:
    """For each time step within a trial, the values of that step in each of the repeats that has it."""
    at: dict[float, list[Measurement]] = {}
    for whole in repeats:
        for step, one in split_by_step(whole).items():
            at.setdefault(step, []).append(one)
    return at

"""Reading a `Measurement`: the marks of one key, and its values at each time step."""

from collections.abc import Sequence
from dataclasses import replace

from torchmanifold.analyses import Measurement


def marks_of(measurement: Measurement, key: str) -> list[str]:
    """The reasons to doubt the value of `key`. All the values of one analysis have the same marks."""
    return measurement.marks.get(key.partition("/")[0], [])


def split_by_step(measurement: Measurement) -> dict[float, Measurement]:
    """A measurement for each time step within a trial, with the values of that step. Only `per_step` gives any."""
    curves = {key: curve for key, curve in measurement.by_step.items() if key != "step"}
    return {
        step: replace(measurement, values={key: curve[index] for key, curve in curves.items()}, effects={}, by_step={})
        for index, step in enumerate(measurement.by_step.get("step", ()))
    }


def repeats_by_step(repeats: Sequence[Measurement]) -> dict[float, list[Measurement]]:
    """For each time step within a trial, the values of that step in each of the repeats that has it."""
    at: dict[float, list[Measurement]] = {}
    for whole in repeats:
        for step, one in split_by_step(whole).items():
            at.setdefault(step, []).append(one)
    return at

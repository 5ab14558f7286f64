"""Reading a `Measurement`: the marks of one key, and its values at each time step."""

from dataclasses import replace

from torchmanifold.analyses import Measurement


def marks_of(measurement: Measurement, key: str) -> list[str]:
    return measurement.marks.get(key.partition("/")[0], [])


def split_by_step(measurement: Measurement) -> dict[float, Measurement]:
    """A measurement for each time step within a trial."""
    curves = {key: curve for key, curve in measurement.by_step.items() if key != "step"}
    return {
        step: replace(measurement, values={key: curve[index] for key, curve in curves.items()}, effects={}, by_step={})
        for index, step in enumerate(measurement.by_step.get("step", ()))
    }

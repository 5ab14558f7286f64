"""Analysing the samples of a pass, several layers side by side, into one measurement for each layer and repeat."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import torch

from torchmanifold._errors import Note
from torchmanifold._tensors import sharing_the_cores
from torchmanifold.analyses import (
    WAYS_TO_SEPARATE,
    AnalysisPlan,
    Measurement,
    Memory,
    add_notes,
    cause_of,
    evaluate,
    failed,
    ways_to_separate,
    with_halves,
)
from torchmanifold.capture import own_randomness
from torchmanifold.results import share_most_examples
from torchmanifold.sampling import LayerSamples, SampleKey
from torchmanifold.tracker.collect._merging import SampledPass
from torchmanifold.tracker.engine._job import Results

Progress: TypeAlias = Callable[[list[Any]], Iterable[Any]]
"""Wraps a list of tasks in a progress bar."""
CPU = (torch.device("cpu"),)
_MEMORY = 2 * 10**9  # bytes that the layers which are analysed side by side may take together
_SHARED_EXAMPLES = Note(
    "shared examples",
    "The repeats share most of their examples, because the data set is little larger than the sample. So their spread "
    "is no sampling error, and the report's error bars come from random halves of the sample.",
    is_routine=True,
)


def analyse(
    sampled: SampledPass,
    plan: AnalysisPlan,
    devices: Any = CPU,
    progress: Progress = iter,
    refuse: bool = False,
    advise: bool = False,
) -> Results:
    """Analyse this rank's samples on the first of `devices`, and leave the random generators of them all as they were.

    With `refuse`, a sample that is too large to analyse is an error. With `advise`, an inseparable layer, which must be
    the only one, gets the settings that would separate it.
    """
    sizes = {key: _bytes_to_analyse(samples) for key, samples in sampled.samples.items()}
    keys, most = list(sizes), 1
    # An accelerator is busy with one layer, and a user's function may not expect threads.
    if devices[0].type in ("cpu", "mps") and not any(request.analysis.is_users for request in plan.requests):
        keys.sort(key=sizes.__getitem__, reverse=True)  # so that the cores finish together
        most = _MEMORY // max([1, *sizes.values()])
    work = [partial(_analyse_sample, sampled, key, plan, devices[0], refuse) for key in keys]
    with own_randomness(devices, sampled.keys[0].seed), closing(sharing_the_cores(work, most)) as results:
        found = {key: next(results) for key in progress(keys)}
    if advise:
        _name_ways_to_separate(found, sampled, plan)
    return found


def _name_ways_to_separate(results: Results, sampled: SampledPass, plan: AnalysisPlan) -> None:
    """Add them to GLUE's warning of inseparable classes, and to the details that the page shows."""
    codes = ("glue: inseparable", "glue: identical rows")
    inseparable = [key for key, (_, warnings) in results.items() if any(note.code in codes for note in warnings)]
    if not inseparable:
        return
    options = next(request.options for request in plan.requests if request.analysis.name == "glue")
    ways = ways_to_separate([sampled.samples[key].whole for key in inseparable], options)
    for measurement, warnings in map(results.__getitem__, inseparable):
        measurement.details[WAYS_TO_SEPARATE] = [str(ways)]
        for place, note in enumerate(warnings):
            if note.code in codes:
                warnings[place] = replace(
                    note, message=f"{note.message} {{ways}}", fields={**note.fields, "ways": ways}
                )
                measurement.notes[measurement.notes.index(str(note))] = str(warnings[place])


def _bytes_to_analyse(samples: LayerSamples) -> int:
    """About what the default analyses hold at once: three copies of the points, and two of their inner products."""
    n_points, options = len(samples.whole), samples.whole.options
    width = min(samples.whole.width, options.max_features or 2**62, options.max_units or 2**62)
    return 8 * n_points * (3 * width + 2 * n_points)


def _analyse_sample(
    sampled: SampledPass, key: SampleKey, plan: AnalysisPlan, device: torch.device, refuse: bool
) -> tuple[Measurement, list[Note]]:
    """Analyse one layer with one seed, and add what went wrong while it was sampled."""
    diagnostics, failure = sampled.diagnostics[key.layer], sampled.diagnostics[key.layer].failure
    samples, memory = sampled.samples[key], Memory(dict(sampled.memories.get(key, {})), (sampled.epoch, sampled.step))
    try:
        measurement, notes = failed(plan, failure) if failure else evaluate(samples, plan, device, refuse, memory)
    except (MemoryError, RuntimeError) as error:  # the sample did not fit on the device
        measurement, notes = failed(plan, cause_of(error))
    _count_what_was_available(measurement.sizes, sampled, sampled.shares.get(key.seed, 1))
    if sampled.n_halves and share_most_examples([measurement]):
        measurement = with_halves(measurement, samples, plan, device, memory, sampled.n_halves)
        notes.append(_SHARED_EXAMPLES)
    measurement.conditions.update(sampled.conditions.get(key.layer, {}))
    measurement.memory.update(memory.slots)
    # A mark on the layer's points concerns every analysis of them.
    marks = [note.mark for note in diagnostics.warnings if note.mark]
    for name in plan.settings() if marks else ():
        measurement.marks[name] = [*marks, *measurement.marks.get(name, ())]
    warnings, time = add_notes(measurement, diagnostics.warnings + notes), (sampled.epoch, sampled.step)
    return replace(
        measurement, layer=key.layer, split=sampled.split, epoch=time[0], step=time[1], seed=key.seed
    ), warnings


def _count_what_was_available(sizes: dict[str, int], sampled: SampledPass, share: float) -> None:
    """Complete a measurement's `sizes`. The loader gave only this `share` of the examples that there are."""
    if "n_examples" in sizes:
        sizes["n_available_examples"] = max(round(sampled.n_examples / share), sizes["n_examples"])
    if "n_available" in sizes:
        sizes["n_available"] = round(sizes["n_available"] / share)
    if "n_available_classes" in sizes and sampled.n_classes:
        sizes["n_available_classes"] = sampled.n_classes

"""Analysing the samples of a pass, several layers side by side, into one measurement for each layer and repeat."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import torch

from torchmanifold._errors import Note, describe
from torchmanifold._tensors import sharing_the_cores
from torchmanifold.analyses import AnalysisPlan, Measurement, Memory, add_notes, evaluate, failed, with_halves
from torchmanifold.results import share_most_examples
from torchmanifold.sampling import Gather, LayerSamples, alone
from torchmanifold.tracker._merging import SampledPass, Task

Progress: TypeAlias = Callable[[list[Any]], Iterable[Any]]
"""Wraps a list of tasks in a progress bar."""
CPU = torch.device("cpu")
_Analysed: TypeAlias = tuple[Measurement, list[Note]]
_MEMORY = 2 * 10**9  # bytes that the layers which are analysed side by side may take together
_SHARED_EXAMPLES = Note(
    "The repeats share most of their examples, because the data set is little larger than the sample. So their spread "
    "is no sampling error, and the report's error bars come from random halves of the sample.",
    is_routine=True,
)


@dataclass
class Conclusion:
    """What the analyses found at one time of a run."""

    measurements: list[Measurement] = field(default_factory=list)
    warnings: dict[str, list[str]] = field(default_factory=dict)
    """For each message, the layers that it concerns."""


def conclude(
    passes: list[SampledPass],
    plan: AnalysisPlan,
    device: torch.device = CPU,
    gather: Gather = alone,
    progress: Progress = iter,
    refuse: bool = False,
) -> Conclusion:
    """Analyse this process's samples, and `gather` the results of the others.

    With `refuse`, a sample that is too large to analyse is an error.
    """
    conclusion = Conclusion()
    for sampled in passes:
        own = _analyse_all(sampled, plan, device, progress, refuse)
        analysed = {task: result for of_a_process in gather(own) for task, result in of_a_process.items()}
        for layer in sampled.diagnostics:
            for measurement, notes in (analysed[layer, seed] for seed in sampled.seeds):
                conclusion.measurements.append(measurement)
                for message in add_notes(measurement, notes):
                    conclusion.warnings[message] = list(dict.fromkeys([*conclusion.warnings.get(message, ()), layer]))
    return conclusion


def _analyse_all(
    sampled: SampledPass, plan: AnalysisPlan, device: torch.device, progress: Progress, refuse: bool
) -> dict[Task, _Analysed]:
    sizes = {task: _bytes_to_analyse(samples) for task, samples in sampled.samples.items()}
    tasks, most = list(sizes), 1
    # An accelerator is busy with one layer, and a user's function may not expect threads.
    if device.type in ("cpu", "mps") and not any(request.analysis.is_users for request in plan.requests):
        tasks.sort(key=sizes.__getitem__, reverse=True)  # so that the cores finish together
        most = _MEMORY // max([1, *sizes.values()])
    work = [partial(_analyse, sampled, task, plan, device, refuse) for task in tasks]
    with closing(sharing_the_cores(work, most)) as results:
        return {task: next(results) for task in progress(tasks)}


def _bytes_to_analyse(samples: LayerSamples) -> int:
    """About what the default analyses hold at once: three copies of the points, and two of their inner products."""
    n_points, width = len(samples.whole), min(samples.whole.width, samples.whole.options.max_features or 2**62)
    return 8 * n_points * (3 * width + 2 * n_points)


def _analyse(sampled: SampledPass, task: Task, plan: AnalysisPlan, device: torch.device, refuse: bool) -> _Analysed:
    """Analyse one layer with one seed, and add what went wrong while it was sampled."""
    layer, seed = task
    diagnostics, problem = sampled.diagnostics[layer], sampled.diagnostics[layer].problem
    samples, memory = sampled.samples[task], Memory(dict(sampled.memories.get(task, {})), (sampled.epoch, sampled.step))
    try:
        measurement, notes = failed(plan, problem) if problem else evaluate(samples, plan, device, refuse, memory)
    except (MemoryError, RuntimeError) as error:  # the sample did not fit on the device
        measurement, notes = failed(plan, describe(error))
    if "n_examples" in measurement.sizes:
        measurement.sizes["n_available_examples"] = max(sampled.n_examples, measurement.sizes["n_examples"])
    if sampled.n_halves and share_most_examples([measurement]):
        measurement = with_halves(measurement, samples, plan, device, memory, sampled.n_halves)
        notes.append(_SHARED_EXAMPLES)
    measurement.conditions.update(sampled.conditions.get(layer, {}))
    measurement.memory.update(memory.slots)
    # A doubt about the layer's points concerns every analysis of them.
    marks = [note.mark for note in diagnostics.notes if note.mark]
    for name in plan.settings() if marks else ():
        measurement.marks[name] = [*marks, *measurement.marks.get(name, ())]
    placed = replace(measurement, layer=layer, split=sampled.split, epoch=sampled.epoch, step=sampled.step, seed=seed)
    return placed, diagnostics.notes + notes

"""Turning the passes of all processes into one measurement for each layer and repeat.

The processes merge their samples, deal the layers out among themselves to be analysed, and exchange the results. So
each ends with the same measurements. Every function here that gathers must be called by every process.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import torch

from torchmanifold._errors import Note, describe
from torchmanifold.analyses import Measurement, add_notes, evaluate, failed
from torchmanifold.capture import TargetKind
from torchmanifold.results import SHARED_EXAMPLES, share_most_examples
from torchmanifold.sampling import ClassCounts, LayerSamples
from torchmanifold.tracker._attached_model import AttachedModel
from torchmanifold.tracker._pass import Diagnostics, LoaderPass

Progress: TypeAlias = Callable[[list[Any]], Iterable[Any]]
"""Wraps a list of tasks in a progress bar."""
_Task: TypeAlias = tuple[str, int]
"""A layer's name and the seed of a repeat."""
_Analysed: TypeAlias = tuple[Measurement, list[Note]]


def conclude(
    one_pass: LoaderPass, epoch: int | None, step: int | None, progress: Progress, refuse: bool
) -> tuple[list[Measurement], TargetKind | None]:
    """The measurements of a pass, and what its targets turned out to be."""
    attached, seeds = one_pass.attached, one_pass.samples.seeds
    one_pass.note_if_partial()
    layers = _common_layers(one_pass)
    kind, disagreement = _decide_kind(one_pass)
    diagnostics = _everyones_diagnostics(one_pass, layers, disagreement)
    tasks = [(layer, seed) for layer in layers for seed in seeds]
    own_samples = _own_share(one_pass, tasks, kind or TargetKind.NONE)
    index = one_pass.samples.index(kind or TargetKind.NONE, seeds[0])
    n_examples = index.merged(attached.gather).class_counts.total

    own = {}
    for layer, seed in progress(list(own_samples)):
        own[layer, seed] = _analyse(own_samples.pop((layer, seed)), diagnostics[layer], attached, n_examples, refuse)
    analysed = {task: result for of_a_process in attached.gather(own) for task, result in of_a_process.items()}

    measurements, layers_by_warning = [], dict[str, list[str]]()
    for layer in layers:
        repeats = [analysed[layer, seed] for seed in seeds]
        overlap = [Note(SHARED_EXAMPLES)] if share_most_examples([one for one, _ in repeats]) else []
        for seed, (one, notes) in zip(seeds, repeats, strict=True):
            measurements.append(replace(one, layer=layer, split=one_pass.split, epoch=epoch, step=step, seed=seed))
            for message in add_notes(measurements[-1], notes + overlap):
                layers_by_warning.setdefault(message, []).append(layer)
    _warn(one_pass, layers, layers_by_warning)
    return measurements, kind


def _common_layers(one_pass: LoaderPass) -> list[str]:
    """The layers that every process with a batch measured. Any other would have only part of the data."""
    choice = one_pass.attached.choice
    is_known = choice.is_settled or (one_pass.diagnostics.problem and not choice.automatic)
    own = [layer.name for layer in choice.layers] if is_known else []
    lists = [names for names in one_pass.attached.gather(own) if names]
    return [name for name in lists[0] if all(name in names for names in lists)] if lists else []


def _decide_kind(one_pass: LoaderPass) -> tuple[TargetKind | None, str | None]:
    """The preferred kind of targets that all batches of all processes allow, or else why there is none."""
    gather, samples = one_pass.attached.gather, one_pass.samples
    allowed = [kinds for kinds in gather(one_pass.kinds) if kinds is not None]
    if not allowed:
        return None, None
    common = [kind for kind in TargetKind if all(kind in kinds for kinds in allowed)]
    if not common:
        return None, "Processes disagree on whether their batches hold labels or latents."
    if common[:2] == [TargetKind.CLASSES, TargetKind.LATENTS]:
        class_counts = ClassCounts()
        for part in gather(samples.index(TargetKind.CLASSES, samples.seeds[0]).class_counts):
            class_counts.absorb(part)
        if class_counts.is_of_measurements:
            return TargetKind.LATENTS, None
    return common[0], None


def _everyones_diagnostics(one_pass: LoaderPass, layers: list[str], problem: str | None) -> dict[str, Diagnostics]:
    """For each layer, the first problem that any process had with it or with the whole pass, and all their notes."""
    combined = {layer: Diagnostics(problem) for layer in layers}
    for of_the_pass, by_layer in one_pass.attached.gather((one_pass.diagnostics, one_pass.layer_diagnostics)):
        for layer in layers:
            for part in (of_the_pass, by_layer[layer]):
                combined[layer].add(part.problem, part.notes)
    return combined


def _own_share(one_pass: LoaderPass, tasks: list[_Task], kind: TargetKind) -> dict[_Task, LayerSamples]:
    """Merge each task's samples over the processes, and keep those that this one is to analyse."""
    attached, own = one_pass.attached, {}
    rank, n_processes = (
        (torch.distributed.get_rank(), torch.distributed.get_world_size()) if attached.is_shared else (0, 1)
    )
    for place, (layer, seed) in enumerate(tasks):
        merged = one_pass.samples.take(layer, kind, seed).merged(attached.gather)
        if place % n_processes == rank:
            own[layer, seed] = merged
    return own


def _analyse(
    samples: LayerSamples, diagnostics: Diagnostics, attached: AttachedModel, n_examples: int, refuse: bool
) -> _Analysed:
    """Analyse one layer, and add what went wrong while it was sampled. `n_examples` is the size of the data set."""
    plan, problem = attached.options.plan, diagnostics.problem
    try:
        measurement, notes = failed(plan, problem) if problem else evaluate(samples, plan, attached.device, refuse)
    except (MemoryError, RuntimeError) as error:  # the sample did not fit on the device
        measurement, notes = failed(plan, describe(error))
    if "n_examples" in measurement.sizes:
        measurement.sizes["n_available_examples"] = max(n_examples, measurement.sizes["n_examples"])
    # A doubt about the layer's points concerns every analysis of them.
    marks = [note.mark for note in diagnostics.notes if note.mark]
    for name in plan.settings() if marks else ():
        measurement.marks[name] = [*marks, *measurement.marks.get(name, ())]
    return measurement, diagnostics.notes + notes


def _warn(one_pass: LoaderPass, layers: list[str], layers_by_warning: dict[str, list[str]]) -> None:
    """Raise each warning once for all the layers that it concerns, and only on the first process."""
    attached = one_pass.attached
    if attached.is_shared and torch.distributed.get_rank() != 0:
        return
    if not layers:
        attached.warn(f"Nothing was measured. {one_pass.diagnostics.problem or 'The loader gave no batch.'}")
    for message, concerned in layers_by_warning.items():
        attached.warn(message, list(dict.fromkeys(concerned)))

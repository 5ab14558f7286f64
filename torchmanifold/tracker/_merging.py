"""Joining the passes of all processes: they agree on what was measured, and send each sample where it is analysed.

Every function here that gathers must be called by every process.
"""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, TypeAlias

import torch

from torchmanifold._errors import Note
from torchmanifold.capture import TargetKind
from torchmanifold.sampling import ClassCounts, LayerSamples, Route, SampleOptions, alone
from torchmanifold.tracker._pass import NO_BATCH, Diagnostics, LoaderPass

Task: TypeAlias = tuple[str, int]
"""A layer's name and the seed of a repeat."""


@dataclass
class SampledPass:
    """All that the analyses need of a finished pass. It holds nothing of the model, so it can go to another process."""

    split: str
    epoch: int | None
    step: int | None
    seeds: list[int]
    n_examples: int
    """The size of the data set."""
    diagnostics: dict[str, Diagnostics]
    """For each layer, in the order that they run."""
    samples: dict[Task, LayerSamples]
    """Those that this process is to analyse."""
    conditions: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each layer, the options that its values depend on."""
    n_halves: int = 0
    """How many random halves of a sample to analyse too, if it holds most of the data."""
    memories: dict[Task, dict[str, list[Any]]] = field(default_factory=dict)
    """The `Measurement.memory` that each sample's analyses go on from."""

    def stored(self) -> dict[str, Any]:
        """Itself, in the types that `torch.load(weights_only=True)` accepts."""
        diagnostics = {name: (one.problem, list(map(vars, one.notes))) for name, one in self.diagnostics.items()}
        samples = [(layer, seed, one.stored()) for (layer, seed), one in self.samples.items()]
        return {**vars(self), "diagnostics": diagnostics, "samples": samples}

    @classmethod
    def restored(cls, stored: dict[str, Any], options: SampleOptions) -> "SampledPass":
        """The pass that `stored` was made of."""
        diagnostics = {
            layer: Diagnostics(problem, [Note(**note) for note in notes])
            for layer, (problem, notes) in stored["diagnostics"].items()
        }
        samples = {
            (layer, seed): LayerSamples.restored(one, replace(options, seed=seed))
            for layer, seed, one in stored["samples"]
        }
        return cls(**{**stored, "diagnostics": diagnostics, "samples": samples})


def merge(
    one_pass: LoaderPass, epoch: int | None, step: int | None, all_to_the_first: bool
) -> tuple[SampledPass, TargetKind | None]:
    """This process's share of the samples of all processes, and what the targets turned out to be.

    The processes get the layers and repeats in turn, unless they go `all_to_the_first`.
    """
    attached, samples = one_pass.attached, one_pass.samples
    one_pass.note_if_partial()
    layers = _common_layers(one_pass)
    kind, disagreement = _decide_kind(one_pass)
    diagnostics = _everyones_diagnostics(one_pass, layers, disagreement)
    if kind is None and one_pass.n_batches == 0:
        for of_a_layer in diagnostics.values():
            of_a_layer.add(NO_BATCH)  # unless a failure is the cause

    rank, n_processes = 0, 1
    if attached.is_shared:
        rank, n_processes = torch.distributed.get_rank(), torch.distributed.get_world_size()
    route_to = Route.to_one if attached.is_shared else lambda _: Route.to_everyone(alone)
    own = {}
    for place, (layer, seed) in enumerate(product(layers, samples.seeds)):
        receiver = 0 if all_to_the_first else place % n_processes
        merged = samples.take(layer, kind or TargetKind.NONE, seed).merged(route_to(receiver))
        if receiver == rank:
            own[layer, seed] = merged
    index = samples.index(kind or TargetKind.NONE, samples.seeds[0]).merged(route_to(0))
    n_examples = attached.gather(index.class_counts.total)[0]

    if not layers and rank == 0:
        attached.warn(f"Nothing was measured. {one_pass.diagnostics.problem or NO_BATCH}")
    if one_pass.groups is not None:
        n_examples = len(set(one_pass.groups.tolist()))
    conditions = {layer: attached.options.conditions(layer) for layer in layers}
    seeds, n_halves = list(samples.seeds), attached.options.n_halves
    return SampledPass(one_pass.split, epoch, step, seeds, n_examples, diagnostics, own, conditions, n_halves), kind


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

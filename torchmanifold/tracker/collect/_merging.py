"""Joining the passes of all ranks: they agree on what was measured, and send each sample where it is analysed."""

from dataclasses import dataclass, field
from typing import Any

from torchmanifold._errors import Note, WarnOnce
from torchmanifold.capture import TargetKind
from torchmanifold.sampling import ClassCounts, LayerSamples, SampleKey
from torchmanifold.tracker.collect._sampler import Diagnostics, Sampler

NO_BATCH = Note.of("The loader gave no batch. If it is an iterator, it may be used up.")
_DISAGREEMENT = Note.of("Processes disagree on whether their batches hold labels or latents.")


@dataclass
class SampledPass:
    """All that the analyses need of a finished pass. It holds nothing of the model, so it can go to another process."""

    split: str
    epoch: int | None
    step: int | None
    keys: list[SampleKey]
    """Those of all the ranks' samples, in the order that the layers run."""
    samples: dict[SampleKey, LayerSamples]
    """Those that this rank is to analyse."""
    n_examples: int
    """The size of the data set."""
    diagnostics: dict[str, Diagnostics]
    conditions: dict[str, dict[str, str]]
    """For each layer, the options that its values depend on."""
    n_halves: int
    """How many random halves of a sample to analyse too, if it holds most of the data."""
    memories: dict[SampleKey, dict[str, list[Any]]] = field(default_factory=dict)
    """The `Measurement.memory` that each sample's analyses go on from."""
    shares: dict[int, float] = field(default_factory=dict)
    n_classes: int | None = None
    """These two are as a `DeclaredLoader` has them."""


def merge(
    sampler: Sampler, epoch: int | None, step: int | None, all_to_the_leader: bool, warn: WarnOnce
) -> tuple[SampledPass, TargetKind | None]:
    """This rank's share of the samples of all ranks, and what the targets turned out to be. Collective.

    The ranks get the layers and repeats in turn, unless those go `all_to_the_leader`.
    """
    sampler.close()
    ranks, samples, declared = sampler.ranks, sampler.samples, sampler.declared
    everyone = ranks.gather((sampler.layers, sampler.kinds, sampler.diagnostics, sampler.layer_diagnostics))
    # A layer that a rank with batches did not measure would have only part of the data.
    named = [layers for layers, *_ in everyone if layers]
    layers = [layer for layer in named[0] if all(layer in others for others in named)] if named else []
    kind, failure = _decide_kind(sampler, [kinds for _, kinds, *_ in everyone if kinds is not None])
    diagnostics = {layer: Diagnostics() for layer in layers}
    for layer, combined in diagnostics.items():
        for part in (part for *_, of_the_pass, by_layer in everyone for part in (of_the_pass, by_layer[layer])):
            combined.add(part.failure, part.warnings)
        combined.add(failure)
    if not layers and ranks.leads:
        warn((sampler.diagnostics.failure or NO_BATCH).after("Nothing was measured. "))

    index_keys = [SampleKey("", seed, kind or TargetKind.NONE) for seed in sampler.seeds]
    keys = [key._replace(layer=layer) for layer in layers for key in index_keys]
    own: dict[SampleKey, LayerSamples] = {}
    for turn, key in enumerate(keys):
        route = ranks.route(0 if all_to_the_leader else turn)
        merged = samples.take(key).merged(route)
        own |= {key: merged} if route.leads_here else {}
    n_rows = ranks.gather(samples.index(index_keys[0]).merged(ranks.route(0)).class_counts.total)[0]
    n_examples = n_rows if declared.groups is None else len(set(declared.groups.tolist()))
    conditions = {layer: sampler.config.conditions(layer) for layer in layers}
    found = keys, own, n_examples, diagnostics, conditions, sampler.config.n_halves
    return SampledPass(sampler.split, epoch, step, *found, shares=declared.shares, n_classes=declared.n_classes), kind


def _decide_kind(sampler: Sampler, allowed: list[set[TargetKind]]) -> tuple[TargetKind | None, Note | None]:
    """The preferred kind of targets that every rank with batches has `allowed`, or else why there is none."""
    common = [kind for kind in TargetKind if all(kind in kinds for kinds in allowed)]
    if not allowed or not common:
        return None, _DISAGREEMENT if allowed else NO_BATCH
    if common[:2] == [TargetKind.CLASSES, TargetKind.LATENTS]:
        index, class_counts = sampler.samples.index(SampleKey("", sampler.seeds[0], common[0])), ClassCounts()
        for of_a_rank in sampler.ranks.gather(index.class_counts):
            class_counts.absorb(of_a_rank)
        if class_counts.is_of_measurements:
            return TargetKind.LATENTS, None
    return common[0], None

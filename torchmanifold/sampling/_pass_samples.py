"""All the samples that one pass fills: for each layer, each repeat and each way to read the targets."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from torchmanifold.sampling._gather import Gather
from torchmanifold.sampling._options import SampleOptions
from torchmanifold.sampling._sample import PointIdentities, Sample
from torchmanifold.sampling._sketch import sketch


@dataclass(frozen=True)
class CandidatePoints:
    """The points that one call of a layer offers. Only those that a sample wants are copied."""

    values: Tensor
    rows: np.ndarray
    """Where each point is in `values`, in rising order."""
    examples: np.ndarray
    """The row of the batch that it comes from."""
    steps: np.ndarray | None = None
    """Its time step or pixel, if an example gives several points. Then every example of the batch is offered."""
    labels: np.ndarray | None = None
    """Its own label, in place of its example's."""
    is_timed: bool = False
    """Whether `steps` are time steps."""
    ragged: bool = False
    """Whether the width may differ between batches, because padding was zeroed."""


@dataclass(frozen=True)
class StagedPoints:
    """Points that were copied for a sample. They are added when the batch ends, if theirs was the call that counts."""

    sample: Sample
    points: PointIdentities
    features: np.ndarray
    width: int
    ragged: bool
    offered: PointIdentities | None
    """All the points that were offered, if the sample counts for itself."""

    def commit(self) -> None:
        if self.offered is not None:
            self.sample.count(self.offered)
        self.sample.add(self.points, self.features, self.width, self.ragged)


@dataclass
class LayerSamples:
    """What one repeat keeps of one layer."""

    whole: Sample
    by_step: dict[int, Sample] = field(default_factory=dict)
    is_timed: bool = False
    has_own_labels: bool = False

    def merged(self, gather: Gather) -> "LayerSamples":
        everyone = gather((list(self.by_step), self.is_timed, self.has_own_labels))
        steps = sorted({step for listed, _, _ in everyone for step in listed})
        return LayerSamples(
            whole=self.whole.merged(gather),
            by_step={step: self.by_step.get(step, Sample(self.whole.limits)).merged(gather) for step in steps},
            is_timed=any(is_timed for _, is_timed, _ in everyone),
            has_own_labels=any(has_own_labels for _, _, has_own_labels in everyone),
        )


class PassSamples:
    """Targets may be read in several ways, such as classes or latents, until the stream has shown which holds."""

    def __init__(self, limits: SampleOptions, repeats: int, per_step: bool) -> None:
        self.seeds = range(limits.seed, limits.seed + repeats)
        self._limits, self._per_step = limits, per_step
        # Samples without features say which examples the layers' samples could want.
        self._indices: dict[tuple[str, int], Sample] = {}
        self._layers: dict[tuple[str, str, int], LayerSamples] = {}
        self._batch: Mapping[str, PointIdentities] = {}
        self._wanted: dict[tuple[str, int], tuple[np.ndarray, PointIdentities]] = {}

    def open_batch(self, by_kind: Mapping[str, PointIdentities]) -> np.ndarray:
        """The examples of this batch that any sample could want. Kinds that it lacks are given up."""
        self._batch = by_kind
        self._layers = {key: samples for key, samples in self._layers.items() if key[1] in by_kind}
        self._wanted = {
            (kind, seed): self.index(kind, seed).note(examples)
            for kind, examples in by_kind.items()
            for seed in self.seeds
        }
        return np.unique(np.concatenate([rows for rows, _ in self._wanted.values()]))

    def add_fingerprints(self, fingerprints: np.ndarray) -> None:
        self._batch = {kind: replace(examples, fingerprints=fingerprints) for kind, examples in self._batch.items()}
        for key, (rows, wanted) in self._wanted.items():
            self._wanted[key] = rows, replace(wanted, fingerprints=fingerprints[rows])

    def index(self, kind: str, seed: int) -> Sample:
        if (kind, seed) not in self._indices:
            self._indices[kind, seed] = Sample(replace(self._limits, seed=seed))
        return self._indices[kind, seed]

    def stage(self, layer: str, candidates: CandidatePoints) -> list[StagedPoints]:
        if candidates.steps is None and candidates.labels is None:
            return [self._stage_examples(layer, kind, seed, candidates) for kind, seed in self._wanted]
        staged = []
        for kind, examples in self._batch.items():
            points = replace(examples[candidates.examples], steps=candidates.steps)
            if candidates.labels is not None:
                points = replace(points, labels=candidates.labels)
            for seed in self.seeds:
                samples = self._samples_for(layer, kind, seed, candidates)
                staged.append(_stage(samples.whole, points, candidates))
                if self._per_step and candidates.is_timed:
                    staged += _stage_each_step(samples, points, candidates)
        return staged

    def take(self, layer: str, kind: str, seed: int) -> LayerSamples:
        """Hand a layer's samples over, and forget them."""
        empty = LayerSamples(Sample(replace(self._limits, seed=seed)))
        return self._layers.pop((layer, kind, seed), empty)

    def _stage_examples(self, layer: str, kind: str, seed: int, candidates: CandidatePoints) -> StagedPoints:
        """With a point for each example, every layer wants what the index does."""
        rows, wanted = self._wanted[kind, seed]
        chosen = np.searchsorted(candidates.examples, rows)
        return _copied(self._samples_for(layer, kind, seed, candidates).whole, wanted, candidates, chosen, None)

    def _samples_for(self, layer: str, kind: str, seed: int, candidates: CandidatePoints) -> LayerSamples:
        if (layer, kind, seed) not in self._layers:
            index = self.index(kind, seed)
            whole = Sample(index.limits, index.class_counts if candidates.steps is None else None)
            samples = LayerSamples(whole, is_timed=candidates.is_timed, has_own_labels=candidates.labels is not None)
            self._layers[layer, kind, seed] = samples
        return self._layers[layer, kind, seed]


def _stage(sample: Sample, points: PointIdentities, candidates: CandidatePoints) -> StagedPoints:
    chosen = sample.wanted(points)
    return _copied(sample, points[chosen], candidates, chosen, None if candidates.steps is None else points)


def _copied(
    sample: Sample,
    points: PointIdentities,
    candidates: CandidatePoints,
    chosen: np.ndarray,
    offered: PointIdentities | None,
) -> StagedPoints:
    features = sketch(candidates.values, candidates.rows[chosen], sample.limits.max_features, sample.limits.seed)
    return StagedPoints(sample, points, features, candidates.values.shape[1:].numel(), candidates.ragged, offered)


def _stage_each_step(samples: LayerSamples, points: PointIdentities, candidates: CandidatePoints) -> list[StagedPoints]:
    """Points are ranked by their example alone, so that every step sees the same trials."""
    staged = []
    for step in np.unique(np.asarray(candidates.steps)).tolist():
        now = np.flatnonzero(candidates.steps == step)
        sample = samples.by_step.setdefault(step, Sample(samples.whole.limits))
        staged.append(_stage(sample, replace(points[now], steps=None), replace(candidates, rows=candidates.rows[now])))
    return staged

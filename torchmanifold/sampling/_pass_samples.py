"""All the samples that one pass fills: for each layer, each repeat and each way to read the targets."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold.sampling._gather import Route
from torchmanifold.sampling._options import SampleOptions
from torchmanifold.sampling._rows import RowStore
from torchmanifold.sampling._sample import PointIdentities, Sample
from torchmanifold.sampling._sketch import sketch


@dataclass(frozen=True)
class CandidatePoints:
    """The points that one call of a layer offers. Only those that a sample wants are copied."""

    values: Tensor
    rows: np.ndarray
    """The row of `values` that holds each point, in rising order."""
    examples: np.ndarray
    """For each point, the row of the batch that it comes from."""
    steps: np.ndarray | None = None
    """Each point's time step or pixel, if an example gives several. Then every example of the batch is offered."""
    labels: np.ndarray | None = None
    """Each point's own label, as a token or a pixel has, in place of its example's."""
    is_timed: bool = False
    """Whether `steps` are time steps."""
    ragged: bool = False
    """Whether the width may differ between batches, because padding was zeroed."""


@dataclass(frozen=True)
class StagedPoints:
    """Points that were copied for a sample. They are added when the batch ends, if theirs was the call that counts."""

    sample: Sample
    points: PointIdentities
    features: Tensor
    """They stay on the model's device until the batch has ended, so that no hook waits for it."""
    width: int
    ragged: bool
    offered: PointIdentities | None
    """All the points that were offered, if this sample does not follow the index."""

    def commit(self, features: Tensor) -> None:
        """Add the points to their sample, given their `features` on the CPU."""
        if self.offered is not None:
            self.sample.count(self.offered)
        self.sample.add(self.points, features.numpy(), self.width, self.ragged)


@dataclass
class LayerSamples:
    """What one repeat keeps of one layer."""

    whole: Sample
    by_step: dict[int, Sample] = field(default_factory=dict)
    """With `per_step`, a further sample for each time step."""
    is_timed: bool = False
    """Whether the points are time steps."""
    has_own_labels: bool = False
    """Whether the points are tokens or pixels with a label each."""

    def merged(self, route: Route) -> "LayerSamples":
        """The samples of all processes together, where the `route` leads. Every process must call this."""
        everyone = route.gather((list(self.by_step), self.is_timed, self.has_own_labels))
        steps = sorted({step for listed, _, _ in everyone for step in listed})
        return LayerSamples(
            whole=self.whole.merged(route),
            by_step={step: self.by_step.get(step, Sample(self.whole.options)).merged(route) for step in steps},
            is_timed=any(is_timed for _, is_timed, _ in everyone),
            has_own_labels=any(has_own_labels for _, _, has_own_labels in everyone),
        )

    def stored(self) -> dict[str, Any]:
        """As `Sample.stored`."""
        by_step = {step: sample.stored() for step, sample in self.by_step.items()}
        return {**vars(self), "whole": self.whole.stored(), "by_step": by_step}

    @classmethod
    def restored(cls, stored: dict[str, Any], options: SampleOptions) -> "LayerSamples":
        """As `Sample.restored`."""
        by_step = {step: Sample.restored(one, options) for step, one in stored["by_step"].items()}
        return cls(**{**stored, "whole": Sample.restored(stored["whole"], options), "by_step": by_step})


class PassSamples:
    """The samples of every layer and repeat during one pass over a loader.

    Only the whole loader shows whether targets such as 1.0, 2.0 and 3.0 are classes or latents. Until then there is a
    sample for each *kind* that they may be. For each kind and seed there is also an *index*: a sample without
    features that says, before the model runs, which rows of a batch the layers will keep.
    """

    def __init__(self, options: SampleOptions, repeats: int, per_step: bool) -> None:
        self.seeds = range(options.seed, options.seed + repeats)
        self.spare: dict[tuple[str, int], RowStore] = {}
        """Empty stores that an earlier pass has left, by layer and seed."""
        self._options, self._per_step = options, per_step
        self._indices: dict[tuple[str, int], Sample] = {}
        self._layers: dict[tuple[str, str, int], LayerSamples] = {}
        self._followers: set[tuple[str, str, int]] = set()
        self._batch: Mapping[str, PointIdentities] = {}
        self._wanted: dict[tuple[str, int], tuple[np.ndarray, PointIdentities]] = {}

    def open_batch(self, by_kind: Mapping[str, PointIdentities]) -> np.ndarray:
        """Start a batch, and return the rows of it that any sample could want.

        `by_kind` has the batch's examples for each kind that its targets allow. Samples of other kinds are dropped.
        """
        self._batch = by_kind
        self._layers = {key: samples for key, samples in self._layers.items() if key[1] in by_kind}
        self._wanted = {
            (kind, seed): self.index(kind, seed).choose(examples)
            for kind, examples in by_kind.items()
            for seed in self.seeds
        }
        return np.unique(np.concatenate([rows for rows, _ in self._wanted.values()]))

    def admit(self, fingerprints: np.ndarray) -> None:
        """Take the wanted examples in, each with a hash of its inputs, by which repeated examples are found later."""
        self._batch = {kind: replace(examples, fingerprints=fingerprints) for kind, examples in self._batch.items()}
        for key, (rows, wanted) in self._wanted.items():
            self._wanted[key] = rows, self.index(*key).admit(replace(wanted, fingerprints=fingerprints[rows]))

    def index(self, kind: str, seed: int) -> Sample:
        """The sample without features for that kind of targets and that seed."""
        if (kind, seed) not in self._indices:
            self._indices[kind, seed] = Sample(replace(self._options, seed=seed))
        return self._indices[kind, seed]

    def stage(self, layer: str, candidates: CandidatePoints) -> list[StagedPoints]:
        """Copy those of a layer's points that its samples want. They join the samples when they are committed."""
        if candidates.steps is None:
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
        empty = LayerSamples(Sample(replace(self._options, seed=seed)))
        samples = self._layers.pop((layer, kind, seed), empty)
        if (layer, kind, seed) in self._followers:
            samples.whole.follow(self.index(kind, seed))
        return samples

    def _stage_examples(self, layer: str, kind: str, seed: int, candidates: CandidatePoints) -> StagedPoints:
        """Where each example gives one point, every layer keeps the rows that the index chose."""
        rows, wanted = self._wanted[kind, seed]
        self._followers.add((layer, kind, seed))
        chosen = np.searchsorted(candidates.examples, rows)
        return _copied(self._samples_for(layer, kind, seed, candidates).whole, wanted, candidates, chosen, None)

    def _samples_for(self, layer: str, kind: str, seed: int, candidates: CandidatePoints) -> LayerSamples:
        if (layer, kind, seed) not in self._layers:
            whole = Sample(self.index(kind, seed).options, self.spare.pop((layer, seed), None))
            samples = LayerSamples(whole, is_timed=candidates.is_timed, has_own_labels=candidates.labels is not None)
            self._layers[layer, kind, seed] = samples
        return self._layers[layer, kind, seed]


def _stage(sample: Sample, points: PointIdentities, candidates: CandidatePoints) -> StagedPoints:
    chosen = sample.wanted(points)
    return _copied(sample, points[chosen], candidates, chosen, points)


def _copied(
    sample: Sample,
    points: PointIdentities,
    candidates: CandidatePoints,
    chosen: np.ndarray,
    offered: PointIdentities | None,
) -> StagedPoints:
    features = sketch(candidates.values, candidates.rows[chosen], sample.options.max_features, sample.options.seed)
    return StagedPoints(sample, points, features, candidates.values.shape[1:].numel(), candidates.ragged, offered)


def _stage_each_step(samples: LayerSamples, points: PointIdentities, candidates: CandidatePoints) -> list[StagedPoints]:
    """Stage the points for each time step's sample. They are ranked by example, so all steps keep the same trials."""
    staged = []
    for step in np.unique(np.asarray(candidates.steps)).tolist():
        now = np.flatnonzero(candidates.steps == step)
        sample = samples.by_step.setdefault(step, Sample(samples.whole.options))
        staged.append(_stage(sample, replace(points[now], steps=None), replace(candidates, rows=candidates.rows[now])))
    return staged

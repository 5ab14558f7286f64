"""All the samples that one pass fills: for each layer, each repeat and each way to read the targets."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmanifold.sampling._fingerprints import with_contents
from torchmanifold.sampling._gather import Route
from torchmanifold.sampling._options import SampleOptions
from torchmanifold.sampling._rows import RowStore
from torchmanifold.sampling._sample import PointIdentities, Sample
from torchmanifold.sampling._sketch import narrowed


class SampleKey(NamedTuple):
    """Which sample: that of one layer, for one repeat and one way to read the targets."""

    layer: str
    """It is empty for an index, which serves all the layers."""
    seed: int
    kind: str
    """What the targets are taken for, such as classes or latents."""

    @property
    def of_index(self) -> "SampleKey":
        """The key of the index that decides which examples this sample keeps."""
        return self._replace(layer="")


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
    prefixes: np.ndarray | None = None
    """For tokens, a hash of the text up to each."""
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
        switches = {"is_timed": self.is_timed, "has_own_labels": self.has_own_labels}
        return {"whole": self.whole.stored(), "by_step": by_step, **switches}

    @classmethod
    def restored(cls, stored: dict[str, Any], options: SampleOptions) -> "LayerSamples":
        """As `Sample.restored`."""
        by_step = {step: Sample.restored(one, options) for step, one in stored["by_step"].items()}
        return cls(Sample.restored(stored["whole"], options), by_step, stored["is_timed"], stored["has_own_labels"])


class PassSamples:
    """The samples of every layer and repeat during one pass over a loader.

    Only the whole loader shows whether targets such as 1.0, 2.0 and 3.0 are classes or latents. Until then there is a
    sample for each *kind* that they may be. For each kind and seed there is also an *index*: a sample without
    features that says, before the model runs, which rows of a batch the layers will keep.
    """

    def __init__(self, options: SampleOptions, per_step: bool, spare: dict[SampleKey, RowStore]) -> None:
        """`spare` holds empty stores that an earlier pass has left, whose memory is used again."""
        self._options, self._per_step, self._spare = options, per_step, spare
        self._indices: dict[SampleKey, Sample] = {}
        self._layers: dict[SampleKey, LayerSamples] = {}
        self._followers: set[SampleKey] = set()
        self._batch: Mapping[SampleKey, PointIdentities] = {}
        self._wanted: dict[SampleKey, tuple[np.ndarray, PointIdentities]] = {}

    def open_batch(self, by_index: Mapping[SampleKey, PointIdentities]) -> np.ndarray:
        """Start a batch, and return the rows of it that any sample could want.

        `by_index` has the batch's examples for each seed, and each kind that its targets allow. Samples of other kinds
        are dropped.
        """
        self._batch = by_index
        self._layers = {key: samples for key, samples in self._layers.items() if key.of_index in by_index}
        self._wanted = {key: self.index(key).choose(examples) for key, examples in by_index.items()}
        return np.unique(np.concatenate([rows for rows, _ in self._wanted.values()]))

    def admit(self, fingerprints: np.ndarray) -> None:
        """Take the wanted examples in, each with a hash of its inputs, by which repeated examples are found later."""
        self._batch = {key: replace(examples, fingerprints=fingerprints) for key, examples in self._batch.items()}
        for key, (rows, wanted) in self._wanted.items():
            self._wanted[key] = rows, self.index(key).admit(replace(wanted, fingerprints=fingerprints[rows]))

    def index(self, key: SampleKey) -> Sample:
        """The sample without features that has the key's seed and kind of targets."""
        if key.of_index not in self._indices:
            self._indices[key.of_index] = Sample(replace(self._options, seed=key.seed))
        return self._indices[key.of_index]

    def stage(self, layer: str, candidates: CandidatePoints) -> list[StagedPoints]:
        """Copy those of a layer's points that its samples want. They join the samples when they are committed."""
        keys = [key._replace(layer=layer) for key in self._batch]
        if candidates.steps is None:
            return [self._stage_examples(key, candidates) for key in keys]
        staged = []
        for key in keys:
            points = replace(self._batch[key.of_index][candidates.examples], steps=candidates.steps)
            if candidates.labels is not None:
                points = replace(points, labels=candidates.labels)
            if candidates.prefixes is not None and points.fingerprints is not None:
                points = replace(points, fingerprints=with_contents(points.fingerprints, candidates.prefixes))
            samples = self._samples_for(key, candidates)
            staged.append(_stage(samples.whole, points, candidates))
            if self._per_step and candidates.is_timed:
                staged += _stage_each_step(samples, points, candidates)
        return staged

    def take(self, key: SampleKey) -> LayerSamples:
        """Hand a layer's samples over, and forget them."""
        samples = self._layers.pop(key, LayerSamples(Sample(self.index(key).options)))
        if key in self._followers:
            samples.whole.follow(self.index(key))
        return samples

    def _stage_examples(self, key: SampleKey, candidates: CandidatePoints) -> StagedPoints:
        """Where each example gives one point, every layer keeps the rows that the index chose."""
        rows, wanted = self._wanted[key.of_index]
        self._followers.add(key)
        chosen = np.searchsorted(candidates.examples, rows)
        return _copied(self._samples_for(key, candidates).whole, wanted, candidates, chosen, None)

    def _samples_for(self, key: SampleKey, candidates: CandidatePoints) -> LayerSamples:
        if key not in self._layers:
            whole = Sample(self.index(key).options, self._spare.pop(key, None))
            has_own_labels = candidates.labels is not None
            self._layers[key] = LayerSamples(whole, is_timed=candidates.is_timed, has_own_labels=has_own_labels)
        return self._layers[key]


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
    features = narrowed(candidates.values, candidates.rows[chosen], sample.options)
    return StagedPoints(sample, points, features, candidates.values.shape[1:].numel(), candidates.ragged, offered)


def _stage_each_step(samples: LayerSamples, points: PointIdentities, candidates: CandidatePoints) -> list[StagedPoints]:
    """Stage the points for each time step's sample. They are ranked by example, so all steps keep the same trials."""
    staged = []
    for step in np.unique(np.asarray(candidates.steps)).tolist():
        now = np.flatnonzero(candidates.steps == step)
        sample = samples.by_step.setdefault(step, Sample(samples.whole.options))
        staged.append(_stage(sample, replace(points[now], steps=None), replace(candidates, rows=candidates.rows[now])))
    return staged

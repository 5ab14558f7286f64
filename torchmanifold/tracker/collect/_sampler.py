"""`Sampler`, which fills the samples of one pass, and notes what goes wrong."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchmanifold._errors import Note
from torchmanifold._tensors import moved_together
from torchmanifold.capture import Batch, TargetKind
from torchmanifold.sampling import PassSamples, PointIdentities, RowStore, SampleKey, StagedPoints
from torchmanifold.tracker._config import Config
from torchmanifold.tracker._ranks import Ranks
from torchmanifold.tracker.collect._loaders import DeclaredLoader
from torchmanifold.tracker.collect._positions import ExamplePositions


@dataclass
class Diagnostics:
    """What went wrong, or needs care, while one layer was sampled or during a whole pass."""

    failure: Note | None = None
    """The first reason why the sample is incomplete, and must not be analysed."""
    warnings: list[Note] = field(default_factory=list)

    def add(self, failure: Note | None = None, warnings: Iterable[Note] = ()) -> None:
        """Keep a failure if it is the first, and the warnings that are new."""
        self.failure = self.failure or failure
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))


@dataclass(eq=False)
class Sampler:
    """For each batch: `open_batch`, `samples.admit`, `samples.stage` for each layer, and `commit`."""

    config: Config
    ranks: Ranks
    loader: Any
    split: str
    expected_kind: TargetKind | None = None
    """What this loader's targets turned out to be in an earlier pass."""
    spare: dict[SampleKey, RowStore] = field(default_factory=dict)
    layers: list[str] = field(default_factory=list)
    """The layers that are sampled, in the order that they run. It is empty until that is known."""

    def __post_init__(self) -> None:
        config = self.config
        self.seeds = range(config.sample.seed, config.sample.seed + config.repeats)
        self.samples = PassSamples(config.sample, config.per_step, self.spare)
        self.kinds: set[TargetKind] | None = None
        """The kinds of targets, such as classes or latents, that every batch so far allows. None before the first."""
        self.diagnostics = Diagnostics()
        self.layer_diagnostics: defaultdict[str, Diagnostics] = defaultdict(Diagnostics)
        self.declared = self.loader if isinstance(self.loader, DeclaredLoader) else DeclaredLoader(())
        self._positions = ExamplePositions(self.loader, self.ranks)

    def open_batch(self, batch: Batch) -> np.ndarray:
        """Count the batch's examples, and return the rows that a sample could want."""
        rows = self._positions.of(batch, self.config.capture.input_axis or 0)
        allowed = set(batch.targets) if self.kinds is None else self.kinds & set(batch.targets)
        if not allowed:
            earlier = next(kind for kind in TargetKind if self.kinds and kind in self.kinds)
            raise ValueError(
                f"Earlier batches held {earlier.value}, and this one holds {next(iter(batch.targets)).value}. Say "
                "what the labels are with `unpack=`."
            )
        # Once a whole loader has shown what its targets are, no other kind need be sampled.
        self.kinds = {self.expected_kind} if self.expected_kind in allowed else allowed
        declared, stream, examples = self.declared, self._positions.stream, {}
        groups = None if declared.groups is None else declared.groups[rows]
        for seed in self.seeds:
            ids = declared.positions[seed][rows] if declared.positions else rows
            for kind in self.kinds:
                targets = batch.targets[kind]
                examples[SampleKey("", seed, kind)] = PointIdentities(
                    ids, targets.labels, targets.latents, stream, groups
                )
        self.diagnostics.add(warnings=batch.notes)
        return self.samples.open_batch(examples)

    def commit(self, by_layer: dict[str, list[StagedPoints]]) -> None:
        """Add the points that were staged during a batch to their samples."""
        staged = [(layer, points) for layer, of_a_layer in by_layer.items() for points in of_a_layer]
        on_host = moved_together([points.features for _, points in staged], "cpu")
        for (layer, points), features in zip(staged, on_host, strict=True):
            try:
                points.commit(features)
            except ValueError as error:
                self.layer_diagnostics[layer].add(Note.of_error(error))

    def close(self) -> None:
        """Is called when the pass has ended, before its samples are merged."""

"""One pass over one loader, and the samples that it fills."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from torchmanifold._errors import Note, describe
from torchmanifold.capture import HOOKING, Batch, CapturedLayer, Silencer, TargetKind, undisturbed
from torchmanifold.sampling import PassSamples, PointIdentities, gather_over
from torchmanifold.tracker._attached_model import AttachedModel
from torchmanifold.tracker._positions import ExamplePositions

_END = object()


@dataclass
class Diagnostics:
    """What went wrong, or needs care, while one layer was sampled or during a whole pass."""

    problem: str | None = None
    """The first reason why the sample is incomplete, and must not be analysed."""
    notes: list[Note] = field(default_factory=list)

    def add(self, problem: str | None = None, notes: Iterable[Note] = ()) -> None:
        """Keep a problem if it is the first, and the notes that are new."""
        self.problem = self.problem or problem
        self.notes = list(dict.fromkeys([*self.notes, *notes]))


class LoaderPass:
    """Samples the layers' outputs while the batches of one loader go through the model.

    To watch a loop that runs the model anyway, call `start_batch` before each batch and `finish_batch` after it.
    Otherwise call `run`. With `strict`, a batch or a layer that cannot be read raises; without it, the cause goes
    into the diagnostics. `kind` is what this loader's targets turned out to be in an earlier pass.
    """

    def __init__(self, attached: AttachedModel, loader: Any, split: str, strict: bool, kind: TargetKind | None) -> None:
        options = attached.options
        self.split = split
        self.samples = PassSamples(options.sample, options.repeats, options.per_step)
        self.kinds: set[TargetKind] | None = None
        """The kinds of targets, such as classes or latents, that every batch so far allows."""
        self.diagnostics = Diagnostics()
        self.layer_diagnostics: defaultdict[str, Diagnostics] = defaultdict(Diagnostics)
        self.attached, self._loader, self._strict, self._expected_kind = attached, loader, strict, kind
        self._positions = ExamplePositions(loader, attached.is_shared)
        self._batch: Batch | None = None
        self._is_hooked = False

    def start_batch(self, raw: Any) -> bool:
        """Hook the model if the batch holds a wanted row, and say whether it does."""
        attached, self._batch = self.attached, None
        input_axis = attached.options.outputs.input_axis or 0
        try:
            batch = self._batch = attached.read(raw)
            if batch.size == 0:
                return False
            wanted = self.samples.open_batch(self._identify(batch, input_axis))
        except Exception as error:
            if self._strict:
                raise
            self.diagnostics.problem = f"A batch could not be read. {describe(error)}"
            return False
        self.diagnostics.add(notes=batch.notes)

        if len(wanted) == 0 and attached.choice.is_settled and not attached.options.outputs.positional:
            return False
        among = None if attached.options.outputs.positional else wanted
        self.samples.add_fingerprints(batch.fingerprints(input_axis, among))
        wanted = wanted if len(wanted) else np.arange(1)
        attached.hooks.start(attached.choice.layers, batch, raw, wanted, self.samples.stage)
        self._is_hooked = True
        return True

    def finish_batch(self) -> None:
        """Remove the hooks, and add the points that they copied to the samples."""
        attached, was_hooked = self.attached, self._is_hooked
        self._batch, self._is_hooked = None, False
        if not was_hooked:
            return
        captured = attached.hooks.finish()
        if not attached.choice.is_settled:
            attached.choice.settle(captured, self._strict)
        for layer in attached.choice.layers:
            self._commit(captured.get(layer.name), self.layer_diagnostics[layer.name])

    def run(
        self,
        prepare: Callable[[Any], Any] | None = None,
        precision: Silencer = nullcontext,
        limit: int | None = None,
        progress: Callable[[Iterable[Any]], Iterable[Any]] = iter,
    ) -> None:
        """Run the model on the loader ourselves, in evaluation mode, and leave both as they were.

        Args:
            prepare: is applied to each batch, in place of moving it to the model's device.
            precision: is entered around each forward pass, as a Trainer's autocast is.
            limit: the most batches to read.
            progress: wraps the loader in a progress bar.
        """
        attached = self.attached
        seed = attached.options.sample.seed
        try:
            with (
                HOOKING.only_for(attached.hooks),
                attached.silencer(),
                undisturbed(attached.model, self._loader, attached.device, seed),
            ):
                batches = map(prepare or attached.moved, islice(progress(self._loader), limit))
                for raw, is_own in _in_step(batches) if attached.is_sharded else ((raw, True) for raw in batches):
                    self._run_batch(raw, is_own, precision)
        except Exception as error:
            if self._strict:
                raise
            self.diagnostics.problem = f"The model could not be run on `loader`. {describe(error)}"
        finally:
            self.abort()

    def abort(self) -> None:
        """Remove the hooks of a batch that will not finish."""
        if self._is_hooked:
            self.attached.hooks.abort()
        self._batch, self._is_hooked = None, False

    def _run_batch(self, raw: Any, is_own: bool, precision: Silencer) -> None:
        is_wanted = is_own and self.start_batch(raw)
        # A forward pass may wait for the other processes, so there none is skipped.
        if is_wanted or self.attached.is_shared or self.attached.is_sharded:
            with precision():
                self.attached.run(self._batch or self.attached.read(raw), raw)
        self.finish_batch()

    def _identify(self, batch: Batch, input_axis: int) -> dict[str, PointIdentities]:
        """The batch's positions and targets, for each kind of targets that is still possible."""
        ids = self._positions.of(batch, input_axis)
        allowed = set(batch.targets) if self.kinds is None else self.kinds & set(batch.targets)
        if not allowed:
            earlier = next(kind for kind in TargetKind if self.kinds and kind in self.kinds)
            raise ValueError(
                f"Earlier batches held {earlier.value}, and this one holds {next(iter(batch.targets)).value}. Say "
                "what the labels are with `unpack=`."
            )
        # Once a whole loader has shown what its targets are, no other kind need be sampled.
        self.kinds = {self._expected_kind} if self._expected_kind in allowed else allowed
        return {
            kind: PointIdentities(ids, targets.labels, targets.latents, self._positions.stream)
            for kind, targets in batch.targets.items()
            if kind in self.kinds
        }

    @staticmethod
    def _commit(captured: CapturedLayer | None, diagnostics: Diagnostics) -> None:
        """Add one layer's points of this batch to its samples, or note why that cannot be done."""
        if captured is None or captured.problem or captured.staged is None:
            cause = captured.problem if captured else None
            diagnostics.add(cause or "It did not run for every batch.")
            return
        diagnostics.add(notes=captured.notes)
        try:
            for staged in captured.staged:
                staged.commit()
        except ValueError as error:
            diagnostics.add(str(error))


def _in_step(batches: Iterator[Any]) -> Iterator[tuple[Any, bool]]:
    """Each batch, and whether it is to be sampled, as many times on every process.

    A sharded model needs all processes for each forward pass, so one that runs out of batches repeats its last.
    """
    last = _END
    while True:
        raw = next(batches, _END)
        if not any(gather_over()(raw is not _END)):
            return
        last = last if raw is _END else raw
        if any(gather_over()(last is _END)):
            raise ValueError("A process got no batch, and a sharded model needs all of them for every forward pass.")
        yield last, raw is not _END

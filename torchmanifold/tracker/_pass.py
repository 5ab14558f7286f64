"""One pass over one loader, and the samples that it fills."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from torchmanifold._errors import describe
from torchmanifold.capture import HOOKING, Batch, CapturedLayer, Silencer, TargetKind, undisturbed
from torchmanifold.sampling import PassSamples, PointIdentities, gather_over
from torchmanifold.tracker._attached_model import AttachedModel
from torchmanifold.tracker._positions import ExamplePositions

_END = object()


@dataclass
class Diagnostics:
    """On one layer, or on the whole pass."""

    problem: str | None = None
    """Why its sample is incomplete and must not be analysed."""
    notes: dict[str, str] = field(default_factory=dict)
    """Each message, and the short mark that goes with it, if any."""


class LoaderPass:
    def __init__(self, attached: AttachedModel, loader: Any, split: str, strict: bool, kind: TargetKind | None) -> None:
        """With `strict`, a batch or a layer that cannot be read raises. `kind` is what the targets were last time."""
        options = attached.options
        self.split = split
        self.collection = PassSamples(options.limits, options.repeats, options.per_step)
        self.kinds: set[TargetKind] | None = None
        """The readings of the targets that every batch so far allows."""
        self.remarks = Diagnostics()
        self.layer_remarks: defaultdict[str, Diagnostics] = defaultdict(Diagnostics)
        self._binding, self._loader, self._strict, self._expected_kind = attached, loader, strict, kind
        self._positions = ExamplePositions(loader, attached.is_shared)
        self._batch: Batch | None = None
        self._is_hooked = False

    def start_batch(self, raw: Any) -> bool:
        """Hook the model if the batch holds a wanted row, and say whether it does."""
        attached, self._batch = self._binding, None
        input_axis = attached.options.reading.input_axis or 0
        try:
            batch = self._batch = attached.read(raw)
            if batch.size == 0:
                return False
            wanted = self.collection.open_batch(self._identify(batch, input_axis))
        except Exception as error:
            if self._strict:
                raise
            self.remarks.problem = f"A batch could not be read. {describe(error)}"
            return False
        self.remarks.notes |= {note.message: note.mark or "" for note in batch.notes}

        if len(wanted) == 0 and attached.choice.is_settled and not attached.options.reading.positional:
            return False
        among = None if attached.options.reading.positional else wanted
        self.collection.add_fingerprints(batch.fingerprints(input_axis, among))
        wanted = wanted if len(wanted) else np.arange(1)
        attached.capture.start(attached.choice.layers, batch, raw, wanted, self.collection.stage)
        self._is_hooked = True
        return True

    def finish_batch(self) -> None:
        attached, was_hooked = self._binding, self._is_hooked
        self._batch, self._is_hooked = None, False
        if not was_hooked:
            return
        captured = attached.capture.finish()
        if not attached.choice.is_settled:
            attached.choice.settle(captured, self._strict)
        for layer in attached.choice.layers:
            self._commit(captured.get(layer.name), self.layer_remarks[layer.name])

    def run(
        self,
        prepare: Callable[[Any], Any] | None = None,
        precision: Silencer = nullcontext,
        limit: int | None = None,
        progress: Callable[[Iterable[Any]], Iterable[Any]] = iter,
    ) -> None:
        """Drive the model, where no one else does. `prepare` takes the place of moving a batch to the device."""
        attached = self._binding
        seed = attached.options.limits.seed
        try:
            with (
                HOOKING.only_for(attached.capture),
                attached.quiet(),
                undisturbed(attached.model, self._loader, attached.device, seed),
            ):
                batches = map(prepare or attached.moved, islice(progress(self._loader), limit))
                for raw, is_own in _in_step(batches) if attached.is_sharded else ((raw, True) for raw in batches):
                    self._run_batch(raw, is_own, precision)
        except Exception as error:
            if self._strict:
                raise
            self.remarks.problem = f"The model could not be run on `loader`. {describe(error)}"
        finally:
            self.abort()

    def abort(self) -> None:
        """Remove the hooks of a batch that will not finish."""
        if self._is_hooked:
            self._binding.capture.abort()
        self._batch, self._is_hooked = None, False

    def _run_batch(self, raw: Any, is_own: bool, precision: Silencer) -> None:
        is_wanted = is_own and self.start_batch(raw)
        # A forward pass may wait for the other processes, so there none is skipped.
        if is_wanted or self._binding.is_shared or self._binding.is_sharded:
            with precision():
                self._binding.run(self._batch or self._binding.read(raw), raw)
        self.finish_batch()

    def _identify(self, batch: Batch, input_axis: int) -> dict[str, PointIdentities]:
        ids = self._positions.of(batch, input_axis)
        allowed = set(batch.targets) if self.kinds is None else self.kinds & set(batch.targets)
        if not allowed:
            earlier = next(kind for kind in TargetKind if self.kinds and kind in self.kinds)
            raise ValueError(
                f"Earlier batches held {earlier.value}, and this one holds {next(iter(batch.targets)).value}. Say "
                "what the labels are with `unpack=`."
            )
        # Once a whole loader has shown what its targets are, no other reading need be sampled.
        self.kinds = {self._expected_kind} if self._expected_kind in allowed else allowed
        return {
            kind: PointIdentities(ids, targets.labels, targets.latents, self._positions.stream)
            for kind, targets in batch.targets.items()
            if kind in self.kinds
        }

    @staticmethod
    def _commit(captured: CapturedLayer | None, remarks: Diagnostics) -> None:
        if captured is None or captured.problem or captured.staged is None:
            cause = captured.problem if captured else None
            remarks.problem = remarks.problem or cause or "It did not run for every batch."
            return
        remarks.notes |= {note.message: note.mark or "" for note in captured.notes}
        try:
            for staged in captured.staged:
                staged.commit()
        except ValueError as error:
            remarks.problem = remarks.problem or str(error)


def _in_step(batches: Iterator[Any]) -> Iterator[tuple[Any, bool]]:
    """Each batch, and whether it is to be sampled: a process that runs out repeats its last for the others' sake."""
    last = _END
    while True:
        raw = next(batches, _END)
        if not any(gather_over()(raw is not _END)):
            return
        last = last if raw is _END else raw
        if any(gather_over()(last is _END)):
            raise ValueError("A process got no batch, and a sharded model needs all of them for every forward pass.")
        yield last, raw is not _END

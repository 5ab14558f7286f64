"""One pass over one loader, and the samples that it fills."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from torchmanifold._errors import Note, describe
from torchmanifold._tensors import moved_together
from torchmanifold.capture import HOOKING, Batch, CapturedLayer, ModuleCall, TargetKind, unwrap, without_trace
from torchmanifold.sampling import PassSamples, PointIdentities, StagedPoints
from torchmanifold.tracker._attached_model import AttachedModel
from torchmanifold.tracker._loaders import GroupedLoader, LabelOrder, length_of
from torchmanifold.tracker._positions import ExamplePositions

NO_BATCH = "The loader gave no batch. If it is an iterator, it may be used up."
_DID_NOT_RUN = (
    "It did not run for every batch. If the model's `forward` leaves it out, say what to run with `forward=`."
)
_PART_OF_A_SORTED_SET = Note(
    "The pass ended before its loader did, and the data is sorted by class, so it probably missed classes. The values "
    "hold only for those that it saw. Lift the limit on batches, or mix the classes in the loader.",
    mark="part of a sorted set",
)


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

    To watch a loop that runs the model anyway, call `watch_batch` before each batch and `finish_batch` after it.
    Otherwise give the pass to `run_pass`. With `strict`, a batch or a layer that cannot be read raises; without it,
    the cause goes into the diagnostics. `kind` is what this loader's targets turned out to be in an earlier pass.
    """

    def __init__(self, attached: AttachedModel, loader: Any, split: str, strict: bool, kind: TargetKind | None) -> None:
        options = attached.options
        self.split = split
        self.samples = PassSamples(options.sample, options.repeats, options.per_step)
        self.kinds: set[TargetKind] | None = None
        """The kinds of targets, such as classes or latents, that every batch so far allows."""
        self.diagnostics = Diagnostics()
        self.layer_diagnostics: defaultdict[str, Diagnostics] = defaultdict(Diagnostics)
        self.attached, self.loader, self.is_strict, self._expected_kind = attached, loader, strict, kind
        self.groups = loader.groups if isinstance(loader, GroupedLoader) else None
        self._positions = ExamplePositions(loader, attached.is_shared)
        self.batch: Batch | None = None
        """The batch that is going through the model, if it could be read."""
        self._is_hooked = False
        self._waiting_hooks = ExitStack()
        self.n_batches = 0
        """How many batches of the loader have come."""
        self.limit: int | None = None
        """After how many batches the pass is ended, if the driver knows."""
        self._label_order = LabelOrder()

    def note_if_partial(self) -> None:
        """At the end, add a note if the pass was cut short within data that is sorted by class."""
        length = length_of(self.loader)
        is_cut_short = self.n_batches == self.limit if length is None else self.n_batches < length
        if is_cut_short and self._label_order.is_by_class:
            self.diagnostics.add(notes=[_PART_OF_A_SORTED_SET])

    def watch_batch(self, raw: Any) -> None:
        """Get ready for a loop of the user's to run the model on a batch."""
        self.n_batches += 1
        if not self.attached.is_replicated:
            self.start_batch(raw)
            return
        self.abort()
        for module in self.attached.entrances():
            repeat = partial(self._repeat_call, raw)
            self._waiting_hooks.enter_context(HOOKING.hook(module, self.attached.hooks, repeat, before=True))

    def start_batch(self, raw: Any) -> bool:
        """Hook the model if the batch holds a wanted row, and say whether it does."""
        attached, self.batch = self.attached, None
        input_axis = attached.options.outputs.input_axis or 0
        try:
            batch = self.batch = attached.read(raw)
            if batch.size == 0:
                return False
            wanted = self.samples.open_batch(self._identify(batch, input_axis))
        except Exception as error:
            if self.is_strict:
                raise
            self.diagnostics.add(f"A batch could not be read. {describe(error)}")
            return False
        self.diagnostics.add(notes=batch.notes)
        self._label_order.add(batch.labels)

        if len(wanted) == 0 and attached.choice.is_settled and not attached.options.outputs.positional:
            return False
        among = None if attached.options.outputs.positional else wanted
        self.samples.admit(batch.fingerprints(input_axis, among))
        wanted = wanted if len(wanted) else np.arange(1)
        attached.hooks.start(attached.choice, batch, raw, wanted, self.samples.stage)
        self._is_hooked = True
        return True

    def finish_batch(self) -> None:
        """Remove the hooks, and add the points that they copied to the samples."""
        self._waiting_hooks.close()
        attached, was_hooked = self.attached, self._is_hooked
        self.batch, self._is_hooked = None, False
        if not was_hooked:
            return
        captured = attached.hooks.finish()
        if not attached.choice.is_settled:
            attached.choice.settle(captured, self.is_strict)
        staged = [(layer.name, one) for layer in attached.choice.layers for one in self._staged(layer.name, captured)]
        on_host = moved_together([one.features for _, one in staged], "cpu")
        for (name, one), features in zip(staged, on_host, strict=True):
            try:
                one.commit(features)
            except ValueError as error:
                self.layer_diagnostics[name].add(str(error))

    def abort(self) -> None:
        """Remove the hooks of a batch that will not finish."""
        self._waiting_hooks.close()
        if self._is_hooked:
            self.attached.hooks.abort()
        self.batch, self._is_hooked = None, False

    def _repeat_call(self, raw: Any, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Make the loop's call ourselves first, on one device.

        `nn.DataParallel` runs copies of the model on parts of the batch, in threads. Hooks cannot tell which rows
        each copy has.
        """
        attached = self.attached
        self._waiting_hooks.close()
        call = ModuleCall.of(unwrap(module), args, kwargs)
        guard = without_trace(attached.model, (raw, call.arguments), attached.warn, attached.options.sample.seed)
        try:
            with HOOKING.only_for(attached.hooks), attached.silencer(), guard:
                for part, its_call in attached.in_shares(raw, call):
                    if self.start_batch(part):
                        attached.moved(its_call).run(module)
                    self.finish_batch()
        except Exception as error:
            self.abort()
            if self.is_strict:
                raise
            self.diagnostics.add(f"The model could not be run on one device. {describe(error)}")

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
        groups = None if self.groups is None else self.groups[ids]
        return {
            kind: PointIdentities(ids, targets.labels, targets.latents, self._positions.stream, groups)
            for kind, targets in batch.targets.items()
            if kind in self.kinds
        }

    def _staged(self, layer: str, captured: dict[str, CapturedLayer]) -> list[StagedPoints]:
        """One layer's points of this batch. If it has none, its diagnostics say why."""
        one, diagnostics = captured.get(layer), self.layer_diagnostics[layer]
        if one is None or one.problem or one.staged is None:
            diagnostics.add((one.problem if one else None) or _DID_NOT_RUN)
            return []
        diagnostics.add(notes=one.notes)
        return one.staged

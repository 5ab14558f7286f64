"""`LoaderPass`, which samples a model's layers while the batches of one loader go through it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from torchmanifold._errors import Note
from torchmanifold.capture import Batch, Capture
from torchmanifold.tracker.collect._loaders import LabelOrder, length_of
from torchmanifold.tracker.collect._sampler import Sampler

_DID_NOT_RUN = Note.of(
    "It did not run for every batch. If the model's `forward` leaves it out, say what to run with `forward=`. If "
    "it is skipped at random in training, as under LayerDrop, measure in evaluation mode."
)
_PART_OF_A_SORTED_SET = Note(
    "part of a sorted set",
    "The pass ended before its loader did, and the data is sorted by class, so it probably missed classes. The values "
    "hold only for those that it saw. Lift the limit on batches, or mix the classes in the loader.",
    mark="part of a sorted set",
)


@dataclass(eq=False, kw_only=True)
class LoaderPass(Sampler):
    """To watch a loop that runs the model anyway, call `watch_batch` before each batch and `finish_batch` after it."""

    capture: Capture
    is_strict: bool
    """If so, a batch or a layer that cannot be read raises. If not, the cause goes into the diagnostics."""
    limit: int | None
    """After how many batches the pass is ended, if the driver knows."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.batch: Batch | None = None
        """The batch for which the model is hooked."""
        self.n_batches = 0
        """How many batches of the loader have come."""
        self._label_order, self._is_first_batch = LabelOrder(), True

    def watch_batch(self, raw: Any) -> None:
        """Get ready for a loop of the user's to run the model on a batch."""
        self.n_batches += 1
        self.abort()
        if self.capture.is_replicated:
            self.capture.before_the_next_call(partial(self._repeat_call, raw))
        else:
            self.start_batch(raw)

    def start_batch(self, raw: Any) -> None:
        """Hook the model if the batch holds a wanted row."""
        options = self.config.capture
        if self._is_first_batch:
            self._is_first_batch = False
            self.capture.choice.begin_pass()
        with self._failing_with("A batch could not be read. "):
            batch = self.capture.read(raw)
            if batch.size == 0:
                return
            wanted = self.open_batch(batch)
            self._label_order.add(batch.labels)
            if len(wanted) or options.positional or not self.capture.choice.is_settled:
                self.samples.admit(batch.fingerprints(options.input_axis or 0, None if options.positional else wanted))
                self.capture.start(batch, wanted if len(wanted) else np.arange(1), self.samples.stage)
                self.batch = batch

    def finish_batch(self) -> None:
        """Remove the hooks, and add the points that they copied to the samples."""
        was_hooked, self.batch = self.batch is not None, None
        captured = self.capture.finish(self.is_strict) if was_hooked else {}
        self.abort()
        staged = {}
        for name in [layer.name for layer in self.capture.choice.layers] if was_hooked else ():
            output = captured.get(name)
            if output is None or output.error or output.staged is None:
                self.layer_diagnostics[name].add(
                    Note.of_error(output.error) if output and output.error else _DID_NOT_RUN
                )
            else:
                self.layer_diagnostics[name].add(warnings=output.warnings)
                staged[name] = output.staged
        self.commit(staged)

    def abort(self) -> None:
        """Remove the hooks of a batch that will not finish."""
        self.capture.abort()
        self.batch = None

    def close(self) -> None:
        """Name the layers, and warn if the pass was cut short within data that is sorted by class."""
        choice, length = self.capture.choice, length_of(self.loader)
        if choice.is_settled or (self.diagnostics.failure and not choice.automatic):
            self.layers = [layer.name for layer in choice.layers]
        is_cut_short = self.n_batches == self.limit if length is None else self.n_batches < length
        if is_cut_short and self._label_order.is_by_class:
            self.diagnostics.add(warnings=[_PART_OF_A_SORTED_SET])

    def _repeat_call(self, raw: Any, module: nn.Module, call: Any) -> None:
        """Make the loop's call ourselves first, on one device.

        `nn.DataParallel` runs copies of the model on parts of the batch, in threads. Hooks cannot tell which rows
        each copy has.
        """
        isolation = self.capture.without_trace((raw, call.arguments), self.config.sample.seed)
        with self._failing_with("The model could not be run on one device. "), isolation:
            for part, its_call in self.capture.in_shares(raw, call):
                self.start_batch(part)
                if self.batch:
                    self.capture.moved(its_call).run(module)
                self.finish_batch()

    @contextmanager
    def _failing_with(self, words: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.abort()
            if self.is_strict:
                raise
            self.diagnostics.add(Note.of_error(error, before=words))

"""`own_run`: the block in which we run the model on a loader ourselves, and keep each forward pass short."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold.capture._capture import Capture
from torchmanifold.capture._early_stop import first_arguments, stopping_early, vocabulary_head
from torchmanifold.capture._trees import first_tensor, is_plain, tensors_in
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.batches._calls import ExampleSlicer, ModuleCall
from torchmanifold.capture.check._loop_order import matching_rows
from torchmanifold.capture.check._row_order import other_order
from torchmanifold.capture.isolation._fetching import Fetcher
from torchmanifold.capture.isolation._guard import rewind
from torchmanifold.capture.isolation._objects import SavedObjects
from torchmanifold.capture.isolation._randomness import devices_of, own_randomness
from torchmanifold.capture.isolation._reach import reachable
from torchmanifold.capture.isolation._sharding import reshard
from torchmanifold.capture.isolation._tensors import TensorGuard
from torchmanifold.capture.layers._automatic import is_large_head


@contextmanager
def own_run(capture: Capture, loader: Any, seed: int) -> Iterator["OwnRun"]:
    """Put the model into evaluation mode, and afterwards leave it and the loader as they were."""
    fetcher = Fetcher(capture.model, loader)
    with capture.without_trace(loader, seed) as guard, fetcher.fetching(capture.warn):
        rewind(loader, seed)
        try:
            capture.model.eval()
        except NotImplementedError:  # an exported part has its mode built in, and stops the walk over the others
            for module in capture.model.modules():
                module.training = False
        yield OwnRun(capture, guard, fetcher)
        reshard(capture.model)


class OwnRun:
    """Ends the forward passes over one loader after the last wanted layer, once that is known to change no value.

    It is known when a whole forward pass on a batch of the same shape ran each layer once, and the model carries
    nothing from one batch to the next. A language model's head is spared from the first batch on. A sharded model
    always runs whole, since FSDP does not recover from half a pass.
    """

    def __init__(self, capture: Capture, guard: TensorGuard, fetcher: Fetcher) -> None:
        self._capture, self.guard, self.fetch = capture, guard, fetcher.fetch
        is_one_call = not capture.is_sharded and capture.options.forward is None
        self._head = vocabulary_head(capture.network) if is_one_call else None
        self._safe_shapes: set[tuple[Any, ...]] = set()
        self._is_given_up = capture.is_sharded
        self._first_state = SavedObjects(() if capture.is_sharded else reachable({"model": capture.model}))
        self._still_to_compare = {"whole", "stopped"}
        """The state is compared with the first one after one pass of each kind."""
        self._latest: tuple[tuple[Any, ...], str, dict[Any, int]] = ((), "whole", {})

    def parts_of(self, raw: Any, may_try: bool) -> list[Any]:
        """A batch in the parts that we run: one for each device or, if `forward` sorts or divides it, each example.

        That is found once, on a batch of several examples, if we `may_try` the user's `forward` on this rank alone.
        """
        capture = self._capture
        if capture.runs_singly is None and capture.options.forward is not None and may_try:
            with suppress(Exception):  # the real pass reports it
                capture.runs_singly = self._reorders(capture.read(capture.moved(raw)))
        return [part for part, _ in capture.in_shares(raw, singly=bool(capture.runs_singly))]

    def _reorders(self, batch: Batch) -> bool | None:
        """Whether the user's `forward` hands the model only a part of a batch, or its rows in another order."""
        if batch.size < 3 or batch.documents is not None:
            return None
        given = self._first_input(batch.raw)
        if not is_plain(given) or any(given is tensor for tensor in tensors_in(batch.raw)):
            return False
        order = other_order(batch.size) if len(given) == batch.size else np.arange(batch.size - 1)
        slicer = ExampleSlicer(batch.size, batch.lists_examples, self._capture.options.input_axis or 0)
        again = self._first_input(slicer.take(ModuleCall({"raw": batch.raw}, 0), order).arguments["raw"])
        if len(given) != batch.size:  # it is a part of the batch, unless its second axis follows the batch's size
            return len(given) < batch.size and (given.shape[1], again.shape[1]) != (batch.size, len(order))
        found = matching_rows(again, given[order])
        return found is not None and bool((found != np.arange(batch.size)).any())

    def _first_input(self, raw: Any) -> Any:
        """The first tensor that the user's `forward` gives any module of the model. The model itself does not run."""
        capture = self._capture
        with own_randomness(devices_of(capture.model), 0):
            run = partial(capture.options.forward, capture.model, raw)  # type: ignore[arg-type, misc]
            return first_tensor(first_arguments(capture.model, capture.hooks, run))

    def forward(self, batch: Batch) -> None:
        """Run the model on a batch."""
        capture = self._capture
        tensors = [tensor for tensor in tensors_in(batch.raw) if type(tensor) is Tensor and not tensor.is_nested]
        # A language model runs its layers equally often whatever the length of the text.
        shapes = tuple(tensor.shape[1:] for tensor in tensors) if self._head is None else ()
        may_stop = shapes in self._safe_shapes and not self._is_given_up

        def after_the_last() -> bool:
            return may_stop and not capture.hooks.awaits_a_mask()

        # Until the layers are chosen, a small head may be among them.
        head = self._head if capture.choice.automatic is None or is_large_head(self._head) else None
        with stopping_early(capture.choice.layers, head, capture.hooks, after_the_last) as n_calls:
            self._latest = shapes, "stopped" if may_stop else "whole", n_calls
            capture.run(batch)

    def allow_early_stops(self) -> None:
        """Let later forward passes stop early, if the latest one shows that they may. Its hooks must be gone."""
        shapes, kind, n_calls = self._latest
        layers = [layer for layer in self._capture.choice.layers if layer.module is not None and layer.call is None]
        if all(n_calls[layer.module] == 1 for layer in layers):
            self._safe_shapes.add(shapes)
        if kind in self._still_to_compare and not self._is_given_up:
            self._still_to_compare.remove(kind)
            self._is_given_up = self.guard.has_seen_a_write or self._first_state.may_have_changed()
            if self._is_given_up and kind == "stopped":
                self._first_state.restore()  # as the rest of `forward` would have done

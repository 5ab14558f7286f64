"""Decides how much of the model each forward pass of our own must run."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from torchmanifold.capture import (
    SavedObjects,
    TensorGuard,
    is_large_head,
    reachable,
    stopping_early,
    tensors_in,
    vocabulary_head,
)
from torchmanifold.tracker._attached_model import AttachedModel


class Shortcut:
    """Ends the forward passes over one loader after the last wanted layer, once that is known to change no value.

    It is known when a whole forward pass on a batch of the same shape ran each layer once, and the model carries
    nothing from one batch to the next. A language model's head is spared from the first batch on. A sharded model
    always runs whole, since FSDP does not recover from half a pass.
    """

    def __init__(self, attached: AttachedModel, guard: TensorGuard) -> None:
        self._attached, self._guard = attached, guard
        is_one_call = not attached.is_sharded and attached.options.forward is None
        self._head = vocabulary_head(attached.network) if is_one_call else None
        self._safe_shapes: set[tuple[Any, ...]] = set()
        self._is_given_up = attached.is_sharded
        self._first_state = SavedObjects(() if attached.is_sharded else reachable({"model": attached.model}))
        self._still_to_compare = {"whole", "stopped"}
        """The state is compared with the first one after one pass of each kind."""
        self._latest: tuple[tuple[Any, ...], str, dict[Any, int]] = ((), "whole", {})

    @contextmanager
    def around(self, raw: Any) -> Iterator[None]:
        """Enter this around the forward pass on the batch `raw`."""
        attached = self._attached
        tensors = [one for one in tensors_in(raw) if type(one) is Tensor and not one.is_nested]
        # A language model runs its layers equally often whatever the length of the text.
        shapes = tuple(one.shape[1:] for one in tensors) if self._head is None else ()
        may_stop = shapes in self._safe_shapes and not self._is_given_up

        def after_the_last() -> bool:
            return may_stop and not attached.hooks.awaits_a_mask()

        # Until the layers are chosen, a small head may be among them.
        head = self._head if attached.choice.automatic is None or is_large_head(self._head) else None
        with stopping_early(attached.choice.layers, head, attached.hooks, after_the_last) as n_calls:
            self._latest = shapes, "stopped" if may_stop else "whole", n_calls
            yield

    def learn(self) -> None:
        """Draw the lessons of the latest forward pass, after its hooks are gone."""
        shapes, kind, n_calls = self._latest
        layers = [layer for layer in self._attached.choice.layers if layer.module is not None and layer.call is None]
        if all(n_calls[layer.module] == 1 for layer in layers):
            self._safe_shapes.add(shapes)
        if kind in self._still_to_compare and not self._is_given_up:
            self._still_to_compare.remove(kind)
            self._is_given_up = self._guard.has_seen_a_write or self._first_state.may_have_changed()
            if self._is_given_up and kind == "stopped":
                self._first_state.restore()  # as the rest of `forward` would have done

"""What the options mean for one model."""

from contextlib import nullcontext
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchmanifold._errors import OptionError, WarnOnce
from torchmanifold.capture import (
    Batch,
    LayerChoice,
    LayerHooks,
    Silencer,
    WatchedCall,
    is_sharded,
    mapped,
    networks_of,
    parameters_of,
    read_batch,
    tensors_in,
    unwrap,
    within_data_parallel,
)
from torchmanifold.tracker._options import MeasurementOptions


class AttachedModel:
    def __init__(
        self,
        model: nn.Module,
        options: MeasurementOptions,
        warn: WarnOnce,
        is_shared: bool,
        quiet: Silencer = nullcontext,
    ) -> None:
        """With `is_shared`, other processes measure the same model at the same time."""
        if not isinstance(model, nn.Module):
            raise ValueError(f"Expected `model` to be an nn.Module, got {type(model).__name__}.")
        self.model, self.options, self.warn, self.is_shared, self.quiet = model, options, warn, is_shared, quiet
        self.is_sharded = is_sharded(model)
        self.choice = LayerChoice(unwrap(model), options.requests, options.reading, warn)
        self.capture = LayerHooks(unwrap(model), options.reading, quiet, is_shared)
        self.network = _network_of(model)
        """What is called on a batch's inputs; None if the model has no `forward` and several networks."""
        self._recipe: WatchedCall | None = None
        """How a watched loop called that network, which our own passes then follow."""
        self._parameters = parameters_of(model if self.network is None else self.network)

    @property
    def device(self) -> torch.device:
        tensors = chain(self.model.parameters(), self.model.buffers())
        return next((tensor.device for tensor in tensors), torch.device("cpu"))

    def read(self, raw: Any) -> Batch:
        return read_batch(raw, self.options.unpack, self.options.reading, self._parameters)

    def moved(self, raw: Any) -> Any:
        device = self.device
        if device.type in ("cpu", "meta"):
            return raw

        def to_device(path: str, leaf: Any) -> Any:
            is_movable = isinstance(leaf, Tensor) or callable(getattr(leaf, "to", None))
            return leaf.to(device) if is_movable else leaf

        return mapped(raw, to_device)

    def run(self, batch: Batch, raw: Any) -> None:
        if self.options.forward is not None:
            self.options.forward(self.model, raw)
            return
        self.require_forward()
        call = self._recipe.call_for(raw) if self._recipe else None
        (call or batch).run(self.network)  # type: ignore[arg-type]

    def require_forward(self) -> None:
        if self.network is None and self.options.forward is None:
            raise OptionError(
                f"{type(unwrap(self.model)).__name__} has no `forward` to run on a loader. Define one, or pass "
                "`forward=lambda module, batch: ...`."
            )

    def follow_the_watched_call(self, raw: Any, is_in_time: bool) -> bool:
        """From now on call the network as a watched loop did on `raw`. Say whether our own passes are like its."""
        recipe = self.capture.recipe
        if self.options.forward or self.network is None or recipe is None or recipe.module is not unwrap(self.network):
            return True
        call = recipe.call_for(raw)
        if call is None:
            return recipe.keeps_the_values
        if is_in_time or self._recipe is not None:
            self._recipe = recipe
            return True
        batch = self.read(raw)
        return set(map(id, tensors_in(call.arguments))) == set(map(id, tensors_in([batch.inputs, batch.keywords])))


def _network_of(model: nn.Module) -> nn.Module | None:
    inner = unwrap(model)
    if getattr(inner.forward, "__qualname__", "") not in ("_forward_unimplemented", "LightningModule.forward"):
        return within_data_parallel(model)
    networks = networks_of(inner)
    return networks[0] if len(networks) == 1 else None

"""`AttachedModel`: a model together with the layers, hooks and way of calling it that the options lead to."""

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
    map_leaves,
    networks_of,
    parameters_of,
    read_batch,
    tensors_in,
    unwrap,
    within_data_parallel,
)
from torchmanifold.sampling import gather_over
from torchmanifold.tracker._options import MeasurementOptions


class AttachedModel:
    """A model that is being measured: its chosen layers, their hooks, and how to run it on a batch.

    `is_shared` says that other processes measure the same model at the same time. `silencer` is entered around every
    forward pass of our own.
    """

    def __init__(
        self,
        model: nn.Module,
        options: MeasurementOptions,
        warn: WarnOnce,
        is_shared: bool,
        silencer: Silencer = nullcontext,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise ValueError(f"Expected `model` to be an nn.Module, got {type(model).__name__}.")
        self.model, self.options, self.warn, self.silencer = model, options, warn, silencer
        self.is_shared = is_shared
        self.is_sharded = is_sharded(model)
        self.choice = LayerChoice(unwrap(model), options.layer_requests, options.outputs, warn)
        self.hooks = LayerHooks(unwrap(model), options.outputs, silencer, is_shared)
        self.network = _network_of(model)
        """The module that is called on a batch's inputs; None if the model has no `forward`, and several networks."""
        self._watched_call: WatchedCall | None = None
        """How a watched loop called that network, which our own passes then follow."""
        self._parameters = parameters_of(model if self.network is None else self.network)

    @property
    def device(self) -> torch.device:
        tensors = chain(self.model.parameters(), self.model.buffers())
        return next((tensor.device for tensor in tensors), torch.device("cpu"))

    def gather(self, value: Any) -> list[Any]:
        """Every measuring process's `value`, in the order of their ranks. All of them must call this."""
        return gather_over()(value) if self.is_shared else [value]

    def read(self, raw: Any) -> Batch:
        """Find the inputs, targets and masks in a batch as the loader gave it."""
        return read_batch(raw, self.options.unpack, self.options.outputs, self._parameters)

    def moved(self, raw: Any) -> Any:
        """A batch with its tensors on the model's device."""
        device = self.device
        if device.type in ("cpu", "meta"):
            return raw

        def to_device(path: str, leaf: Any) -> Any:
            is_movable = isinstance(leaf, Tensor) or callable(getattr(leaf, "to", None))
            return leaf.to(device) if is_movable else leaf

        return map_leaves(raw, to_device)

    def run(self, batch: Batch, raw: Any) -> None:
        """Run the model on a batch: through the user's `forward`, else as a watched loop did, else on its inputs."""
        if self.options.forward is not None:
            self.options.forward(self.model, raw)
            return
        self.require_forward()
        call = self._watched_call.call_for(raw) if self._watched_call else None
        (call or batch).run(self.network)  # type: ignore[arg-type]

    def require_forward(self) -> None:
        """Raise if there is no way for us to run the model ourselves."""
        if self.network is None and self.options.forward is None:
            raise OptionError(
                f"{type(unwrap(self.model)).__name__} has no `forward` to run on a loader. Define one, or pass "
                "`forward=lambda module, batch: ...`."
            )

    def follow_the_watched_call(self, raw: Any, is_in_time: bool) -> bool:
        """Make our own passes call the network as the watched loop just did on the batch `raw`.

        Returns False if the baseline would get other inputs than `validation_step` gives the model. Without
        `is_in_time`, the baseline has been measured already, and the calls are only compared.
        """
        watched = self.hooks.watched_call
        if (
            self.options.forward
            or self.network is None
            or watched is None
            or watched.module is not unwrap(self.network)
        ):
            return True
        call = watched.call_for(raw)
        if call is None:
            return watched.keeps_the_values
        if is_in_time or self._watched_call is not None:
            self._watched_call = watched
            return True
        batch = self.read(raw)
        return set(map(id, tensors_in(call.arguments))) == set(map(id, tensors_in([batch.inputs, batch.keywords])))


def _network_of(model: nn.Module) -> nn.Module | None:
    """The model if it has a `forward`, and else its only child with weights, as a LightningModule often has."""
    inner = unwrap(model)
    if getattr(inner.forward, "__qualname__", "") not in ("_forward_unimplemented", "LightningModule.forward"):
        return within_data_parallel(model)
    networks = networks_of(inner)
    return networks[0] if len(networks) == 1 else None

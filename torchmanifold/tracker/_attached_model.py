"""`AttachedModel`: a model together with the layers, hooks and way of calling it that the options lead to."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmanifold._errors import OptionError, WarnOnce
from torchmanifold.capture import (
    Batch,
    ExampleSlicer,
    LayerChoice,
    LayerHooks,
    ModuleCall,
    Silencer,
    UnrepeatableError,
    WatchedCall,
    devices_of,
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
from torchmanifold.tracker._overhead import OverheadClock


class AttachedModel:
    """A model that is being measured: its chosen layers, their hooks, and how to run it on a batch.

    `is_shared` says that other processes measure the same model at the same time. `silencer` is entered around every
    forward pass of our own. `earlier_layers` are those of the run that this one resumes.
    """

    def __init__(
        self,
        model: nn.Module,
        options: MeasurementOptions,
        warn: WarnOnce,
        is_shared: bool,
        silencer: Silencer,
        earlier_layers: list[str],
    ) -> None:
        if not isinstance(model, nn.Module):
            raise ValueError(f"Expected `model` to be an nn.Module, got {type(model).__name__}.")
        self.model, self.options, self.warn, self.silencer = model, options, warn, silencer
        self.is_shared = is_shared
        self.is_sharded = is_sharded(model)
        self._data_parallel = [one for one in model.modules() if isinstance(one, nn.DataParallel)]
        self.is_replicated = any(len(one.device_ids) != 1 for one in self._data_parallel)
        """Whether `nn.DataParallel` may run copies of the model in its place."""
        self.n_shares = max([1, *(len(one.device_ids) for one in self._data_parallel)])
        """Among how many devices the user's loop divides a batch. We run the model on one of them."""
        self.n_exchanges: dict[str | None, int] = {}
        """For each step of our own passes that exchanges data with other processes, how many times it does."""
        self.clock = OverheadClock()
        self.choice = LayerChoice(unwrap(model), options.layer_requests, options.outputs, warn, earlier_layers)
        self.hooks = LayerHooks(unwrap(model), options.outputs, silencer, warn)
        self.network = _network_of(model)
        """The module that is called on a batch's inputs; None if the model has no `forward`, and several networks."""
        self._watched_call: WatchedCall | None = None
        """How a watched loop called that network, which our own passes then follow."""
        self._parameters = parameters_of(model if self.network is None else self.network)

    @property
    def device(self) -> torch.device:
        """The device of the model's first layer, where batches go and analyses run."""
        return devices_of(self.model)[0]

    def gather(self, value: Any) -> list[Any]:
        """Every measuring process's `value`, in the order of their ranks. All of them must call this."""
        return gather_over()(value) if self.is_shared else [value]

    def read(self, raw: Any) -> Batch:
        """Find the inputs, targets and masks in a batch as the loader gave it."""
        return read_batch(raw, self.options.unpack, self.options.outputs, self._parameters)

    def entrances(self) -> set[nn.Module]:
        """The modules that a loop may call to run a model which `nn.DataParallel` replicates."""
        return {self.model, unwrap(self.model), *self._data_parallel}

    def in_shares(self, raw: Any, call: ModuleCall | None = None) -> list[tuple[Any, Any]]:
        """A batch, and the call that was made on it, in `n_shares` parts. One that cannot be divided stays whole."""
        if self.n_shares > 1:
            with suppress(UnrepeatableError):
                batch = self.read(raw)
                if batch.documents is not None:
                    return [(raw, call)]
                slicer = ExampleSlicer(batch.size, batch.lists_examples, self.options.outputs.input_axis or 0)
                shares = [rows for rows in np.array_split(np.arange(batch.size), self.n_shares) if len(rows)]
                parts = (slicer.take(ModuleCall({"raw": raw, "call": call}, 0), rows).arguments for rows in shares)
                return [(part["raw"], part["call"]) for part in parts]
        return [(raw, call)]

    def moved(self, raw: Any) -> Any:
        """A batch with its tensors on the model's device."""
        device = self.device
        if device.type == "cpu":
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
        network: Any = self.network
        if call and self._watched_call and self._watched_call.module is not unwrap(network):
            network = self._watched_call.module
        (call or batch).run(network)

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
        if self.options.forward or self.network is None or watched is None:
            return True
        # Validation may call another module than `forward` does, such as a teacher. Half of a model will not do.
        inside = {None, *watched.module.modules()}
        if not all(layer.module in inside for layer in self.choice.layers):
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

"""`Capture`, the one door to this folder: a model with its chosen layers, their hooks, and the way to call it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmanifold._errors import OptionError, WarnOnce
from torchmanifold.capture._hooks import LayerHooks
from torchmanifold.capture._layer_choice import LayerChoice
from torchmanifold.capture._trees import map_leaves, tensors_in
from torchmanifold.capture.batches._batch import Batch, read_batch
from torchmanifold.capture.batches._calls import (
    ExampleSlicer,
    ModuleCall,
    UnrepeatableError,
    WatchedCall,
    parameters_of,
)
from torchmanifold.capture.isolation._guard import SavedState, Silencer
from torchmanifold.capture.isolation._hooking import HOOKING
from torchmanifold.capture.isolation._randomness import devices_of
from torchmanifold.capture.isolation._sharding import is_sharded
from torchmanifold.capture.isolation._tensors import TensorGuard
from torchmanifold.capture.layers._names import networks_of, unwrap, within_data_parallel
from torchmanifold.capture.layers._options import CaptureOptions
from torchmanifold.capture.points._open_batch import CapturedLayer, Stage


@dataclass(eq=False)
class Capture:
    """Gets points out of one model. For each batch: `read` it, `start`, `run` the model, and `finish` or `abort`."""

    model: nn.Module
    options: CaptureOptions
    warn: WarnOnce
    earlier_layers: list[str]
    """Those of the run that this one resumes, which are kept if the user requests none."""
    silencer: Silencer = nullcontext
    """Is entered around every forward pass of our own."""
    follows_calls: bool = False
    """Whether to note how a watched loop calls the model, for `follow_the_watched_call`."""
    n_devices: int = 1
    """Among how many devices the user's loop divides a batch. We run the model on one of them."""

    def __post_init__(self) -> None:
        model = self.model
        if not isinstance(model, nn.Module):
            raise ValueError(f"Expected `model` to be an nn.Module, got {type(model).__name__}.")
        self.is_sharded = is_sharded(model)
        self._data_parallel = [module for module in model.modules() if isinstance(module, nn.DataParallel)]
        self.is_replicated = any(len(wrapper.device_ids) != 1 for wrapper in self._data_parallel)
        """Whether `nn.DataParallel` may run copies of the model in its place."""
        self.n_devices = max([self.n_devices, *(len(wrapper.device_ids) for wrapper in self._data_parallel)])
        self.choice = LayerChoice(unwrap(model), self.options, self.warn, self.earlier_layers)
        self.hooks = LayerHooks(unwrap(model), self.options, self.silencer, self.warn, self.follows_calls)
        self.network = _network_of(model)
        """The module that is called on a batch's inputs; None if the model has no `forward`, and several networks."""
        self._watched_call: WatchedCall | None = None
        """How a watched loop called that network, which our own passes then follow."""
        self._parameters = parameters_of(model if self.network is None else self.network)
        self._waiting_hooks = ExitStack()
        self.runs_singly: bool | None = None
        """Whether the user's `forward` must get one example at a time; None until an own run has found out."""

    @property
    def device(self) -> torch.device:
        """The device of the model's first layer, where batches go."""
        return devices_of(self.model)[0]

    def read(self, raw: Any) -> Batch:
        """Find the inputs, targets and masks in a batch as the loader gave it."""
        return read_batch(raw, self.options, self._parameters)

    def start(self, batch: Batch, wanted: np.ndarray, stage: Stage) -> None:
        """Hook the model for one batch. The points of its `wanted` rows go to `stage`."""
        self.hooks.start(self.choice, batch, wanted, stage)

    def finish(self, strict: bool) -> dict[str, CapturedLayer]:
        """Remove the hooks, and return what came of each layer that ran. The first batch settles the choice."""
        captured = self.hooks.finish()
        if not self.choice.is_settled:
            self.choice.settle(captured, strict)
        return captured

    def abort(self) -> None:
        """Remove all hooks, and drop what they have read."""
        self._waiting_hooks.close()
        self.hooks.abort()

    def before_the_next_call(self, function: Callable[[nn.Module, ModuleCall], None]) -> None:
        """Call `function` once, when the loop next calls the model or an `nn.DataParallel` in it."""

        def hook(module: nn.Module, args: Any, kwargs: Any) -> None:
            self._waiting_hooks.close()
            function(module, ModuleCall.of(unwrap(module), args, kwargs))

        for module in {self.model, unwrap(self.model), *self._data_parallel}:
            self._waiting_hooks.enter_context(HOOKING.hook(module, self.hooks, hook, before=True))

    @contextmanager
    def without_trace(self, data: Any, seed: int) -> Iterator[TensorGuard]:
        """A block in which we call the model on `data`, unseen by other hooks. Both are then put back as they were."""
        with HOOKING.only_for(self.hooks), self.silencer():
            state = SavedState(self.model, data)
            with state.verified(self.warn), state.running(seed) as guard:
                yield guard

    def in_shares(self, raw: Any, call: ModuleCall | None = None, singly: bool = False) -> list[tuple[Any, Any]]:
        """A batch, and the call that was made on it, in `n_devices` parts or `singly`, if it can be divided."""
        if self.n_devices > 1 or singly:
            with suppress(UnrepeatableError):
                batch = self.read(raw)
                if batch.documents is not None:
                    return [(raw, call)]
                slicer = ExampleSlicer(batch.size, batch.lists_examples, self.options.input_axis or 0)
                n_parts = batch.size if singly else min(batch.size, self.n_devices)
                shares = np.array_split(np.arange(batch.size), max(n_parts, 1))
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

    @torch.no_grad()
    def run(self, batch: Batch) -> None:
        """Run the model on a batch: through the user's `forward`, else as a watched loop did, else on its inputs."""
        if self.options.forward is not None:
            self.options.forward(self.model, batch.raw)
            return
        self.require_forward()
        call = self._watched_call.call_for(batch.raw) if self._watched_call else None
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
        # Validation may call another module than `forward` does, such as a teacher. We can follow that call
        # only if every measured layer is inside that module.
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

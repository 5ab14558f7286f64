"""Running a model or an analysis in the middle of training, without changing what training does next."""

import random
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from copy import copy
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

Silencer: TypeAlias = Callable[[], AbstractContextManager[Any]]
"""Silences what a model reports to its Trainer, during passes that are ours."""

# What a loader is made of, in torch, Lightning, Fabric and accelerate.
_PARTS = ("sampler", "batch_sampler", "_dataloader", "base_dataloader")
# What these keep from one pass to the next, and the value that gives the same pass every time.
_LOADER_STATE = {
    "epoch": 0,
    "iteration": 0,
    "_num_iter_calls": 0,
    "end_of_dataloader": False,
    "remainder": -1,
    # A persistent loader's one iterator may be in the middle of a training epoch.
    "persistent_workers": False,
    "_iterator": None,
}
# A module that hooks itself on its first call notes that it did, so hooks are put back with the attributes.
_MODULE_INTERNALS = frozenset(name for name in vars(nn.Module()) if name != "_buffers" and "_forward_" not in name)
_SHORT_LIST = 16


class _Hooking:
    """What all the captures of a process share."""

    def __init__(self) -> None:
        self._n_holders = 0
        self._stance = ExitStack()
        self._runner: object | None = None

    @contextmanager
    def eagerly(self) -> Iterator[None]:
        """Compiled graphs do not notice new hooks. Captures may overlap, so the last one restores compiling."""
        if self._n_holders == 0 and "torch._dynamo" in sys.modules:
            self._stance.enter_context(torch.compiler.set_stance("force_eager"))
        self._n_holders += 1
        try:
            yield
        finally:
            self._n_holders -= 1
            if self._n_holders == 0:
                self._stance.close()

    @contextmanager
    def only_for(self, runner: object) -> Iterator[None]:
        """Hide a forward pass from every capture but `runner`."""
        earlier, self._runner = self._runner, runner
        try:
            yield
        finally:
            self._runner = earlier

    def is_for(self, capture: object) -> bool:
        return self._runner is None or self._runner is capture


HOOKING = _Hooking()


@contextmanager
def own_randomness(device: torch.device, seed: int) -> Iterator[None]:
    """Seed every global generator, and put them all back afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    accelerated = device.type not in ("cpu", "meta")
    with torch.random.fork_rng([device] if accelerated else [], device_type=device.type if accelerated else "cpu"):
        try:
            torch.default_generator.manual_seed(seed)
            if accelerated:
                # `manual_seed` seeds the current device, which need not be the model's.
                backend = torch.get_device_module(device)
                with backend.device(device) if hasattr(backend, "device") else nullcontext():
                    backend.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed % 2**32)
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


@contextmanager
def without_trace(model: nn.Module) -> Iterator[None]:
    """No gradients. Afterwards modes, buffers and any state that the modules keep are as they were."""
    # A lazy module takes its shape on its first call, for good.
    modules = [module for module in model.modules() if not is_lazy(module)]
    modes = {module: module.training for module in model.modules()}
    with ExitStack() as restorations:
        for module in modules:
            restorations.enter_context(_kept(module))
        try:
            with torch.no_grad():
                yield
        finally:
            for module, mode in modes.items():
                module.training = mode


@contextmanager
def _kept(module: nn.Module) -> Iterator[None]:
    """Put a module's attributes back afterwards, with the contents of its containers, tensors and generators.

    Recurrent states, membrane potentials, queues and caches are attributes, or lie one container deep in them.
    """
    attributes = {name: value for name, value in vars(module).items() if name not in _MODULE_INTERNALS}
    containers = [
        (value, copy(value)) for value in attributes.values() if type(value) in (list, dict, OrderedDict, set)
    ]
    held = list(attributes.values())
    for _, content in containers:
        if isinstance(content, dict):
            held += content.values()
        elif len(content) <= _SHORT_LIST:  # a long one collects outputs, and only grows
            held += content
    if module.training and type(module).train is not nn.Module.train:  # LoRA merges weights in `eval`
        weights = [one for one in module.parameters(recurse=False) if type(one) is nn.Parameter]
    else:
        weights = []
    try:
        with _values_kept(held, weights):
            yield
    finally:
        for name in vars(module).keys() - attributes.keys() - _MODULE_INTERNALS:
            del vars(module)[name]
        vars(module).update(attributes)
        for container, content in containers:
            container.clear()
            if isinstance(container, list):
                container.extend(content)
            else:
                container.update(content)


@contextmanager
def _values_kept(held: list[Any], weights: list[nn.Parameter]) -> Iterator[None]:
    """Put back the values of the plain tensors and the states of the generators among `held`, and the `weights`."""
    changeable = [one for one in held if type(one) is Tensor] + weights
    tensors = [(one, one.detach().clone()) for one in changeable if _is_comparable(one)]
    generators = [(one, one.get_state()) for one in held if isinstance(one, torch.Generator)]
    numpy_generators = [(one, one.bit_generator.state) for one in held if isinstance(one, np.random.Generator)]
    try:
        yield
    finally:
        for tensor, values in tensors:
            # Writing what is unchanged would still invalidate a graph that holds it.
            if tensor.shape != values.shape or not tensor.equal(values):
                tensor.data.resize_as_(values).copy_(values)
        for generator, state in generators:
            generator.set_state(state)
        for numpy_generator, numpy_state in numpy_generators:
            numpy_generator.bit_generator.state = numpy_state


def _is_comparable(tensor: Tensor) -> bool:
    is_dense = tensor.layout == torch.strided and not tensor.is_nested
    return is_dense and not tensor.is_meta and not tensor.is_quantized and tensor.is_contiguous()


@contextmanager
def undisturbed(model: nn.Module, loader: Any, device: torch.device, seed: int) -> Iterator[None]:
    """For evaluating `model` on `loader`, in the same order every time, with no trace left on either."""
    parts = parts_of(loader)
    earlier = [{name: vars(part)[name] for name in _LOADER_STATE if name in vars(part)} for part in parts]
    found = [vars(part).get(name) for part in parts for name in ("generator", "synchronized_generator")]
    generators = [(one, one.get_state()) for one in found if isinstance(one, torch.Generator)]
    try:
        for part, state in zip(parts, earlier, strict=True):
            vars(part).update({name: _LOADER_STATE[name] for name in state})
        for generator, _ in generators:
            generator.manual_seed(seed)
        with own_randomness(device, seed), without_trace(model):
            model.eval()
            yield
    finally:
        for part, state in zip(parts, earlier, strict=True):
            vars(part).update(state)
        for generator, generator_state in generators:
            generator.set_state(generator_state)
        for module in model.modules():
            if _is_sharded(module) and hasattr(module, "reshard"):
                # FSDP keeps its root gathered, and an optimiser step would make that copy stale.
                module.reshard()  # type: ignore[operator]


def parts_of(loader: Any) -> list[Any]:
    """A loader, the loaders that it wraps, and their samplers."""
    if not hasattr(loader, "__dict__"):
        return []
    inner = [vars(loader).get(name) for name in _PARTS] + list(vars(loader).get("_flattened", ()))
    return [loader, *(part for one in inner for part in parts_of(one))]


def is_sharded(model: nn.Module) -> bool:
    """Whether every forward pass needs all the processes."""
    return any(map(_is_sharded, model.modules()))


def _is_sharded(module: nn.Module) -> bool:
    names = {kind.__name__ for kind in type(module).__mro__}
    if names & {"FSDPModule", "FullyShardedDataParallel"}:
        return True
    # Tensor parallelism, and DeepSpeed's third stage.
    return any(type(one).__name__ == "DTensor" or hasattr(one, "ds_id") for one in module.parameters(recurse=False))


def is_lazy(module: nn.Module) -> bool:
    return isinstance(module, nn.modules.lazy.LazyModuleMixin) and module.has_uninitialized_params()  # type: ignore[misc]

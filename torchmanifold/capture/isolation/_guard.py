"""`SavedState`, to which a model and its data are returned after we have run the user's code."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchmanifold.capture.isolation._hooking import HOOKING
from torchmanifold.capture.isolation._objects import SavedObjects
from torchmanifold.capture.isolation._randomness import devices_of, own_randomness
from torchmanifold.capture.isolation._reach import reachable
from torchmanifold.capture.isolation._sharding import is_sharded, is_weight, managed_tables
from torchmanifold.capture.isolation._tensors import TensorGuard

Silencer: TypeAlias = Callable[[], AbstractContextManager[Any]]
"""Gives a block in which the model reports nothing to its Trainer. Our own passes run in one."""

# What a loader is made of, in torch, Lightning, Fabric and accelerate.
_PARTS = ("sampler", "batch_sampler", "_dataloader", "base_dataloader")
# What these keep from one pass to the next, and the value that gives the same pass every time.
_FIRST_PASS = {
    "epoch": 0,
    "iteration": 0,
    "_num_iter_calls": 0,
    # Workers that persist have their own copies of the data set, and may be in the middle of a training epoch.
    "persistent_workers": False,
    "_iterator": None,
}


class SavedState:
    """The state of a model and of its `data`, which is a loader or a batch, to which they can be returned many times.

    Without `may_exchange`, an exchange with other processes raises `ExchangeRefusedError` before it begins.
    """

    def __init__(self, model: nn.Module, data: Any = None, may_exchange: bool = True) -> None:
        objects, has_shards = reachable({"model": model, "loader": data}), is_sharded(model)
        if has_shards:
            theirs = {id(table) for table in managed_tables(model)}
            objects = [(path, one) for path, one in objects if id(one) not in theirs]
        tensors = [(path, one) for path, one in objects if issubclass(type(one), Tensor)]
        tensors = [(path, one) for path, one in tensors if not (has_shards and is_weight(one))]
        self._objects = SavedObjects(objects)
        self._tensors = TensorGuard(tensors, may_exchange, keeps_data=not has_shards)
        self._modes = {module: module.training for module in model.modules()}
        self._devices = {*devices_of(model), *(one.device for _, one in tensors)}
        self._lost: list[str] = []

    @contextmanager
    def running(self, seed: int) -> Iterator[TensorGuard]:
        """Run the block with seeded generators, and then return to the saved state."""
        try:
            # A compiled model would be compiled again for our pass, or never again.
            with own_randomness(self._devices, seed), HOOKING.eagerly(), self._tensors:
                for module in self._modes:
                    if isinstance(module, nn.DataParallel):  # its copies run in threads that we cannot follow
                        vars(module)["forward"] = module.module.__call__
                yield self._tensors
        finally:
            self._tensors.restore()
            self._lost += self._objects.restore()
            for module, mode in self._modes.items():
                if module.training != mode:  # a scripted module does not keep it in an attribute
                    module.training = mode

    @contextmanager
    def verified(self, warn: Callable[[str], None]) -> Iterator[None]:
        """After the block, warn of anything that is not as it was saved."""
        try:
            yield
        finally:
            self._verify(warn)

    def _verify(self, warn: Callable[[str], None]) -> None:
        # Whoever hands us an iterator as the loader expects it to be used up.
        names = list(dict.fromkeys([path for path in self._lost if path != "loader"] + self._tensors.moved()))
        if names:
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            warn(
                f"Measuring changed {', '.join(names[:3])}{more}, which could not be put back, so the run may now "
                "differ from one without it. An iterator cannot be rewound, and a write that bypasses torch cannot "
                "be undone. Give the measurement a loader of its own, or do not write in evaluation mode."
            )


def rewind(loader: Any, seed: int) -> None:
    """Set a loader to give the same order every time. Call it within `SavedState.running`, which undoes that."""
    for part in parts_of(loader):
        vars(part).update({name: value for name, value in _FIRST_PASS.items() if name in vars(part)})
        for name in ("generator", "synchronized_generator"):
            if isinstance(vars(part).get(name), torch.Generator):
                vars(part)[name].manual_seed(seed)


def parts_of(loader: Any) -> list[Any]:
    """A loader, the loaders that it wraps, and their samplers."""
    if not hasattr(loader, "__dict__"):
        return []
    inner = [vars(loader).get(name) for name in _PARTS] + list(vars(loader).get("_flattened", ()))
    return [loader, *(part for one in inner for part in parts_of(one))]

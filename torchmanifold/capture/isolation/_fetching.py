"""Fetches a loader's batches so that a user's generator has nothing of ours to put back.

A generator outlives our pass. If it notes the gradient mode or the random state when it starts, and restores that when
it ends, it does so in the middle of training. So batches are fetched in the caller's gradient mode, and a generator's
also with the caller's random state and the model's own training mode.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import GeneratorType
from typing import Any

import torch
from torch import nn

from torchmanifold.capture.isolation._randomness import devices_of, remember_randomness
from torchmanifold.capture.isolation._reach import reachable

_CLOSED = (
    "The loader's generator was closed after the last batch that we read, because it waited inside a block such as "
    "`torch.no_grad()`, which would have stayed in force during training. Make it anew for each measurement, and do "
    "not train from it. To keep it open, let it leave such blocks before each `yield`."
)


class Fetcher:
    """Make it before the pass changes anything, and use it inside `leaving_no_block_open`."""

    def __init__(self, model: nn.Module, loader: Any) -> None:
        self._loader, self._devices = loader, devices_of(model)
        self._training = {module: module.training for module in model.modules()}
        self._callers_randomness = remember_randomness(self._devices) if _generators_of(loader) else None

    def fetch(self, batches: Iterator[Any], default: Any) -> Any:
        """`next(batches, default)`."""
        if self._callers_randomness is None:
            return next(batches, default)
        self._swap_states()
        try:
            return next(batches, default)
        finally:
            self._swap_states()

    @contextmanager
    def leaving_no_block_open(self, warn: Callable[[str], None]) -> Iterator[None]:
        """Afterwards, close the loader's generators if fetching has left torch in other modes."""
        modes, has_gradients = _modes(), torch.is_grad_enabled()
        # Nested generators may leave their blocks in another order than they entered them. The end of `inference_mode`
        # also puts back autocast, whatever that order was.
        with torch.inference_mode(torch.is_inference_mode_enabled()), torch.set_grad_enabled(has_gradients):
            try:
                yield
            finally:
                generators = _generators_of(self._loader) if _modes() != modes else []
                for generator in generators:
                    generator.close()
        if generators:
            warn(_CLOSED)

    def _swap_states(self) -> None:
        """Exchange the random state and the modules' training modes with those that are kept here."""
        restore, self._callers_randomness = self._callers_randomness, remember_randomness(self._devices)
        restore()  # type: ignore[misc]
        for module, kept in self._training.items():
            self._training[module], module.training = module.training, kept


def _generators_of(loader: Any) -> list[Any]:
    """The generators that `loader` is or reads from, the outer ones first."""
    return [part for _, part in reachable({"loader": loader}, into_iterators=True) if type(part) is GeneratorType]


def _modes() -> tuple[Any, ...]:
    """What a `with` block of torch may have changed: gradients, inference, autocast's depth, the default device."""
    torch.autocast_increment_nesting()
    depth, has_a_function_mode = (
        torch.autocast_decrement_nesting(),
        torch.overrides.has_torch_function([torch.empty(0)]),
    )
    return torch.is_grad_enabled(), torch.is_inference_mode_enabled(), depth, has_a_function_mode

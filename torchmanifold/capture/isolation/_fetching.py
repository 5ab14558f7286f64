"""Fetches a loader's batches so that a user's generator has nothing of ours to put back.

A generator outlives our pass. If it notes the gradient mode or the random state when it starts, and restores that when
it ends, it does so in the middle of training. So it is read in the caller's gradient mode and random state. And since
even those are stale by then, one that we have started is not let go until a later pass can undo what its end does.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import GEN_SUSPENDED, getgeneratorstate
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
_left_waiting: list[Any] = []
"""The generators that our passes have started and not finished."""


class Fetcher:
    """Make it before the pass changes anything, and use it inside `fetching`."""

    def __init__(self, model: nn.Module, loader: Any) -> None:
        self._loader, self._devices, generators = loader, devices_of(model), _generators_of(loader)
        self._users_own = {id(generator) for generator in filter(_is_waiting, generators)}
        self._other_randomness = remember_randomness(self._devices) if generators else None
        """Puts back the caller's random state while ours is in force, and ours while the caller's is."""

    def fetch(self, batches: Iterator[Any], default: Any) -> Any:
        """`next(batches, default)`."""
        self._swap_randomness()
        try:
            return next(batches, default)
        finally:
            self._swap_randomness()

    @contextmanager
    def fetching(self, warn: Callable[[str], None]) -> Iterator[None]:
        """A block without gradients, unless the loader has generators. Those that change a mode are closed."""
        has_generators = self._other_randomness is not None
        has_gradients = has_generators and torch.is_grad_enabled()
        # Nested generators may leave their blocks in another order than they entered them. The end of `inference_mode`
        # also puts back autocast, whatever that order was.
        with torch.inference_mode(torch.is_inference_mode_enabled()), torch.set_grad_enabled(has_gradients):
            modes = _modes()
            try:
                yield
            finally:
                is_changed = _modes() != modes
                generators = _generators_of(self._loader) if has_generators or is_changed else []
                for generator in generators if is_changed else ():
                    generator.close()
                _hold([generator for generator in generators if id(generator) not in self._users_own])
        if generators and is_changed:
            warn(_CLOSED)

    def _swap_randomness(self) -> None:
        if self._other_randomness is not None:
            put_back, self._other_randomness = self._other_randomness, remember_randomness(self._devices)
            put_back()


def _hold(started: list[Any]) -> None:
    """Hold on to the `started` generators, and let those that nobody else holds any more end now."""
    references = [weakref.ref(generator) for generator in (*_left_waiting, *started)]
    _left_waiting.clear()
    alive = filter(None, (reference() for reference in references))
    _left_waiting.extend(set(filter(_is_waiting, alive)))


def _is_waiting(generator: Any) -> bool:
    return getgeneratorstate(generator) == GEN_SUSPENDED


def _generators_of(loader: Any) -> list[Any]:
    """The generators that `loader` is or reads from, the outer ones first."""
    return [part for _, part in reachable({"loader": loader}, into_iterators=True) if type(part) is GeneratorType]


def _modes() -> tuple[Any, ...]:
    """What a `with` block of torch may have changed: gradients, inference, autocast's depth, the default device."""
    torch.autocast_increment_nesting()
    depth = torch.autocast_decrement_nesting()
    has_a_function_mode = torch.overrides.has_torch_function([torch.empty(0)])
    return torch.is_grad_enabled(), torch.is_inference_mode_enabled(), depth, has_a_function_mode

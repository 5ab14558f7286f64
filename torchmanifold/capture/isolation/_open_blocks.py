"""Closes a user's generator that a pass of ours has started, and left inside a block such as `with torch.no_grad()`.

Such a block would stay in force during training. And when it ended, it would put back the state that it had found,
which was ours: no gradients, and seeded random numbers. Any other generator stays open, so that it can be read on.
"""

import dis
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import GEN_SUSPENDED, getgeneratorstate
from types import BuiltinMethodType, FunctionType, GeneratorType, MethodType
from typing import Any

from torchmanifold.capture.isolation._reach import reachable

# What code calls to put back the gradient mode, or a random generator of torch, NumPy or Python.
_SETTERS = ("set_grad_enabled", "set_rng_state", "set_rng_state_all", "set_state", "setstate")


@contextmanager
def closing_open_blocks(loader: Any) -> Iterator[None]:
    """At the end of the block, close those generators of `loader` that it has started and that would put back state."""
    # One that is already under way found the user's own state, and training may be reading from it.
    under_way = _paused_generators(loader)
    try:
        yield
    finally:
        for generator in _paused_generators(loader):
            if generator not in under_way and _will_put_back_state(generator):
                generator.close()


def _paused_generators(loader: Any) -> list[Any]:
    """The generators that `loader` is or reads from, and that wait at a `yield`. Outer ones come first."""
    return [one for _, one in reachable({"loader": loader}, into_iterators=True) if _is_paused(one)]


def _is_paused(one: Any) -> bool:
    return type(one) is GeneratorType and getgeneratorstate(one) == GEN_SUSPENDED


def _will_put_back_state(generator: Any) -> bool:
    """Whether the rest of a generator's code, or the end of a `with` block that it is in, sets global state."""
    if not _is_paused(generator):  # it was closed along with an outer one
        return False
    blocks = _blocks_around(generator)
    # A block may stand for others, as an `ExitStack` does.
    held = [one for _, one in reachable({"blocks": blocks}, into_iterators=True)]
    return any(map(_sets_state, [generator, *blocks, *held]))


def _blocks_around(generator: Any) -> list[Any]:
    """The context managers of the `with` blocks that a generator waits in. It holds the `__exit__` of each."""
    parts = gc.get_referents(generator, generator.gi_frame)  # Python 3.10 keeps them in the frame
    methods = [part for part in parts if type(part) in (MethodType, BuiltinMethodType)]
    blocks = [method.__self__ for method in methods if method.__name__ == "__exit__"]
    # Python 3.14 holds the manager beside its class's `__exit__`, and not bound to it.
    held = {id(part) for part in parts if part is not None}
    return blocks + [part for part in parts if id(getattr(type(part), "__exit__", None)) in held]


def _sets_state(one: Any) -> bool:
    """Whether this is one of torch's blocks, or code that has one of `_SETTERS` ahead of it."""
    if _is_paused(one):
        ahead = [step for step in dis.get_instructions(one.gi_code) if step.offset > one.gi_frame.f_lasti]
        return any(step.argval in _SETTERS for step in ahead if step.opcode in dis.hasname)
    if type(one) is FunctionType:
        return any(name in _SETTERS for name in one.__code__.co_names)
    return str(type(one).__module__).partition(".")[0] == "torch" and hasattr(type(one), "__exit__")

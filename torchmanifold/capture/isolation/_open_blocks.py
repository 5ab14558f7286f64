"""Closes a user's generator that a pass of ours has started, and left inside a block such as `with torch.no_grad()`.

Such a block would stay in force during training. And when it ended, it would put back the state that it had found,
which was ours: no gradients, and seeded random numbers. Any other generator stays open, so that it can be read on.
"""

import dis
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from inspect import GEN_SUSPENDED, getgeneratorstate
from itertools import pairwise
from types import BuiltinMethodType, CodeType, FunctionType, GeneratorType, MethodType
from typing import Any
from weakref import WeakSet

import torch

from torchmanifold.capture.isolation._reach import reachable

# What code calls to put back the gradient mode or a global random generator: of torch, and of NumPy or Python.
_TORCH_SETTERS = ("set_grad_enabled", "set_rng_state", "set_rng_state_all")
_OTHER_SETTERS = (("random", "set_state"), ("random", "setstate"))

_started_by_us: WeakSet[Any] = WeakSet()


@contextmanager
def closing_open_blocks(loader: Any, warn: Callable[[str], None]) -> Iterator[None]:
    """After the block, close the generators of `loader` that we started and that would put back global state."""
    generators = _generators_of(loader)
    # One that the user has begun may be feeding the training.
    users_own = [one for one in generators if _is_paused(one) and one not in _started_by_us]
    # Nested generators may leave their blocks in another order than they entered them. When this block ends, it puts
    # back inference mode and autocast whatever the order was.
    keeping_modes = torch.inference_mode(torch.is_inference_mode_enabled()) if generators else nullcontext()
    with keeping_modes, torch.no_grad():  # `inference_mode(False)` turns gradients on
        try:
            yield
        finally:
            ours = [one for one in _generators_of(loader) if _is_paused(one) and one not in users_own]
            _started_by_us.update(ours)
            names = _close_the_harmful(ours)
    if names:
        warn(
            f"The generator `{names[0]}` was closed after the last batch that we read, because it would later have "
            "changed the gradient mode or the random numbers of training. Make it anew for each measurement, and do "
            "not train from it. To keep it open, let it finish such changes before each `yield`."
        )


def _close_the_harmful(generators: list[Any]) -> list[str]:
    """Close those that would put back global state, and return their names."""
    names = []
    for generator in generators:
        if _is_paused(generator) and _will_put_back_state(generator):  # closing one may close others
            generator.close()
            names.append(generator.__name__)
    return names


def _generators_of(loader: Any) -> list[Any]:
    """The generators that `loader` is or reads from, the outer ones first."""
    return [one for _, one in reachable({"loader": loader}, into_iterators=True) if type(one) is GeneratorType]


def _is_paused(one: Any) -> bool:
    return type(one) is GeneratorType and getgeneratorstate(one) == GEN_SUSPENDED


def _will_put_back_state(generator: Any) -> bool:
    """Whether the rest of a generator's code, or the end of a `with` block that it is in, sets global state."""
    blocks = _blocks_around(generator)
    # A block may stand for others, as an `ExitStack` does.
    held = [one for _, one in reachable({"blocks": blocks}, into_iterators=True)]
    return any(map(_ends_by_setting_state, [generator, *blocks, *held]))


def _blocks_around(generator: Any) -> list[Any]:
    """The context managers of the `with` blocks that a generator waits in. It holds the `__exit__` of each."""
    parts = gc.get_referents(generator, generator.gi_frame)  # Python 3.10 keeps them in the frame
    methods = [part for part in parts if type(part) in (MethodType, BuiltinMethodType)]
    blocks = [method.__self__ for method in methods if getattr(method, "__name__", "") == "__exit__"]
    # Python 3.14 holds the manager beside its class's `__exit__`, and not bound to it.
    held = {id(part) for part in parts if part is not None}
    return blocks + [part for part in parts if id(getattr(type(part), "__exit__", None)) in held]


def _ends_by_setting_state(one: Any) -> bool:
    """Whether this is one of torch's blocks, or a paused generator or an `__exit__` that is yet to call a setter."""
    if _is_paused(one):
        return _calls_a_setter(one.gi_code, from_line=one.gi_frame.f_lineno)
    if type(one) is FunctionType:
        return one.__name__ == "__exit__" and _calls_a_setter(one.__code__, from_line=0)
    return str(type(one).__module__).partition(".")[0] == "torch" and hasattr(type(one), "__exit__")


def _calls_a_setter(code: CodeType, from_line: int) -> bool:
    spans = [range(start, end) for start, end, line in code.co_lines() if (line or 0) >= from_line]
    steps = [step for step in dis.get_instructions(code) if any(step.offset in span for span in spans)]
    names = [step.argval for step in steps if step.opcode in dis.hasname]
    return any(name in _TORCH_SETTERS for name in names) or any(pair in _OTHER_SETTERS for pair in pairwise(names))

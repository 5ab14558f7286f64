"""Closes a user's generator that a pass of ours has left inside a block such as `with torch.no_grad()`.

Such a block would stay in force during training. And when it ended, it would put back the state that it had found,
which was ours: no gradients, and seeded random numbers. Any other generator stays open, so that it can be read on.
"""

import gc
from collections.abc import Iterator
from types import FunctionType, GeneratorType, MethodType
from typing import Any

_CHANGING_STATE = ("torch", "contextlib")  # the packages of such blocks; that of a file, say, does no harm


def close_open_blocks(loader: Any, seen: set[int]) -> None:
    """Close `loader` if it is such a generator, and before it any that it reads from. `seen` starts empty."""
    if id(loader) in seen or not issubclass(type(loader), Iterator | tuple):  # `zip` and `map` hold tuples
        return
    seen.add(id(loader))
    is_paused = isinstance(loader, GeneratorType) and not loader.gi_running
    # A paused generator holds the `__exit__` of each block that it is in. Python 3.10 keeps them in its frame.
    parts = gc.get_referents(loader, *([loader.gi_frame] if is_paused else []))
    for part in parts:
        close_open_blocks(part, seen)
    if is_paused and any(map(_ends_a_change_of_state, parts)):
        loader.close()


def _ends_a_change_of_state(part: Any) -> bool:
    is_an_exit = type(part) in (MethodType, FunctionType) and getattr(part, "__name__", "") == "__exit__"
    return is_an_exit and str(part.__module__).partition(".")[0] in _CHANGING_STATE

"""Decorators that compile the CPU's inner loops with numba. `in_threads` spreads the compiled calls over threads.

A *kernel* is a compiled function that Python calls, and a *subroutine* is one that only kernels call. A kernel is
compiled at its first call and cached on disk. numba renews that cache only when the kernel's own file changes, so every
subroutine that a kernel calls must be in the kernel's file.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache

from torchmanifold._tensors import in_threads

__all__ = ["in_threads", "inlined", "kernel", "lean_kernel", "subroutine"]

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_has_cache: dict[object, bool] = {}  # whether each of the package's kernels found a writable cache folder


class _OptionalCache(FunctionCache):
    """numba's disk cache, changed so that a damaged file or a full disk costs a compilation and does not end a run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _CompileNotice(event.Listener):
    """Tells the user, once in a process, that the pause is numba compiling one of our kernels. numba sends no event
    for a kernel that it finds in the cache."""

    def __init__(self) -> None:
        self.has_spoken = False

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if self.has_spoken or dispatcher not in _has_cache:
            return
        self.has_spoken = True
        if _has_cache[dispatcher]:
            how_often = "once per install"
        else:
            how_often = "in every process, because no cache folder is writable. Set NUMBA_CACHE_DIR to one that is"
        logging.getLogger("torchmanifold").warning(
            "torchmanifold is compiling its CPU kernels. This takes some seconds, %s.", how_often
        )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def kernel(function: Function, allocates: bool = True) -> Function:
    """Compile `function` on its first call. It releases the GIL, and may reorder sums."""
    dispatcher = numba.njit(nogil=True, _nrt=allocates, **_OPTIONS)(function)  # type: ignore[call-overload]
    try:
        dispatcher._cache = _OptionalCache(function)
        _has_cache[dispatcher] = True
    except RuntimeError:  # numba can write neither beside the source nor in the user's cache folder
        _has_cache[dispatcher] = False
    return dispatcher


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates no arrays. It then needs no reference counts, so it compiles and slices faster."""
    return kernel(function, allocates=False)


def subroutine(function: Function, inline: bool = False) -> Function:
    """Compile a part of a kernel. Python cannot call it, and it may not allocate arrays."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, forceinline=inline, **_OPTIONS)(function)  # type: ignore[call-overload]


def inlined(function: Function) -> Function:
    """A subroutine that is compiled into its caller, because passing its many arrays would take noticeable time."""
    return subroutine(function, inline=True)

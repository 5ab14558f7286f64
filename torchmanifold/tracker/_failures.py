"""What the processes of a distributed run do when one of them fails while the others may be waiting for it.

They cannot use a collective to tell each other, because the others may be inside a different one. So they use the
key-value store through which `torch.distributed` first connected them.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchmanifold._errors import warn
from torchmanifold.sampling import is_distributed

_PATIENCE = 3.0  # seconds that a process waits for the others to fail too, and again for them to read its error
_UNUSED_TAG = 0x7A11
_n_shared_failures = 0
"""How often all processes failed together and went on. It gives each failure keys of its own in the store."""


@contextmanager
def stopping_together(has_others: bool) -> Iterator[None]:
    """If the block raises on one process, make it raise on the others too, at once and with that first error."""
    try:
        yield
    except Exception as error:
        if has_others and is_distributed() and not getattr(error, "_was_shared", False):
            have_all_failed(error, place="the end")
        raise


def have_all_failed(error: Exception, place: str) -> bool:
    """Tell the other processes of `error`, and return whether all of them failed at the same `place`.

    If so, nobody is left waiting and they may go on. If not, the others have been stopped, and the caller must raise.
    On a process that was stopped by another, this raises an error that quotes the first.
    """
    global _n_shared_failures
    store = dist.PrefixStore(f"torchmanifold/{_n_shared_failures}", dist.distributed_c10d._get_default_store())
    own, n_processes = f"Process {dist.get_rank()} failed with {type(error).__name__}: {error}", dist.get_world_size()
    try:
        first = store.compare_set("first error", "", own).decode(errors="replace")
        have_all = _do_all_come(store, f"failed at {place}")
        store.add("informed", 1)
    except RuntimeError:  # the store has gone with the process that held it
        first, have_all = own, False
    if have_all:
        _n_shared_failures += 1
    else:
        _close_connections()
    if dist.get_rank() == 0:  # it may hold the store, which the others still have to read
        with suppress(RuntimeError):
            _wait_until(lambda: store.add("informed", 0) == n_processes)
    vars(error)["_was_shared"] = True
    if have_all:
        return True
    if first != own:
        stopped: Any = RuntimeError(f"Stopped while measuring, because another process failed. {first}")
        stopped._was_shared = True
        raise stopped from error
    warn("Measuring failed on this process while the others were waiting for it, so all of them are stopped.")
    return False


def do_all_come_to(place: str) -> bool:
    """Whether every process makes this call within a few seconds, so that a collective may follow."""
    return _do_all_come(dist.PrefixStore(f"torchmanifold/{place}", dist.distributed_c10d._get_default_store()), place)


def _do_all_come(store: Any, place: str) -> bool:
    if store.add(place, 1) == dist.get_world_size():
        store.compare_set("verdict", "", "all")
    _wait_until(lambda: store.check(["verdict"]))
    return bool(store.compare_set("verdict", "", "stop") == b"all")


def _wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)


def _close_connections() -> None:
    """Wake the processes that wait for this one: gloo closes its connections when a receive times out.

    NCCL cannot be woken so. There the launcher ends the others as soon as this process has exited.
    """
    for group in list(dist.distributed_c10d._world.pg_map):
        with suppress(RuntimeError, ValueError):
            if "gloo" in dist.get_backend(group) and group.size() > 1:
                neighbor = (group.rank() + 1) % group.size()
                group.recv([torch.zeros(1, device="cpu")], neighbor, _UNUSED_TAG).wait(timedelta(milliseconds=1))

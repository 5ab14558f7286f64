"""The ranks that make a measurement together: `Solo` for one, and `Group` for all those of `torch.distributed`.

Nothing else knows which rank it is. Other files ask only for its roles, `leads` and `writes`, and for the `size`.
A method that is *collective* must be called by every rank, in the same order.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import timedelta
from typing import Any, TypeAlias

import torch
import torch.distributed as dist

from torchmanifold._errors import warn
from torchmanifold.sampling import Route, alone, gather_over, is_distributed

_PATIENCE = 3.0  # seconds that a rank waits for the others to come too, and again for them to read its error
_UNUSED_TAG = 0x7A11


def find_ranks(distributed: bool = True, in_trainer: tuple[int, int] | None = None) -> "Ranks":
    """The ranks as they are now. A Trainer knows better than torch which rank this is, and how many are in its run."""
    rank, size = in_trainer or (0, None)
    return Group() if distributed and size != 1 and is_distributed() and dist.get_world_size() > 1 else Solo(rank == 0)


class Solo:
    """A rank that measures alone. It is the trivial `Group`, so callers need not ask which they have."""

    size = 1
    stream = 0
    """A number that no other rank of the group has, for data that this one alone reads."""
    leads = True
    """Whether this rank raises the warnings, and has the worker of `background=True`. A lone rank does."""

    def __init__(self, writes: bool) -> None:
        self.writes = writes
        """Whether this rank writes the files and shows progress. Of a Trainer's ranks, only the first does."""

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, in the order of the ranks. Collective."""
        return [value]

    def route(self, turn: int) -> Route:
        """The way by which a sample reaches the rank that analyses it. The ranks take turns, from the leader on."""
        return Route.to_everyone(alone)

    def failing_together(self) -> AbstractContextManager[None]:
        """If the block raises on one rank, make it raise on the others too, at once and with that first error."""
        return nullcontext()

    def have_all_failed(self, error: Exception, place: str) -> bool:
        """Tell the other ranks of `error`, and return whether all of them failed at the same `place`.

        If so, nobody is left waiting and they may go on. If not, the others have been stopped, and the caller must
        raise. On a rank that was stopped by another, this raises an error that quotes the first.
        """
        return True

    def name_of(self, event: str) -> str:
        """A name for this occurrence of an `event` that all ranks go through. It is new, and the same on all."""
        return event

    def do_all_come(self, name: str) -> bool:
        """Whether every rank makes this call with that `name` within a few seconds, so that a collective may follow."""
        return True


class Group(Solo):
    """All the ranks of `torch.distributed`.

    A rank that fails cannot use a collective to tell the others, because they may be inside a different one. So it
    uses the key-value store through which `torch.distributed` first connected them.
    """

    def __init__(self) -> None:
        self._rank = self.stream = dist.get_rank()
        self.size = dist.get_world_size()
        self.leads = self.writes = self._rank == 0

    def gather(self, value: Any) -> list[Any]:
        return gather_over()(value)

    def route(self, turn: int) -> Route:
        return Route.to_one(turn % self.size, self._rank)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if is_distributed() and not getattr(error, "_was_shared", False):
                self.have_all_failed(error, place="the end")
            raise

    def have_all_failed(self, error: Exception, place: str) -> bool:
        first = own = f"Process {self._rank} failed with {type(error).__name__}: {error}"
        store, have_all = None, False
        with suppress(RuntimeError):  # the store may have gone with the rank that held it
            store = _store(self.name_of("failure"))
            first = store.compare_set("first error", "", own).decode(errors="replace")
            have_all = self._do_all_come(store, f"failed at {place}")
            store.add("informed", 1)
        if not have_all:
            _close_connections()
        if self.leads and store is not None:  # it may hold the store, which the others still have to read
            with suppress(RuntimeError):
                _wait_until(lambda: store.add("informed", 0) == self.size)
        vars(error)["_was_shared"] = True
        if not have_all and first != own:
            stopped = RuntimeError(f"Stopped while measuring, because another process failed. {first}")
            vars(stopped)["_was_shared"] = True
            raise stopped from error
        if not have_all:
            warn("Measuring failed on this process while the others were waiting for it, so all of them are stopped.")
        return have_all

    def name_of(self, event: str) -> str:
        return f"{event} {_store('counts').add(f'{event}s of {self._rank}', 1)}"

    def do_all_come(self, name: str) -> bool:
        return self._do_all_come(_store(name), "come")

    def _do_all_come(self, store: Any, place: str) -> bool:
        if store.add(place, 1) == self.size:
            store.compare_set("verdict", "", "all")
        _wait_until(lambda: store.check(["verdict"]))
        return bool(store.compare_set("verdict", "", "stop") == b"all")


Ranks: TypeAlias = Solo | Group


def _store(name: str) -> Any:
    return dist.PrefixStore(f"torchmanifold/{name}", dist.distributed_c10d._get_default_store())


def _wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)


def _close_connections() -> None:
    """Wake the ranks that wait for this one: gloo closes its connections when a receive times out.

    NCCL cannot be woken so. There the launcher ends the others as soon as this process has exited.
    """
    for group in list(dist.distributed_c10d._world.pg_map):
        with suppress(RuntimeError, ValueError):
            if "gloo" in dist.get_backend(group) and group.size() > 1:
                neighbor = (group.rank() + 1) % group.size()
                group.recv([torch.zeros(1, device="cpu")], neighbor, _UNUSED_TAG).wait(timedelta(milliseconds=1))

"""A pass in which we run the model on a loader ourselves, and do not watch a loop that does."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import count, islice
from typing import Any

from torchmanifold._errors import describe, progress_bar
from torchmanifold.capture import HOOKING, Silencer, TensorGuard, undisturbed
from torchmanifold.sampling import gather_over
from torchmanifold.tracker._failures import have_all_failed, stopping_together
from torchmanifold.tracker._loaders import length_of
from torchmanifold.tracker._pass import LoaderPass
from torchmanifold.tracker._shortcut import Shortcut

_END = object()
_FORWARD = "forward"
_MANY_BATCHES, _MANY_SECONDS = 1000, 60


def run_pass(
    one_pass: LoaderPass,
    prepare: Callable[[Any], Any] | None = None,
    precision: Silencer = nullcontext,
    limit: int | None = None,
    progress: bool = False,
) -> None:
    """Run the model on the pass's loader in evaluation mode, and leave both as they were.

    Args:
        one_pass: collects the samples.
        prepare: is applied to each batch, in place of moving it to the model's device.
        precision: is entered around each forward pass, as a Trainer's autocast is.
        limit: the most batches to read, besides the user's `max_batches`.
        progress: whether to show a progress bar.
    """
    attached, options = one_pass.attached, one_pass.attached.options
    limit = one_pass.limit = min(filter(None, (limit, options.max_batches)), default=None)
    with (
        attached.clock.counting(),
        stopping_together(attached.is_shared or attached.is_sharded),
        HOOKING.only_for(attached.hooks),
        attached.silencer(),
        undisturbed(attached.model, one_pass.loader, attached.warn, options.sample.seed) as guard,
    ):
        # Nothing else holds an iterator that we make, so it closes before the loader's state is put back.
        _OwnPass(one_pass, guard, prepare or attached.moved, precision).run(_batches(one_pass, limit, progress))


def _batches(one_pass: LoaderPass, limit: int | None, progress: bool) -> Iterator[Any]:
    """The loader's first batches, each in parts that one device can take. Warns if there is no end in sight."""
    attached, length, start = one_pass.attached, length_of(one_pass.loader), time.monotonic()
    # The bar only counts. Given the loader itself, it could close a generator that the user goes on to read.
    numbers = progress_bar("Batches", count(1), progress, total=min(filter(None, (length, limit)), default=None))
    for n_read, raw in zip(numbers, islice(one_pass.loader, limit), strict=False):
        one_pass.n_batches = n_read
        is_long = n_read >= _MANY_BATCHES or time.monotonic() - start > _MANY_SECONDS
        if is_long and limit is None and n_read > (length or 0):
            attached.warn(
                f"The loader has given {n_read:,} batches, and does not say how many more there are. If it is endless "
                "or just long, bound each measurement with `max_batches`."
            )
        yield from (part for part, _ in attached.in_shares(raw))


class _OwnPass:
    """The loop over the batches. It keeps the processes in step, and decides what a failure ends.

    A loader or a forward pass may exchange data between processes. If one process fails before such an exchange, the
    others wait in it for ever. Any other failure only costs this measurement.
    """

    def __init__(
        self, one_pass: LoaderPass, guard: TensorGuard, prepare: Callable[[Any], Any], precision: Silencer
    ) -> None:
        self._pass, self._attached, self._guard = one_pass, one_pass.attached, guard
        self._prepare, self._precision = prepare, precision
        self._reading = f"reading {one_pass.split}"
        self._shortcut = Shortcut(self._attached, guard)

    def run(self, batches: Iterator[Any]) -> None:
        last = _END
        while True:
            raw, is_hooked = _END, False
            with self._step(self._reading):
                raw = next(batches, _END)
            has_batch = raw is not _END
            with self._step():
                if has_batch and not self._has_failed:
                    last = self._prepare(raw)
                    is_hooked = self._pass.start_batch(last)
            if not self._goes_on(has_batch, can_run=last is not _END):
                self._pass.abort()
                return
            # A forward pass may wait for the other processes, so there none is skipped.
            if not self._has_failed and (is_hooked or self._attached.is_shared or self._attached.is_sharded):
                self._forward(last)

    @property
    def _has_failed(self) -> bool:
        return self._pass.diagnostics.problem is not None

    @property
    def _needs_everyone(self) -> bool:
        """Whether a forward pass needs all the processes."""
        return self._attached.is_sharded or (self._attached.is_shared and _FORWARD in self._attached.n_exchanges)

    def _goes_on(self, has_batch: bool, can_run: bool) -> bool:
        """Whether to take this turn. Where the model needs everyone, a process that ran out repeats its last batch."""
        if not self._needs_everyone:
            # A loader that exchanges data needs us until it ends, even after a failure.
            return has_batch and (not self._has_failed or self._reading in self._attached.n_exchanges)
        states = gather_over()((has_batch, can_run, self._pass.diagnostics.problem))
        self._pass.diagnostics.add(next((problem for _, _, problem in states if problem), None))
        if self._has_failed or not any(has_batch for has_batch, _, _ in states):
            return False
        with self._step():
            if not all(can_run for _, can_run, _ in states):
                raise ValueError("A process got no batch, and this model needs all of them for every forward pass.")
        return not self._has_failed

    @contextmanager
    def _step(self, name: str | None = None) -> Iterator[None]:
        """Note a failure in the block and go on, if that is sound. Steps that may exchange data have a `name`."""
        attached, n_before = self._attached, self._guard.n_exchanges
        try:
            yield
        except Exception as error:
            self._pass.abort()
            n_made = self._guard.n_exchanges - n_before
            # The others expect as many exchanges as this step made last time, and from a loader, those of the batches
            # to come as well.
            n_due = attached.n_exchanges.get(name, 0)
            leaves_others_waiting = attached.is_shared and (n_made != n_due or (name == self._reading and n_due > 0))
            # FSDP does not recover from a forward pass that is left half way.
            if self._pass.is_strict or (name == _FORWARD and attached.is_sharded):
                raise
            if leaves_others_waiting and not have_all_failed(error, place=f"{name} {n_made}"):
                raise
            self._pass.diagnostics.add(f"The model could not be run on `loader`. {describe(error)}")
        else:
            if name is not None and self._guard.n_exchanges > n_before:
                attached.n_exchanges[name] = self._guard.n_exchanges - n_before

    def _forward(self, raw: Any) -> None:
        attached = self._attached
        with self._step(_FORWARD), self._precision(), self._shortcut.around(raw):
            attached.run(self._pass.batch or attached.read(raw), raw)
        with self._step():
            self._pass.finish_batch()
        if not self._has_failed and not self._needs_everyone:
            self._shortcut.learn()

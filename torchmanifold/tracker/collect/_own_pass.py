"""A pass in which we run the model on a loader ourselves, and do not watch a loop that does."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count, islice
from typing import Any

import torch

from torchmanifold._errors import Note, progress_bar
from torchmanifold.capture import Silencer, own_run
from torchmanifold.tracker._ranks import find_ranks
from torchmanifold.tracker.collect._loaders import length_of
from torchmanifold.tracker.collect._pass import LoaderPass

_END = object()
_FORWARD = "forward"
_MANY_BATCHES, _MANY_SECONDS = 1000, 60
_NO_END = (
    "The loader has given {n_batches:,} batches, and does not say how many more there are. If it is endless or just "
    "long, bound each measurement with `max_batches`."
)


class OwnPass:
    """The loop over the batches. It keeps the ranks in step, and decides what a failure ends.

    A loader or a forward pass may make collectives. If one rank fails before such a collective, the others wait in it
    for ever. Any other failure only costs this measurement.
    """

    def __init__(self, loader_pass: LoaderPass, n_collectives: dict[str | None, int]) -> None:
        """`n_collectives` says how many each step made in earlier passes, if any. This pass keeps it up to date."""
        self._pass, self._capture, self._n_collectives = loader_pass, loader_pass.capture, n_collectives
        # A sharded model needs all the ranks, even if each measures alone.
        self._ranks = find_ranks() if self._capture.is_sharded else loader_pass.ranks
        self._reading = f"reading {loader_pass.split}"

    def run(self, prepare: Callable[[Any], Any], precision: Silencer, progress: bool) -> None:
        """Run the model on the pass's loader in evaluation mode, and leave both as they were.

        `prepare` is applied to each batch, and `precision` is entered around each forward pass, as autocast is.
        """
        isolation = own_run(self._capture, self._pass.loader, self._pass.config.sample.seed)
        with self._ranks.failing_together(), isolation as self._run:
            # Nothing else holds an iterator that we make, so it closes before the loader's state is put back.
            self._loop(self._batches(progress), prepare, precision)

    def _batches(self, progress: bool) -> Iterator[Any]:
        """The loader's first batches, each in parts that one device can take. Warns if there is no end in sight."""
        length, limit, start = length_of(self._pass.loader), self._pass.limit, time.monotonic()
        # The bar only counts. Given the loader itself, it could close a generator that the user goes on to read.
        numbers = progress_bar("Batches", count(1), progress, total=min(filter(None, (length, limit)), default=None))
        for n_read, raw in zip(numbers, islice(self._pass.loader, limit), strict=False):
            self._pass.n_batches = n_read
            is_long = n_read >= _MANY_BATCHES or time.monotonic() - start > _MANY_SECONDS
            if is_long and limit is None and n_read > (length or 0):
                self._capture.warn(Note("no end", _NO_END, {"n_batches": n_read}))
            yield from self._run.parts_of(raw, may_try=self._ranks.size == 1)

    def _loop(self, batches: Iterator[Any], prepare: Callable[[Any], Any], precision: Silencer) -> None:
        last = _END
        while True:
            raw = _END
            with self._step(self._reading):
                raw = self._run.fetch(batches, _END)
            with self._step(), torch.no_grad():
                if raw is not _END and not self._has_failed:
                    self._pass.start_batch(last := prepare(raw))
            if not self._goes_on(has_batch=raw is not _END, can_run=last is not _END):
                return self._pass.abort()
            # A forward pass may wait for the other ranks, so among several none is skipped.
            if not self._has_failed and (self._pass.batch or self._ranks.size > 1):
                with self._step(_FORWARD), precision():
                    self._run.forward(self._pass.batch or self._capture.read(last))
                with self._step():
                    self._pass.finish_batch()
                if not self._has_failed and not self._needs_everyone:
                    self._run.allow_early_stops()

    @property
    def _has_failed(self) -> bool:
        return self._pass.diagnostics.failure is not None

    @property
    def _needs_everyone(self) -> bool:
        """Whether a forward pass needs all the ranks."""
        return self._capture.is_sharded or (self._ranks.size > 1 and _FORWARD in self._n_collectives)

    def _goes_on(self, has_batch: bool, can_run: bool) -> bool:
        """Whether to take this turn. Where the model needs everyone, a rank that ran out repeats its last batch."""
        if not self._needs_everyone:
            # A loader that makes collectives needs us until it ends, even after a failure.
            return has_batch and (not self._has_failed or self._reading in self._n_collectives)
        states = self._ranks.gather((has_batch, can_run, self._pass.diagnostics.failure))
        have_batches, can_all_run, failures = zip(*states, strict=True)
        self._pass.diagnostics.add(next(filter(None, failures), None))
        with self._step():
            if not self._has_failed and any(have_batches) and not all(can_all_run):
                raise ValueError("A process got no batch, and this model needs all of them for every forward pass.")
        return any(have_batches) and not self._has_failed

    @contextmanager
    def _step(self, name: str | None = None) -> Iterator[None]:
        """Note a failure in the block and go on, if that is sound. Steps that may make collectives have a `name`."""
        n_before = self._run.guard.n_exchanges
        try:
            yield
        except Exception as error:
            self._pass.abort()
            # FSDP does not recover from a forward pass that is left half way.
            if self._pass.is_strict or (name == _FORWARD and self._capture.is_sharded):
                raise
            # The others expect as many collectives as this step made last time, and from a loader, those of the
            # batches to come as well.
            n_made, n_due = self._run.guard.n_exchanges - n_before, self._n_collectives.get(name, 0)
            leaves_others_waiting = n_made != n_due or (name == self._reading and n_due > 0)
            if leaves_others_waiting and not self._ranks.have_all_failed(error, place=f"{name} {n_made}"):
                raise
            self._pass.diagnostics.add(Note.of_error(error, before="The model could not be run on `loader`. "))
        else:
            if name is not None and self._run.guard.n_exchanges > n_before:
                self._n_collectives[name] = self._run.guard.n_exchanges - n_before

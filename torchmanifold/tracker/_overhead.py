"""Notices a run that spends much of its time on us, and tells it once what would help."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

_LARGE_SHARE = 0.1
_LEAST_SECONDS = 2  # less is not worth a message


class OverheadClock:
    """Adds up the time for which training waits for us, and compares it with the whole over full epochs."""

    def __init__(self) -> None:
        self._spent = 0.0
        self._times: list[object] = []
        self._start: tuple[float, float] | None = None
        """The clock, and the time spent, at the run's second measurement. The first also compiles and checks."""
        self._has_spoken = False

    @contextmanager
    def counting(self) -> Iterator[None]:
        start = monotonic()
        try:
            yield
        finally:
            self._spent += monotonic() - start

    def advise(self, epoch: int | None, step: int | None) -> None:
        """Call this before each measurement is analysed. Several splits of one time count as one."""
        if self._has_spoken or (epoch, step) in self._times:
            return
        self._times = [*self._times[-1:], (epoch, step)]
        if self._start is None:
            self._start = (monotonic(), self._spent) if len(self._times) == 2 else None
            return
        whole, spent = monotonic() - self._start[0], self._spent - self._start[1]
        if spent > max(_LARGE_SHARE * whole, _LEAST_SECONDS):
            self._has_spoken = True
            # It is no warning, because `-W error` must not end a run for being fast.
            logging.getLogger("torchmanifold.overhead").warning(
                "torchmanifold takes %.0f%% of this run's time. Pass `background=True` to analyse while training goes "
                "on, or measure less: less often (`every_n_epochs`), fewer `layers`, or fewer `max_classes`.",
                100 * spent / whole,
            )

"""Keeping a report's files up to date while a run goes on."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

from torchmanifold._errors import WarnOnce, describe
from torchmanifold._locations import Location
from torchmanifold.report import Report
from torchmanifold.results import JSON, Formatter, keep_other_results, place_of, write_results
from torchmanifold.tracker._background import Background


class OutputFolder:
    """The `output_dir` of a run. A failure to write there is a warning, and never ends the run."""

    def __init__(self, location: Location, warn: WarnOnce) -> None:
        self.location, self._warn, self._formatter = location, warn, Formatter()
        self._stamp: str | None = None
        """Identifies the `results.json` that this run last wrote. Any other may hold the results of another run."""
        self._workers_stamp: Future[str | None] | None = None

    def open(self) -> None:
        """Make the folder, so that a wrong path fails now and not after an epoch."""
        self._stamp = None
        self.location.make_folder()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_workers_stamp": None}

    def stamp(self) -> str | None:
        """Text that changes whenever `results.json` is written."""
        return place_of(self.location, JSON).stamp()

    def publish(self, report: Report, draws: bool) -> None:
        """Save the results and, if it `draws`, the page."""
        self._workers_stamp = None
        self.save(report)
        if draws:
            self.draw(report)

    def publish_through(self, background: Background, report: Report, draws: bool) -> None:
        """Have the background worker `publish`."""
        publish = partial(_publish_in_the_worker, location=self.location, draws=draws)
        self._workers_stamp = background.with_report(report, publish, with_unfinished=True)

    def is_behind(self) -> bool:
        """Whether the worker failed to write the files, or wrote where only it can see them, as at `memory://`."""
        written = self._workers_stamp
        with suppress(Exception):
            return written is not None and written.result() != self.stamp()
        return True

    def save(self, report: Report) -> None:
        """Write `results.json` and `results.csv`."""
        with harmlessly(self._warn, "The results could not be saved; they are still in `.report`."):
            if self.stamp() != self._stamp:
                keep_other_results(self.location, report, self._warn)
            write_results(self.location, report, self._warn, self._formatter)
            self._stamp = self.stamp()

    def draw(self, report: Report) -> None:
        """Write `report.html`."""
        from torchmanifold.plots import write_page  # matplotlib is slow to import

        with harmlessly(self._warn, "The page could not be drawn."):
            write_page(self.location, {"": report})


def _publish_in_the_worker(report: Report, location: Location, draws: bool) -> str | None:
    folder = _workers_folder(location)
    folder.publish(report, draws)
    return folder.stamp()


@cache
def _workers_folder(location: Location) -> OutputFolder:
    return OutputFolder(location, WarnOnce())


@contextmanager
def harmlessly(warn: WarnOnce, message: str) -> Iterator[None]:
    """Turn any error in the block into a warning that starts with `message`."""
    try:
        yield
    except Exception as error:  # a full disk must not end a training run
        warn(f"{message} {getattr(error, 'strerror', None) or describe(error)}")

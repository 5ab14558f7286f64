"""Keeping a report's files up to date while a run goes on."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchmanifold._errors import WarnOnce, describe
from torchmanifold._locations import Location
from torchmanifold.report import Report
from torchmanifold.results import JSON, keep_other_results, place_of, write_results


class OutputFolder:
    """The `output_dir` of a run. A failure to write there is a warning, and never ends the run."""

    def __init__(self, location: Location, warn: WarnOnce) -> None:
        self.location, self._warn = location, warn
        self._stamp: str | None = None
        """Identifies the `results.json` that this run last wrote. Any other may hold the results of another run."""

    def open(self) -> None:
        """Make the folder, so that a wrong path fails now and not after an epoch."""
        self._stamp = None
        self.location.make_folder()

    def save(self, report: Report) -> None:
        """Write `results.json` and `results.csv`."""
        with harmlessly(self._warn, "The results could not be saved; they are still in `.report`."):
            if place_of(self.location, JSON).stamp() != self._stamp:
                keep_other_results(self.location, report, self._warn)
            write_results(self.location, report, self._warn)
            self._stamp = place_of(self.location, JSON).stamp()

    def draw(self, report: Report) -> None:
        """Write `report.html`."""
        from torchmanifold.plots import write_page  # matplotlib is slow to import

        with harmlessly(self._warn, "The page could not be drawn."):
            write_page(self.location, {"": report})


@contextmanager
def harmlessly(warn: WarnOnce, message: str) -> Iterator[None]:
    """Turn any error in the block into a warning that starts with `message`."""
    try:
        yield
    except Exception as error:  # a full disk must not end a training run
        warn(f"{message} {getattr(error, 'strerror', None) or describe(error)}")

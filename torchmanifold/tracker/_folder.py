"""Keeping a report's files up to date while a run goes on."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count

from torchmanifold._errors import WarnOnce, describe
from torchmanifold._locations import Location
from torchmanifold.report import Report


class OutputFolder:
    """The `output_dir` of a run. A failure to write there is a warning, and never ends the run."""

    def __init__(self, location: Location, warn: WarnOnce) -> None:
        self.location, self._warn = location, warn
        self._has_saved = False

    def open(self) -> None:
        """Make the folder, so that a wrong path fails now and not after an epoch."""
        self._has_saved = False
        self.location.make_folder()

    def save(self, report: Report) -> None:
        """Write `results.json` and `results.csv`."""
        with harmlessly(self._warn, "The results could not be saved; they are still in `.report`."):
            if not self._has_saved:
                self._keep_other_results(report)
            self._has_saved = True
            report.save(str(self.location), html=False)

    def draw(self, report: Report) -> None:
        """Write `report.html`."""
        from torchmanifold.plots import write_page  # matplotlib is slow to import

        with harmlessly(self._warn, "The page could not be drawn."):
            write_page(self.location, {"": report})

    def _keep_other_results(self, report: Report) -> None:
        """Copy a `results.json` with values that `report` lacks to a new name.

        The folder may hold another run, or epochs after the checkpoint that this one started from.
        """
        path = self.location / "results.json"
        if not path.is_file():
            return
        with suppress(ValueError):
            if {repr(row) for row in Report.load(str(path)).rows()} <= {repr(row) for row in report.rows()}:
                return
        names = (f"results.{number}.json" for number in count(1))
        spare = next(name for name in names if not (self.location / name).is_file())
        (self.location / spare).write(path.read())
        self._warn(f"{path} held other results, which are now in {spare}.")


@contextmanager
def harmlessly(warn: WarnOnce, message: str) -> Iterator[None]:
    """Turn any error in the block into a warning that starts with `message`."""
    try:
        yield
    except Exception as error:  # a full disk must not end a training run
        warn(f"{message} {getattr(error, 'strerror', None) or describe(error)}")

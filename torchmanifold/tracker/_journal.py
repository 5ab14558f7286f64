"""`Journal`: a run's report, and the files that keep up with it."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

from torchmanifold._errors import WarnOnce, describe, warn
from torchmanifold._locations import Location
from torchmanifold.report import Report
from torchmanifold.results import CSV, JSON, PAGE, Formatter, add, keep_other_results, place_of, write_file
from torchmanifold.tracker._config import Config
from torchmanifold.tracker._split import Split
from torchmanifold.tracker._state import read_state, state_of
from torchmanifold.tracker.engine._engines import InlineEngine
from torchmanifold.tracker.engine._job import Job, Results


class Journal:
    """Keeps the report, and knows which of its files are up to date. A failure to write never ends the run."""

    def __init__(self, config: Config, warn: WarnOnce) -> None:
        self._config, self._warn, self._formatter = config, warn, Formatter()
        self.report = Report(config.settings())
        self._written: dict[str, str] = {}
        """For each file, the report that it shows, as JSON."""
        self._history = 0
        """Counts the times that the report was replaced or cut back, when the files may hold values that it lacks."""
        self._last_saved: tuple[int, str | None] | None = None
        """The history that we last saved, and the stamp of its `results.json`. Any other is kept under a new name."""

    def add_settings(self, **settings: Any) -> dict[str, Any]:
        """Store a driver's own settings in the report, and return all that it has."""
        self.report.settings = self.report.settings | Report(settings).settings
        return self.report.settings

    def continue_with(self, report: Report) -> None:
        """Take another report in place of the present one. What the folder holds then counts as another run's."""
        self.report, self._history = report, self._history + 1

    def set_run_aside(self) -> None:
        """Move the present run's curves to splits such as `run 1:val`, so that a new run can begin."""
        splits = {text: Split.parse(text) for text in self.report.splits}
        run = 1 + max(split.run or 0 for split in splits.values())
        names = {text: str(split._replace(run=split.run or run)) for text, split in splits.items()}
        self.report.measurements = [replace(old, split=names[old.split]) for old in self.report.measurements]
        self.report.metrics = []  # they would be drawn beside the new run
        self._history += 1

    def snapshot(self) -> Report:
        """A copy of the report that another thread can read while the run goes on."""
        report = copy(self.report)
        report.measurements = list(report.measurements)
        report.metrics = [{**entry, "values": dict(entry["values"])} for entry in report.metrics]
        return report

    def save(self, engine: InlineEngine, draws: bool) -> None:
        """Have the engine write each file that is behind or gone, once it has analysed what it has been given."""
        if self._config.folder is not None:
            due = dict(engine.pending)
            engine.queue(self._write, self.snapshot(), self._history, due, engine.compute if draws else None)

    def state(self, unfinished: list[Job]) -> dict[str, Any]:
        """The report and the samples of some jobs, for a checkpoint."""
        return state_of(self._formatter.json(self.report), unfinished)

    def load(self, state: Mapping[str, Any]) -> list[Job]:
        """Continue with the report of a `state`, and return its jobs. Warns if it was made with other options."""
        report, jobs = read_state(state, self._config.sample)
        settings = Report(self._config.settings()).settings
        changed = [name for name, value in settings.items() if report.settings.get(name, value) != value]
        if (names := ", ".join(name for name in changed if name != "layers")) and report.measurements:
            self._warn(f"The stored measurements were made with other {names}, so new ones may not compare.")
        self.continue_with(report)
        return jobs

    def _write(self, report: Report, history: int, due: dict[Job, Future[Results]], draw: Any) -> None:
        folder = self._config.folder
        assert folder is not None
        for job, analysis in due.items():
            if analysis.exception() is None:
                add(report, replace(job, results=analysis.result()).measurements, job.replaces)
        with harmlessly(f"The results could not be saved to {folder}; they are still in `.report`."):
            text = self._formatter.json(report)
            folder.make_folder()
            if self._is_behind(folder, JSON, text):
                if (history, place_of(folder, JSON).stamp()) != self._last_saved:
                    keep_other_results(folder, report)
                write_file(folder, JSON, text)
                self._written[JSON], self._last_saved = text, (history, place_of(folder, JSON).stamp())
            if self._is_behind(folder, CSV, text):
                write_file(folder, CSV, self._formatter.csv(report))
                self._written[CSV] = text
            with harmlessly("The page could not be drawn."):
                if draw and self._is_behind(folder, PAGE, text):
                    write_file(folder, PAGE, draw(_page_of, report))
                    self._written[PAGE] = text

    def _is_behind(self, folder: Location, name: str, text: str) -> bool:
        return self._written.get(name) != text or not place_of(folder, name).exists()


def _page_of(report: Report) -> str:
    from torchmanifold.plots import page_of  # matplotlib is slow to import

    return page_of({"": report})


@contextmanager
def harmlessly(message: str, warn: Callable[[str], None] = warn) -> Iterator[None]:
    """Turn any error in the block into a warning that starts with `message`."""
    try:
        yield
    except Exception as error:  # a full disk must not end a training run
        warn(f"{message} {getattr(error, 'strerror', None) or describe(error)}")

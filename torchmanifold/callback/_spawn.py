"""Getting a report from the workers of `ddp_spawn` back to the process that started them.

Lightning returns a worker's weights and logged metrics, but not the state of its callbacks.
"""

import os
import tempfile
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path

from torchmanifold._locations import Location
from torchmanifold.report import Report
from torchmanifold.results import to_json


class SpawnReportFile:
    """A temporary file that the first worker writes its report to, and that the parent process reads."""

    def __init__(self) -> None:
        self._path = Location.of(tempfile.gettempdir()) / f"torchmanifold-{uuid.uuid4().hex}.json"
        self._seen: str | None = None
        weakref.finalize(self, _remove, Path(str(self._path)), os.getpid())

    def send(self, report: Report) -> None:
        """Write the report, in a worker."""
        self._path.write(to_json(report))
        self._seen = self._path.stamp()

    def deliver(self, take: Callable[[Report], None]) -> None:
        """If a worker has sent a report since the last call, give it to `take`."""
        if (stamp := self._path.stamp()) not in (None, self._seen):
            self._seen = stamp
            take(Report.load(str(self._path)))


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker inherits this finaliser
        path.unlink(missing_ok=True)

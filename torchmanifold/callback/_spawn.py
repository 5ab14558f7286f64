"""Getting a report from the workers of `ddp_spawn` back to the process that started them.

Lightning returns a worker's weights and logged metrics, but not the state of its callbacks.
"""

import os
import tempfile
import uuid
import weakref
from pathlib import Path

from torchmanifold._locations import Location
from torchmanifold.report import Report
from torchmanifold.results import to_json


class SpawnReportFile:
    """A temporary file that the first worker writes its report to, and that the parent process reads."""

    def __init__(self) -> None:
        self._path = Path(tempfile.gettempdir()) / f"torchmanifold-{uuid.uuid4().hex}.json"
        self._seen: tuple[int, int] | None = None
        weakref.finalize(self, _remove, self._path, os.getpid())

    def send(self, report: Report) -> None:
        """Write the report, in a worker."""
        Location.of(self._path).write(to_json(report))
        self._seen = self._stamp()

    def receive(self) -> Report | None:
        """The report that a worker sent since the last call, if any."""
        if (stamp := self._stamp()) in (None, self._seen):
            return None
        self._seen = stamp
        return Report.load(self._path)

    def _stamp(self) -> tuple[int, int] | None:
        status = self._path.stat() if self._path.exists() else None
        return status and (status.st_mtime_ns, status.st_size)


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker inherits this finaliser
        path.unlink(missing_ok=True)

"""What an analysis keeps from one measurement of a layer for the next, as `drift` does.

It travels in `Measurement.memory`, and so reaches checkpoints, other processes and the background worker.
"""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Memory:
    """The memory of one layer and repeat, while it is measured at `time`."""

    slots: dict[str, list[Any]]
    """For each analysis and part of the sample, the time and item of its first, previous and latest measurement."""
    time: tuple[int | None, int | None]
    part: str = ""
    """Tells apart the whole sample, its time steps and its halves."""

    def of(self, step: int | None, seed: int) -> "Memory":
        """The memory of the whole sample or of one time step, as it is analysed with `seed`."""
        return replace(self, part=f"{step} {seed}")

    def earlier(self, analysis: str) -> list[Any]:
        """The items that the analysis kept at its first and at its previous measurement: none, one or both."""
        return [item for _, item in self._before(analysis)]

    def keep(self, analysis: str, item: Any) -> str:
        """Store what the analysis keeps of this measurement. Returns the name of the time of its first."""
        entries = self.slots[self._key(analysis)] = [*self._before(analysis), [list(self.time), item]]
        epoch, step = entries[0][0]
        return f"step {step}" if epoch is None else f"epoch {epoch}"

    def kept_now(self, analysis: str) -> Any:
        """The item that the analysis kept at this very time, or None if it failed."""
        return next((item for time, item in self._entries(analysis)[::-1] if tuple(time) == self.time), None)

    def _before(self, analysis: str) -> list[Any]:
        """The first entry and the previous one. A time that is measured again, as on a resume, is not its own."""
        entries = self._entries(analysis)
        if entries and tuple(entries[-1][0]) == self.time:
            entries = entries[:-1]
        return entries if len(entries) <= 2 else [entries[0], entries[-1]]

    def _entries(self, analysis: str) -> list[Any]:
        return self.slots.get(self._key(analysis), [])

    def _key(self, analysis: str) -> str:
        return f"{analysis} {self.part}"

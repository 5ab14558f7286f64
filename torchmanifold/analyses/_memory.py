"""What an analysis keeps from one measurement of a layer for the next, as `drift` does.

It travels in `Measurement.memory`, and so reaches checkpoints, other processes and the background worker.
"""

from dataclasses import dataclass, replace
from typing import Any

from torchmanifold.analyses._measurement import Measurement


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

    def keep(self, analysis: str, item: Any) -> None:
        self.slots[f"{analysis} {self.part}"] = [*self._before(analysis), [list(self.time), item]]

    def _before(self, analysis: str) -> list[Any]:
        """A resumed run may measure a time again, and must not take that for the previous one."""
        others = [entry for entry in self.slots.get(f"{analysis} {self.part}", ()) if tuple(entry[0]) != self.time]
        return others[:1] + others[1:][-1:]


def kept_by(one: Measurement, analysis: str) -> Any:
    """The item that the analysis kept of this measurement's whole sample, or None if it failed."""
    entries = one.memory.get(f"{analysis} {None} {one.seed}", ())
    return next((item for time, item in entries if tuple(time) == (one.epoch, one.step)), None)

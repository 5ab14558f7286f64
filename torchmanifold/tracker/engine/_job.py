"""`Job`: a pass that was submitted, and in time its results."""

from dataclasses import dataclass, field
from typing import TypeAlias

from torchmanifold._errors import Note
from torchmanifold.analyses import Measurement
from torchmanifold.sampling import SampleKey
from torchmanifold.tracker.collect._merging import SampledPass

Results: TypeAlias = dict[SampleKey, tuple[Measurement, list[Note]]]
"""For each sample, its measurement and the warnings to raise."""


@dataclass(frozen=True, eq=False)
class Address:
    """Where a driver will log the values that it has asked for. The passes that are submitted together share one."""

    prefix: str = ""
    """What the Tracker puts before the keys."""
    logger_step: int | None = None
    """The step at which Lightning's loggers get them."""
    entry: int = -1
    """The index of their entry in the log history of Hugging Face's Trainer."""


@dataclass(eq=False)
class Job:
    sampled: SampledPass
    address: Address
    replaces: bool = True
    """Whether its results take the place of what the report holds for its split and time."""
    results: Results = field(default_factory=dict)
    """Those that this rank has so far. Its own samples are let go as their results come."""
    is_recorded: bool = False
    """Whether the results of all its samples are in this rank's report."""

    @property
    def measurements(self) -> list[Measurement]:
        return [self.results[key][0] for key in self.sampled.keys]

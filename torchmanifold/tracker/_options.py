"""A tracker's options, checked before any model or batch is at hand."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from torchmanifold._errors import OptionError, check_count, check_switch, closest
from torchmanifold.analyses import AnalysisPlan
from torchmanifold.capture import OutputOptions
from torchmanifold.sampling import SampleOptions

# torchmetrics' own options were once passed on to a Metric that had no use for them.
_WITHOUT_EFFECT = (
    "compute_on_cpu",
    "compute_with_cache",
    "dist_sync_fn",
    "dist_sync_on_step",
    "distributed_available_fn",
    "process_group",
    "sync_on_compute",
)


@dataclass(frozen=True)
class MeasurementOptions:
    requests: list[str] | None
    plan: AnalysisPlan
    limits: SampleOptions
    reading: OutputOptions
    unpack: Callable[[Any], Any] | None
    forward: Callable[[Any, Any], Any] | None
    repeats: int
    per_step: bool

    def __post_init__(self) -> None:
        check_count("repeats", self.repeats)
        check_switch("per_step", self.per_step)
        if self.per_step and "steps" not in self.reading.positional:
            raise OptionError("`per_step=True` analyses each time step, so it needs `pooling='steps'`.")

    def settings(self) -> dict[str, Any]:
        return {
            "layers": self.requests,
            "analyses": self.plan.settings(),
            **vars(self.reading),
            **asdict(self.limits),
            "repeats": self.repeats,
            "per_step": self.per_step,
        }


def check_sample_options(options: dict[str, Any]) -> None:
    """Those without effect are removed."""
    known = list(SampleOptions.__dataclass_fields__)
    for name in list(options):
        if name in _WITHOUT_EFFECT:
            del options[name]
        elif name not in known:
            raise OptionError(f"There is no option {name!r}; the sample's closest are {closest(name, known)}.")

"""`Config`: the options of the Tracker and both callbacks, checked before any model or batch is at hand."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from torchmanifold._errors import OptionError, check_choice, check_count, check_switch, closest
from torchmanifold._locations import Location
from torchmanifold.analyses import Analyses, make_plan
from torchmanifold.capture import CaptureOptions, Layers, as_requests, for_layer, pooling_for_per_step
from torchmanifold.results import conditions_of
from torchmanifold.sampling import SampleOptions

# Programs may pass these options of torchmetrics' Metric, which have no bearing on a Tracker.
WITHOUT_EFFECT = (
    "compute_on_cpu",
    "compute_with_cache",
    "dist_sync_fn",
    "dist_sync_on_step",
    "distributed_available_fn",
    "process_group",
    "sync_on_compute",
)


@dataclass
class Config:
    """The options that `Tracker` describes, and what follows from them."""

    layers: Layers | None = None
    analyses: Analyses | None = None
    output_dir: str | os.PathLike[str] | None = None
    pooling: Any = "flatten"
    select: Any = None
    batch_dim: Any = None
    unpack: Callable[[Any], Any] | None = None
    forward: Callable[[Any, Any], Any] | None = None
    repeats: int = 1
    per_step: bool = False
    max_batches: int | None = None
    plots: str = "always"
    progress: bool = True
    distributed: bool = True
    background: bool = False
    sample: SampleOptions = field(default_factory=SampleOptions)

    @classmethod
    def of(cls, arguments: Mapping[str, Any], progress: bool = True, distributed: bool = True, **more: Any) -> "Config":
        """The config for a call of a public signature: its named `arguments`, and its other keywords."""
        more = {name: value for name, value in more.items() if name not in WITHOUT_EFFECT}
        known = [option.name for option in fields(SampleOptions)]
        for name in more.keys() - known:
            raise OptionError(f"There is no option {name!r}; the sample's closest are {closest(name, known)}.")
        given = {"progress": progress, "distributed": distributed, **arguments}
        named = {option.name: given[option.name] for option in fields(cls) if option.name in given}
        # LightningCLI learns the callback's options by following `**more` into this call.
        return cls(**named, sample=SampleOptions(**more))

    def __post_init__(self) -> None:
        check_choice("plots", self.plots, ("end", "always", "never"))
        check_switch("distributed", self.distributed)
        check_switch("background", self.background)
        check_count("repeats", self.repeats)
        check_count("max_batches", 1 if self.max_batches is None else self.max_batches)
        self.layers, self.pooling = as_requests(self.layers), pooling_for_per_step(self.pooling, self.per_step)
        self.plan = make_plan(self.analyses)
        self.capture = CaptureOptions(self.pooling, self.select, self.batch_dim, self.layers, self.unpack, self.forward)
        self.folder = None if self.output_dir is None else Location.of(self.output_dir)
        self.n_halves = math.ceil(10 / self.repeats) if self.repeats > 1 else 0
        """How many random halves of its sample each repeat analyses, if the repeats share their examples."""
        self._conditions: dict[str, dict[str, str]] = {}

    def settings(self) -> dict[str, Any]:
        """The options as a report stores them."""
        stored = ("pooling", "select", "batch_dim", "repeats", "per_step", "max_batches")
        own = {name: getattr(self, name) for name in stored}
        return {"layers": self.layers, "analyses": self.plan.settings(), **own, **asdict(self.sample)}

    def conditions(self, layer: str) -> dict[str, str]:
        """The options that a layer's values depend on, as a measurement stores them."""
        if layer not in self._conditions:
            own = {"pooling": for_layer(self.pooling, layer) or "flatten", "select": for_layer(self.select, layer)}
            users = [request.analysis.name for request in self.plan.requests if request.analysis.is_users]
            self._conditions[layer] = conditions_of(self.settings() | own, users)
        return self._conditions[layer]

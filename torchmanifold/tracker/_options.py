"""The options that say what is measured, checked before any model or batch is at hand."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from torchmanifold._errors import OptionError, check_count, check_switch, closest
from torchmanifold.analyses import Analyses, make_plan
from torchmanifold.capture import Layers, OutputOptions, as_requests, for_layer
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


class MeasurementOptions:
    """Which layers are measured, how their outputs become points, and how those are sampled and analysed.

    `Tracker` describes the arguments.
    """

    def __init__(
        self,
        layers: Layers | None = None,
        analyses: Analyses | None = None,
        *,
        pooling: Any = "flatten",
        select: Any = None,
        batch_dim: Any = None,
        unpack: Callable[[Any], Any] | None = None,
        forward: Callable[[Any, Any], Any] | None = None,
        repeats: int = 1,
        per_step: bool = False,
        max_batches: int | None = None,
        **sample_options: Any,
    ) -> None:
        check_count("repeats", repeats)
        check_switch("per_step", per_step)
        check_count("max_batches", 1 if max_batches is None else max_batches)
        self.max_batches = max_batches
        self.layer_requests, self.plan = as_requests(layers), make_plan(analyses)
        self.outputs = OutputOptions("steps" if per_step and pooling == "flatten" else pooling, select, batch_dim)
        _reject_unknown(sample_options)
        # LightningCLI learns the callback's options by following `**sample_options` into this call.
        self.sample = SampleOptions(**sample_options)
        self.unpack, self.forward, self.repeats, self.per_step = unpack, forward, repeats, per_step
        self.n_halves = halves_for(repeats)
        self._conditions: dict[str, dict[str, str]] = {}
        if per_step and "steps" not in self.outputs.positional:
            raise OptionError("`per_step=True` analyses each time step, so it needs `pooling='steps'`.")

    def settings(self) -> dict[str, Any]:
        """The options as a report stores them."""
        return {
            "layers": self.layer_requests,
            "analyses": self.plan.settings(),
            **vars(self.outputs),
            **asdict(self.sample),
            "repeats": self.repeats,
            "per_step": self.per_step,
            "max_batches": self.max_batches,
        }

    def conditions(self, layer: str) -> dict[str, str]:
        """The options that a layer's values depend on, as a measurement stores them."""
        if layer not in self._conditions:
            pooling, select = for_layer(self.outputs.pooling, layer), for_layer(self.outputs.select, layer)
            users = [request.analysis.name for request in self.plan.requests if request.analysis.is_users]
            settings = self.settings() | {"pooling": pooling or "flatten", "select": select}
            self._conditions[layer] = conditions_of(settings, users)
        return self._conditions[layer]


def halves_for(repeats: int) -> int:
    """How many random halves of its sample each repeat analyses, if the repeats share their examples: ten in all."""
    return math.ceil(10 / repeats) if repeats > 1 else 0


def _reject_unknown(options: dict[str, Any]) -> None:
    """Every keyword that no signature took ends up here. Raise for unknown ones, and remove those without effect."""
    known = list(SampleOptions.__dataclass_fields__)
    for name in list(options):
        if name in WITHOUT_EFFECT:
            del options[name]
        elif name not in known:
            raise OptionError(f"There is no option {name!r}; the sample's closest are {closest(name, known)}.")

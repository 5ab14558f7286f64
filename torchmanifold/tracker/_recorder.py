"""`Recorder`, the core behind the Tracker and both callbacks."""

import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import nn

from torchmanifold._errors import OptionError, WarnOnce, check_choice, check_switch
from torchmanifold._locations import Location
from torchmanifold.analyses import Analyses
from torchmanifold.capture import Layers, Silencer, TargetKind, devices_of, own_randomness
from torchmanifold.report import Measurement, Report
from torchmanifold.results import add, add_metrics, read_json, to_json
from torchmanifold.sampling import is_distributed
from torchmanifold.tracker._attached_model import AttachedModel
from torchmanifold.tracker._conclusion import Progress, conclude
from torchmanifold.tracker._failures import stopping_together
from torchmanifold.tracker._folder import OutputFolder
from torchmanifold.tracker._options import MeasurementOptions
from torchmanifold.tracker._pass import LoaderPass

_STATE_VERSION = 1


class Recorder:
    """Makes measurements when a driver asks for them, and keeps them in one report and its files.

    The arguments are those of `Tracker`. The model comes later, through `attach`, since a callback has none at first.
    """

    def __init__(
        self,
        layers: Layers | None = None,
        analyses: Analyses | None = None,
        output_dir: str | os.PathLike[str] | None = None,
        *,
        plots: str = "always",
        progress: bool = True,
        distributed: bool = True,
        **options: Any,
    ) -> None:
        check_choice("plots", plots, ("end", "always", "never"))
        check_switch("distributed", distributed)
        self.options = MeasurementOptions(layers, analyses, **options)
        self.plots, self.shows_progress = plots, progress
        self.report = Report(self.options.settings())
        self.warn = WarnOnce()
        self.folder = None if output_dir is None else OutputFolder(Location.of(output_dir), self.warn)
        self.attached: AttachedModel | None = None
        self.target_kinds: dict[str, TargetKind | None] = {}
        """For each split that this model was measured on, what its targets turned out to be."""
        self._distributed = distributed
        self._run_processes: tuple[int, int] | None = None
        self._is_undrawn = False
        self._resumed_layers: list[str] = []

    @property
    def is_shared(self) -> bool:
        """Whether other processes make each measurement together with this one."""
        has_others = is_distributed() and torch.distributed.get_world_size() > 1
        return self._distributed and has_others and (self._run_processes is None or self._run_processes[1] > 1)

    @property
    def is_first_process(self) -> bool:
        """Whether this is the process that writes the files and shows progress."""
        if self._run_processes is not None:
            return self._run_processes[0] == 0
        return not self.is_shared or torch.distributed.get_rank() == 0

    def attach(
        self, model: nn.Module, silencer: Silencer = nullcontext, processes: tuple[int, int] | None = None
    ) -> AttachedModel:
        """Find the layers in `model`, and make the output folder.

        A Trainer gives `processes`: this one's rank, and how many take part in its run.
        """
        self.detach()
        self._run_processes = processes
        self.attached = AttachedModel(model, self.options, self.warn, self.is_shared, silencer, self._resumed_layers)
        if self.folder and self.is_first_process:
            self.folder.open()
        return self.attached

    def detach(self) -> None:
        """Remove any hooks, and let go of the model."""
        if self.attached is not None:
            self.attached.hooks.abort()
        self.attached, self.target_kinds = None, {}

    def begin(self, loader: Any, split: str, strict: bool) -> LoaderPass:
        """Start a pass over `loader`. With `strict`, a batch or a layer that cannot be read raises and is no NaN."""
        if self.attached is None:
            raise OptionError("The Tracker has no model. Give it one as its first argument.")
        if self.attached.is_shared != self.is_shared:  # the process group began or ended after the model came
            self.attach(self.attached.model, self.attached.silencer, self._run_processes)
        return LoaderPass(self.attached, loader, split, strict, self.target_kinds.get(split))

    def conclude(
        self,
        passes: Iterable[LoaderPass],
        epoch: int | None,
        step: int | None,
        *,
        progress: Progress = iter,
        replace: bool = True,
        refuse: bool = False,
    ) -> list[Measurement]:
        """Analyse the passes, add the measurements to the report, and return them. Every process must call this.

        With `replace`, what the report holds for that time goes: a resumed run may repeat the evaluation that its
        checkpoint was saved in. With `refuse`, a sample that is too large to analyse is an error.
        """
        assert self.attached is not None
        by_split = {one.split: one for one in passes}
        made = []
        with stopping_together(self.is_shared):
            # A process without batches has no pass, and still takes part in the exchanges.
            for split in dict.fromkeys(split for splits in self.attached.gather(list(by_split)) for split in splits):
                one_pass = by_split.pop(split, None) or self.begin(None, split, strict=False)
                with own_randomness(devices_of(self.attached.model), self.options.sample.seed):
                    measurements, self.target_kinds[split] = conclude(one_pass, epoch, step, progress, refuse)
                made += measurements
        if replace:
            times = {(one.split, epoch, step) for one in made}
            kept = (one for one in self.report.measurements if (one.split, one.epoch, one.step) not in times)
            self.report.measurements = list(kept)
        add(self.report, made)
        return made

    def add_metrics(self, metrics: Mapping[str, Any], epoch: int | None, step: int | None) -> None:
        """Keep the run's own numbers for that time, such as its accuracy, in the report."""
        if metrics:
            add_metrics(self.report, epoch, step, {str(name): float(value) for name, value in metrics.items()})

    def publish(self) -> None:
        """Save the results, and draw the page if `plots` is `"always"`."""
        self._is_undrawn = True
        if self.folder and self.is_first_process:
            self.folder.save(self.report)
        if self.plots == "always":
            self.finish()

    def finish(self) -> None:
        """Draw the page, if it is not up to date."""
        if self.folder and self._is_undrawn and self.plots != "never" and self.is_first_process:
            self.folder.draw(self.report)
        self._is_undrawn = False

    def state_dict(self) -> dict[str, Any]:
        """The report, in plain types that `torch.load(weights_only=True)` accepts."""
        return {"version": _STATE_VERSION, "report": to_json(self.report)}

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Replace the report with a stored one, and warn if that was made with other options."""
        version = state_dict.get("version")
        if version != _STATE_VERSION:
            advice = "Upgrade torchmanifold." if isinstance(version, int) else "Pass what `state_dict` returned."
            raise ValueError(
                f"The state has version {version!r}, and this torchmanifold reads up to version {_STATE_VERSION}. "
                f"{advice}"
            )
        report = Report()
        read_json(report, state_dict["report"], "The stored state")
        changed = [
            name
            for name, value in Report(self.options.settings()).settings.items()
            if name != "layers" and report.settings.get(name, value) != value
        ]
        if changed and report.measurements:
            self.warn(
                f"The stored measurements were made with other {', '.join(changed)}, so new ones may not compare."
            )
        self.report = report
        # Default layers stay those that the run began with. Splits such as "run 1:val" belong to earlier runs.
        latest = [one for one in report.measurements if ":" not in one.split]
        self._resumed_layers = list(dict.fromkeys(one.layer for one in latest))
        if self.attached is not None and self.options.layer_requests is None:
            self.attach(self.attached.model, self.attached.silencer, self._run_processes)

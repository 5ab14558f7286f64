"""`Recorder`, the core behind the Tracker and both callbacks."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import nullcontext
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import nn

from torchmanifold._errors import OptionError, WarnOnce, check_choice, check_switch
from torchmanifold._locations import Location
from torchmanifold.analyses import Analyses
from torchmanifold.capture import Layers, Silencer, TargetKind, devices_of, own_randomness
from torchmanifold.report import Measurement, Report
from torchmanifold.results import Formatter, add, add_metrics
from torchmanifold.sampling import gather_over, is_distributed
from torchmanifold.tracker._attached_model import AttachedModel
from torchmanifold.tracker._background import Background, Job, analyse_here
from torchmanifold.tracker._conclusion import Conclusion, Progress, conclude
from torchmanifold.tracker._failures import do_all_come_to, stopping_together
from torchmanifold.tracker._folder import OutputFolder
from torchmanifold.tracker._merging import SampledPass, merge
from torchmanifold.tracker._options import MeasurementOptions
from torchmanifold.tracker._pass import LoaderPass
from torchmanifold.tracker._state import read_state, state_of

_JOB_NUMBERS = count()
"""All processes hand their samples over together, so they number them alike."""


class Arrival(NamedTuple):
    """Measurements that joined the report some time after their pass, and that a driver has yet to log."""

    measurements: list[Measurement]
    tag: Any
    """What the driver gave to `hand_over`."""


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
        background: bool = False,
        **options: Any,
    ) -> None:
        check_choice("plots", plots, ("end", "always", "never"))
        check_switch("distributed", distributed)
        check_switch("background", background)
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
        self._formatter = Formatter()
        self.background = Background(self.options.plan, self.warn) if background else None
        self._job: Job | None = None
        """What was handed over, and is not in this process's report yet."""
        self._job_number = 0
        self._arrivals: list[Arrival] = []
        self._unshared: list[Arrival] | None = None
        """What the first process has and the others lack. It is None if nothing was handed over since they met."""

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

    @property
    def unfinished(self) -> list[Measurement]:
        """A measurement without values for each split that is being analysed in the background."""
        passes = self._job.passes if self._job else []
        return [Measurement("", one.split, one.epoch, one.step, 0, {}) for one in passes]

    @property
    def _leads(self) -> bool:
        """Whether this process raises the warnings, and has the background worker."""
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
        attached = self.attached
        assert attached is not None
        if self.background is None:
            attached.clock.advise(epoch, step, is_heard=self.is_first_process)
        with attached.clock.counting(), stopping_together(self.is_shared):
            sampled = self._merge(passes, epoch, step, all_to_the_first=False)
            with own_randomness(devices_of(attached.model), self.options.sample.seed):
                conclusion = conclude(sampled, self.options.plan, attached.device, attached.gather, progress, refuse)
        self._record(conclusion, replace)
        return conclusion.measurements

    def start_worker(self) -> None:
        """With `background`, let the worker get ready while the first epoch runs."""
        if self.background is not None:
            n_processes = torch.distributed.get_world_size() if self.is_shared else 1
            self.background.start(torch.get_num_threads() * n_processes if self._leads else 0)

    def hand_over(self, passes: Iterable[LoaderPass], epoch: int | None, step: int | None, tag: Any = None) -> None:
        """As `conclude`, but in the background. The measurements come out of `arrivals` later, with the `tag`.

        This first waits for the previous ones, so that samples do not pile up.
        """
        assert self.background is not None
        with stopping_together(self.is_shared):
            self._catch_up()
            sampled = self._merge(passes, epoch, step, all_to_the_first=True)
        if sampled:
            self._job, self._job_number, self._unshared = Job(sampled, tag), next(_JOB_NUMBERS), []
            if self._leads:
                self.start_worker()
                self.background.analyse(self._job)

    def receive(self, wait: bool = False) -> None:
        """Put what the worker has finished into the report, or `wait` for it. No other process need take part."""
        if self.background is None:
            return
        job = self._job
        if job is not None and job.has_samples and (wait or not self.background.is_analysing):
            conclusion, is_saved = self.background.result(job)
            self._job, self._unshared = None, [Arrival(conclusion.measurements, job.tag)]
            self._record(conclusion, replace=True)
            self._arrivals += self._unshared
            if not is_saved:
                self.publish()
        self.background.raise_warnings()

    def arrivals(self, wait: bool = False) -> list[Arrival]:
        """`receive`, and return the measurements that have come since the last call."""
        self.receive(wait)
        arrivals, self._arrivals = self._arrivals, []
        return [one for one in arrivals if one.measurements]

    def add_metrics(self, metrics: Mapping[str, Any], epoch: int | None, step: int | None) -> None:
        """Keep the run's own numbers for that time, such as its accuracy, in the report."""
        if metrics:
            add_metrics(self.report, epoch, step, {str(name): float(value) for name, value in metrics.items()})

    def with_report(self, function: Callable[[Report], Any]) -> "Future[Any]":
        """Call `function(report)`: in the background worker if that is running, and else at once."""
        if self.background is not None and self.background.is_running:
            return self.background.with_report(self.report, function, with_unfinished=False)
        done: Future[Any] = Future()
        with self.attached.clock.counting() if self.attached else nullcontext():
            try:
                done.set_result(function(self.report))
            except Exception as error:
                done.set_exception(error)
        return done

    def publish(self) -> None:
        """Save the results, and draw the page if `plots` is `"always"`."""
        if self.folder and self.is_first_process:
            self._is_undrawn, draws = self.plots == "end", self.plots == "always"
            if self.background is not None and self.background.is_running:
                self.folder.publish_through(self.background, self.report, draws)
            else:
                self.with_report(partial(self.folder.publish, draws=draws)).result()

    def finish(self, is_alone: bool = False) -> None:
        """Wait for the worker and end it, and bring the files and the page up to date.

        Other processes get the last results if they all call this too. With `is_alone`, they are not looked for.
        """
        if self.background is not None:
            have_met = self._unshared is not None and self.is_shared and not is_alone
            if have_met and do_all_come_to(f"the end of job {self._job_number}"):
                self._catch_up()
            self.receive(wait=True)
            self.background.stop()
            if self.folder and self.folder.is_behind():
                self.publish()
        if self.folder and self._is_undrawn:
            self.folder.draw(self.report)
        self._is_undrawn = False

    def state_dict(self, with_samples: bool = True) -> dict[str, Any]:
        """The report, in plain types that `torch.load(weights_only=True)` accepts.

        `with_samples`, it also holds the samples that the worker has not finished, so that it need not be waited for.
        """
        job = self._job if with_samples and self._job and self._job.has_samples else None
        return state_of(self._formatter.json(self.report), job)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Replace the report with a stored one, and warn if that was made with other options.

        Samples that the state holds are analysed now, and come out of `arrivals`.
        """
        report, job = read_state(state_dict, self.options.sample)
        changed = [
            name
            for name, value in Report(self.options.settings()).settings.items()
            if name != "layers" and report.settings.get(name, value) != value
        ]
        if changed and report.measurements:
            self.warn(
                f"The stored measurements were made with other {', '.join(changed)}, so new ones may not compare."
            )
        self.receive(wait=True)
        self.report, self._job, self._arrivals, self._unshared = report, None, [], None
        if job is not None:
            conclusion = analyse_here(job.passes, self.options.plan)
            self._record(conclusion, replace=True)
            self._arrivals.append(Arrival(conclusion.measurements, job.tag))
        # Default layers stay those that the run began with. Splits such as "run 1:val" belong to earlier runs.
        latest = [one for one in report.measurements if ":" not in one.split]
        self._resumed_layers = list(dict.fromkeys(one.layer for one in latest))
        if self.attached is not None and self.options.layer_requests is None:
            self.attach(self.attached.model, self.attached.silencer, self._run_processes)

    def _merge(
        self, passes: Iterable[LoaderPass], epoch: int | None, step: int | None, all_to_the_first: bool
    ) -> list[SampledPass]:
        assert self.attached is not None
        by_split, sampled = {one.split: one for one in passes}, []
        # A process without batches has no pass, and still takes part in the exchanges.
        for split in dict.fromkeys(split for splits in self.attached.gather(list(by_split)) for split in splits):
            one_pass = by_split.pop(split, None) or self.begin(None, split, strict=False)
            merged, self.target_kinds[split] = merge(one_pass, epoch, step, all_to_the_first)
            sampled += [merged] if merged.diagnostics else []
        return sampled

    def _record(self, conclusion: Conclusion, replace: bool) -> None:
        """Add measurements to the report, and raise each warning once for all the layers that it concerns."""
        add(self.report, conclusion.measurements, in_place_of_the_time=replace)
        for message, layers in conclusion.warnings.items() if self._leads else ():
            self.warn(message, layers)

    def _catch_up(self) -> None:
        """Wait for what was handed over, and give it to the other processes. Every process must call this."""
        self.receive(wait=True)
        if self._unshared is not None and self.is_shared:
            of_the_first = gather_over()(self._unshared)[0]
            for arrival in [] if self._leads else of_the_first:
                add(self.report, arrival.measurements, in_place_of_the_time=True)
                self._arrivals.append(arrival)
        self._job = self._unshared = None

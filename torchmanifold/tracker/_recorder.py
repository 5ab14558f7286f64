"""`Recorder`, the core behind the Tracker and both callbacks."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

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

_SHARED_HAND_OVERS = count()
"""All processes hand their samples over together, so they number these alike."""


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
        self.jobs: list[Job] = []
        """What was handed over for the latest time. The jobs stay until all processes have their results."""
        self._hand_over_number = 0
        self._arrivals: list[Job] = []
        """Finished jobs that the driver has yet to log."""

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
        passes = [one for job in self.jobs if job.measurements is None for one in job.passes]
        return [Measurement("", one.split, one.epoch, one.step, 0, {}) for one in passes]

    @property
    def _leads(self) -> bool:
        """Whether this process raises the warnings and has the worker. One that measures alone does, on any rank."""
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
        one_pass = LoaderPass(self.attached, loader, split, strict, self.target_kinds.get(split))
        if self.background is not None and self.background.spare:
            one_pass.samples.spare = self.background.spare.pop()
        return one_pass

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
            self._recall(sampled)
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

        So that samples do not pile up, this first waits for earlier ones, unless they are other splits of this time.
        """
        assert self.background is not None
        with stopping_together(self.is_shared):
            sampled = self._merge(passes, epoch, step, all_to_the_first=True)
            splits = {one.split for one in sampled}
            earlier = [one for job in self.jobs for one in job.passes]
            if any((one.epoch, one.step) != (epoch, step) or one.split in splits for one in earlier):
                self._catch_up()
        if sampled:
            self._recall(sampled)
            self.jobs.append(Job(sampled, tag))
            self._hand_over_number = next(_SHARED_HAND_OVERS) if self.is_shared else 0
            if self._leads:
                self.start_worker()
                self.background.analyse(self.jobs[-1])

    def receive(self, wait: bool = False) -> None:
        """Put what the worker has finished into the report, or `wait` for it. No other process need take part."""
        if self.background is None:
            return
        for job in self.jobs:
            if self.background.is_analysing(job) and not wait:
                break
            if job.has_samples:
                conclusion, is_from_the_worker = self.background.result(job)
                self._complete(job, conclusion)
                if not is_from_the_worker:  # which saves its own results
                    self.publish()
        self.background.raise_warnings()

    def arrivals(self, wait: bool = False) -> list[tuple[list[Measurement], Any]]:
        """`receive`, and return the measurements and the tag of each job that was finished since the last call."""
        self.receive(wait)
        arrivals, self._arrivals = self._arrivals, []
        return [(job.measurements, job.tag) for job in arrivals if job.measurements]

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

    def finish(self, do_all_come: bool | None) -> None:
        """Wait for the worker and end it, and bring the files and the page up to date.

        Other processes get the last results if they all call this too. With None, they are looked for a little while.
        """
        if self.background is not None:
            if do_all_come is None and self.jobs and self.is_shared:
                do_all_come = do_all_come_to(f"the end of hand-over {self._hand_over_number}")
                if not do_all_come and not self._leads:
                    self.warn("This process lacks the last measurement, as not all called `finish` at the same time.")
            if do_all_come:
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
        return state_of(
            self._formatter.json(self.report), [job for job in self.jobs if with_samples and job.has_samples]
        )

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Replace the report with a stored one, and warn if that was made with other options.

        Samples that the state holds are analysed now, and come out of `arrivals`.
        """
        report, jobs = read_state(state_dict, self.options.sample)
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
        self.report, self.jobs, self._arrivals = report, [], []
        for job in jobs:
            self._complete(job, analyse_here(job.passes, self.options.plan))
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

    def _recall(self, passes: list[SampledPass]) -> None:
        """Give each sample the memory of its last measurement."""
        last = {(one.split, one.layer, one.seed): one.memory for one in self.report.measurements if one.memory}
        for one in passes:
            one.memories = {task: last.get((one.split, *task), {}) for task in one.samples}

    def _record(self, conclusion: Conclusion, replace: bool) -> None:
        """Add measurements to the report, and raise each warning once for all the layers that it concerns."""
        add(self.report, conclusion.measurements, in_place_of_the_time=replace)
        for message, layers in conclusion.warnings.items() if self._leads else ():
            self.warn(message, layers)

    def _complete(self, job: Job, conclusion: Conclusion) -> None:
        job.measurements = conclusion.measurements
        spent = [one.samples for one in job.passes if one.samples]
        job.passes = [replace(one, samples={}) for one in job.passes]
        if self.background is not None:
            self.background.spare += [{task: one.whole.store.emptied() for task, one in own.items()} for own in spent]
        self._arrivals.append(job)
        self._record(conclusion, replace=True)

    def _catch_up(self) -> None:
        """Wait for what was handed over, and give it to the other processes. Every process must call this."""
        self.receive(wait=True)
        if self.jobs and self.is_shared:
            of_the_first = gather_over()([job.measurements for job in self.jobs])[0]
            for job, measurements in zip(self.jobs, of_the_first, strict=True):
                if job.measurements is None:
                    self._complete(job, Conclusion(measurements, {}))
        self.jobs = []

"""`Session`, the one path that a measurement takes, behind the Tracker and both callbacks."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import replace
from itertools import groupby
from typing import Any

import torch
from torch import nn

from torchmanifold._errors import Note, OptionError, WarnOnce
from torchmanifold.capture import Capture, Silencer, TargetKind, devices_of
from torchmanifold.report import Measurement, Report
from torchmanifold.results import add, add_metrics
from torchmanifold.tracker._config import Config
from torchmanifold.tracker._journal import Journal
from torchmanifold.tracker._overhead import OverheadClock
from torchmanifold.tracker._ranks import Ranks, find_ranks
from torchmanifold.tracker._split import Split
from torchmanifold.tracker.collect._merging import SampledPass, merge
from torchmanifold.tracker.collect._own_pass import OwnPass
from torchmanifold.tracker.collect._pass import LoaderPass
from torchmanifold.tracker.collect._sampler import Sampler
from torchmanifold.tracker.engine._analysing import CPU, analyse
from torchmanifold.tracker.engine._engines import InlineEngine, WorkerEngine
from torchmanifold.tracker.engine._job import Address, Job


class Session:
    """Makes measurements when a driver asks for them."""

    def __init__(self, config: Config) -> None:
        self.config, self.warn = config, WarnOnce()
        self.journal = Journal(config, self.warn)
        self.engine = InlineEngine(config.plan, self.warn)
        self.capture: Capture | None = None
        self.target_kinds: dict[str, TargetKind | None] = {}
        """For each split that this model was measured on, what its targets turned out to be."""
        self._in_trainer: tuple[int, int] | None = None
        self._resumed_layers: list[str] = []
        self._jobs: list[Job] = []
        """What was submitted for the latest time. The jobs stay until all ranks have their results."""
        self._unpolled: list[Job] = []
        self._latest_submission, self._has_saved, self._clock = "", False, OverheadClock()

    @property
    def ranks(self) -> Ranks:
        """Those that measure together now. A process group may begin or end during a session."""
        return find_ranks(self.config.distributed, self._in_trainer)

    @property
    def unfinished(self) -> list[SampledPass]:
        """The passes that were submitted, and are not in this rank's report yet."""
        return [job.sampled for job in self._jobs if not job.is_recorded]

    def attach(
        self, model: nn.Module, in_trainer: tuple[int, int] | None = None, is_training: bool = True, **options: Any
    ) -> Capture:
        """Find the layers in `model`, make the output folder, and start an engine.

        A Trainer gives this process's rank `in_trainer`, and the number of its ranks. The worker is used only for a
        model that `is_training`. The `options` are those of `Capture`.
        """
        self.detach()
        self._receive(wait=True)
        self.engine.stop()
        self._in_trainer, self._clock = in_trainer, OverheadClock()
        self._n_collectives: dict[str | None, int] = {}
        self.capture = Capture(model, self.config.capture, self.warn, self._resumed_layers, **options)
        if self.config.folder and self.ranks.writes:
            self.config.folder.make_folder()  # so that a wrong path fails now, and not after an epoch
        engine = WorkerEngine if self.config.background and is_training else InlineEngine
        self.engine = engine(self.config.plan, self.warn)
        self._start_engine()
        return self.capture

    def detach(self) -> None:
        """Remove any hooks, and let go of the model."""
        if self.capture is not None:
            self.capture.abort()
        self.capture, self.target_kinds = None, {}

    def begin(self, loader: Any, split: str, strict: bool, limit: int | None = None) -> LoaderPass:
        """Start a pass that watches a loop over `loader`, or over its first `limit` batches."""
        if self.capture is None:
            raise OptionError("The Tracker has no model. Give it one as its first argument.")
        spare = self.engine.spare.pop() if self.engine.spare else {}
        of_the_sampler = self.config, self.ranks, loader, split, self.target_kinds.get(split), spare
        return LoaderPass(*of_the_sampler, capture=self.capture, is_strict=strict, limit=limit)

    def run(
        self,
        loader: Any,
        split: str,
        strict: bool,
        limit: int | None = None,
        prepare: Callable[[Any], Any] | None = None,
        precision: Silencer = nullcontext,
        progress: bool = False,
    ) -> LoaderPass:
        """Make a pass in which we run the model ourselves. By default, `prepare` moves a batch to its device."""
        loader_pass = self.begin(
            loader, split, strict, min(filter(None, (limit, self.config.max_batches)), default=None)
        )
        with self._clock.counting():
            OwnPass(loader_pass, self._n_collectives).run(prepare or loader_pass.capture.moved, precision, progress)
        return loader_pass

    def submit(
        self,
        passes: Iterable[Sampler],
        epoch: int | None,
        step: int | None,
        address: Address,
        replaces: bool = True,
        **options: Any,
    ) -> bool:
        """Merge the ranks' samples, have the engine analyse them, and say whether there were any. Collective.

        The measurements come out of `poll`. So that samples do not pile up, this first waits for earlier ones, unless
        they are other splits of this time. The `options` are those of `analyse`.
        """
        ranks, engine = self.ranks, self.engine
        if ranks.writes and not self.config.background:
            self._clock.advise(epoch, step)
        with self._clock.counting(), ranks.failing_together():
            jobs = [Job(sampled, address, replaces) for sampled in self._merge(passes, epoch, step) if sampled.keys]
            splits, earlier = {job.sampled.split for job in jobs}, [job.sampled for job in self._jobs]
            if any((other.epoch, other.step) != (epoch, step) or other.split in splits for other in earlier):
                self._share_results()
            for job in jobs:
                self._recall_memories(job.sampled)
                if job.sampled.samples:
                    self._start_engine()
                    engine.submit(job, devices=devices_of(self.capture.model) if self.capture else CPU, **options)
                self._jobs.append(job)
            if engine.is_in_background:
                self._latest_submission = ranks.name_of("submission")
            else:
                self._share_results()
        return bool(jobs)

    def poll(self, wait: bool = False) -> list[tuple[list[Measurement], Address]]:
        """The measurements of each submission that was finished since the last call. No other rank need take part."""
        self._receive(wait)
        finished, self._unpolled = groupby(self._unpolled, lambda job: job.address), []
        return [([made for job in jobs for made in job.measurements], address) for address, jobs in finished]

    def add_metrics(self, metrics: Mapping[str, Any] | None, epoch: int | None, step: int | None) -> None:
        """Keep the run's own numbers for that time, such as its accuracy, in the report."""
        if metrics:
            add_metrics(self.journal.report, epoch, step, {str(name): float(value) for name, value in metrics.items()})

    def save(self) -> None:
        """Bring the results in the output folder up to date, and the page if `plots` is `"always"`."""
        self._has_saved = self.ranks.writes
        if self._has_saved:
            with self._clock.counting():
                self.journal.save(self.engine, draws=self.config.plots == "always")

    def view(self, function: Callable[[Report], Any]) -> Future[Any]:
        """Have the engine call a slow `function` of the report, such as one that draws it."""
        with self._clock.counting():
            return self.engine.queue(self.engine.compute, function, self.journal.snapshot())

    def finish(self, do_all_come: bool | None) -> None:
        """Wait for the engine and stop it, and bring all the files up to date.

        The ranks that do not lead get the last results only if every rank calls this. `do_all_come` says whether they
        do. If that is not known, pass None, and each rank waits a few seconds for the others.
        """
        if self._jobs and do_all_come is None:
            do_all_come = self.ranks.do_all_come(self._latest_submission)
            if not do_all_come and not self.ranks.leads:
                self.warn("This process lacks the last measurement, as not all called `finish` at the same time.")
        if do_all_come:
            self._share_results()
        self._receive(wait=True)
        self.engine.stop()
        if self._has_saved:
            self.journal.save(self.engine, draws=self.config.plots != "never")

    def state_dict(self, with_samples: bool = True) -> dict[str, Any]:
        """The report and, `with_samples`, what the worker has not finished, so that it need not be waited for."""
        return self.journal.state([job for job in self._jobs if with_samples and job.sampled.samples])

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from a `state_dict`. Samples that it holds are analysed now, and come out of `poll`."""
        self._receive(wait=True)
        jobs, self._jobs, self._unpolled, self._has_saved = self.journal.load(state), [], [], False
        for job in jobs:
            job.results = analyse(job.sampled, self.config.plan)
            self._record(job)
        # Default layers stay those that the run began with.
        present = [made for made in self.journal.report.measurements if Split.parse(made.split).run is None]
        self._resumed_layers = list(dict.fromkeys(made.layer for made in present))
        if self.capture is not None and self.config.layers is None:
            self.capture = replace(self.capture, earlier_layers=self._resumed_layers)

    def _start_engine(self) -> None:
        ranks = self.ranks
        self.engine.start(torch.get_num_threads() * ranks.size if ranks.leads else 0)

    def _merge(self, passes: Iterable[Sampler], epoch: int | None, step: int | None) -> Iterable[SampledPass]:
        by_split = {sampler.split: sampler for sampler in passes}
        # A rank without batches has no pass, and still takes part in the collectives.
        for split in dict.fromkeys(split for splits in self.ranks.gather(list(by_split)) for split in splits):
            sampler = by_split.pop(split, None) or self.begin(None, split, strict=False)
            sampled, self.target_kinds[split] = merge(sampler, epoch, step, self.engine.is_in_background, self.warn)
            yield sampled

    def _recall_memories(self, sampled: SampledPass) -> None:
        """Give each sample the memory of its last measurement."""
        earlier = [made for made in self.journal.report.measurements if made.memory and made.split == sampled.split]
        last = {(made.layer, made.seed): made.memory for made in earlier}
        sampled.memories = {key: last.get((key.layer, key.seed), {}) for key in sampled.samples}

    def _receive(self, wait: bool) -> None:
        """Take what the engine has finished, in order, and record each job of which this rank has all the results."""
        for job in self._jobs:
            if job.sampled.samples:
                results = self.engine.take(job, wait)
                if results is None:
                    break
                job.results, job.sampled = results, replace(job.sampled, samples={})
            if not job.is_recorded and len(job.results) == len(job.sampled.keys):
                self._record(job)
        self.engine.raise_warnings()

    def _share_results(self) -> None:
        """Wait for all that was submitted, and give every rank the results. Collective."""
        self._receive(wait=True)
        for job in self._jobs:
            job.results = {key: result for own in self.ranks.gather(job.results) for key, result in own.items()}
        self._receive(wait=True)
        self._jobs = []

    def _record(self, job: Job) -> None:
        """Add a job's measurements to the report, and raise each warning once for all the layers that it concerns."""
        add(self.journal.report, job.measurements, job.replaces)
        job.is_recorded = True
        self._unpolled.append(job)
        by_text: dict[str, tuple[Note, dict[str, None]]] = {}
        for key in job.sampled.keys if self.ranks.leads else ():
            for note in job.results[key][1]:
                by_text.setdefault(str(note), (note, {}))[1][key.layer] = None
        for note, layers in by_text.values():
            self.warn(note, list(layers))

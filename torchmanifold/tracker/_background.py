"""`Background`, which has a worker process analyse, save and draw while training goes on.

A thread of the training process hands the worker one call after another, and sleeps until it answers. That thread never
touches the report. The training loop takes finished results from `Background` when it next looks.
"""

import os
import pickle
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass
from typing import Any

import cloudpickle
from joblib import cpu_count

from torchmanifold._errors import OptionError, WarnOnce, collecting_notes, describe
from torchmanifold.analyses import AnalysisPlan, Measurement
from torchmanifold.capture import own_randomness
from torchmanifold.report import Report
from torchmanifold.results import add
from torchmanifold.sampling import RowStore
from torchmanifold.tracker._conclusion import Conclusion, conclude
from torchmanifold.tracker._merging import SampledPass, Task
from torchmanifold.tracker._worker import Worker, WorkerDiedError


@dataclass(eq=False)
class Job:
    """Samples that were handed over together, and later their results."""

    passes: list[SampledPass]
    tag: Any
    """What the driver will need to log the results, in plain types."""
    measurements: list[Measurement] | None = None
    """The results, once they are in this process's report. The samples have then been let go."""

    @property
    def has_samples(self) -> bool:
        """False on the processes that gave theirs to the first, and when the job is finished."""
        return any(one.samples for one in self.passes)


class Background:
    """The worker of one run. It starts when it is first needed, and again if it dies."""

    def __init__(self, plan: AnalysisPlan, warn: WarnOnce) -> None:
        self._plan, self._warn = plan, warn
        self.spare: list[dict[Task, RowStore]] = []
        """The stores of passes that were analysed. Each new pass takes one's, since fresh memory is slow to write."""
        self._n_threads = 1
        self._thread: ThreadPoolExecutor | None = None
        self._worker: Worker | None = None
        self._analyses: dict[Job, Future[Conclusion]] = {}
        self._sent: list[Measurement] = []
        """The measurements of the report that the worker has."""
        self._troubles: list[str] = []
        """Warnings of the worker and the thread, which the training loop raises."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Background, (self._plan, self._warn)  # a copy gets a worker of its own

    def start(self, n_threads: int) -> None:
        """Start a worker with at most `n_threads`, or none with 0. Raises if the user's functions cannot be sent."""
        if self.is_running:
            return
        try:
            cloudpickle.dumps(self._plan)
        except Exception as error:
            raise OptionError(
                "`background=True` sends your functions in `analyses` to another process, but one cannot be pickled. "
                f"{describe(error)}. Let it refer to plain data only, or leave `background` out."
            ) from None
        self._n_threads = min(n_threads, cpu_count())
        if n_threads:
            self._submit(self._call, os.getpid)

    def analyse(self, job: Job) -> None:
        """Have the worker analyse a job, after those that it has already."""
        try:
            plan = cloudpickle.dumps(self._plan)  # here, before training changes what the user's functions refer to
            self._analyses[job] = self._submit(self._call, _analyse_there, job.passes, plan)
        except Exception as error:
            self._analyses[job] = Future()
            self._analyses[job].set_exception(error)

    @property
    def is_running(self) -> bool:
        return self._thread is not None

    def is_analysing(self, job: Job) -> bool:
        return job in self._analyses and not self._analyses[job].done()

    def result(self, job: Job) -> tuple[Conclusion, bool]:
        """Wait for the job's results, and say whether the worker gave them. If it cannot, they are computed here."""
        plan, analysis = self._plan, self._analyses.get(job)
        if analysis is None:  # this is a copy, and the original's worker has the job
            return analyse_here(job.passes, plan), False
        error = analysis.exception()
        del self._analyses[job]
        if error is None:
            return analysis.result(), True
        cause = describe(error)
        if isinstance(error, WorkerDiedError):  # whatever ended it twice must not end the training too
            cause, plan = "It died twice", plan.without_users_functions(_may_have_crashed)
        self._troubles.append(f"The background worker could not analyse a measurement, so training waited. {cause}.")
        return analyse_here(job.passes, plan), False

    def with_report(self, report: Report, function: Callable[[Report], Any], with_unfinished: bool) -> Future[Any]:
        """Have the worker call `function(report)`. `with_unfinished`, its report also has the results that are due."""
        snapshot = copy(report)
        snapshot.measurements = list(report.measurements)
        snapshot.metrics = [{**one, "values": dict(one["values"])} for one in report.metrics]
        due = list(self._analyses.values()) if with_unfinished else []
        return self._submit(self._call_with_report, snapshot, due, function)

    def stop(self) -> None:
        """Wait for all calls, and end the worker."""
        if self._thread is not None:
            self._thread.shutdown()
        if self._worker is not None:
            self._worker.stop()
        self._thread = self._worker = None
        self.spare = []
        self.raise_warnings()

    def raise_warnings(self) -> None:
        while self._troubles:
            self._warn(self._troubles.pop(0))

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self._thread = self._thread or ThreadPoolExecutor(1, "torchmanifold-background")
        return self._thread.submit(function, *arguments)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._trying_twice(lambda worker: worker.call(function, *arguments))

    def _call_with_report(
        self, report: Report, due: list[Future[Conclusion]], function: Callable[[Report], Any]
    ) -> Any:
        for analysis in due:
            if analysis.exception() is None:
                add(report, analysis.result().measurements, in_place_of_the_time=True)
        measurements = report.measurements

        def call(worker: Worker) -> Any:
            # Only the end of a report changes, so only that is sent.
            are_same = [old is new for old, new in zip(self._sent, measurements, strict=False)]
            n_kept = [*are_same, False].index(False)
            report.measurements, self._sent = measurements[n_kept:], []
            answer = worker.call(_with_report_there, n_kept, report, function)
            self._sent = measurements
            return answer

        result, warnings = self._trying_twice(call)
        self._troubles += warnings
        return result

    def _trying_twice(self, call: Callable[[Worker], Any], is_first_try: bool = True) -> Any:
        if self._worker is None:
            self._worker, self._sent = Worker(self._n_threads), []
        try:
            return call(self._worker)
        except WorkerDiedError as error:
            self._worker = None
            if not is_first_try:
                raise
            self._troubles.append(f"The background worker died ({error}). A new one takes over its work.")
        return self._trying_twice(call, is_first_try=False)


def analyse_here(passes: list[SampledPass], plan: AnalysisPlan) -> Conclusion:
    """Analyse whole passes on the CPU of this process, and leave its random generators as they were."""
    with own_randomness([], passes[0].seeds[0]):
        return conclude(passes, plan)


def _may_have_crashed(*_: Any) -> None:
    raise ValueError("The background worker died twice, so your own functions were not run in the training process.")


def _analyse_there(passes: list[SampledPass], plan: bytes) -> Conclusion:
    return analyse_here(passes, pickle.loads(plan))


_measurements_there: list[Measurement] = []
"""In the worker, the measurements of the latest report that it was sent."""


def _with_report_there(n_kept: int, report: Report, function: Callable[[Report], Any]) -> Any:
    _measurements_there[n_kept:] = report.measurements
    report.measurements = list(_measurements_there)
    with collecting_notes() as notes:
        result = function(report)
    return result, [note.message for note in notes]

"""The two engines. Both analyse the jobs that they are given in order, and then save and draw for the journal."""

import os
import pickle
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import cloudpickle
from joblib import cpu_count

from torchmanifold._errors import Note, OptionError, WarnOnce, collecting_notes, describe, warn
from torchmanifold.analyses import AnalysisPlan
from torchmanifold.sampling import RowStore, SampleKey
from torchmanifold.tracker.collect._merging import SampledPass
from torchmanifold.tracker.engine._analysing import analyse
from torchmanifold.tracker.engine._job import Job, Results
from torchmanifold.tracker.engine._worker import Worker, WorkerDiedError


class InlineEngine:
    """The engine that finishes at once, in the training process."""

    is_in_background = False

    def __init__(self, plan: AnalysisPlan, warn: WarnOnce) -> None:
        self._plan, self._warn = plan, warn
        self.pending: dict[Job, Future[Results]] = {}
        """The jobs whose results have not been taken yet."""
        self.spare: list[dict[SampleKey, RowStore]] = []
        """The emptied stores of analysed passes, for new passes to fill."""
        self._warnings: list[Note] = []

    def start(self, n_threads: int) -> None:
        """Get ready to work with at most so many threads. With 0, this rank will have nothing to analyse."""

    def submit(self, job: Job, **options: Any) -> None:
        """Analyse the samples that this rank has of a job. The `options` are those of `analyse`."""
        job.results = analyse(job.sampled, self._plan, **options)

    def take(self, job: Job, wait: bool) -> Results | None:
        """The results of a job's samples, or None if they are not ready and we are not to `wait`."""
        return job.results

    def queue(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Call a function in this process, after the jobs that were submitted so far. Its warnings are said once."""
        done = _outcome(self._noting_warnings, function, *arguments)
        self.raise_warnings()
        return done

    def compute(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For use in a queued call: make a slow call wherever the analyses are made."""
        return function(*arguments)

    def raise_warnings(self) -> None:
        """Raise the warnings of the queued calls. Only the training loop's own thread may do that."""
        while self._warnings:
            self._warn(self._warnings.pop(0))

    def stop(self) -> None:
        """Wait for all that is queued. The engine can be started again."""

    def _noting_warnings(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with collecting_notes(self._warnings):
            return function(*arguments)


class WorkerEngine(InlineEngine):
    """Has a worker process analyse and draw on the CPU while training goes on. While it is stopped, it works inline.

    A thread hands the worker one call after another, and sleeps until it answers. If the worker dies, a new one gets
    the same call. If that dies too, the training process analyses the job itself, without the user's own functions.
    """

    is_in_background = True

    def __init__(self, plan: AnalysisPlan, warn: WarnOnce) -> None:
        super().__init__(plan, warn)
        self._thread: ThreadPoolExecutor | None = None
        self._worker: Worker | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkerEngine, (self._plan, self._warn)  # a copy gets a worker of its own

    def start(self, n_threads: int) -> None:
        if self._thread is not None:
            return
        try:
            cloudpickle.dumps(self._plan)
        except Exception as error:
            raise OptionError(
                "`background=True` sends your functions in `analyses` to another process, but one cannot be pickled. "
                f"{describe(error)}. Let it refer to plain data only, or leave `background` out."
            ) from None
        if n_threads:
            self._n_threads, self._thread = min(n_threads, cpu_count()), ThreadPoolExecutor(1, "torchmanifold")
            self.queue(self.compute, os.getpid)  # the worker starts while the first epoch runs

    def submit(self, job: Job, **options: Any) -> None:
        # The plan is pickled now, before training changes what the user's functions refer to.
        plan = _outcome(cloudpickle.dumps, self._plan)
        self.pending[job] = self.queue(lambda: self.compute(_analyse_in_the_worker, job.sampled, plan.result()))

    def take(self, job: Job, wait: bool) -> Results | None:
        if job not in self.pending:  # this engine is a copy, and the original's worker has the job
            return analyse(job.sampled, self._plan)
        if not wait and not self.pending[job].done():
            return None
        error, plan = self.pending[job].exception(), self._plan
        if error is None:  # fresh memory is slow to write, so the next pass gets this one's
            self.spare.append({key: samples.whole.store.emptied() for key, samples in job.sampled.samples.items()})
            return self.pending.pop(job).result()
        del self.pending[job]
        if isinstance(error, WorkerDiedError):  # whatever ended two workers must not end the training too
            plan = plan.without_users_functions(_may_have_crashed)
        self._warn(Note.of_error(error, "The background worker could not analyse a measurement, so training waited. "))
        return analyse(job.sampled, plan)

    def queue(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._thread is None:
            return super().queue(function, *arguments)
        return self._thread.submit(self._noting_warnings, function, *arguments)

    def compute(self, function: Callable[..., Any], *arguments: Any, is_first_try: bool = True) -> Any:
        if self._thread is None:
            return function(*arguments)
        self._worker = self._worker or Worker(self._n_threads)
        try:
            return self._worker.call(function, *arguments)
        except WorkerDiedError as error:
            self._worker = None
            if not is_first_try:
                raise
            warn(Note("worker died", f"The background worker died ({error}). A new one takes over its work."))
        return self.compute(function, *arguments, is_first_try=False)

    def stop(self) -> None:
        if self._thread is not None:
            self._thread.shutdown()
        if self._worker is not None:
            self._worker.stop()
        self._thread, self._worker, self.spare = None, None, []
        self.raise_warnings()


def _outcome(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Make a call now, and keep its result or its error for later."""
    done: Future[Any] = Future()
    try:
        done.set_result(function(*arguments))
    except Exception as error:
        done.set_exception(error)
    return done


def _analyse_in_the_worker(sampled: SampledPass, plan: bytes) -> Results:
    return analyse(sampled, pickle.loads(plan))


def _may_have_crashed(*_: Any) -> None:
    raise ValueError("The background worker died twice, so your own functions were not run in the training process.")

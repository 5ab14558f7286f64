"""Run work that releases the GIL, such as NumPy's or a compiled kernel's, on plain Python threads.

Unlike the threads of torch and BLAS, they sleep when idle. A forked process gets threads of its own.
"""

import os
import threading
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, wraps
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found below)
import torch
from threadpoolctl import ThreadpoolController

_Value = TypeVar("_Value")
_MAX_WORKERS = 256  # threads are started only as they are needed
_N_THREADS: ContextVar[Callable[[], int]] = ContextVar("n_threads", default=torch.get_num_threads)
"""Says how many threads the present task may use now."""


class _ProcessThreads:
    """The worker threads of this process, and the settings that its threads currently hold."""

    def __init__(self) -> None:
        self.workers = ThreadPoolExecutor(_MAX_WORKERS, thread_name_prefix="torchmanifold")
        self.lock = threading.Lock()
        self.settings: defaultdict[object, ExitStack] = defaultdict(ExitStack)
        self.n_holders: Counter[object] = Counter()


_shared = _ProcessThreads()


def _start_afresh() -> None:
    """Give a forked child a new pool. It has none of its parent's threads, and would wait for them forever."""
    global _shared
    _shared = _ProcessThreads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


class cached_property(Generic[_Value]):
    """As that of `functools`, which before Python 3.12 lets only one thread at a time compute it, for any object."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> _Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


@cache
def _libraries(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=kind)  # finding the libraries takes milliseconds


def _shared_by_threads(setting: Callable[[], Iterator[None]]) -> Callable[[], Any]:
    """`contextmanager` for a setting of the whole process. Of several threads inside, the last to leave undoes it."""

    @contextmanager
    @wraps(setting)
    def hold() -> Iterator[None]:
        shared = _shared
        with shared.lock:
            if shared.n_holders[setting] == 0:
                shared.settings[setting].enter_context(contextmanager(setting)())
            shared.n_holders[setting] += 1
        try:
            yield
        finally:
            with shared.lock:
                shared.n_holders[setting] -= 1
                if shared.n_holders[setting] == 0:
                    shared.settings[setting].close()

    return hold


@_shared_by_threads
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's and SciPy's linear algebra on the thread that calls it, within this context."""
    with _libraries("blas").limit(limits=1):
        yield


@_shared_by_threads
def without_warnings() -> Iterator[None]:
    """Ignore the warnings of the libraries that an analysis calls, within this context."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def in_threads(work: Callable[[slice], object], count: int, block: int) -> None:
    """Cut `range(count)` into slices of `block` items, and call `work` on each, on as many threads as torch uses.

    The caller works too, and does not wait for a worker that has yet to get a core.
    """
    waiting = deque(slice(start, min(start + block, count)) for start in range(0, count, block))

    def take_blocks() -> None:
        try:
            while True:
                try:
                    items = waiting.popleft()
                except IndexError:
                    return
                work(items)
        finally:
            waiting.clear()  # after an error or Ctrl-C, the other threads stop too

    with one_blas_thread():
        workers = []
        with suppress(RuntimeError):  # no thread can be started, as at the interpreter's exit
            for _ in range(min(_N_THREADS.get()(), len(waiting)) - 1):
                workers.append(_shared.workers.submit(take_blocks))
        try:
            take_blocks()
        finally:
            errors = [worker.exception() for worker in workers if not worker.cancel()]
    for error in errors:
        if error is not None:
            raise error


def side_by_side(*tasks: Callable[[], Any]) -> list[Any]:
    """Run independent tasks on threads, and return their results in order. List the longest task first.

    While one task is in a compiled kernel, another can run Python.
    """
    results: list[Any] = [None] * len(tasks)
    handling = np.geterr()  # NumPy keeps its handling of floating-point errors for each thread

    def run(one: slice) -> None:
        with np.errstate(**handling):
            results[one.start] = tasks[one.start]()

    in_threads(run, len(tasks), 1)
    return results


def sharing_the_cores(tasks: Sequence[Callable[[], _Value]], most: int) -> Generator[_Value, None, None]:
    """Yield the results of long tasks in order. Up to `most` run at once, and they divide torch's threads among them.

    That uses the cores better than one task at a time does, because parts of each task run on a single thread.
    """
    n_threads, openmp = torch.get_num_threads(), _libraries("openmp")
    n_at_once = min(most, n_threads, len(tasks))
    if n_at_once < 2:
        yield from (task() for task in tasks)
        return

    def take_a_share() -> None:
        torch.get_num_threads()  # torch sets a new thread's number at its first call
        # OpenMP keeps this for each thread. `torch.set_num_threads` would also change how the model is computed.
        openmp.limit(limits=-(-n_threads // n_at_once))

    def run(task: Callable[[], _Value]) -> _Value:
        _N_THREADS.set(lambda: -(-n_threads // min(n_at_once, len(unfinished))))  # the last tasks get the idle cores
        try:
            return task()
        finally:
            unfinished.pop()

    pool, unfinished = ThreadPoolExecutor(n_at_once, "torchmanifold", take_a_share), list(tasks)
    with one_blas_thread(), openmp.limit(limits=None):
        try:
            futures = [pool.submit(copy_context().run, run, task) for task in tasks]
            yield from (future.result() for future in futures)
        finally:
            pool.shutdown(cancel_futures=True)

"""Run work that releases the GIL, such as NumPy's or a compiled kernel's, on plain Python threads.

Unlike the threads of torch and BLAS, they sleep when idle. A forked process gets threads of its own.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found below)
import torch
from threadpoolctl import ThreadpoolController

_MAX_WORKERS = 256  # threads are started only as they are needed


class _ProcessThreads:
    """The worker threads of this process, and the count of callers that currently hold BLAS to one thread."""

    def __init__(self) -> None:
        self.workers = ThreadPoolExecutor(_MAX_WORKERS, thread_name_prefix="torchmanifold")
        self.lock = threading.Lock()
        self.blas_limit = ExitStack()
        self.n_limit_holders = 0


_shared = _ProcessThreads()


def _start_afresh() -> None:
    """Give a forked child a new pool. It has none of its parent's threads, and would wait for them forever."""
    global _shared
    _shared = _ProcessThreads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")  # finding the libraries takes milliseconds


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's and SciPy's linear algebra on the thread that calls it, within this context.

    Several threads may be inside at once. The last one to leave restores the user's setting.
    """
    shared = _shared
    with shared.lock:
        if shared.n_limit_holders == 0:
            shared.blas_limit.enter_context(_blas().limit(limits=1))
        shared.n_limit_holders += 1
    try:
        yield
    finally:
        with shared.lock:
            shared.n_limit_holders -= 1
            if shared.n_limit_holders == 0:
                shared.blas_limit.close()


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
            for _ in range(min(torch.get_num_threads(), len(waiting)) - 1):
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

"""`Worker`: a second Python process that makes calls for this one, and never outlives it.

It is a plain subprocess. `multiprocessing` would import the user's script again, and like the pools that are built on
it would copy each sample while holding the GIL, and so stop the training loop.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

import cloudpickle

from torchmanifold._errors import Note, collecting_notes, describe, warn

_PROGRAM = """
import os, sys
answers = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)  # what a function prints must not get between the answers
parent, sys.path[:] = int(sys.argv[1]), sys.argv[2:]
from torchmanifold.tracker.engine._worker import serve
serve(sys.stdin.buffer, answers, parent)
"""
_NICENESS = 10  # the training loop and its data loaders get the cores first

# A data loader that is forked while the worker starts would inherit its half-open pipes, and block it for ever.
_STARTING = threading.Lock()
if os.name == "posix":
    os.register_at_fork(before=_STARTING.acquire, after_in_parent=_STARTING.release, after_in_child=_STARTING.release)


class WorkerDiedError(Exception):
    """The process ended before it answered."""


class Worker:
    """The process. One thread at a time may `call` it."""

    def __init__(self, n_threads: int) -> None:
        threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(n_threads))
        with _STARTING:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, str(os.getpid()), *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | threads,
                start_new_session=True,  # Ctrl-C is for the parent, which then waits for what is unfinished
            )
        self.stop = weakref.finalize(self, _stop, self._process, os.getpid())
        """Ends the process. That also happens when this object is dropped."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(*arguments)` from the process. An error there is a `RuntimeError` here."""
        assert self._process.stdin and self._process.stdout
        try:
            _send((function, arguments), self._process.stdin)
            has_failed, answer, notes = _receive(self._process.stdout)()
        except (OSError, EOFError, pickle.UnpicklingError):
            self.stop()
            raise WorkerDiedError(f"exit code {self._process.returncode}") from None
        for note in notes:
            warn(note)
        if has_failed:
            raise RuntimeError(answer)
        return answer


def serve(calls: IO[bytes], answers: IO[bytes], parent: int) -> None:
    """The worker's side: answer calls until the parent has gone."""
    if os.name == "posix":
        os.nice(_NICENESS)
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    with suppress(OSError, EOFError, pickle.UnpicklingError):
        while True:
            _send(_answer(_receive(calls)), answers)
    os._exit(0)


def _answer(load: Callable[[], Any]) -> tuple[bool, Any, list[Note]]:
    """Whether the call failed, its result or its error, and its warnings."""
    with collecting_notes() as notes:
        try:
            function, arguments = load()
            return False, function(*arguments), notes
        except Exception as error:
            return True, describe(error), notes


def _end_with(parent: int) -> None:
    """A killed parent says nothing, and the data loaders that it forked may keep its pipe open."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _stop(process: "subprocess.Popen[bytes]", owner: int) -> None:
    if os.getpid() == owner:  # a forked data loader inherits this finaliser
        process.kill()
        with suppress(OSError), process:  # which closes the pipes
            process.wait()


def _send(value: Any, pipe: IO[bytes]) -> None:
    """Write a pickle. Its arrays follow it straight from their memory."""
    arrays: list[pickle.PickleBuffer] = []
    content = cloudpickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    pickle.dump((content, [array.raw().nbytes for array in arrays]), pipe)
    for array in arrays:
        pipe.write(array.raw())
    pipe.flush()


def _receive(pipe: Any) -> Callable[[], Any]:
    """Read all that `_send` wrote, and return a function that unpickles it."""
    content, sizes = pickle.load(pipe)
    arrays = [bytearray(size) for size in sizes]
    if [pipe.readinto(array) for array in arrays] != sizes:
        raise EOFError
    return lambda: pickle.loads(content, buffers=arrays)

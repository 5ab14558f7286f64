"""What slows `glue` down: busy cores, its error bar, and compiling the kernels once.

python benchmarks/overheads.py [--device cuda]
"""

import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

import torch
from common import name_of, parser_for, print_row, real_features, seconds

from torchmanifold import functional as F
from torchmanifold.functional._capacity.glue import _glue, _run
from torchmanifold.solvers import _active_set, _separability

SHAPES = [(10, 50, 10), (10, 50, 128), (10, 50, 1568), (50, 30, 2000), (50, 50, 128)]
FIRST_CALLS = """
import time, torch
from torchmanifold import functional as F
for call in (lambda x: F.glue(x, torch.arange(200) % 2), F.local_fci):
    start = time.perf_counter()
    call(torch.randn(200, 300))
    print(time.perf_counter() - start)
"""


@contextmanager
def busy_cores():
    """One spinning process for each of torch's threads, as data loaders are."""
    command = [sys.executable, "-c", "print(flush=True)\nwhile True: pass"]
    spinners = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(torch.get_num_threads())]
    try:
        for spinner in spinners:
            spinner.stdout.readline()
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


@contextmanager
def no_error_bar():
    """Takes out every step that only the uncertainty needs. It has no switch of its own."""
    solve = _active_set.solve_problems

    def solve_without_losses(*arguments):
        *inputs, (weights, losses, evidence), room = arguments
        solve(*inputs, (weights, losses[:0], evidence), room)

    nothing = {f"capacity_{name}": 0.0 for name in ("stderr", "uncertainty", "influence", "influence_noise")}
    replacements = [
        (_active_set, "solve_problems", solve_without_losses),
        (_separability, "_decisive_candidates", lambda *_: True),
        (_run, "influence_on_capacity", lambda *_: ([None], [None])),
        (_glue, "uncertainty_values", lambda *_: nothing),
    ]
    with ExitStack() as stack:
        for replacement in replacements:
            stack.enter_context(patch.object(*replacement))
        yield


def error_bar_share(run, rounds):
    ratios = []
    for _ in range(rounds):
        with no_error_bar():
            plain = seconds(run)
        ratios.append(seconds(run) / plain)
    return statistics.median(ratios) - 1


def first_calls(cache):
    output = subprocess.check_output([sys.executable, "-c", FIRST_CALLS], env=os.environ | {"NUMBA_CACHE_DIR": cache})
    times = [float(line) for line in output.split()]
    return *times, sum(times)


if __name__ == "__main__":
    arguments = parser_for(__doc__).parse_args()
    print_row("P × M × N", "`glue`, s", "with every core busy, s", "times slower", "the error bar adds", header=True)
    for shape in SHAPES[:1] if arguments.quick else SHAPES:
        features, labels = real_features(*shape)
        run, rounds = partial(F.glue, features.to(arguments.device), labels), 41 if shape[0] == 10 else 11
        run()
        quiet = statistics.mean(seconds(run) for _ in range(rounds))
        with busy_cores():  # a mean, because a short call may fit between two of the scheduler's turns
            busy = statistics.mean(seconds(run) for _ in range(rounds))
        print_row(name_of(shape), quiet, busy, busy / quiet, f"{error_bar_share(run, rounds):.0%}")
    print()
    print_row("first call in a process", "`glue`, s", "`local_fci`, s", "both, s", header=True)
    with tempfile.TemporaryDirectory() as folder:
        print_row("compiling", *first_calls(folder))
        print_row("from the cache", *first_calls(folder))

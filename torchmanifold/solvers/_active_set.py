"""Runs the compiled solver of `_kernel.py` on a batch of problems, in blocks that are spread over threads."""

from threading import get_ident

import numpy as np

from torchmanifold._compiled import in_threads
from torchmanifold.solvers._kernel import KernelPoints, Workspace, solve_problems, workspace
from torchmanifold.solvers._problems import ConeProblems, Evidence, Solution

EACH_POINT_ALONE = np.empty(0, np.int64)
"""As `groups`, this asks for `Solution.losses` with every point in a group of its own."""
LARGEST_TOTAL = 1e7  # a sum of weights far beyond what the certificate accepts
_WORK_PER_BLOCK = 180_000  # in problems × points × rank; a block then takes about half a millisecond or more
_LONGEST_CHAIN = 20
NOMINEES = 5  # violators that a step may admit, and more as the support grows


def solve_with_kernel(
    problems: ConeProblems, groups: np.ndarray | None = None, largest_total: float = LARGEST_TOTAL
) -> Solution:
    """Solve on the CPU, giving up on any problem whose weights add up to more than `largest_total`.

    Problems with the same signs are solved one after another, so that each can start from the last one's support. The
    blocks depend on the shapes alone, so the answers do not depend on the number of threads. If `groups` gives each
    point's group, or is `EACH_POINT_ALONE`, the solution also has its `losses`.
    """
    points, count = problems.points, len(problems)
    shared = KernelPoints(*(getattr(points, name) for name in KernelPoints._fields))
    # numba would compile again for any other type or layout.
    sign_table, overlaps = (np.require(one, np.float64, ["C", "W"]) for one in (problems.sign_table, problems.overlaps))
    posed = (sign_table, np.require(problems.sign_rows, np.int64, ["C", "W"]), overlaps, float(problems.margin))
    settings = (EACH_POINT_ALONE if groups is None else groups, largest_total, NOMINEES)
    weights, evidence = np.zeros((count, points.n)), np.empty((count, len(Evidence._fields)))
    losses = np.zeros((0 if groups is None else count, points.n))
    order = np.argsort(problems.sign_rows, kind="stable")
    rooms: dict[int, Workspace] = {}  # one for each thread

    def solve(block: slice) -> None:
        if get_ident() not in rooms:
            rooms[get_ident()] = workspace(points.n, points.coordinates.shape[1], points.rank_bound)
        solve_problems(shared, posed, settings, order[block], (weights, losses, evidence), rooms[get_ident()])

    in_threads(solve, count, block_size(count, len(sign_table), points.n, points.rank_bound))
    return Solution.certified(weights, Evidence(*evidence.T), None if groups is None else losses)


def block_size(n_problems: int, n_sign_rows: int, n_points: int, rank_bound: int) -> int:
    """How many problems a thread takes at a time: whole chains of problems with the same signs, and enough of them
    to be worth handing over."""
    chain = min(_LONGEST_CHAIN, -(-n_problems // n_sign_rows))
    work = chain * n_points * min(rank_bound, 128)
    return chain * -(-_WORK_PER_BLOCK // work)

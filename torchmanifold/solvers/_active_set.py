"""Running the compiled solver on a batch."""

from threading import get_ident

import numpy as np

from torchmanifold._compiled import in_threads
from torchmanifold.solvers._kernel import solve_problems, workspace
from torchmanifold.solvers._problems import ConeProblems, Evidence, Solution

NO_GROUPS = np.empty(0, np.int64)
_LARGEST_TOTAL = 1e7  # far beyond what the certificate accepts
_WORK_PER_BLOCK = 180_000  # in problems × points × rank; a block then takes about half a millisecond or more
_LONGEST_CHAIN = 20
_NOMINEES = 5  # for each step, and more as the support grows


def solve_with_kernel(
    problems: ConeProblems, groups: np.ndarray | None = None, largest_total: float = _LARGEST_TOTAL
) -> Solution:
    """With `groups`, which is `NO_GROUPS` if each point is its own, the solution has its `losses`."""
    points, count = problems.points, len(problems)
    shared = (points.rows, points.single_rows, points.coordinates, points.offset, points.norms, points.rank_bound)
    # numba would compile again for any other type or layout.
    sign_table, overlaps = (np.require(one, np.float64, ["C", "W"]) for one in (problems.sign_table, problems.overlaps))
    sign_rows = np.require(problems.sign_rows, np.int64, ["C", "W"])
    settings = (float(problems.margin), NO_GROUPS if groups is None else groups, largest_total, _NOMINEES)
    weights, evidence = np.zeros((count, points.n)), np.empty((count, len(Evidence._fields)))
    losses = np.zeros((0 if groups is None else count, points.n))
    # Problems with the same signs follow each other. The blocks are fixed, so answers do not depend on the threads.
    order = np.argsort(sign_rows, kind="stable")
    rooms: dict[int, tuple[np.ndarray, ...]] = {}  # one for each thread

    def solve(block: slice) -> None:
        if get_ident() not in rooms:
            rooms[get_ident()] = workspace(points.n, points.coordinates.shape[1], points.rank_bound)
        inputs = (*shared, sign_table, sign_rows, overlaps, *settings, order[block])
        solve_problems(*inputs, weights, losses, evidence, *rooms[get_ident()])  # type: ignore[call-arg]

    in_threads(solve, count, _block_size(problems))
    return Solution.certified(weights, Evidence(*evidence.T), None if groups is None else losses)


def _block_size(problems: ConeProblems) -> int:
    """Whole chains of problems with the same signs, and enough of them to be worth a task."""
    chain = min(_LONGEST_CHAIN, -(-len(problems) // len(problems.sign_table)))
    work = chain * problems.points.n * min(problems.points.rank_bound, 128)
    return chain * -(-_WORK_PER_BLOCK // work)

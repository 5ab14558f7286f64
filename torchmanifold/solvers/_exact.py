"""Exact active-set solvers on the CPU, one problem at a time, for narrow layers and stragglers."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import daqp
import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchmanifold.solvers._problems import KKT_TOLERANCE, Problems

TINY_RANK = 16  # up to here, a solve from nothing is cheaper than any shortcut
_UNBOUNDED = 1e30
_CHAIN = 20  # problems that one thread solves in a row; fixed, so that answers do not depend on the threads
_WORK_PER_THREAD = 10**6  # in problems × points × coordinates; less is done before a thread gets a core


def least_distance(points: np.ndarray, signs: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """For each row, the multipliers of: minimise ½‖w‖² subject to signs · (points @ w) ≥ demand.

    Rows for which DAQP finds no solution are NaN. See Arnström, Bemporad and Axehill, "A Dual Active-Set
    Solver for Embedded Quadratic Programming Using Recursive LDLᵀ Updates".
    """
    points, is_lower = np.ascontiguousarray(points), signs > 0
    upper, lower = np.where(is_lower, _UNBOUNDED, -demand), np.where(is_lower, demand, -_UNBOUNDED)
    multipliers = np.empty_like(upper)
    # Problems with the same signs share much of their support, so each starts where the last one ended.
    alike: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(np.packbits(is_lower, axis=1)):
        alike.setdefault(pattern.tobytes(), []).append(row)
    unsolved = [rows[start : start + _CHAIN] for rows in alike.values() for start in range(0, len(rows), _CHAIN)]

    def work() -> None:
        model, slack, from_nothing = daqp.Model(), np.ones(len(points)), np.zeros(len(points), np.intc)
        model.setup(np.eye(points.shape[1]), None, points, slack, -slack)
        model.settings = {"primal_tol": KKT_TOLERANCE / 10, "iter_limit": 1000 + 20 * len(points)}

        def solve(upper: np.ndarray, lower: np.ndarray, start: np.ndarray | None) -> np.ndarray | None:
            is_set = model.update(bupper=upper, blower=lower, sense=start) >= 0
            _, _, status, info = model.solve()
            return info["lam"] if is_set and status > 0 else None

        with suppress(IndexError):  # the list is empty
            while rows := unsolved.pop():
                # Inseparable signs have many sets of multipliers; a solve from nothing picks them as nnls does.
                margins = np.where(is_lower[rows[0]], [[_UNBOUNDED], [1.0]], [[-1.0], [-_UNBOUNDED]])
                is_warm = (
                    len(rows) > 3
                    and points.shape[1] > TINY_RANK
                    and solve(margins[0], margins[1], from_nothing) is not None
                )
                for row in rows:
                    found = solve(upper[row], lower[row], None if is_warm else from_nothing)
                    multipliers[row], is_warm = (np.nan, False) if found is None else (found, is_warm)

    # DAQP releases the GIL.
    n_helpers = min(torch.get_num_threads(), len(unsolved), len(demand) * points.size // _WORK_PER_THREAD) - 1
    with ThreadPoolExecutor(max(1, n_helpers)) as pool:
        helpers = [pool.submit(work) for _ in range(n_helpers)]
        work()
        for helper in helpers:
            helper.result()
    return np.abs(multipliers, out=multipliers)


def solve_with_daqp(problems: Problems, weights: Tensor) -> Tensor:
    return torch.from_numpy(least_distance(*_on_cpu(problems))).to(weights.device)


def solve_with_nnls(problems: Problems, weights: Tensor) -> Tensor:
    """The last resort: slower than DAQP, but it does not square the condition number.

    It uses the reduction of a least-distance problem to non-negative least squares in Lawson and Hanson,
    "Solving Least Squares Problems". Rows that have no feasible point are infinite.
    """
    points, signs, demand = _on_cpu(problems)
    last_axis = np.eye(1, points.shape[1] + 1, points.shape[1])[0]
    multipliers = np.full(demand.shape, np.nan)
    for row in range(len(demand)):
        system = np.vstack([points.T * signs[row], demand[row]])
        try:
            solution, residual = nnls(system, last_axis, maxiter=100 * len(points))
        except (RuntimeError, np.linalg.LinAlgError):
            continue
        multipliers[row] = solution / residual**2 if residual > 1e-8 else np.inf
    return torch.from_numpy(multipliers).to(weights.device)


def _on_cpu(problems: Problems) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points = problems.points.coordinates[:-1]
    return points.cpu().numpy(), problems.signs.cpu().numpy(), problems.demand.cpu().numpy()

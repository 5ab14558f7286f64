"""Exact active-set solvers on the CPU, one problem at a time, for narrow layers and stragglers."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import daqp
import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchmanifold._tensors import span_coordinates
from torchmanifold.solvers._problems import KKT_TOLERANCE, Problems

_UNBOUNDED = 1e30
_WORK_PER_THREAD = 10**6  # in problems × points × coordinates; less is done before a thread gets a core


def least_distance(points: np.ndarray, signs: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """For each row, the multipliers of: minimise ½‖w‖² subject to signs · (points @ w) ≥ demand.

    Rows for which DAQP finds no solution are NaN. See Arnström, Bemporad and Axehill, "A Dual Active-Set
    Solver for Embedded Quadratic Programming Using Recursive LDLᵀ Updates".
    """
    points, is_lower = np.ascontiguousarray(points), signs > 0
    upper, lower = np.where(is_lower, _UNBOUNDED, -demand), np.where(is_lower, demand, -_UNBOUNDED)
    multipliers, unsolved = np.empty_like(upper), list(range(len(demand)))

    def work() -> None:
        model, slack, from_nothing = daqp.Model(), np.ones(len(points)), np.zeros(len(points), np.intc)
        model.setup(np.eye(points.shape[1]), None, points, slack, -slack)
        model.settings = {"primal_tol": KKT_TOLERANCE / 10, "iter_limit": 1000 + 20 * len(points)}
        with suppress(IndexError):  # the list is empty
            while True:
                row = unsolved.pop()
                is_set = model.update(bupper=upper[row], blower=lower[row], sense=from_nothing) >= 0
                _, _, status, info = model.solve()
                multipliers[row] = info["lam"] if is_set and status > 0 else np.nan

    # DAQP releases the GIL.
    n_helpers = min(torch.get_num_threads(), len(demand), len(demand) * points.size // _WORK_PER_THREAD) - 1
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
    unit = problems.points.unit
    live = unit.any(dim=0)
    live[0] = True  # the solvers need a column
    points = span_coordinates(unit[:, live])
    return points.cpu().numpy(), problems.signs.cpu().numpy(), problems.demand.cpu().numpy()

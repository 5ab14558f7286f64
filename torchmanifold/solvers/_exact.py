"""Exact active-set solvers on the CPU, one problem at a time, for narrow layers and stragglers."""

import daqp
import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchmanifold._tensors import span_coordinates
from torchmanifold.solvers._problems import KKT_TOLERANCE, Problems

_UNBOUNDED = 1e30


def least_distance(points: np.ndarray, signs: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """For each row, the multipliers of: minimise ½‖w‖² subject to signs · (points @ w) ≥ demand.

    Rows for which DAQP finds no solution are NaN. See Arnström, Bemporad and Axehill, "A Dual Active-Set
    Solver for Embedded Quadratic Programming Using Recursive LDLᵀ Updates".
    """
    points = np.ascontiguousarray(points)
    upper = np.where(signs > 0, _UNBOUNDED, -demand)
    lower = np.where(signs > 0, demand, -_UNBOUNDED)
    multipliers = np.full(demand.shape, np.nan)
    sense = np.zeros(len(points), dtype=np.intc)
    settings = {"primal_tol": KKT_TOLERANCE / 10, "iter_limit": 1000 + 20 * len(points)}
    for row in range(len(demand)):
        _, _, status, info = daqp.solve(None, None, points, upper[row], lower[row], sense, **settings)
        if status > 0:
            multipliers[row] = info["lam"]
    return np.abs(multipliers)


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

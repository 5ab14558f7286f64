"""Other solvers on the projections of `glue`, each set up as well as we know how.

Each takes points that are already reduced to their span, and returns a function from signs and targets to
squared norms. Neither the reduction nor the set-up is timed.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec

import daqp
import numpy as np
import torch
from scipy.optimize import nnls
from threadpoolctl import ThreadpoolController

_BLAS = ThreadpoolController().select(user_api="blas")


def daqp_peer(points, n_threads=1):
    """The primal problem, in which only the bounds change, so one workspace serves a thread's problems."""
    models, n = [daqp.Model() for _ in range(n_threads)], len(points)
    for model in models:
        model.setup(np.eye(points.shape[1]), None, points, np.ones(n), -np.ones(n))
    pool, from_nothing = ThreadPoolExecutor(n_threads), np.zeros(n, np.intc)

    def solve(signs, targets):
        with _BLAS.limit(limits=1):  # idle BLAS threads would spin against the solver
            overlaps, norms = targets @ points.T, np.empty(len(signs))
        upper, lower = np.where(signs > 0, 1e30, overlaps), np.where(signs > 0, overlaps, -1e30)

        def work(thread):
            for row in range(thread, len(signs), n_threads):
                models[thread].update(bupper=upper[row], blower=lower[row], sense=from_nothing)
                step = models[thread].solve()[0]
                norms[row] = step @ step

        list((pool.map if n_threads > 1 else map)(work, range(n_threads)))
        return norms

    return solve


def nnls_peer(points):
    def solve(signs, targets):
        residuals = [nnls(points.T * row, t, maxiter=10**6)[1] for row, t in zip(signs, targets, strict=True)]
        return np.square(targets).sum(axis=1) - np.square(residuals)

    return solve


def cvxopt_peer(points):
    """The primal problem where the span is narrow, and else the dual, whose constraints are sparse."""
    from cvxopt import matrix, solvers, spdiag

    (n, width), gram, quiet = points.shape, points @ points.T, {"options": {"show_progress": False}}

    def solve_one(row, t):
        if 2 * width < n:
            found = solvers.qp(
                spdiag([1.0] * width), matrix(-t), matrix(row[:, None] * points), matrix(0.0, (n, 1)), **quiet
            )
            return np.square(np.ravel(found["x"]) - t).sum()
        hessian, linear = matrix(gram * np.outer(row, row)), matrix(-row * (points @ t))
        return -2 * solvers.qp(hessian, linear, spdiag([-1.0] * n), matrix(0.0, (n, 1)), **quiet)["primal objective"]

    return lambda signs, targets: np.array([solve_one(row, t) for row, t in zip(signs, targets, strict=True)])


def qpth_peer(points):
    from qpth.qp import QPFunction

    layer, points, nothing = QPFunction(verbose=-1, check_Q_spd=False), torch.tensor(points), torch.empty(0).double()
    identity, zeros = torch.eye(points.shape[1]).double(), torch.zeros(len(points)).double()

    def solve(signs, targets):
        signs, targets = torch.tensor(signs), torch.tensor(targets)
        found = layer(identity, -targets, signs[..., None] * points, zeros, nothing, nothing)
        return (found - targets).square().sum(dim=1).numpy()

    return solve


PEERS = {"DAQP": daqp_peer, "threaded DAQP": partial(daqp_peer, n_threads=torch.get_num_threads()), "nnls": nnls_peer}
PEERS |= {name: peer for name, peer in {"cvxopt": cvxopt_peer, "qpth": qpth_peer}.items() if find_spec(name)}

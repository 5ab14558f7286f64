"""The batched interior-point layer of Amos and Kolter, "OptNet", applied to the dual problem."""

from typing import Any

import torch
from torch import Tensor

from torchmanifold._tensors import chunks
from torchmanifold.solvers._batched import TorchProblems

_RIDGE = 1e-9  # qpth needs a positive definite Hessian


def load_qpth() -> Any:
    """Import qpth's layer, or raise an ImportError that says how to install it."""
    try:
        from qpth.qp import QPFunction
    except ImportError as error:
        raise ImportError(
            "`solver='qpth'` needs the qpth extra: run `pip install 'torchmanifold[qpth]'` (it installs "
            "NumPy 1), or use `solver='auto'`, which gives the same results faster."
        ) from error
    return QPFunction


def solve_with_qpth(problems: TorchProblems, weights: Tensor) -> Tensor:
    """Return the weights that solve each problem. Of the `weights` that it is given, it uses only the shape."""
    n, gram = problems.n, problems.gram[:-1, :-1]  # the last point is a zero that pads supports
    layer = load_qpth()(verbose=-1, maxIter=50, notImprovedLim=10, check_Q_spd=False)
    identity, nothing = torch.eye(n, dtype=gram.dtype, device=gram.device), gram.new_empty(0)
    weights = torch.empty_like(weights)
    # qpth makes its work tensors on the default device.
    with gram.device:
        for rows in chunks(len(weights), n * n, budget=2**21):
            signs, demand = problems.signs[rows], problems.demand[rows]
            hessian = signs[:, :, None] * gram * signs[:, None, :] + _RIDGE * identity
            interior = layer(hessian, -demand, -identity, gram.new_zeros(n), nothing, nothing)
            # An interior point has tiny weights on inactive points; those have more slack than weight.
            slack = (hessian @ interior[..., None])[..., 0] - demand
            weights[rows] = torch.where(interior > slack.clamp_min(0), interior, 0)
    return weights

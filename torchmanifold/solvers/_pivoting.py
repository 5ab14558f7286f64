"""Block pivoting on one shared Gram matrix, for a whole batch at once. It serves accelerators.

Only a few percent of the points are ever in a support, so supports are grown from nothing. A step
solves each problem on its support, drops the points whose weight turned negative and adds the worst
violators. Steps need not descend, which is what makes them few; the rare problem that does not settle is
given up, gets no certificate and goes to the compiled solver.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchmanifold._tensors import chunks, submatrices
from torchmanifold.solvers._batched import TorchProblems
from torchmanifold.solvers._problems import KKT_TOLERANCE

_RIDGE = 1e-13  # keeps duplicate points in one support solvable
_SINGLE_TOLERANCE = 2e-6
_SINGLE_LARGEST = 256  # on larger supports, float32 rounding would pass for violations
_LEAST_BLOCK = 6  # a block is the number of violators that a step may add
_MAX_STALLS = 12  # steps that drop as many points as the step before added
_MAX_STEPS = 120
_RANK_SHARE = 0.85  # if the rank is below n, supports above this share of it rarely settle


def search(problems: TorchProblems, weights: Tensor) -> Tensor:
    """The first stage: grow small supports. Violators are screened in float32, which is several times faster."""
    return _pivot(problems, weights, problems.gram.float(), _SINGLE_TOLERANCE, _SINGLE_LARGEST)


def polish(problems: TorchProblems, weights: Tensor) -> Tensor:
    """The second stage: go on in float64, for supports that are nearly right or that grow large."""
    return _pivot(problems, weights, problems.gram, KKT_TOLERANCE / 2, problems.n)


def supports_of(weights: Tensor) -> Tensor:
    """The indices of each row's positive weights, padded with n."""
    rows, columns = (weights > 0).nonzero(as_tuple=True)
    sizes = rows.bincount(minlength=len(weights))
    supports = rows.new_full((len(weights), int(sizes.max())), weights.shape[1])
    supports[rows, torch.arange(len(rows), device=rows.device) - (sizes.cumsum(dim=0) - sizes)[rows]] = columns
    return supports


def _solve_on_supports(gram: Tensor, own_rows: Tensor, supports: Tensor, right_sides: Tensor) -> Tensor:
    """Solve K[S, S] u = right side on each support S, whose rows of `gram` are `own_rows`."""
    solutions = torch.empty_like(right_sides)
    for rows in chunks(len(supports), supports.shape[1] ** 2, budget=2**20):
        blocks = submatrices(gram, own_rows[rows], supports[rows])
        blocks.diagonal(dim1=1, dim2=2).add_(_RIDGE)
        # A failed factorisation gives a wrong answer, which gets no certificate.
        factor = torch.linalg.cholesky_ex(blocks.mT, upper=True).L
        half = torch.linalg.solve_triangular(factor.mT, right_sides[rows, :, None], upper=False)
        solutions[rows] = torch.linalg.solve_triangular(factor, half, upper=True)[..., 0]
    return solutions.nan_to_num_(0, 0, 0)


def _pivot(problems: TorchProblems, start: Tensor, screen: Tensor, tolerance: float, largest: float) -> Tensor:
    """Improve the weights `start` until no violation exceeds `tolerance`.

    `screen` is the Gram matrix in the precision in which violations are computed. A problem is left as it is once its
    support exceeds `largest` points, or it has stalled too often.
    """
    n, rank_bound = problems.n, problems.rank_bound
    largest = largest if rank_bound == n else min(largest, _RANK_SHARE * rank_bound)
    signs, demand = pad(problems.signs, (0, 1)).to(screen.dtype), pad(problems.demand, (0, 1))  # for the index n
    right_sides, screened_demand = demand * signs, demand.to(screen.dtype)

    result = torch.zeros_like(demand)
    rows = torch.arange(len(demand), device=demand.device)
    supports = supports_of(start)
    stalls, n_added = torch.zeros_like(rows), torch.ones_like(rows)
    block = min(n, max(_LEAST_BLOCK, supports.shape[1] // 4))
    for step in range(_MAX_STEPS):
        if supports.shape[1]:
            own_rows = supports + problems.first_rows[rows]
            solution = _solve_on_supports(problems.gram, own_rows, supports, right_sides[rows[:, None], supports])
            pull = embedding_bag(own_rows, screen, per_sample_weights=solution.to(screen.dtype), mode="sum")
            violation = torch.addcmul(screened_demand, pull, signs, value=-1).scatter_(1, supports, 0)
            weights = solution * signs.gather(1, supports)
        else:
            violation, weights = screened_demand, demand.new_empty(len(rows), 0)

        kept = torch.where(weights > 0, supports, n)
        n_dropped = (kept != supports).sum(dim=1)
        worst, violators = violation.topk(block, dim=1)
        # A problem that drops much has overreached, so it adds less.
        room = torch.arange(0, 2 * block, 2, device=rows.device) < (2 * block - n_dropped)[:, None]
        added = (worst > tolerance) & room
        stalls += n_dropped >= n_added
        grown = torch.cat([kept, torch.where(added, violators, n)], dim=1).sort(dim=1).values
        sizes = (grown < n).sum(dim=1)
        going = (added[:, 0] | (n_dropped > 0)) & (stalls <= _MAX_STALLS) & (sizes <= largest)
        going &= step < _MAX_STEPS - 1
        result.index_put_((rows[:, None], supports), weights * ~going[:, None])

        summary = torch.stack([going.sum(), (sizes * going).max(), n_dropped.sum(), n_added.sum()])
        n_going, size, total_dropped, total_added = summary.tolist()  # the step's one host synchronisation
        if n_going == 0:
            break
        supports, n_added = grown[:, :size], added.sum(dim=1)
        if n_going < len(rows):
            alive = going.argsort(descending=True, stable=True)[:n_going]
            rows, supports, stalls, n_added, signs, screened_demand = (
                values.index_select(0, alive) for values in (rows, supports, stalls, n_added, signs, screened_demand)
            )
        block = min(n, _next_block(block, size, total_dropped / max(total_added, 1)))
    return result[:, :n].clamp_min(0)


def _next_block(block: int, support_size: int, dropped_share: float) -> int:
    """How many violators the next step may add: more while nearly all additions stay, and fewer if many are dropped."""
    growth = 1.5 if dropped_share < 0.2 else 0.75 if dropped_share > 0.4 else 1.0
    return max(_LEAST_BLOCK, min(int(block * growth), support_size // 3))

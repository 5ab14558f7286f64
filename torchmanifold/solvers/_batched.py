"""Runs the solvers that take all problems at once, as torch tensors on the points' device, and certifies their
answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmanifold._tensors import chunks, gram_matrix
from torchmanifold.solvers._points import SharedPoints
from torchmanifold.solvers._problems import ConeProblems, Evidence, Solution


@dataclass(frozen=True)
class TorchProblems:
    """`ConeProblems` as tensors, with the points scaled to unit norm and the demand divided by its scale.

    Each row is one problem: minimise ½ (yλ)ᵀK(yλ) − λᵀ demand over λ ≥ 0.
    """

    gram: Tensor
    """K, with a further row and column of zeros. Index n stands for that zero point, which pads supports.
    Several sets of points have their matrices one below the other."""
    rank_bound: int
    signs: Tensor
    demand: Tensor
    first_rows: Tensor
    """`(B, 1)` where in `gram` each problem's own matrix begins."""

    @property
    def n(self) -> int:
        return self.gram.shape[1] - 1

    def __getitem__(self, rows: Tensor) -> "TorchProblems":
        return TorchProblems(self.gram, self.rank_bound, self.signs[rows], self.demand[rows], self.first_rows[rows])

    def evidence(self, weights: Tensor) -> np.ndarray:
        """Check `(B, n)` weights. The five rows of the result are the fields of `Evidence` that follow `scale`."""
        grams = self.gram.view(-1, self.n + 1, self.n + 1)[:, :-1, :-1]
        pull = (self.signs * weights).view(len(grams), -1, self.n) @ grams
        violation = self.demand - self.signs * pull.view_as(weights)
        is_active = weights > 0
        error = torch.where(is_active, violation.abs(), violation).masked_fill(weights < 0, torch.inf)
        columns = [
            (weights * (self.demand + violation)).sum(dim=1),
            weights.abs().sum(dim=1),
            (weights * violation).abs().sum(dim=1),
            error.amax(dim=1),
            -violation.masked_fill(is_active, -torch.inf).amax(dim=1),
        ]
        return torch.stack(columns).cpu().numpy()


Stage = Callable[[TorchProblems, Tensor], Tensor]
"""One method of solving: it takes problems and their weights so far, and returns better weights."""


def solve_in_batches(problems: ConeProblems, stages: Sequence[Stage]) -> Solution:
    """Run the stages in turn, each on the problems that have no certified answer yet."""
    points = problems.points
    gram = _unit_gram(points)
    weights, evidence = np.empty_like(problems.overlaps), np.empty((len(Evidence._fields), len(problems)))
    for rows in chunks(len(problems), points.n, budget=2**21):
        demand, evidence[0, rows] = problems[rows].scaled_demand()
        signs = torch.as_tensor(problems[rows].signs.astype(np.int8), device=points.device).double()
        demands = torch.as_tensor(demand, device=points.device)
        first_rows, found = demands.new_zeros(len(demand), 1, dtype=torch.long), torch.zeros_like(demands)
        batch = TorchProblems(gram, points.rank_bound, signs, demands, first_rows)
        unsolved = np.arange(len(demand))
        for stage in stages:
            indices = torch.as_tensor(unsolved, device=points.device)
            found[indices] = stage(batch[indices], found[indices])
            evidence[1:, rows.start + unsolved] = batch[indices].evidence(found[indices])
            unsolved = np.flatnonzero(~Evidence(*evidence[:, rows]).is_optimal())
            if len(unsolved) == 0:
                break
        weights[rows] = found.cpu().numpy() * evidence[0, rows, None] / points.norms
    return Solution.certified(weights, Evidence(*evidence))


def _unit_gram(points: SharedPoints) -> Tensor:
    """The Gram matrix of the points scaled to unit norm, with a further row and column of zeros."""
    norms = torch.as_tensor(points.norms, device=points.device)
    products = (
        gram_matrix(torch.as_tensor(points.coordinates, device=points.device)) if points.is_narrow else points.gram
    )
    gram = torch.nn.functional.pad(products, (0, 1, 0, 1))
    gram[:-1, :-1].add_(points.offset).div_(norms).div_(norms[:, None])
    return gram

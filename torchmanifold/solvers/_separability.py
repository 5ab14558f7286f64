"""Whether a hyperplane through the origin puts every point strictly on the side of its sign."""

import numpy as np
import torch
from torch import Tensor

from torchmanifold._tensors import ROUNDING, principal_directions
from torchmanifold.solvers._exact import TINY_RANK, least_distance
from torchmanifold.solvers._pivoting import pad, solve_on_supports, supports_of
from torchmanifold.solvers._problems import Points


def are_separable(points: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """For each row of signs, whether the hard-margin problem has a solution that does separate."""
    multipliers = least_distance(points, signs, np.ones_like(signs))
    # einsum keeps these small products off NumPy's BLAS threads, which would spin against torch's.
    normals = np.einsum("bi,ij->bj", multipliers * signs, points)
    return (np.einsum("bj,ij->bi", normals, points) * signs > 0).all(axis=1)


def separable_given_projections(points: Points, signs: Tensor, overlaps: Tensor, weights: Tensor) -> Tensor:
    """The same answer, nearly free where a projection at margin 0 has been solved for each row."""
    separable = signs.new_zeros(len(signs), dtype=torch.bool)
    if points.rank_bound > TINY_RANK:
        separable = _separated_by_projections(points, signs, overlaps, weights)
    if not separable.all():
        undecided = ~separable
        # Orthonormal columns have the same separable dichotomies, and condition the test.
        basis = principal_directions(points.unit, ROUNDING)[0]
        answers = are_separable(basis.cpu().numpy(), signs[undecided].cpu().numpy())
        separable[undecided] = torch.from_numpy(answers).to(separable.device)
    return separable


def _separated_by_projections(points: Points, signs: Tensor, overlaps: Tensor, weights: Tensor) -> Tensor:
    """The projection's v has G v ≤ 0, with equality on the support. A tiny step along a direction d with
    G d = −1 there usually separates strictly. Where it does not, nothing is proved."""
    slack = signs * (points.times_gram(signs * weights * points.norms) - overlaps)
    supports = supports_of(weights)
    direction = torch.zeros_like(pad(weights))
    direction.scatter_(1, supports, solve_on_supports(points, supports, pad(signs).gather(1, supports)))
    scale = overlaps.abs().amax(dim=1, keepdim=True)
    margins = slack + 1e-9 * scale * signs * points.times_gram(direction[:, :-1])
    rounding = 1e-14 * (weights * points.norms + 1e-9 * scale * direction[:, :-1].abs()).sum(dim=1, keepdim=True)
    return (margins > rounding + 1e-14 * scale).all(dim=1)

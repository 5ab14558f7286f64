"""`project_onto_cones`: run solvers in turn until every problem passes the KKT check."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmanifold._errors import check_choice, check_number, warn
from torchmanifold._tensors import ROUNDING, Array, as_matrix, chunks, principal_directions
from torchmanifold.solvers._exact import solve_with_daqp, solve_with_nnls
from torchmanifold.solvers._pivoting import polish, search
from torchmanifold.solvers._problems import Points, Problems
from torchmanifold.solvers._qpth import load_qpth, solve_with_qpth

Stage = Callable[[Problems, Tensor], Tensor]
"""From problems and the weights so far to better weights."""


@dataclass(frozen=True)
class ConeProjection:
    """The answers to B problems. Rows that did not converge hold NaN, or infinity if infeasible."""

    weights: Tensor
    """`(B, n)` multipliers λ ≥ 0, exactly zero off the support."""
    squared_norm: Tensor
    """`(B,)` values of ‖t − v‖² = ‖Gᵀλ‖²."""
    converged: Tensor
    """`(B,)` whether the KKT conditions hold, to a relative 1e-9 in float64."""


def project_onto_cones(
    points: Array, signs: Array, targets: Array, *, margin: float = 0.0, solver: str = "auto"
) -> ConeProjection:
    """For each target t and row of signs y, with G = diag(y) · points, solve

        minimise ½‖v − t‖²  subject to  G v ≤ −margin.

    The multipliers λ satisfy t − v = Gᵀλ. At margin 0 that is the projection of t on the cone of the
    signed points. A positive margin has no solution for inseparable signs: those rows are infinite and
    not converged.

    Args:
        points: `(n, N)`, shared by all problems.
        signs: `(B, n)` of ±1.
        targets: `(B, N)`.
        margin: any finite number.
        solver: `"auto"`, or `"qpth"` for the interior-point layer of that extra.

    >>> result = project_onto_cones([[1.0, 0.0], [0.0, 1.0]], [[1, -1]], [[3.0, 4.0]])
    >>> round(float(result.squared_norm), 9), bool(result.converged)
    (9.0, True)
    """
    check_solver(solver)
    check_number("margin", margin)
    matrix = as_matrix(points, "points")
    signs, targets = (
        as_matrix(signs, "signs").to(matrix.device),
        as_matrix(targets, "targets").to(matrix.device),
    )
    if signs.shape != (len(targets), len(matrix)) or targets.shape[1] != matrix.shape[1]:
        raise ValueError(
            "Expected `points`, `signs` and `targets` of shapes (n, N), (B, n) and (B, N), got "
            f"{tuple(matrix.shape)}, {tuple(signs.shape)} and {tuple(targets.shape)}."
        )
    if (signs.abs() != 1).any():
        raise ValueError("Expected `signs` to hold only +1 and -1. For 0/1 labels pass `2 * labels - 1`.")
    shared = Points(matrix)
    result = project(shared, signs, targets @ shared.unit.T, margin, solver)
    if n_failed := int((~result.converged).sum()):
        n_infeasible = int(result.squared_norm.isinf().sum())
        warn(
            f"{n_failed} of {len(signs)} problems did not converge; {n_infeasible} of them are infeasible, "
            "because their signs cannot be separated with a positive margin. See `.converged`."
        )
    return result


def check_solver(solver: str) -> None:
    check_choice("solver", solver, ("auto", "qpth"))
    if solver == "qpth":
        load_qpth()


def project(
    points: Points, signs: Tensor, overlaps: Tensor, margin: float, solver: str, patient: bool = True
) -> ConeProjection:
    """`project_onto_cones` for checked inputs; `overlaps` is `targets @ points.unit.T`."""
    weights, squared_norm = torch.empty_like(overlaps), overlaps.new_empty(len(overlaps))
    for rows in chunks(len(overlaps), points.n, budget=2**21):
        demand = torch.addcmul(margin / points.norms, signs[rows], overlaps[rows])
        scale = torch.maximum(overlaps[rows].abs().amax(dim=1), demand.amax(dim=1))
        scale = torch.where(scale > 0, scale, 1)
        problems = Problems(points, signs[rows], demand.div_(scale[:, None]))
        solved, norms = _solve(problems, weights[rows].zero_(), _stages(points, solver, patient))
        if margin <= 0:  # v = 0 is feasible, so "infeasible" can only be a numerical failure
            solved, norms = (values.nan_to_num_(torch.nan, torch.nan) for values in (solved, norms))
        torch.div(solved.mul_(scale[:, None]), points.norms, out=weights[rows])
        squared_norm[rows] = norms * scale**2
    return ConeProjection(weights, squared_norm, squared_norm.isfinite())


def project_verified(
    points: Points, signs: Tensor, overlaps: Tensor, margin: float, solver: str
) -> tuple[Points, Tensor, ConeProjection]:
    """`project` for features: the points and overlaps that were solved, and answers that all converged.

    A float32 layer of low rank has rounding noise in all its other directions. An exact solver would
    separate the classes along that noise, with weights too large to verify. So where answers fail, the
    faintest directions are dropped and all the problems are solved again.
    """
    result = project(points, signs, overlaps, margin, solver, patient=False)
    if result.converged.all():
        return points, overlaps, result
    for floor in (ROUNDING, 10 * ROUNDING, 100 * ROUNDING):
        basis, strengths = principal_directions(points.unit, floor)
        cleaned = Points(basis * strengths * points.norms[:, None])
        cleaned_overlaps = overlaps @ basis @ basis.T * (points.norms / cleaned.norms)
        result = project(cleaned, signs, cleaned_overlaps, margin, solver)
        if result.converged.all():
            if floor > ROUNDING:
                warn(f"The features are ill-conditioned: directions below {floor:.0e} of the strongest were dropped.")
            return cleaned, cleaned_overlaps, result
    raise RuntimeError(
        f"The solver could not verify {int((~result.converged).sum())} of {len(signs)} projections, because the "
        "features are too ill-conditioned. Centre them, remove outliers, or bring their columns to comparable scales."
    )


def _stages(points: Points, solver: str, patient: bool) -> list[Stage]:
    exact = [solve_with_daqp, solve_with_nnls] if patient else [solve_with_daqp]
    if solver == "qpth":
        return [solve_with_qpth, polish, *exact]
    return [*exact] if points.is_narrow else [search, polish, *exact]


def _solve(problems: Problems, start: Tensor, stages: list[Stage]) -> tuple[Tensor, Tensor]:
    """Run the first stage, and hand the problems that fail the check to the others."""
    if not stages:
        verdict = torch.where(start.isinf().all(dim=1), torch.inf, torch.nan).double()
        return verdict[:, None].expand_as(start), verdict
    weights = stages[0](problems, start)
    optimal, squared_norm = problems.check(weights)
    failed = (~optimal).nonzero()[:, 0]
    if len(failed):
        weights[failed], squared_norm[failed] = _solve(problems[failed], weights[failed], stages[1:])
    return weights, squared_norm

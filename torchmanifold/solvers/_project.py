"""The ways into the solvers, which run them in turn until every problem has a certified answer.

`project_onto_cones` is public, and solves exactly the problem that it is given. `project_verified` serves the
capacities, and may first remove the rounding noise from a layer's features.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import Note, check_choice, check_number, warn
from torchmanifold._tensors import ROUNDING, Array, as_matrix, one_blas_thread, principal_directions
from torchmanifold.solvers._active_set import solve_with_kernel
from torchmanifold.solvers._batched import solve_in_batches
from torchmanifold.solvers._careful import solve_carefully
from torchmanifold.solvers._leave_one_out import losses_on_supports
from torchmanifold.solvers._pivoting import polish, search
from torchmanifold.solvers._points import SharedPoints
from torchmanifold.solvers._problems import ConeProblems, Solution
from torchmanifold.solvers._qpth import load_qpth, solve_with_qpth

_NOISE_TOTAL = 1e7  # larger weights may be leaning on float32's rounding noise
_HARMLESS_SHIFT = 1e-3  # slack that moves the values by less than this share is used without a warning
_LAST_SLACK = 1e-5  # the slack of the last attempt, which comes with a warning
_ABSENT = 1e-14  # a direction that is weaker than this share of the strongest is not there at all


@dataclass(frozen=True)
class ConeProjection:
    """The answers to B problems. Rows that did not converge hold NaN, or infinity if infeasible."""

    weights: Tensor
    """`(B, n)` multipliers λ ≥ 0, exactly zero off the support."""
    squared_norm: Tensor
    """`(B,)` values of ‖t − v‖² = ‖Gᵀλ‖²."""
    converged: Tensor
    """`(B,)` whether the answer is certified: it meets the KKT conditions to a relative 1e-9 plus the rounding of
    its weights, and that rounding leaves `squared_norm` good to a relative 1e-6."""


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
        solver: `"numba"`, compiled for the CPU; `"torch"`, batched for accelerators; `"qpth"`, the interior-point
            layer of that extra; or `"auto"`, which chooses between the first two.

    >>> result = project_onto_cones([[1.0, 0.0], [0.0, 1.0]], [[1, -1]], [[3.0, 4.0]])
    >>> round(float(result.squared_norm), 9), bool(result.converged)
    (9.0, True)
    """
    check_solver(solver)
    check_number("margin", margin)
    matrix = as_matrix(points, "points")
    signs, targets = as_matrix(signs, "signs").cpu().numpy(), as_matrix(targets, "targets").cpu().numpy()
    if signs.shape != (len(targets), len(matrix)) or targets.shape[1] != matrix.shape[1]:
        raise ValueError(
            "Expected `points`, `signs` and `targets` of shapes (n, N), (B, n) and (B, N), got "
            f"{tuple(matrix.shape)}, {tuple(signs.shape)} and {tuple(targets.shape)}."
        )
    if (np.abs(signs) != 1).any():
        raise ValueError("Expected `signs` to hold only +1 and -1. For 0/1 labels pass `2 * labels - 1`.")
    # One scale for all points keeps them within float32's range, and leaves their cones as they are.
    size = float(matrix.abs().amax()) or 1.0
    shared = SharedPoints(matrix / size)
    problems = ConeProblems(shared, signs, np.arange(len(signs)), shared.overlaps(targets), margin / size)
    solution = project(problems, solver)
    converged = np.isfinite(solution.squared_norm)
    weights = np.where(converged[:, None], solution.weights / size, solution.squared_norm[:, None])
    if not converged.all():
        message = (
            f"{(~converged).sum()} of {len(signs)} problems did not converge; "
            f"{np.isinf(solution.squared_norm).sum()} of them are infeasible, "
            "because their signs cannot be separated with a positive margin. See `.converged`."
        )
        warn(Note("not converged", message))
    fields = (weights, solution.squared_norm, converged)
    return ConeProjection(*(torch.as_tensor(field, device=matrix.device) for field in fields))


def check_solver(solver: str) -> None:
    """Reject an unknown solver, and "qpth" if that extra is not installed."""
    check_choice("solver", solver, ("auto", "numba", "torch", "qpth"))
    if solver == "qpth":
        load_qpth()


@one_blas_thread()
def project(
    problems: ConeProblems, solver: str, groups: np.ndarray | None = None, avoid_noise: bool = False
) -> Solution:
    """Run the chosen solver. Problems that it leaves unsolved go to the compiled solver, and then to the careful one.

    With `groups`, as in `solve_with_kernel`, the solution has its `losses` if no problem stays unsolved. With
    `avoid_noise`, problems stay unsolved if they need huge weights and the points have directions that hold only
    rounding noise.
    """
    points = problems.points
    if solver == "auto":
        solver = "numba" if points.device.type == "cpu" or points.is_narrow else "torch"
    if solver == "numba":
        solution = solve_with_kernel(problems, groups)
    else:
        solution = solve_in_batches(problems, [search if solver == "torch" else solve_with_qpth, polish])
        rows = solution.unsolved()
        if len(rows):
            solution.update(rows, solve_with_kernel(problems[rows]))

    hard = solution.unsolved()
    if len(hard) and avoid_noise:
        solution.update(hard, solve_carefully(problems[hard], solution.weights[hard], _NOISE_TOTAL))
    rows = solution.unsolved()
    if len(rows) and not (avoid_noise and _has_noise_directions(points)):
        solution.update(rows, solve_carefully(problems[rows], solution.weights[rows]))

    if groups is None or len(solution.unsolved()):
        return solution
    if solution.losses is None:
        return replace(solution, losses=losses_on_supports(problems, solution.weights, groups))
    solution.losses[hard] = losses_on_supports(problems[hard], solution.weights[hard], groups)
    return solution


def _has_noise_directions(points: SharedPoints) -> bool:
    """Whether the points vary along a direction so faintly that float32's rounding could be the cause."""
    unit = points.dense / points.norms[:, None]
    variances = np.linalg.eigvalsh(unit.T @ unit if points.rank_bound < points.n else unit @ unit.T)
    if variances[0] > ROUNDING**2 * variances[-1]:  # the usual case; only the slower SVD tells noise from nothing
        return False
    strengths = np.linalg.svd(unit, compute_uv=False)
    shares = strengths / strengths[0]
    return bool(((shares > _ABSENT) & (shares <= ROUNDING)).any())


def project_verified(
    problems: ConeProblems, solver: str, groups: np.ndarray | None = None
) -> tuple[ConeProblems, Solution]:
    """Solve problems on a layer's features so that every answer is certified, or raise a RuntimeError.

    A float32 layer of low rank has rounding noise in all its other directions. An exact solver would separate the
    classes along that noise, with huge weights. So where answers need such weights, the faintest directions are dropped
    and all the problems are solved again. That changes the points, so the problems that were really solved are returned
    with the solution.
    """
    solution = project(problems, solver, groups, avoid_noise=True)
    if np.isfinite(solution.squared_norm).all():
        return problems, solution
    for floor in (ROUNDING, 10 * ROUNDING, 100 * ROUNDING):
        cleaned = _without_faint_directions(problems, floor)
        solution = project(cleaned, solver, groups)
        if not np.isfinite(solution.squared_norm).all() or solution.weights.sum(axis=1).max() > _NOISE_TOTAL:
            loose, shift = _project_with_slack(cleaned, solver, groups, 3 * floor)
            solution = loose if shift <= _HARMLESS_SHIFT else solution
        if np.isfinite(solution.squared_norm).all():
            if floor > ROUNDING:
                message = (
                    f"The features are ill-conditioned: directions below {floor:.0e} of the strongest were dropped."
                )
                warn(Note("ill-conditioned", message))
            return cleaned, solution

    # A saturated softmax has points that nearly coincide at every scale. Slack bounds their weights.
    solution, _ = _project_with_slack(problems, solver, groups, _LAST_SLACK)
    if np.isfinite(solution.squared_norm).all():
        warn(
            f"The features are ill-conditioned: overlaps between classes below {_LAST_SLACK:.0e} of their size were "
            "ignored, which can raise capacity. If this is a saturated softmax, measure its logits."
        )
        return problems, solution
    raise RuntimeError(
        f"The solver could not verify {(~np.isfinite(solution.squared_norm)).sum()} of {len(problems)} projections, "
        "because the features are too ill-conditioned. Centre them, remove outliers, or bring their columns to "
        "comparable scales."
    )


def _project_with_slack(
    problems: ConeProblems, solver: str, groups: np.ndarray | None, slack: float
) -> tuple[Solution, float]:
    """Solve with constraints that may be violated by `slack` times the points' median norm. Also returns the share by
    which that lowers the values, to first order.

    Slack helps where rounding lifts a flat class off its subspace, in directions that are strong for other classes and
    so cannot be dropped.
    """
    slack *= float(np.median(problems.points.norms))
    solution = project(replace(problems, margin=problems.margin - slack), solver, groups)
    shift = 2 * slack * solution.weights.sum() / (solution.squared_norm.sum() or 1)
    return replace(solution, proves_separable=np.zeros(len(problems), dtype=bool)), float(shift)


def _without_faint_directions(problems: ConeProblems, floor: float) -> ConeProblems:
    """The problems with points and targets projected off the directions weaker than `floor` times the strongest."""
    points = problems.points
    norms = points.norms[:, None]
    basis, strengths = (one.numpy() for one in principal_directions(torch.from_numpy(points.dense / norms), floor))
    cleaned = SharedPoints(torch.as_tensor(basis * strengths * norms, device=points.device))
    overlaps = (problems.overlaps / norms.T) @ basis @ (basis * norms).T
    return replace(problems, points=cleaned, overlaps=overlaps)

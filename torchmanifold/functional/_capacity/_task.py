"""The task that `glue`, `simulated_capacity` and `CapacityLoss` all set a linear readout: how the points are prepared,
whether the readout has a bias, and which dichotomies it must separate."""

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import OptionError, check_choice, check_count
from torchmanifold._tensors import Array, Random, as_matrix, standardize
from torchmanifold.functional._manifolds import Manifolds
from torchmanifold.solvers import ConeProblems, Solution, project_verified, project_with_free_intercept


def check_task(n_draws: int, dichotomies: str | Array, center: object, bias: object) -> None:
    """Reject values of these options of `glue` that are wrong whatever the data."""
    check_count("n_draws", n_draws)
    if isinstance(dichotomies, str):
        check_choice("dichotomies", dichotomies, ("one_vs_rest", "pairwise", "random"))
    elif (as_matrix(dichotomies, "dichotomies").abs() != 1).any():
        raise OptionError("Expected `dichotomies` to hold only +1 and -1, one column per class.")
    if isinstance(center, str):
        raise OptionError(f"Expected `center` to be True or False, got {center!r}.")
    if isinstance(bias, str) and bias != "free":
        raise OptionError(f"Expected `bias` to be True, False or 'free', got {bias!r}.")


def preprocess(points: Tensor, center: bool, bias: bool) -> Tensor:
    """Centre the points if asked to, scale them to a mean square norm of 1, and with `bias` append a coordinate of
    1."""
    points = standardize(points, center)
    return torch.cat([points, points.new_ones(len(points), 1)], dim=1) if bias else points


def kind_of(dichotomies: str | Array) -> str:
    """The name by which the dichotomies were chosen, or "table" if they were given as signs."""
    return dichotomies if isinstance(dichotomies, str) else "table"


def split_task(manifolds: Manifolds, dichotomies: str | Array) -> list[Manifolds]:
    """The sets of classes that are analysed apart: every pair for "pairwise", and otherwise all classes at once."""
    return [two for _, two in manifolds.pairs()] if kind_of(dichotomies) == "pairwise" else [manifolds]


def draw_dichotomies(dichotomies: str | Array, n_classes: int, n_draws: int, random: Random) -> Tensor:
    """`(rounds, k, P)` signs of the classes, with as many rounds of the k dichotomies as make at least `n_draws` draws.

    "random" gives one round of `n_draws` dichotomies, none of which has all classes on one side. "pairwise" is meant
    for the two classes of a pair, and gives each against the other.
    """
    if not isinstance(dichotomies, str):
        table = as_matrix(dichotomies, "dichotomies").to(random.device)
        if table.shape[1] != n_classes:
            raise ValueError(
                f"Expected `dichotomies` of shape (k, {n_classes}), one column per class in sorted order, "
                f"got {tuple(table.shape)}."
            )
    elif dichotomies == "random":
        table = random.signs(n_draws, n_classes)
        while (trivial := table.sum(dim=1).abs() == n_classes).any():
            table[trivial] = random.signs(int(trivial.sum()), n_classes)
    else:
        table = 2 * torch.eye(n_classes, dtype=torch.float64, device=random.device) - 1
    return table.expand(-(-n_draws // len(table)), -1, -1)


def solve_task(
    problems: ConeProblems, bias: bool | str, solver: str, groups: np.ndarray | None = None
) -> tuple[ConeProblems, Solution]:
    """Project the draws' targets on their cones, as `project_verified` does, but with a free intercept if asked for."""
    if bias == "free":
        return problems, project_with_free_intercept(problems, solver, groups)
    return project_verified(problems, solver, groups)

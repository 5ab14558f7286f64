"""Capacity by its definition: on how few random directions a dichotomy stays separable."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import Note, warn
from torchmanifold._tensors import ROUNDING, Array, Random, check_size, one_blas_thread, principal_directions
from torchmanifold.functional._capacity._task import check_task, draw_dichotomies, preprocess, split_task
from torchmanifold.functional._manifolds import Manifolds, as_manifolds
from torchmanifold.solvers import are_separable


@dataclass(frozen=True)
class SimulatedResult:
    """What `simulated_capacity` returns. p(N′) is the share of draws that are separable in N′ projected dimensions."""

    capacity: Tensor
    """P / `critical_dimension`. For pairwise dichotomies, P is 2 and capacities are means over the pairs."""
    critical_dimension: Tensor
    """Σ (1 − p(N′)) from N′ = 0: the mean over draws of the least dimension that separates one. An inseparable
    draw counts as the points' rank."""
    critical_dimension_stderr: Tensor
    """The standard error of `critical_dimension` over the draws."""
    median_capacity: Tensor
    """P / `median_dimension`."""
    median_dimension: Tensor
    """Where p crosses ½. It and `median_capacity` are NaN if that lies beyond the features at hand."""
    separable_fraction: Tensor
    """The share of draws that are separable with all the features."""
    dimensions: Tensor
    """The numbers of dimensions N′."""
    probability: Tensor
    """p(N′) for each N′ in `dimensions`."""


def simulated_capacity(
    features: Array,
    labels: Array,
    *,
    n_draws: int = 200,
    dichotomies: str | Array = "one_vs_rest",
    center: bool = True,
    bias: bool | str = True,
    seed: int = 0,
) -> SimulatedResult:
    """The ground truth for `glue`, with the same dichotomies and preprocessing.

    p(N′) is the chance that a dichotomy stays separable after a Gaussian projection to N′ dimensions.
    Each draw adds dimensions to one projection, and bisects for the first at which it separates.
    `critical_dimension` should equal `glue(...).neurons_needed + 0.5` within sampling error.

    `bias=True` projects the constant coordinate with the features, so a large threshold costs dimensions.
    `bias="free"` appends it after the projection, and does not count it.

    See Chou et al., "Geometry Linked to Untangling Efficiency Reveals Structure and Computation in Neural Populations".

    Args:
        features: `(n, N)`.
        labels: `(n,)`.
        n_draws, dichotomies, center, bias, seed: as in `glue`.

    >>> from torchmanifold.synthetic import gaussian_manifolds
    >>> result = simulated_capacity(*gaussian_manifolds(n_points=10), n_draws=20)
    >>> float(result.separable_fraction)
    1.0
    """
    check_task(n_draws, dichotomies, center, bias)
    manifolds = as_manifolds(features, labels)
    parts, random = split_task(manifolds, dichotomies), Random(seed)
    found = [_critical_dimensions(part, n_draws, dichotomies, center, bias, random) for part in parts]
    critical = torch.stack([dimensions for dimensions, _ in found]).to(manifolds.points.device)
    separable = torch.stack([verdicts for _, verdicts in found]).to(manifolds.points.device)
    n_classes = len(parts[0].classes)
    dimensions = torch.arange(int(critical.max()) + 1, device=critical.device)
    curves = ((critical[..., None] <= dimensions) & separable[..., None]).double().mean(dim=(1, 2))
    median = torch.stack([_crossing(curve) for curve in curves])
    if not separable.all():
        message = (
            "{share:.0%} of the dichotomies are not separable at all, so their critical dimension lies beyond the "
            "features at hand. It is counted as the rank, which makes `capacity` too high. Use "
            "{more_features} or fewer points per class."
        )
        fields = {"share": float((~separable).double().mean()), "more_features": "a wider layer"}
        warn(Note("inseparable", message, fields))
    return SimulatedResult(
        capacity=(n_classes / critical.mean(dim=(1, 2))).mean(),
        critical_dimension=critical.mean(),
        critical_dimension_stderr=_standard_error(critical.transpose(0, 1).flatten(1)),
        median_capacity=(n_classes / median).mean(),
        median_dimension=median.mean(),
        separable_fraction=separable.double().mean(),
        dimensions=dimensions,
        probability=curves.mean(dim=0),
    )


def _critical_dimensions(
    manifolds: Manifolds, n_draws: int, dichotomies: str | Array, center: bool, bias: bool | str, random: Random
) -> tuple[Tensor, Tensor]:
    """For each of the `(rounds, k)` draws, the least number of random directions that separates it.

    Also returns whether any number does. If none does, the number is the points' rank.
    """
    check_size(len(manifolds.points))
    table = draw_dichotomies(dichotomies, len(manifolds.classes), n_draws, random)
    is_free = bias == "free"
    prepared = preprocess(manifolds.points, center or is_free, bool(bias) and not is_free)
    directions, strengths = principal_directions(prepared, ROUNDING)
    points = (directions * strengths).cpu().numpy()
    unprojected = np.ones((len(points), 1 if is_free else 0))
    rank = points.shape[1]
    found, guess = [], min(16, rank)
    for signs in table.flatten(0, 1)[:, manifolds.class_of.cpu()]:
        found.append(_first_separating(points, unprojected, signs[None].numpy(), guess, random))
        guess = min(rank, found[-1] * 3 // 2 + 1)
    critical = torch.tensor(found, dtype=torch.float64, device="cpu").view(table.shape[:2])
    return critical.clamp_max(rank), critical <= rank


@one_blas_thread()
def _first_separating(
    points: np.ndarray, unprojected: np.ndarray, signs: np.ndarray, guess: int, random: Random
) -> int:
    """How many random directions a readout needs of `points`, beside the `unprojected` columns, to separate `signs`.

    The count is doubled from `guess` until it is enough, and then bisected. It is rank + 1 if no number is enough.
    """
    rank, n_given = points.shape[1], unprojected.shape[1]
    if n_given and (signs == signs[0, 0]).all():
        return 0
    columns, fails, works = unprojected, 0, guess
    while True:
        columns = np.hstack([columns, points @ random.normal(rank, works - fails).numpy()])
        # Orthonormalising in order keeps the span of each leading set of columns, and conditions the test.
        nested = np.linalg.qr(columns)[0]
        if are_separable(nested, signs)[0]:
            break
        if works == rank:
            return rank + 1
        fails, works = works, min(rank, 2 * works)
    while works - fails > 1:
        middle = (fails + works) // 2
        if are_separable(nested[:, : n_given + middle], signs)[0]:
            works = middle
        else:
            fails = middle
    return works


def _standard_error(values: Tensor) -> Tensor:
    """The standard error of the mean of `(rounds, k)` draws. The variance is that within each dichotomy, or that
    over all draws if there is only one round."""
    if values.numel() == 1:
        return values.new_full((), torch.nan)
    variance = values.var(dim=0).mean() if len(values) > 1 else values.var()
    return (variance / values.numel()).sqrt()


def _crossing(probability: Tensor) -> Tensor:
    """The dimension at which the rising curve `probability` reaches ½, by linear interpolation; NaN if it never
    does."""
    if probability[-1] < 0.5:
        return probability.new_full((), torch.nan)
    above = int((probability < 0.5).sum())
    if above == 0:
        return probability.new_zeros(())
    return above - (probability[above] - 0.5) / (probability[above] - probability[above - 1])

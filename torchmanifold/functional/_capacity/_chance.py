"""The capacity that shuffled labels would give, from a few draws on the layer's own points."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmanifold._tensors import Array, FeatureMatrix, Random, one_blas_thread, standardize
from torchmanifold.functional._capacity._centers import relative_to_center
from torchmanifold.functional._capacity._task import draw_dichotomies, kind_of, solve_task
from torchmanifold.solvers import ConeProblems, SharedPoints

_POINTS_IN_ALL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 2000, 4, 30  # for an error of about 3%


class Chance(NamedTuple):
    """A capacity for shuffled labels."""

    capacity: float
    uncertainty: float = 0.0
    is_separable: bool = True


def chance_of_dichotomies(
    features: FeatureMatrix,
    labels: np.ndarray,
    dichotomies: str | Array = "one_vs_rest",
    center: bool = True,
    bias: bool | str = True,
    seed: int = 0,
    **_: Any,
) -> Chance:
    """What `glue` with these options gives on average over shuffles of the labels.

    Every draw has a shuffle of its own. The mean squared projection on a cone is also the mean number of points that
    the projection rests on (Amelunxen et al., "Living on the edge"). That count scatters less, so a few draws do.
    """
    sizes, random = np.unique(labels, return_counts=True)[1], Random(seed, purpose="chance")
    if kind_of(dichotomies) == "pairwise":  # one pair of a typical size stands for all
        sizes = np.sort(sizes)
        typical = 1 / np.mean(1 / (sizes[:, None] + sizes)[np.triu_indices(len(sizes), 1)])
        sizes = np.array([round(typical) // 2, round(typical) - round(typical) // 2])
        features = FeatureMatrix(features.points[random.permutation(len(labels))[: sizes.sum()].numpy()])
    n = int(sizes.sum())
    n_draws = int(np.clip(_POINTS_IN_ALL_DRAWS // n, _FEWEST_DRAWS, _MOST_DRAWS))
    table = draw_dichotomies(dichotomies, len(sizes), n_draws, random)[0].numpy()
    # Dichotomies differ only in how many points each side has, so they are taken evenly from that range.
    evenly = (np.arange(n_draws) + 0.5) * len(table) / n_draws
    table = table[np.argsort(np.abs(table @ sizes))[evenly.astype(int)]]
    signs = np.take_along_axis(table.repeat(sizes, axis=1), random.uniform(n_draws, n).numpy().argsort(axis=1), axis=1)

    vectors = features.standard if center else standardize(features.points, center=False)
    with one_blas_thread():
        points = SharedPoints(vectors, constant=bool(bias), standard_of=features if center else None)
        overlaps = points.overlaps(random.normal(n_draws, points.width).numpy())
        solution = solve_task(ConeProblems(points, signs, np.arange(n_draws), overlaps), bias, "numba")[1]
    counts = np.maximum((solution.weights > 0).sum(axis=1) - (bias == "free"), 0)
    capacity = len(sizes) / max(counts.mean(), 0.5)
    # A few counts show their spread poorly. Its variance is seldom below a third of their mean.
    variance = max(counts.var(ddof=1), counts.mean() / 3) / n_draws
    return Chance(capacity, capacity**2 / len(sizes) * variance**0.5, bool(solution.proves_separable.mean() > 0.5))


def shuffled_class(features: FeatureMatrix, labels: np.ndarray, random: Random) -> Tensor:
    """Random points, as many as a class has on average, in the form of `relative_to_center`."""
    rows = random.permutation(len(labels))[: round(len(labels) / len(np.unique(labels)))]
    return relative_to_center(features.standard[rows], "shuffled")

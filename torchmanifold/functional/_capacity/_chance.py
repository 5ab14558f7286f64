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
    It is roughly the geometric mean of the two sides' sizes. That guess decides which dichotomies or pairs are tried.
    """
    sizes, random = np.unique(labels, return_counts=True)[1], Random(seed, purpose="chance")
    if kind_of(dichotomies) != "pairwise":
        return _chance(features, sizes, dichotomies, center, bias, random)
    pairs = np.sort(sizes[np.column_stack(np.triu_indices(len(sizes), 1))])
    guesses = pairs.prod(axis=1) ** -0.5
    chosen, counts = np.unique(pairs[_in_proportion(guesses, _FEWEST_DRAWS)], axis=0, return_counts=True)
    rows = random.permutation(len(labels)).numpy()
    of_pairs = [FeatureMatrix(features.points[rows[: pair.sum()]]) for pair in chosen]
    found = [_chance(*pair, "one_vs_rest", center, bias, random) for pair in zip(of_pairs, chosen, strict=True)]
    capacities, uncertainties, are_separable = np.transpose(found)
    weights = guesses.mean() * np.sqrt(chosen.prod(axis=1)) * counts / _FEWEST_DRAWS
    return Chance(weights @ capacities, float(np.linalg.norm(weights * uncertainties)), bool(are_separable.all()))


def _in_proportion(guesses: np.ndarray, count: int) -> np.ndarray:
    """`count` indices, spread evenly over the sum of the `guesses`, so that none that matters much is missed."""
    order = np.argsort(guesses)
    return order[np.searchsorted(guesses[order].cumsum(), (np.arange(count) + 0.5) * guesses.sum() / count)]


def _chance(
    features: FeatureMatrix, sizes: np.ndarray, dichotomies: str | Array, center: bool, bias: bool | str, random: Random
) -> Chance:
    n = int(sizes.sum())
    n_draws = int(np.clip(_POINTS_IN_ALL_DRAWS // n, _FEWEST_DRAWS, _MOST_DRAWS))
    table = draw_dichotomies(dichotomies, len(sizes), 100, random)[0].numpy()
    guesses = np.sqrt(((table > 0) @ sizes) * ((table < 0) @ sizes)).clip(1)
    chosen = _in_proportion(guesses, n_draws)
    shuffles = random.uniform(n_draws, n).numpy().argsort(axis=1)
    signs = np.take_along_axis(table[chosen].repeat(sizes, axis=1), shuffles, axis=1)

    vectors = features.standard if center else standardize(features.points, center=False)
    with one_blas_thread():
        points = SharedPoints(vectors, constant=bool(bias), standard_of=features if center else None)
        overlaps = points.overlaps(random.normal(n_draws, points.width).numpy())
        solution = solve_task(ConeProblems(points, signs, np.arange(n_draws), overlaps), bias, "numba")[1]
    counts = np.maximum((solution.weights > 0).sum(axis=1) - (bias == "free"), 0)
    counts = counts * guesses.mean() / guesses[chosen]
    capacity = len(sizes) / max(counts.mean(), 0.5)
    # A few counts show their spread poorly. Its variance is seldom below a third of their mean.
    variance = max(counts.var(ddof=1), counts.mean() / 3) / n_draws
    return Chance(capacity, capacity**2 / len(sizes) * variance**0.5, bool(solution.proves_separable.mean() > 0.5))


def shuffled_if_unequal(labels: np.ndarray, random: Random) -> np.ndarray | None:
    """The labels in a random order, unless the classes are so alike in size that one can stand for all."""
    sizes = np.unique(labels, return_counts=True)[1]
    return labels[random.permutation(len(labels)).cpu().numpy()] if sizes.max() > 1.5 * sizes.min() else None


def shuffled_class(features: FeatureMatrix, labels: np.ndarray, random: Random) -> Tensor:
    """Random points, as many as a class has on average, in the form of `relative_to_center`."""
    rows = random.permutation(len(labels))[: round(len(labels) / len(np.unique(labels)))]
    return relative_to_center(features.standard[rows], "shuffled")

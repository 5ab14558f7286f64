"""Makes GLUE's dichotomies and targets. With one seed they are the same for every epoch and for all layers of one
width, so the targets are cached unless they are large."""

from functools import lru_cache

import numpy as np

from torchmanifold._tensors import Array, Random, chunks
from torchmanifold.functional._capacity._task import draw_dichotomies, kind_of
from torchmanifold.solvers import SharedPoints

_MAX_KEPT_ELEMENTS = 2**20  # the cache holds at most 8 sets of targets of 8 MB


def draw_problems(
    points: SharedPoints, dichotomies: str | Array, n_classes: int, n_draws: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `(k, P)` signs of the dichotomies, and the `(rounds · k, n)` overlaps of the draws' targets with the points.

    Draw d has dichotomy d mod k. Targets are drawn in feature space, so that neither the order of the points nor the
    epoch changes them.
    """
    random = Random(seed)
    table = draw_dichotomies(dichotomies, n_classes, n_draws, random)
    count = table.shape[0] * table.shape[1]
    if count * points.width <= _MAX_KEPT_ELEMENTS:
        n_random_classes = n_classes if kind_of(dichotomies) == "random" else None
        overlaps = points.overlaps(_targets(int(seed), count, points.width, n_random_classes))
    else:
        blocks = (random.normal(rows.stop - rows.start, points.width) for rows in chunks(count, points.width))
        overlaps = np.concatenate([points.overlaps(targets.numpy()) for targets in blocks])
    return table[0].numpy(), overlaps


@lru_cache(maxsize=8)
def _targets(seed: int, count: int, width: int, n_random_classes: int | None) -> np.ndarray:
    """The very targets that `draw_problems` would draw without the cache. `n_random_classes` is P for random
    dichotomies, and None for others."""
    random = Random(seed)
    if n_random_classes:  # random dichotomies come first in the generator's stream
        draw_dichotomies("random", n_random_classes, count, random)
    return random.normal(count, width).numpy()

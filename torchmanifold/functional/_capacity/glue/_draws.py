"""Makes GLUE's dichotomies and targets. With one seed they are the same for every epoch and for all layers of one
width, so the targets are cached unless they are large."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from torchmanifold._tensors import Array, Random, chunks
from torchmanifold.functional._capacity._task import draw_dichotomies, kind_of

_MAX_KEPT_ELEMENTS = 2**20  # the cache holds at most 8 sets of targets of 8 MB


def draw_targets(
    width: int, dichotomies: str | Array, n_classes: int, n_draws: int, seed: int
) -> tuple[np.ndarray, Iterable[np.ndarray]]:
    """The `(k, P)` signs of the dichotomies, and the `(rounds · k, width)` targets in blocks of rows.

    Draw d has dichotomy d mod k. Targets are drawn in feature space, so that neither the order of the points nor the
    epoch changes them.
    """
    random = Random(seed)
    table = draw_dichotomies(dichotomies, n_classes, n_draws, random)
    count, signs = table.shape[0] * table.shape[1], table[0].numpy()
    if count * width <= _MAX_KEPT_ELEMENTS:
        return signs, [_targets(int(seed), count, width, n_classes if kind_of(dichotomies) == "random" else None)]
    return signs, (random.normal(rows.stop - rows.start, width).numpy() for rows in chunks(count, width))


@lru_cache(maxsize=8)
def _targets(seed: int, count: int, width: int, n_random_classes: int | None) -> np.ndarray:
    """The very targets that `draw_targets` would draw without the cache. `n_random_classes` is P for random
    dichotomies, and None for others."""
    random = Random(seed)
    if n_random_classes:  # random dichotomies come first in the generator's stream
        draw_dichotomies("random", n_random_classes, count, random)
    return random.normal(count, width).numpy()

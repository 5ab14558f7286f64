"""GLUE's draws. With one seed they are the same for every epoch and for all layers of one width, so they are kept."""

from functools import lru_cache

import numpy as np

from torchmanifold._tensors import Array, Random, chunks
from torchmanifold.functional._manifolds import draw_dichotomies
from torchmanifold.solvers import SharedPoints

_MAX_KEPT_ELEMENTS = 2**20  # 8 MB for each of 8 shapes


def draw_problems(
    points: SharedPoints, dichotomies: str | Array, n_classes: int, n_draws: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """`(k, P)` signs, and the overlaps of `rounds · k` targets with the points. Draw d has dichotomy d mod k.

    Targets live in feature space, so that neither the order of the points nor the epoch changes them.
    """
    random = Random(seed)
    table = draw_dichotomies(dichotomies, n_classes, n_draws, random)
    count = table.shape[0] * table.shape[1]
    if count * points.width <= _MAX_KEPT_ELEMENTS:
        is_random = isinstance(dichotomies, str) and dichotomies == "random"
        overlaps = points.overlaps(_targets(int(seed), count, points.width, n_classes if is_random else None))
    else:
        blocks = (random.normal(rows.stop - rows.start, points.width) for rows in chunks(count, points.width))
        overlaps = np.concatenate([points.overlaps(targets.numpy()) for targets in blocks])
    return table[0].numpy(), overlaps


@lru_cache(maxsize=8)
def _targets(seed: int, count: int, width: int, n_random_classes: int | None) -> np.ndarray:
    random = Random(seed)
    if n_random_classes:  # random dichotomies come first in the generator's stream
        draw_dichotomies("random", n_random_classes, count, random)
    return random.normal(count, width).numpy()

"""Finds, on a recording's own points, the settings under which its classes are linearly separable."""

from collections.abc import Mapping
from functools import cache
from itertools import takewhile
from typing import Any

import numpy as np

from torchmanifold import functional as F
from torchmanifold._errors import Note, collecting_notes
from torchmanifold.sampling import Sample, as_arrays

_SIZES = (3, 5, 10, 15, 20, 30, 50, 100, 200, 500, 1000)
_MOST_PAIRED_CLASSES = 200


def ways_to_separate(samples: list[Sample], options: Mapping[str, Any]) -> Note:
    """A sentence that names the most points a class that are separable in all the `samples`, alone and in pairs.

    The samples are those of the repeats, and `options` are those of `glue`.
    """
    sizes = np.unique(samples[0].points()["class_key"], return_counts=True)[1]
    limit, least = samples[0].options.samples_per_class, samples[0].options.min_samples_per_class
    least = max(least, _SIZES[0])
    limits = sorted(size for size in {least, *_SIZES} if least <= size < sizes.max())
    plain = _most_points(samples, limits, options)
    ways = [f"`samples_per_class={size}`" for size in plain]
    if str(options.get("dichotomies")) != "pairwise" and 2 < len(sizes) <= _MOST_PAIRED_CLASSES:
        larger = [size for size in limits if size > max(plain, default=0)]
        for size in _most_points(samples, [*larger, limit], {**options, "dichotomies": "pairwise"}):
            ways.append("{pairs}" if size == limit else f"{{pairs}} and `samples_per_class={size}`")
    if not ways:
        return Note.of(f"No `samples_per_class` from {least} up makes these data separable. Read `linear_probe`.")
    fields = {"pairs": "pairs of classes, as in `analyses={'glue': {'dichotomies': 'pairwise'}}`"}
    return Note("ways to separate", f"These data are separable with {', or with '.join(ways)}.", fields)


def _most_points(samples: list[Sample], limits: list[Any], options: Mapping[str, Any]) -> list[Any]:
    """The last of the rising `limits` under which every sample is separable, in a list that is empty if none is.

    None stands for no limit.
    """

    @cache
    def is_separable(sample: Sample, limit: int | None) -> bool:
        arrays = as_arrays(sample.cut_to(limit))
        n_draws = options.get("n_draws", 200) if str(options.get("dichotomies")) == "random" else 2
        given = {"seed": sample.options.seed, **options, "n_draws": n_draws}
        try:
            with collecting_notes():
                return bool(F.glue(arrays.features, arrays.labels, **given).separable_fraction == 1)  # type: ignore[arg-type]
        except (ValueError, RuntimeError):  # so few points may be all alike
            return False

    # Small samples are quick to try, and a part of a separable sample is separable too.
    limits = list(takewhile(lambda limit: is_separable(samples[0], limit), limits))
    for sample in samples:
        while limits and not is_separable(sample, limits[-1]):
            limits.pop()
    return limits[-1:]

"""An error bar for any measure, from any data set: analysing random halves of the sample.

Half of a sample has twice the variance of the whole, and shares half of that with the whole. So the halves scatter
among themselves about as much as the whole would over fresh data. Their mean is of no use, since most measures depend
on the number of points.
"""

from dataclasses import replace

import numpy as np
import torch

from torchmanifold._tensors import Random
from torchmanifold.analyses._evaluate import arrays_of, evaluate_arrays
from torchmanifold.analyses._measurement import Measurement
from torchmanifold.analyses._memory import Memory
from torchmanifold.analyses._plan import AnalysisPlan
from torchmanifold.functional import classes_of_latents, deal_folds
from torchmanifold.sampling import LayerSamples, SampleArrays

_FEWEST_UNITS = 4  # examples of a class, or classes, for half of them to have a spread
_FIRST_SEED = 2**31  # far from the seeds of the repeats


def with_halves(
    measurement: Measurement,
    samples: LayerSamples,
    plan: AnalysisPlan,
    device: torch.device,
    memory: Memory,
    count: int,
) -> Measurement:
    """The measurement of `samples`, with the values of `count` random halves of them, also at each time step."""
    first_seed = _FIRST_SEED + count * samples.whole.options.seed

    def values_of_halves(arrays: SampleArrays, is_whole: bool) -> dict[str, list[float]]:
        # The halves of every time step would need too much memory, and get none.
        halves = [
            evaluate_arrays(
                _random_half(arrays, seed), plan, device, seed, memory.of(None, seed) if is_whole else None
            )[0].values
            for seed in range(first_seed, first_seed + count)
            if not arrays.failure
        ]
        keys = dict.fromkeys(key for values in halves for key in values)
        return {key: [float(f"{values.get(key, np.nan):.7g}") for values in halves] for key in keys}

    whole, by_step = arrays_of(samples)
    at_steps = [values_of_halves(arrays, is_whole=False) for _, arrays in by_step]
    return replace(measurement, halves=values_of_halves(whole, is_whole=True), halves_by_step=at_steps)


def _random_half(arrays: SampleArrays, seed: int) -> SampleArrays:
    """Half of the examples of each class, with all their points. Of classes too small for that, half are kept whole."""
    n_points = len(arrays.features)
    example_of = np.arange(n_points) if arrays.examples is None else arrays.examples
    if arrays.labels is not None:
        class_of = np.unique(arrays.labels, return_inverse=True)[1]
    elif arrays.latents is not None:
        class_of = classes_of_latents(torch.from_numpy(arrays.latents)).numpy()
    else:
        class_of = np.zeros(n_points, int)
    classes_of_examples = np.unique(np.stack([class_of, example_of]), axis=1)[0]
    are_within_classes = len(classes_of_examples) == len(np.unique(example_of))
    sizes = np.bincount(classes_of_examples)
    strata, units = class_of, example_of
    if are_within_classes and np.median(sizes) < _FEWEST_UNITS and len(sizes) >= _FEWEST_UNITS:
        strata, units = np.zeros(n_points, int), class_of

    folds = deal_folds(torch.from_numpy(strata), torch.from_numpy(units), 2, Random(seed, purpose="halves"))
    # The first fold always has the same size in each class. But of three subjects, it would always have two.
    rows = folds.numpy() == (0 if are_within_classes else seed % 2)
    by_point = {name: value[rows] for name, value in vars(arrays).items() if isinstance(value, np.ndarray)}
    return replace(arrays, **by_point)

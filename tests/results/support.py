"""Measurements of a toy analysis, whose true errors are known: the mean of N examples plus the noise of draws."""

import math

import numpy as np

import torchmanifold as tm
from torchmanifold.report import Measurement
from torchmanifold.results import add

KEY, BARE = "toy/mean", "toy/bare"
"""`BARE` is the same value with no error of its own."""
N, DRAWS = 40, 0.03
SIZES = {"n_points": N, "n_classes": 2, "smallest_class": N // 2, "largest_class": N // 2}


def paired(first, second):
    return np.std(np.subtract(first, second), ddof=1) / math.sqrt(N)


def measured(data, seed=0, layer="layer", epoch=0, split="val", world=0, **fields):
    """The seed chooses the examples and the draws. Each `world` has other draws."""
    random = np.random.default_rng([seed, world])
    noise, rows = DRAWS * random.normal(), np.sort(random.choice(len(data), N, replace=False))
    sample = data[rows]
    error = math.hypot(sample.std(ddof=1) / math.sqrt(N), DRAWS)
    values = {KEY: sample.mean() + noise, "toy/error": error, "toy/stderr": DRAWS, BARE: sample.mean() + noise}
    own = {"sizes": SIZES | {"n_available": len(data)}, "effects": {KEY: sample}, "sample_id": str(hash(tuple(rows)))}
    return Measurement(layer, split, epoch, epoch, seed, values, **own | fields)


def report_of(*measurements, **settings):
    report = tm.Report(settings)
    add(report, list(measurements))
    return report

"""How often ±2 uncertainties cover the truth for each main measure, with `repeats=3` on no more data than a sample.

    python benchmarks/halves.py [--samples 100] [--only NAME]

Each sample is a fresh data set from a real layer, at two checkpoints 100 steps apart. The truth is the mean over the
samples, and the width is the root mean square uncertainty over their true spread. "Paired" is the difference between
the checkpoints. Analyses that need factors get the three bits of the class's number.
"""

import argparse
import math
from functools import cache, partial

import numpy as np
import torch
from common import Given, images_by_class, on_all_cores, print_row
from error_bars import LAYERS, networks, score

import torchmanifold as tm
from torchmanifold.results import main_keys

DEFAULT = ["glue", "hebbian", "local_fci"]
CASES = {
    "wide": ("wide", 10, 50, DEFAULT),
    "narrow": ("narrow", 10, 25, DEFAULT),
    "others": ("narrow", 10, 24, ["mean_field", "linear_probe", "signal_fci", "fci", "neighbors"]),
    "companions": ("narrow", 10, 25, {"knn": {}, "collapse": {}, "margin": {}, "spectrum": {"n_shuffles": 0}}),
    "slow": ("narrow", 4, 24, {"sparse": {}, "simulated": {"n_draws": 10}, "shattering": {}}),
    "factors": ("narrow", 8, 24, ["twist", "selectivity", "abstraction"]),
}
"""The layer, the number of classes, the points of each, and the analyses."""


@cache
def population(layer):
    """`(classes, examples, checkpoints, features)`."""
    by_class = [[one[: LAYERS[layer]](images).flatten(1) for one in networks()] for images in images_by_class(10)]
    return torch.stack([torch.stack(pair, dim=1) for pair in by_class])


def measure(case, seed):
    layer, n_classes, size, analyses = CASES[case]
    classes, random = population(layer)[:n_classes], np.random.default_rng(seed)
    features = torch.cat([one[random.choice(len(one), size, replace=False)] for one in classes])
    labels = torch.arange(n_classes).repeat_interleave(size)
    factors = (labels[:, None] >> torch.arange(3)) % 2 * 2.0 - 1
    batch = (features, labels, factors) if case == "factors" else (features, labels)
    return tm.probe(Given(2), [batch], "layers.*", analyses, unpack=tuple, repeats=3, seed=3 * seed, progress=False)


def cell(values_and_uncertainties):
    known = [pair for pair in values_and_uncertainties if math.isfinite(pair[1])]
    n_lacking = len(values_and_uncertainties) - len(known)
    if len(known) < n_lacking:
        return "mostly no bar"
    return score(known) + (f"; no bar in {n_lacking}" if n_lacking else "")


def print_case(case, reports):
    layer, n_classes, size, _ = CASES[case]
    for key in main_keys(reports[0], None):
        alone = [(one.value(key, "layers.0"), one.uncertainty(key, "layers.0")) for one in reports]
        tests = [tm.compare(one, key=key, against="layers.0")["layers.1"] for one in reports]
        paired = [(test.difference, test.uncertainty) for test in tests]
        print_row(f"`{key}`", f"{n_classes} × {size} × {population(layer).shape[-1]}", cell(alone), cell(paired))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    print_row("measure", "P × M × N", "alone", "paired", header=True)
    for case in arguments.only:
        population(CASES[case][0])
        print_case(case, on_all_cores(partial(measure, case), range(arguments.samples)))

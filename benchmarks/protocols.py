"""The papers' protocols, on a pretrained ResNet-50's features: pairs of classes, and repeats on subsets of units.

python benchmarks/protocols.py

It needs timm, and the repository's history.
"""

import statistics
from contextlib import nullcontext
from itertools import combinations
from unittest.mock import patch

import numpy as np
import torch
from common import (
    fashion,
    in_new_process,
    median_seconds,
    name_of,
    parser_for,
    peak_megabytes,
    pretrained_features,
    print_row,
    process_at,
    real_features,
    rounded,
    seconds,
)
from peers import PEERS

import torchmanifold as tm
from torchmanifold._tensors import Random, span_coordinates
from torchmanifold.functional import glue, preprocess

N_DRAWS, MOST_PEER_PAIRS = 200, 100


def time_glue(shape, dichotomies="pairwise", repeats=1):
    features, labels = real_features(*shape) if shape[2] == 10 else pretrained_features(*shape)
    return median_seconds(lambda: glue(features, labels, dichotomies=dichotomies), repeats)


def daqp_on_pairs(shape):
    """A function that times DAQP on the very projections of some pairs, and scales that up to all."""
    features, labels = pretrained_features(*shape)
    pairs, exact = list(combinations(range(shape[0]), 2)), glue(features, labels, dichotomies="pairwise")
    targets, tasks = Random(0).normal(N_DRAWS, shape[2] + 1), []
    for index in np.random.default_rng(0).permutation(len(pairs))[:MOST_PEER_PAIRS]:
        rows = torch.isin(labels, torch.tensor(pairs[index]))
        points = preprocess(features[rows].double(), center=True, bias=True)
        both = span_coordinates(torch.cat([points, targets]))[:, : len(points)].numpy()
        signs = np.where(labels[rows].numpy() == np.array(pairs[index])[np.arange(N_DRAWS) % 2, None], 1.0, -1.0)
        solve = PEERS["threaded DAQP"](both[: len(points)].copy())
        tasks.append((solve, signs, both[len(points) :].copy()))
        assert np.isclose(2 / solve(*tasks[-1][1:]).mean(), exact.dichotomy_capacity[index], rtol=1e-4)
    return lambda: seconds(lambda: [solve(*problems) for solve, *problems in tasks]) * len(pairs) / len(tasks)


def time_subsets(by_hand):
    """50 repeats of 10 classes × 20 points × 100 units, out of 200 points a class and 2,048 units."""
    features, labels = (part.numpy() for part in pretrained_features(10, 200, 2048))
    options = {"analyses": ["glue"], "samples_per_class": 20, "progress": False}

    def one_by_one():
        for seed in range(50):
            units = np.random.default_rng(seed).choice(2048, 100, replace=False)
            tm.analyze(features[:, units], labels, seed=seed, **options)

    def at_once():
        tm.analyze(features, labels, max_units=100, repeats=50, **options)

    return median_seconds(one_by_one if by_hand else at_once, 1)


def time_analyses(with_chance):
    """GLUE on a layer as a run measures it, with or without its chance level."""
    features, labels = pretrained_features(10, 50, 1568)
    metric = tm.ManifoldMetric(["glue"])
    metric.update(features, labels)
    with nullcontext() if with_chance else patch("torchmanifold.analyses._evaluate._add_chance", lambda *_: None):
        return median_seconds(lambda: tm.ManifoldMetric.compute(metric), 15)


def coverage_of_subsets(repeats):
    """Coverage and width of capacity's error bar, on subsets of 100 units of the CNN, over 100 fresh samples."""
    from torchmanifold.results.statistics._estimates import estimate  # the older commits have no such module

    layer, values = fashion.trained_cnn()[:2], []
    images, labels = fashion.load(train=True)
    for seed, rows in enumerate(torch.randperm(60_000, generator=torch.Generator().manual_seed(0)).view(100, -1)):
        options = {"max_units": 100, "samples_per_class": 10, "repeats": repeats, "seed": 100 * seed}
        report = tm.analyze(layer(images[rows]).flatten(1), labels[rows], ["glue"], progress=False, **options)
        found = estimate([report.measurements], "glue/capacity")
        values.append([found.value, found.error.size])
    capacity, error = np.transpose(values)
    return np.mean(abs(capacity - capacity.mean()) <= 2 * error), error.mean() / capacity.std(ddof=1)


def memory(dichotomies):
    features, labels = pretrained_features(100, 50, 2048)
    glue(features[::10], labels[::10], dichotomies=dichotomies)
    return peak_megabytes(lambda: glue(features, labels, dichotomies=dichotomies))


def in_turns(name, ours, peer, theirs, rounds=3):
    """The two sides take turns, so that a busy machine slows both."""
    own, other = map(statistics.median, zip(*((ours(), theirs()) for _ in range(rounds)), strict=True))
    print_row(name, own, peer, other, f"{other / own:.2f}×")


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    now, release, earlier = process_at(None), process_at("315e508"), process_at("6bb0ec3")

    def timer(process, function, *arguments):
        return lambda: process.submit(function, *arguments).result()

    print_row("task", "s", "peer", "its s", "ratio", header=True)
    for shape in [(50, 30, 2000), (10, 50, 1568)]:
        name, ours = f"Pairwise, {name_of(shape)}", timer(now, time_glue, shape, "pairwise", 3)
        in_turns(name, ours, "threaded DAQP", daqp_on_pairs(shape))
        in_turns(name, ours, "315e508", timer(release, time_glue, shape), rounds=1)
        task = (time_glue, shape, "one_vs_rest", 9)
        in_turns(f"One-vs-rest, {name_of(shape)}", timer(now, *task), "315e508", timer(release, *task))
    task = (time_glue, (10, 50, 10), "one_vs_rest", 31)
    in_turns("One-vs-rest, ten logits", timer(now, *task), "6bb0ec3", timer(earlier, *task), rounds=7)
    in_turns("50 subsets", timer(now, time_subsets, False), "315e508, by hand", timer(release, time_subsets, True))
    in_turns("With the chance level", timer(now, time_analyses, True), "without", timer(now, time_analyses, False))
    for count in (1, 5):
        print("Subsets, {} repeats: coverage {:.0%}, width {:.2f}".format(count, *coverage_of_subsets(count)))
    pairwise, plain = (in_new_process(memory, kind) for kind in ("pairwise", "one_vs_rest"))
    print(f"Peak memory at 100 × 50 × 2048: {rounded(pairwise)} MB pairwise, and {rounded(plain)} MB one-vs-rest")

"""Two results of the papers: how many classes fit into N features, and how the margin depends on two dimensions.

python examples/packing_and_margin.py

The first is Figure 6d of Chou et al., on Gaussian classes. The second is Figure 6 of the paper on sparse capacity, on
Fashion-MNIST. docs/validation.md has the figures.
"""

import fashion
import numpy as np
import torch
from scipy.optimize import linprog

from torchmanifold import functional as F
from torchmanifold.synthetic import gaussian_manifolds

WIDTH, REPEATS = 60, 50


def classes(count, radius, seed=0):
    return gaussian_manifolds(n_classes=count, n_points=20, n_features=WIDTH, radius=radius, seed=seed)


def is_separable(features, signs):
    signed = signs[:, None] * np.c_[features, np.ones(len(features))]
    return linprog(np.zeros(WIDTH + 1), -signed, -np.ones(len(signed)), bounds=(None, None)).status == 0


def most_packable(radius):
    """The most classes for which a random dichotomy is separable in at least half of the repeats."""
    random, fits, too_many = np.random.default_rng(0), 2, 3 * WIDTH
    while too_many - fits > 1:
        count = (fits + too_many) // 2
        samples = (classes(count, radius, seed) for seed in range(REPEATS))
        share = np.mean([is_separable(x, random.choice([-1, 1], count)[y]) for x, y in samples])
        fits, too_many = (count, too_many) if share >= 0.5 else (fits, count)
    return fits


print("radius | simulated | random, from 10 classes | one against the rest, from 10 | from 300 | separable of 300")
for radius in (0.25, 0.5, 1):
    at_random = F.glue(*classes(10, radius), dichotomies="random")
    few, many = (F.glue(*classes(count, radius)) for count in (10, 300))
    values = " | ".join(f"{one.packable_classes:.0f}" for one in (at_random, few, many))
    print(f"{radius} | {most_packable(radius)} | {values} | {many.separable_fraction:.0%}", flush=True)

images, labels = fashion.load(train=False)
features = [fashion.trained_cnn()[:2](images[labels == label][:100]).flatten(1).double() for label in range(10)]
labels, widths = torch.arange(10).repeat_interleave(100), (200, 400, 800)
print(f"\nThe margin, for each class cut to its first D principal components and projected to N = {widths}")
for dimension in (2, 5, 20, 80):
    cut = []
    for points in features:
        mean = points.mean(dim=0)
        axes = torch.linalg.svd(points - mean, full_matrices=False).Vh[:dimension]
        cut.append(mean + (points - mean) @ axes.T @ axes)
    projection = torch.randn(
        axes.shape[1], max(widths), dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    results = [F.margin(torch.cat(cut) @ projection[:, :width], labels) for width in widths]
    print(f"D = {dimension}:", ", ".join(f"{one.mean:.3f} ({one.separable_fraction:.0%} separable)" for one in results))

"""Each capacity theory against simulation: on Gaussian clouds, and on the layers of a CNN trained on
Fashion-MNIST, for point clouds and for smooth manifolds made by translating one image.

    pip install timm
    python examples/theory_vs_simulation.py [OUT]
"""

import itertools
import sys
from functools import partial
from pathlib import Path

import fashion
import numpy as np
import torch
from matplotlib import pyplot as plt
from matplotlib.ticker import LogLocator

from torchmanifold import functional as F
from torchmanifold.synthetic import gaussian_manifolds


def with_the_authors_clld(features, labels):
    return F.sparse_capacity(features, labels, n_neighbors=25, n_nearest=5, n_differences=len(labels.unique()) + 5)


# Each theory is compared with a simulation of its own dichotomies and intercept.
THEORIES = {
    "GLUE": (F.glue, "one vs rest"),
    "GLUE, free intercept": (partial(F.glue, bias="free"), "one vs rest, free intercept"),
    "sparse replica": (F.sparse_capacity, "one vs rest, free intercept, median"),
    "sparse replica, no CLLD": (partial(F.sparse_capacity, decorrelate=None), "one vs rest, free intercept, median"),
    "sparse replica, the authors' CLLD": (with_the_authors_clld, "one vs rest, free intercept, median"),
    "mean field": (F.mean_field_capacity, "random"),
}
PLOTTED = ["GLUE", "sparse replica", "mean field"]


def gaussian_clouds():
    for radius, dimension in [(0.3, 3), (0.6, 5), (1.0, 5), (1.0, 10)]:
        yield gaussian_manifolds(n_classes=40, n_points=20, n_features=1000, radius=radius, dimension=dimension)


def large_clouds():
    for radius in (1.5, 2, 3):
        yield gaussian_manifolds(n_classes=10, n_points=30, n_features=1000, radius=radius, dimension=20)


def layers_of(images, labels):
    network = fashion.trained_cnn()
    for depth in range(3):  # the input and both convolutions: later layers are too narrow for random dichotomies
        yield network[:depth](images).flatten(1), labels


def point_clouds():
    images, labels = fashion.load(train=False)
    rows = torch.cat([(labels == label).nonzero()[:30, 0] for label in range(10)])
    return layers_of(images[rows], labels[rows])


def translations():
    padded = torch.nn.functional.pad(fashion.load(train=False)[0][:40], [2] * 4)
    frames = [padded[..., top : top + 28, left : left + 28] for top, left in itertools.product(range(5), repeat=2)]
    return layers_of(torch.cat(frames), torch.arange(40).repeat(25))


def pretrained():
    """The last three stages of timm's pretrained ResNet-50, pooled to 2 × 2 positions."""
    import timm

    network = timm.create_model("resnet50.a1_in1k", pretrained=True, features_only=True).eval()
    images, labels = fashion.load(train=False)
    rows = torch.cat([(labels == label).nonzero()[:30, 0] for label in range(10)])
    with torch.no_grad():
        stages = network((torch.nn.functional.interpolate(images[rows], 64).expand(-1, 3, -1, -1) - 0.45) / 0.225)
    for maps in stages[2:]:
        yield torch.nn.functional.adaptive_avg_pool2d(maps, 2).flatten(1), labels[rows]


def correlated_clouds(intensity, seed):
    """The clouds of Wakhloo et al., "Linear Classification of Neural Manifolds with Correlated Variability".

    Their 80 classes lie in a tree. The more levels two classes share, the more their centres and points correlate.
    """
    random, classes = np.random.default_rng(seed), np.arange(80)

    def correlated(group_sizes, correlations, shape):
        levels = sum(classes[:, None] // size == classes // size for size in group_sizes)
        covariance = np.where(np.eye(80), 1, intensity * np.array(correlations)[levels])
        return np.tensordot(np.linalg.cholesky(covariance), random.normal(size=(80, *shape)), 1)

    centers = correlated([40, 20, 10], [0, 0.3, 0.5, 0.7], (1, 3800))
    points = 5 * centers + correlated([40, 10], [0, 0.5, 0.9], (40, 3800))
    return points.reshape(-1, 3800), classes.repeat(40)


def against_wakhloo():
    """Their simulation divides the classes into equal halves, and has a free intercept."""
    halves = np.random.default_rng(0).permuted(np.tile([1, -1], (200, 40)), axis=1)
    for intensity in (0, 10 / 19, 1):
        data = correlated_clouds(intensity, seed=0)
        found = [
            F.glue(*data, dichotomies=halves, bias="free"),
            F.mean_field_capacity(*data, decorrelate=False),
            F.mean_field_capacity(*data),
        ]
        print(f"Correlation {intensity:.2f}:", *(f"{float(result.capacity):.3f}" for result in found), flush=True)


def simulate(data):
    free = F.simulated_capacity(*data, bias="free")
    return {
        "one vs rest": float(F.simulated_capacity(*data).capacity),
        "one vs rest, free intercept": float(free.capacity),
        "one vs rest, free intercept, median": float(free.median_capacity),  # as in the sparse theory's paper
        "random": float(F.simulated_capacity(*data, dichotomies="random", n_draws=20).capacity),
    }


if __name__ == "__main__":
    out = Path(sys.argv[1] if sys.argv[1:] else "results/theories")
    out.mkdir(parents=True, exist_ok=True)
    figure, panels = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    families = {
        "Gaussian clouds, 40 × 20": gaussian_clouds,
        "large Gaussian clouds, 10 × 30": large_clouds,
        "point clouds, 10 × 30": point_clouds,
        "translations, 40 × 25": translations,
        "pretrained ResNet-50, 10 × 30": pretrained,
    }
    for family, cases in families.items():
        pairs = {name: [] for name in THEORIES}
        for data in cases():
            truth = simulate(data)
            for name, (theory, simulation) in THEORIES.items():
                pairs[name].append([truth[simulation], float(theory(*data).capacity)])
        for name, values in pairs.items():
            simulated, predicted = np.transpose(values)
            print(f"{family}, {name}: theory / simulation = {np.round(predicted / simulated, 2)}", flush=True)
            if name in PLOTTED:
                panels[PLOTTED.index(name)].plot(simulated, predicted, "o", label=family)
    for axes, name in zip(panels, PLOTTED, strict=True):
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
        axes.axline((0.5, 0.5), (1, 1), color="0.7", zorder=0)
        axes.set(title=name, xlabel=f"simulated capacity: {THEORIES[name][1]}", ylabel="theory")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(out / "theories.png", dpi=100)
    against_wakhloo()

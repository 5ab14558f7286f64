"""The other analyses, each against the plain way of computing it."""

import itertools
from functools import partial

import numpy as np
import torch
from common import in_new_process, median_seconds, peak_megabytes, print_row, real_features, seconds
from cvxopt import matrix, solvers
from scipy.optimize import curve_fit
from scipy.spatial.distance import pdist
from scipy.special import betainc
from sklearn.svm import LinearSVC

import torchmanifold as tm
from torchmanifold import functional as F
from torchmanifold import synthetic
from torchmanifold._tensors import standardize
from torchmanifold.functional._capacity._centers import relative_to_center


def row(name, ours, peer=None, theirs=None):
    own = median_seconds(ours, repeats=3)
    print_row(name, own, *(["none", "", ""] if peer is None else [peer, theirs, theirs / own]))


def companions():
    """What drift, RankMe with α, collapse and kNN add to the default analyses, with which they share a Gram matrix."""
    batches, default = [real_features(10, 50, 1568)], dict.fromkeys(["glue", "hebbian", "local_fci"])
    added = {name: {name: {}} for name in ("drift", "collapse", "knn", "margin")}
    added["drift, collapse and knn"] = dict.fromkeys(["drift", "collapse", "knn"])
    added["all of spectrum, with n_shuffles=0"] = {"spectrum": {"n_shuffles": 0}}
    trackers = [tm.Tracker(torch.nn.Identity(), "output", default | one) for one in [{}, *added.values()]]
    rounds = [[seconds(partial(one.measure, batches, epoch)) for one in trackers] for epoch in range(30)]
    base, *others = np.median(rounds[1:], axis=0)
    for name, time in zip(added, others, strict=True):
        print_row(f"Adding {name}", time - base, "the default analyses", base, f"{time / base - 1:+.0%}")


def local_fci():
    points = synthetic.swiss_roll(10_000)
    sizes, array = F.local_fci(points).local_size[:, 0].tolist(), points.double().numpy()

    def sphere(r, d, radius):
        return betainc(d / 2, d / 2, np.minimum(r**2 / (4 * radius**2), 1))

    def loop():
        for center in array[:2]:
            order = np.argsort(np.linalg.norm(array - center, axis=1))
            for size in sizes:
                members = array[order[:size]] - array[order[:size]].mean(axis=0)
                distances = np.sort(pdist(members / np.linalg.norm(members, axis=1, keepdims=True)))
                curve_fit(sphere, distances, (np.arange(len(distances)) + 0.5) / len(distances), [2, 1])

    row(
        "`local_fci`, 10,000 points",
        lambda: F.local_fci(points),
        "`curve_fit` loop, 2 of 100 centres",
        50 * seconds(loop),
    )


def hebbian():
    features, labels = real_features(10, 50, 2048)

    def analysis():
        metric = tm.ManifoldMetric(["hebbian"])
        metric.update(features, labels)
        return metric.compute()

    def with_covariances():
        joint = torch.cat([features, torch.eye(10)[labels]], dim=1).double().T.cov()
        psi, phi, omega = joint[:2048, :2048], joint[:2048, 2048:], joint[2048:, 2048:]
        return (psi @ psi).trace(), (phi.T @ (psi - phi @ omega.pinverse() @ phi.T) @ phi).trace()

    row(
        "`hebbian` with simulation, 500 × 2,048",
        analysis,
        "the formula alone, with covariances",
        median_seconds(with_covariances, 3),
    )


def shattering(diversity):
    features, conditions, _ = synthetic.mixed_selectivity(diversity=diversity)

    def loop():
        for signs in list(itertools.product((-1, 1), repeat=8))[1:128]:
            LinearSVC(class_weight="balanced").fit(features[::2] / features.std(), np.array(signs)[conditions[::2]])

    name = f"`shattering`, 8 × 100 × 93, diversity {diversity}"
    row(name, lambda: F.shattering(features, conditions), "`LinearSVC` loop, the count alone", seconds(loop))


def mean_field():
    features, labels = real_features(10, 50, 1568)
    shape = relative_to_center(standardize(features.double())[labels == 0], 0).numpy()
    points = np.c_[shape, np.ones(len(shape))]

    def loop():
        for t in np.random.default_rng(0).normal(size=(200, points.shape[1])):
            solvers.qp(
                matrix(np.eye(len(t))),
                matrix(-t),
                matrix(points),
                matrix(0.0, (50, 1)),
                options={"show_progress": False},
            )

    row(
        "`mean_field_capacity`, 10 × 50, no decorrelation",
        lambda: F.mean_field_capacity(features, labels, decorrelate=False),
        "cvxopt per draw, 1 of 10 classes",
        10 * median_seconds(loop, 3),
    )


def large_local_fci():
    points = synthetic.hypercube(100_000, dimension=8, n_features=64)
    elapsed = []
    return peak_megabytes(lambda: elapsed.append(seconds(lambda: F.local_fci(points)))), *elapsed


if __name__ == "__main__":
    print_row("analysis", "ours, s", "peer", "peer, s", "ratio", header=True)
    companions()
    hebbian()
    mean_field()
    shattering(1)
    shattering(0)
    many = real_features(40, 50, 2048)
    row("`sparse_capacity` with CLLD, 40 × 50 × 2,048", lambda: F.sparse_capacity(*many))
    local_fci()
    print("\n`local_fci` on 100,000 × 64: {:.0f} MB above the data, {:.1f} s".format(*in_new_process(large_local_fci)))

"""Whether `glue` gives a number on every fresh sample of a real narrow layer, and how near Clarabel's it is.

python benchmarks/narrow_layers.py [--samples 125]
"""

import argparse

import clarabel
import numpy as np
import torch
from common import fashion, images_by_class, print_row
from scipy import sparse

from torchmanifold import functional as F
from torchmanifold.functional import preprocess
from torchmanifold.solvers import project_onto_cones


def error_of_the_hardest(features, labels):
    """The relative difference from Clarabel, on the projection that has the largest multipliers."""
    points = preprocess(features.double(), center=True, bias=True).numpy()
    signs = np.where(labels == np.unique(labels)[:, None], 1.0, -1.0)
    targets = np.random.default_rng(0).normal(size=(len(signs), points.shape[1]))
    ours = project_onto_cones(points, signs, targets)
    row = int(ours.weights.sum(dim=1).argmax())
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    problem = (
        sparse.identity(points.shape[1], format="csc"),
        -targets[row],
        sparse.csc_matrix(points * signs[row, :, None]),
    )
    cones = [clarabel.NonnegativeConeT(len(points))]
    nearest = clarabel.DefaultSolver(*problem, np.zeros(len(points)), cones, settings).solve().x
    return abs(float(ours.squared_norm[row]) / np.square(nearest - targets[row]).sum() - 1)


def survey(n_classes, dtype, n_samples):
    network = fashion.trained_cnn()[:3]
    classes = [network(images[:300]).to(dtype) for images in images_by_class(n_classes)]
    labels, capacities, fractions, errors = np.arange(n_classes).repeat(50), [], [], []
    for seed in range(n_samples):
        random = np.random.default_rng(seed)
        features = torch.cat([one[random.choice(len(one), 50, replace=False)] for one in classes])
        result = F.glue(features, labels, seed=seed)
        capacities.append(float(result.capacity))
        fractions.append(float(result.separable_fraction))
        if seed < 3:
            errors.append(error_of_the_hardest(features, labels))
    counts = f"{np.isfinite(capacities).sum()} of {n_samples}", f"{np.mean(fractions):.1%}", f"{max(errors):.0e}"
    print_row(f"{n_classes} × 50 × 128", str(dtype).removeprefix("torch."), *counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=125, help="for each of the four rows")
    arguments = parser.parse_args()
    print_row("P × M × N", "from", "numbers", "separable dichotomies", "off Clarabel by", header=True)
    for n_classes in (10, 50):
        for dtype in (torch.float32, torch.bfloat16):
            survey(n_classes, dtype, arguments.samples)

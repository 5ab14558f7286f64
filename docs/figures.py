"""Draws the pictures of tutorial.md and concepts.md into docs/images: `python docs/figures.py`.

It runs the tutorial's own code, and uses that network for the concepts too. The picture of the page needs Chromium.
"""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from matplotlib import rcParams
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

import torchmanifold as tm
from torchmanifold import functional as F

DOCS = Path(__file__).resolve().parent
IMAGES = DOCS / "images"


def run_tutorial():
    """Save the tutorial's two pictures, and return the names that its code defined."""
    names = {}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for block in re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.DOTALL):
            exec(block, names)
        shutil.copy("weight_decay.png", IMAGES / "tutorial_difference.png")
        browser = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1100,930"]
        page = Path("manifolds/report.html").resolve().as_uri()
        subprocess.run([*browser, f"--screenshot={IMAGES / 'tutorial_page.png'}", page], check=True)
        os.chdir(DOCS)
    return names


@torch.no_grad()
def layers_of(model, val_set):
    """The outputs of three stages of the network for 50 images of each digit, and the images' labels."""
    images, labels = val_set[:]
    rows = torch.cat([(labels == digit).nonzero()[:50, 0] for digit in range(10)])
    first = model.first(images[rows])
    return {"pixels": images[rows], "first layer": first, "second layer": model.second(first)}, labels[rows]


def panels(n_columns, width, height, n_rows=1, **options):
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, **options)


def clouds(layers, labels):
    """Three digits that are easily confused, on the two principal components of each layer."""
    figure, row = panels(3, 9, 3)
    shown = torch.isin(labels, torch.tensor([3, 8, 9]))
    for axes, (name, features) in zip(row, layers.items(), strict=True):
        centred = features[shown] - features[shown].mean(dim=0)
        plane = centred @ torch.linalg.svd(centred, full_matrices=False).Vh[:2].T
        for digit in labels[shown].unique().tolist():
            axes.scatter(*plane[labels[shown] == digit].T, s=12, label=f"digit {digit}")
        axes.set(title=name, xticks=[], yticks=[])
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    return figure


def projections(layers, labels):
    """The chance of separating a class after a random projection, beside the number that GLUE computes."""
    figure, axes = panels(1, 7, 3.2)
    for name, features in layers.items():
        simulated, glue = F.simulated_capacity(features, labels, n_draws=500), F.glue(features, labels, n_draws=500)
        label = f"{name}: capacity 10 / {glue.neurons_needed:.1f} = {glue.capacity:.2f}"
        (line,) = axes.plot(simulated.dimensions, simulated.probability, label=label)
        axes.axvline(float(glue.neurons_needed), color=line.get_color(), ls=":")
        axes.plot(float(simulated.critical_dimension), -0.03, "o", color=line.get_color())
    axes.set(xlabel="random directions that the readout sees", ylabel="chance of separating a class", xlim=(0, 60))
    axes.legend(frameon=False, loc="lower right")
    return figure


def anchors():
    """Two classes in a plane, three readouts that just separate them, and the points that those rest on."""
    generator = torch.Generator().manual_seed(11)
    signs = torch.tensor([1.0, -1.0]).repeat_interleave(40)
    points = torch.randn(80, 2, generator=generator) * torch.tensor([0.35, 0.6])
    points[:, 0] += 1.5 * signs
    with_constant = torch.cat([points, torch.ones(80, 1)], dim=1).double()
    targets = torch.tensor([[-0.3, 1.0, 0.0], [-0.3, -1.0, 0.0], [-1.0, 0.0, 1.5]]).double()
    weights = tm.solvers.project_onto_cones(with_constant, signs.expand(3, -1), targets).weights
    readouts = targets - (weights * signs) @ with_constant

    figure, row = panels(3, 9, 2.9)
    heights = np.array([-2.2, 2.2])
    for index, (axes, (across, up, constant), weight) in enumerate(zip(row, readouts.tolist(), weights, strict=True)):
        axes.scatter(*points.T, s=12, c=["C0" if sign > 0 else "C1" for sign in signs])
        axes.plot(-(up * heights + constant) / across, heights, color="0.3", label="readout")
        axes.scatter(*points[weight > 0].T, s=130, facecolor="none", edgecolor="C3", linewidth=1.5, label="anchor")
        axes.set(title=f"draw {index + 1}", xticks=[], yticks=[], xlim=(-2.8, 2.8), ylim=heights)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    return figure


def geometry():
    """A sketch of four properties of classes, and below each the capacity of synthetic classes that vary in it."""
    apart, near = [(-1.0, 0.9), (1.0, 0.9)], [(-0.3, 1.3), (0.3, 1.3)]
    # The generator's option and its values; then the sketch's centres, and each ellipse's length, width and angles.
    cases = [
        ("larger radius", "radius", [0.5, 1, 1.5, 2], apart, 1.7, 0.35, (25, 110)),
        ("higher dimension", "dimension", [2, 4, 8, 16], apart, 0.9, 0.9, (25, 110)),
        ("aligned centres", "center_correlation", [0, 0.3, 0.6, 0.9], near, 0.9, 0.18, (25, 110)),
        ("aligned axes", "axis_correlation", [0, 0.3, 0.6, 0.9], apart, 0.9, 0.18, (110, 110)),
    ]
    figure, (sketches, curves) = panels(4, 9.5, 4.2, n_rows=2, sharey="row")
    for sketch, curve, (title, option, values, centres, length, width, angles) in zip(
        sketches, curves, cases, strict=True
    ):
        for centre, angle in zip(apart, (25, 110), strict=True):
            sketch.add_patch(Ellipse(centre, 0.9, 0.18, angle=angle, fill=False, color="0.4", ls="--", zorder=3))
        for centre, angle, color in zip(centres, angles, ("C0", "C1"), strict=True):
            sketch.add_patch(Ellipse(centre, length, width, angle=angle, color=color, alpha=0.6))
            sketch.plot([0, centre[0]], [0, centre[1]], color=color, lw=1)
        sketch.set(title=title, xlim=(-1.9, 1.9), ylim=(-0.1, 1.9), aspect="equal")
        sketch.axis("off")
        classes = [tm.synthetic.gaussian_manifolds(n_classes=10, **{option: value}) for value in values]
        curve.plot(values, [float(F.glue(*one, n_draws=1000).capacity) for one in classes], "o-", color="0.2")
        curve.set(xlabel=option.replace("_", " ").replace("center", "centre"), ylim=(0, None), xticks=values)
    curves[0].set(ylabel="capacity", ylim=(0, 1.1 * max(max(curve.lines[0].get_ydata()) for curve in curves)))
    return figure


def hebbian(layers, labels):
    """The error on random splits of the digits, by the number of examples that the readout learns from."""
    figure, axes = panels(1, 6, 3)
    sizes, one_hot = [5, 10, 20, 50, 100, 200], torch.eye(10)[labels]
    for name, features in layers.items():
        axes.semilogx(sizes, F.simulated_hebbian_error(features, one_hot, n_train=sizes).error, "o-", label=name)
    axes.set_xticks(sizes, sizes)
    axes.set(xlabel="examples of the new task", ylabel="error on other examples", ylim=(0, None))
    axes.legend(frameon=False)
    return figure


def local_fci():
    """A rolled-up sheet, and the dimension that neighbourhoods of each size seem to have."""
    roll = tm.synthetic.swiss_roll(5000)
    result, figure = F.local_fci(roll), Figure(figsize=(9, 3.3), layout="constrained")
    left, right = figure.add_subplot(1, 2, 1, projection="3d"), figure.add_subplot(1, 2, 2)
    colors = np.full(len(roll), "0.8", dtype="U3")
    for centre, size, color in ((1, 1200, "C1"), (0, 100, "C0")):
        colors[(roll - roll[centre]).norm(dim=1).argsort()[:size]] = color
    left.scatter(*roll.T, s=2, c=colors, depthshade=False)
    left.set(title="a small and a large neighbourhood", xticks=[], yticks=[], zticks=[])
    left.view_init(10, -78)
    for shown, color, label in (
        (~result.local_kept, "C1", "dropped: curved or badly fitted"),
        (result.local_kept, "C0", "kept"),
    ):
        right.scatter(result.local_size[shown], result.local_dimension[shown], s=8, c=color, alpha=0.5, label=label)
    right.axhline(float(result.median), color="0.2", ls=":", label=f"median of the kept: {result.median:.1f}")
    right.set(xscale="log", xlabel="points in the neighbourhood", ylabel="fitted dimension", ylim=(1, 4.5))
    right.legend(frameon=False, loc="upper left")
    return figure


def main():
    names = run_tutorial()
    layers, labels = layers_of(names["model"], names["val_set"])
    rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 11})
    figures = {
        "clouds": clouds(layers, labels),
        "projections": projections(layers, labels),
        "anchors": anchors(),
        "geometry": geometry(),
        "hebbian": hebbian(layers, labels),
        "local_fci": local_fci(),
    }
    for name, figure in figures.items():
        figure.savefig(IMAGES / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()

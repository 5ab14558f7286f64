"""Capacity against the number of units, as studies of recordings plot it: is the population large enough?

    python examples/units.py

The "neurons" are those of a convolutional layer of a CNN trained on Fashion-MNIST.
"""

import fashion
import numpy as np
from matplotlib.figure import Figure

import torchmanifold as tm

N_UNITS = [12, 25, 50, 100, 200, 400, 800]

if __name__ == "__main__":
    images, labels = fashion.load(train=False)
    features = fashion.trained_cnn()[:2](images).flatten(1)
    analyses = {"glue": {"n_draws": 50, "shuffle_control": True}}
    reports = [
        tm.analyze(features, labels, analyses, max_units=n_units, samples_per_class=20, repeats=10, progress=False)
        for n_units in N_UNITS
    ]
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    ax = figure.subplots()
    for key, name in {"glue/capacity": "true labels", "glue/capacity_shuffled": "shuffled labels"}.items():
        by_repeat = np.array([[made.values[key] for made in report.measurements] for report in reports])
        ax.errorbar(N_UNITS, by_repeat.mean(axis=1), by_repeat.std(axis=1, ddof=1), marker="o", label=name)
        print(name, by_repeat.mean(axis=1).round(3))
        misleads = np.array([any(made.misleads(key) for made in report.measurements) for report in reports])
        (crosses,) = ax.plot(np.compress(misleads, N_UNITS), by_repeat.mean(axis=1)[misleads], "kx", ms=9, zorder=3)
    crosses.set_label("some are inseparable")
    ax.set(xscale="log", xlabel="units", ylabel="capacity", title="Mean and standard deviation of 10 subsets")
    ax.set_xticks(N_UNITS, N_UNITS)
    ax.minorticks_off()
    ax.legend()
    figure.savefig("units.png", dpi=100)

"""Diverse mixed selectivity raises dimension: Figure 6H of Ma et al., "From sensory to perceptual manifolds: The
twist of neural geometry". Each point is the mean of five networks.

    python examples/diversity_sweep.py [OUT]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

from torchmanifold import functional as F
from torchmanifold.synthetic import mixed_selectivity

DIVERSITIES = [0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1]

out = Path(sys.argv[1] if sys.argv[1:] else "results/diversity")
out.mkdir(parents=True, exist_ok=True)
figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for pure, name in [(False, "mixed selectivity"), (True, "pure selectivity")]:
    results = [
        [F.shattering(*mixed_selectivity(diversity=diversity, pure=pure, seed=seed)[:2]) for seed in range(5)]
        for diversity in DIVERSITIES
    ]
    for axes, measure in zip(panels, ["n_decodable", "dimension"], strict=True):
        values = np.array([[getattr(result, measure) for result in row] for row in results])
        axes.errorbar(DIVERSITIES, values.mean(axis=1), values.std(axis=1), marker="o", label=name)
        print(name, measure, values.mean(axis=1))
panels[0].set(xlabel="diversity", ylabel="decodable dichotomies of 256")
panels[1].set(xlabel="diversity", ylabel="inferred dimension")
panels[0].legend()
figure.savefig(out / "diversity.png", dpi=110)

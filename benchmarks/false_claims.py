"""How often `compare` and each kind of sentence on the page claim an effect where there is none.

    python benchmarks/false_claims.py [--runs 300] [--only NAME]

Every layer at every time is a sample of 10 classes of 15 from one real layer, plus a little noise. In the design
"same examples" only that noise is fresh. In "fresh examples" the examples are too, so that all tests are independent.
`compare` promises at most 5%, and the page 1% for each kind of sentence.
"""

import argparse
import re
from functools import partial

import numpy as np
import torch
from common import Given, on_all_cores, print_row
from halves import population

import torchmanifold as tm
from torchmanifold.results import capacity_changes, findings_of

N_LAYERS, SIZE = 20, 15
DESIGNS = {"same examples": (False, 1), "fresh examples": (True, 1), "same examples, repeats": (False, 2)}
"""Whether every layer has its own examples, and the number of repeats."""
SENTENCES = {
    "rose or fell": r"(rose|fell) in",
    "better earlier": r"better earlier",
    "highest or lowest": r"is (highest|lowest|lower) in",
    "train against val": r"on train is (higher|lower)",
    "layer to layer": r"layers\.\d+ → layers\.\d+: capacity",
    "mostly through": r"mostly through",
}


def run(design, seed):
    """The report of a run with three epochs and a training split, and that of another network with another seed."""
    has_fresh_examples, repeats = DESIGNS[design]
    classes, random = population("narrow")[:, :, 0], np.random.default_rng(seed)
    labels = torch.arange(len(classes)).repeat_interleave(SIZE)
    torch.manual_seed(seed)

    def examples():
        return torch.cat([one[random.choice(len(one), SIZE, replace=False)] for one in classes])

    def loader(shared):
        layers = torch.stack([examples() if has_fresh_examples else shared for _ in range(N_LAYERS)], dim=1)
        return [(layers + 0.5 * classes.std() * torch.randn_like(layers), labels)]

    ours, other = (
        tm.Tracker(Given(N_LAYERS), "layers.*", ["glue"], repeats=repeats, seed=repeats * one, progress=False)
        for one in (2 * seed, 2 * seed + 1)
    )
    validation = examples()
    for epoch in range(3 if repeats == 1 else 2):
        ours.measure(loader(validation), epoch)
    if repeats == 1:
        ours.measure(loader(examples()), 2, split="train")
        other.measure(loader(examples()), 2)
    return ours.report, other.report


def with_layers(report, count):
    kept = tm.Report(report.settings)
    kept.measurements = [one for one in report.measurements if one.layer in report.layers[:count]]
    return kept


def claims(n_layers, reports):
    ours, other = (with_layers(report, n_layers) for report in reports)
    comparisons = {"`compare`, two epochs": tm.compare(ours)}
    if other.measurements:
        comparisons["`compare`, two networks"] = tm.compare(ours, other)
    else:
        comparisons |= {f"`compare`, {name}": tm.compare(ours, key=f"glue/{name}") for name in ("dimension", "radius")}
    text = " ".join(findings_of(ours, "val").results + capacity_changes(ours, "val"))
    made = {name: any(test.significant for test in one.values()) for name, one in comparisons.items()}
    kinds = [kind for kind in SENTENCES if other.measurements or kind not in ("better earlier", "train against val")]
    return made | {kind: bool(re.search(SENTENCES[kind], text)) for kind in kinds}


def print_design(design, runs):
    few, many = (on_all_cores(partial(claims, count), runs) for count in (4, N_LAYERS))
    for kind in few[0]:
        print_row(design, kind, *(f"{np.mean([one[kind] for one in made]):.1%}" for made in (few, many)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--only", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    population("narrow")
    print_row("design", "claim", "4 layers", f"{N_LAYERS} layers", header=True)
    for design in arguments.only:
        print_design(design, on_all_cores(partial(run, design), range(arguments.runs)))

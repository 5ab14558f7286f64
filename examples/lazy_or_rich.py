"""Is a network learning features, or staying lazy? docs/questions.md reads the result.

python examples/lazy_or_rich.py [OUT]

Reports that are already in OUT are drawn again without training.
"""

import sys
from collections import OrderedDict
from pathlib import Path

import fashion
import torch
from matplotlib.figure import Figure
from torch import nn

import torchmanifold as tm

SCALES = {"lazy": 100, "rich": 1}
SEEDS, EPOCHS, N_IMAGES = 5, 30, 3000
ANALYSES = ["glue", "linear_probe", "drift"]


def subset(train):
    """Standardised images, and their labels."""
    images, labels = fashion.load(train)
    rows = torch.randperm(len(images))[:N_IMAGES]
    return (images[rows] - 0.29) / 0.35, labels[rows]


def run(scale, seed):
    torch.manual_seed(seed)
    (images, labels), (val_images, val_labels) = subset(train=True), subset(train=False)
    network = nn.Sequential(
        OrderedDict(
            layer1=nn.Sequential(nn.Flatten(), nn.Linear(784, 256), nn.ReLU()),
            layer2=nn.Sequential(nn.Linear(256, 256), nn.ReLU()),
            readout=nn.Linear(256, 10),
        )
    )
    # The logits are scale * (output - output at the start). The larger the scale, the less the weights need to move.
    with torch.no_grad():
        start, val_start = network(images), network(val_images)
    optimizer = torch.optim.SGD(network.parameters(), lr=0.05 / scale**2, momentum=0.9)

    tracker = tm.Tracker(network, ["layer1", "layer2"], ANALYSES, seed=seed)
    val_loader = [(val_images, val_labels)]
    tracker.measure(val_loader, epoch=-1)
    for epoch in range(EPOCHS):
        for rows in torch.randperm(N_IMAGES).split(100):
            optimizer.zero_grad()
            logits = scale * (network(images[rows]) - start[rows])
            nn.functional.cross_entropy(logits, labels[rows]).backward()
            optimizer.step()
        if epoch % 5 == 4:
            predictions = (network(val_images) - val_start).argmax(dim=1)
            accuracy = (predictions == val_labels).float().mean()
            tracker.measure(val_loader, epoch, metrics={"val_accuracy": accuracy})
    return tracker.report


out = Path(sys.argv[1] if sys.argv[1:] else "results/lazy_or_rich")
runs = {}
for name, scale in SCALES.items():
    folders = [out / name / f"seed{seed}" for seed in range(SEEDS)]
    for seed, folder in enumerate(folders):
        if not folder.exists():
            run(scale, seed).save(folder, html=False)
    runs[name] = [tm.Report.load(folder) for folder in folders]

for name, reports in runs.items():
    accuracies = torch.tensor([report.metrics[-1]["values"]["val_accuracy"] for report in reports])
    print(f"\n{name}: validation accuracy {accuracies.mean():.3f}, SD over seeds {accuracies.std():.3f}")
    for key in ("glue/capacity", "glue/radius", "glue/dimension", "linear_probe/accuracy"):
        print(tm.compare(reports, key=key))
    for layer in ("layer1", "layer2"):
        kept = torch.tensor([report.value("drift/cka_with_first", layer) for report in reports])
        print(f"{layer}: CKA with the start {kept.mean():.4f}, SD over seeds {kept.std():.4f}")
contrast = tm.compare(runs["lazy"], runs["rich"])
contrast.names = ("lazy", "rich")
print("\nAfter training", contrast, sep="\n")

figure = Figure(figsize=(12, 3.4), layout="constrained")
left, middle, right = figure.subplots(1, 3)
tm.plots.metric(runs, "val_accuracy", ax=left)
tm.plots.epochs(runs, "drift/cka_with_first", layers="layer2", ax=middle)
tm.plots.epochs(runs, layers="layer2", ax=right)
figure.savefig(out / "lazy_or_rich.png", dpi=100)

"""Is a self-supervised run collapsing? docs/questions.md reads the result.

python examples/ssl_collapse.py [OUT]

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

VARIANTS = {"with stop-gradient": True, "without": False}
SEEDS, EPOCHS, N_IMAGES = 3, 8, 10_000
WITHOUT_LABELS = {"spectrum": {"n_shuffles": 0}, "drift": {}}


def view(images):
    """The images shifted by up to two pixels, with a random brightness and a third of their pixels dropped."""
    shifted = images.roll(torch.randint(-2, 3, (2,)).tolist(), dims=(2, 3))
    return nn.functional.dropout(shifted, 0.3) * (0.6 + 0.8 * torch.rand(len(images), 1, 1, 1))


def run(stops_gradient, seed):
    """Train SimSiam, and return a report made without labels, and one with them that checks it."""
    torch.manual_seed(seed)
    images, (val_images, val_labels) = fashion.load(train=True)[0][:N_IMAGES], fashion.load(train=False)
    encoder = nn.Sequential(
        OrderedDict(
            backbone=nn.Sequential(nn.Flatten(), nn.Linear(784, 256), nn.BatchNorm1d(256), nn.ReLU()),
            projector=nn.Sequential(
                nn.Linear(256, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Linear(128, 128), nn.BatchNorm1d(128)
            ),
        )
    )
    predictor = nn.Sequential(nn.Linear(128, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 128))
    optimizer = torch.optim.SGD([*encoder.parameters(), *predictor.parameters()], 0.1, 0.9, weight_decay=5e-4)

    layers = ["backbone", "projector"]
    tracker = tm.Tracker(encoder, layers, WITHOUT_LABELS, max_samples=500, repeats=3, seed=3 * seed)
    check = tm.Tracker(encoder, layers, ["knn"], seed=seed)
    for epoch in range(-1, EPOCHS):
        losses = []
        for rows in torch.randperm(N_IMAGES).split(200) if epoch >= 0 else ():
            first, second = encoder(view(images[rows])), encoder(view(images[rows]))
            loss = 0
            for source, target in [(first, second), (second, first)]:
                target = target.detach() if stops_gradient else target
                loss -= torch.cosine_similarity(predictor(source), target).mean() / 2
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
        tracker.measure([val_images[:3000]], epoch, metrics={"loss": sum(losses) / len(losses)} if losses else None)
        check.measure([(val_images[:3000], val_labels[:3000])], epoch)
    return tracker.report, check.report


out = Path(sys.argv[1] if sys.argv[1:] else "results/ssl_collapse")
runs, checks = {}, {}
for name, stops_gradient in VARIANTS.items():
    folders = [out / name / f"seed{seed}" for seed in range(SEEDS)]
    for seed, folder in enumerate(folders):
        if not folder.exists():
            for report, part in zip(run(stops_gradient, seed), ("unlabelled", "check"), strict=True):
                report.save(folder / part, html=False)
    runs[name] = [tm.Report.load(folder / "unlabelled") for folder in folders]
    checks[name] = [tm.Report.load(folder / "check") for folder in folders]

for key in ("spectrum/rankme", "spectrum/alpha", "drift/cka_with_first", "knn/accuracy"):
    contrast = tm.compare(*(checks if key.startswith("knn") else runs).values(), key=key)
    contrast.names = tuple(VARIANTS)
    print(contrast, end="\n\n")
for name, reports in runs.items():
    print(name, "last loss:", [round(report.metrics[-1]["values"]["loss"], 3) for report in reports])

figure = Figure(figsize=(12, 3.4), layout="constrained")
left, middle, right = figure.subplots(1, 3)
tm.plots.metric(runs, "loss", ax=left)
tm.plots.epochs(runs, "spectrum/rankme", layers="projector", ax=middle)
tm.plots.epochs(checks, "knn/accuracy", layers="projector", ax=right)
figure.savefig(out / "ssl_collapse.png", dpi=100)

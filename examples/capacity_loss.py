"""Held-out capacity and accuracy of an MLP on 10,000 Fashion-MNIST images, with and without `CapacityLoss`.

python examples/capacity_loss.py
"""

import fashion
import numpy as np
import torch
from torch import nn

import torchmanifold as tm

N_SEEDS, N_EPOCHS = 5, 5


def held_out_scores(weight, seed):
    torch.manual_seed(seed)
    body, head = (
        nn.Sequential(nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()),
        nn.Linear(256, 10),
    )
    optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], lr=1e-3)
    capacity_loss = tm.CapacityLoss(n_draws=30)
    for _ in range(N_EPOCHS):
        for rows in torch.randperm(10_000).split(200):
            hidden = body(images[rows])
            loss = nn.functional.cross_entropy(head(hidden), labels[rows])
            if weight:
                loss = loss + weight * capacity_loss(hidden, labels[rows])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    report = tm.probe(body, [held_out], ["output"], ["glue"])
    accuracy = (head(body(held_out[0])).argmax(dim=1) == held_out[1]).float().mean()
    return report.value("glue/capacity", "output"), report.value("glue/separable_fraction", "output"), float(accuracy)


(images, labels), held_out = fashion.load(train=True), fashion.load(train=False)
for weight in (0, 0.03, 0.3):
    scores = np.array([held_out_scores(weight, seed) for seed in range(N_SEEDS)])
    summary = zip(
        ["capacity", "separable fraction", "accuracy"], scores.mean(axis=0), scores.std(axis=0, ddof=1), strict=True
    )
    print(f"weight {weight}:", ", ".join(f"{name} {mean:.3f} ± {spread:.3f}" for name, mean, spread in summary))

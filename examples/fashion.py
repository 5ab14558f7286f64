"""Fashion-MNIST and a small CNN for it, shared by the examples and the benchmarks.

The data set is by Xiao, Rasul and Vollgraf, "Fashion-MNIST: a Novel Image Dataset for Benchmarking
Machine Learning Algorithms". It is read from Debian's `dataset-fashion-mnist` package where that is
installed, and downloaded by torchvision otherwise.
"""

import gzip
from collections import OrderedDict
from pathlib import Path

import lightning as L
import numpy as np
import torch
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, SequentialSampler, TensorDataset

DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")
CACHE = Path.home() / ".cache" / "torchmanifold"
LAYERS = ["block1", "block2", "hidden", "logits"]


def load(train: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """Images `(n, 1, 28, 28)` in [0, 1], and their labels."""
    if DEBIAN_FOLDER.exists():
        split = "train" if train else "t10k"
        images = _read_idx(f"{split}-images-idx3-ubyte.gz", header=16)
        labels = _read_idx(f"{split}-labels-idx1-ubyte.gz", header=8)
    else:
        from torchvision.datasets import FashionMNIST

        dataset = FashionMNIST(CACHE, train=train, download=True)
        images, labels = dataset.data, dataset.targets
    return images.reshape(-1, 1, 28, 28) / 255, labels.long()


def loader(train: bool) -> DataLoader:
    """Whole batches are indexed at once, which is faster than collating them."""
    data = TensorDataset(*load(train))
    order = RandomSampler(data) if train else SequentialSampler(data)
    return DataLoader(data, batch_size=None, sampler=BatchSampler(order, 128, drop_last=False))


def _read_idx(name: str, header: int) -> torch.Tensor:
    content = gzip.decompress((DEBIAN_FOLDER / name).read_bytes())
    return torch.tensor(np.frombuffer(content, np.uint8, offset=header))


def small_cnn() -> nn.Sequential:
    """Convolutions of 16 and 32 channels, then 128 hidden units."""
    return nn.Sequential(
        OrderedDict(
            block1=nn.Sequential(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
            block2=nn.Sequential(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
            hidden=nn.Sequential(nn.Flatten(), nn.Linear(32 * 7 * 7, 128), nn.ReLU()),
            logits=nn.Linear(128, 10),
        )
    )


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = small_cnn()

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_accuracy", (self.network(batch[0]).argmax(dim=1) == batch[1]).float().mean())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=2e-3)


def trained_cnn() -> nn.Sequential:
    """The small CNN after two epochs; trained once, then read from the cache."""
    torch.manual_seed(0)
    model, weights = small_cnn(), CACHE / "fashion_cnn.pt"
    if not weights.exists():
        images, labels = load(train=True)
        optimizer = torch.optim.Adam(model.parameters(), lr=2e-3)
        for _ in range(2):
            for rows in torch.randperm(len(images)).split(128):
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
                optimizer.step()
        CACHE.mkdir(parents=True, exist_ok=True)
        torch.save(model.state_dict(), weights)
    model.load_state_dict(torch.load(weights, weights_only=True))
    return model.eval().requires_grad_(False)

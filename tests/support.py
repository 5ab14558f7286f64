"""Data, models and independent references that several test files use."""

import errno
import os
import time
import warnings
from collections import OrderedDict
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import lightning as L
import numpy as np
import psutil
import torch
from scipy.optimize import linprog
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchmanifold as tm

ROOT = Path(__file__).resolve().parents[1]
QUICK = {"glue": {"n_draws": 12}}


def first_digits(per_class):
    data = load_digits()
    rows = np.concatenate([np.flatnonzero(data.target == digit)[:per_class] for digit in range(10)])
    return torch.tensor(data.data[rows]), torch.tensor(data.target[rows])


def is_separable(points, signs):
    signed = np.asarray(signs)[:, None] * np.asarray(points)
    return linprog(np.zeros(signed.shape[1]), -signed, -np.ones(len(signed)), bounds=(None, None)).status == 0


def blobs(n=90, n_classes=3, width=24, seed=0):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(n) % n_classes
    centers = 2 * torch.randn(n_classes, width, generator=torch.Generator().manual_seed(99))
    return centers[labels] + torch.randn(n, width, generator=generator), labels


def loader(n=90, batch_size=16, seed=0, **options):
    return DataLoader(TensorDataset(*blobs(n, seed=seed)), batch_size, **options)


def mlp():
    return nn.Sequential(
        OrderedDict(
            first=nn.Linear(24, 48),
            norm=nn.BatchNorm1d(48),
            relu=nn.ReLU(inplace=True),
            drop=nn.Dropout(0.2),
            hidden=nn.Linear(48, 40),
            out=nn.Linear(40, 3),
        )
    )


class Classifier(L.LightningModule):
    def __init__(self, network=None):
        super().__init__()
        self.network = mlp() if network is None else network

    def forward(self, inputs):
        return self.network(inputs)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self(batch[0])

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05)


def callback(layers=("hidden",), analyses=QUICK, plots="never", **options):
    return tm.ManifoldCallback(layers and list(layers), analyses, plots=plots, **options)


def trainer(*callbacks, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
    defaults = {"max_epochs": 2, "accelerator": "cpu", "logger": False, **quiet}
    return L.Trainer(callbacks=list(callbacks), **defaults | options)


def fit(*callbacks, model=None, validation=None, ckpt_path=None, **options):
    torch.manual_seed(0)
    run = trainer(*callbacks, **options)
    validation = loader(seed=1) if validation is None else validation
    run.fit(Classifier() if model is None else model, loader(shuffle=True), validation or None, ckpt_path=ckpt_path)
    return run


class Lambda(nn.Module):
    """Named parts, and a function that says how they run."""

    def __init__(self, run, **parts):
        super().__init__()
        self.run = run
        for name, part in parts.items():
            self.add_module(name, part)

    def forward(self, *args, **kwargs):
        return self.run(self, *args, **kwargs)


def unrolled(model, inputs):
    states = [None]
    for step in inputs.unbind(dim=1):
        states.append(model.cell(step, states[-1]))
    return torch.stack(states[1:], dim=1)


class Spy:
    """A user's analysis that keeps what it is given."""

    def __init__(self):
        self.features, self.labels = [], []

    def __call__(self, features, labels):
        self.features.append(features)
        self.labels.append(labels)
        return len(features)


def captured(model, batches, layer, **options):
    """The points that an analysis of `layer` sees, with no sampling and no projection."""
    spy, whole = Spy(), {"max_features": None, "samples_per_class": None, "max_classes": None, "max_samples": None}
    report = tm.probe(model, batches, [layer], {"spy": spy}, **whole | options)
    assert spy.features, report.measurements[0].notes
    return spy.features[0].float()


def n_hooks(model):
    return sum(len(module._forward_hooks) + len(module._forward_pre_hooks) for module in model.modules())


@contextmanager
def our_warnings():
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(one.message) for one in caught if one.category is tm.ManifoldWarning]


def gated(path):
    """A user's analysis that waits until the file exists, and gives the id of its process."""

    def wait(features, labels):
        deadline = time.monotonic() + 200
        while not path.exists():
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return os.getpid()

    return wait


def workers():
    """This process's background workers."""
    alive = (child for child in psutil.Process().children() if child.status() != psutil.STATUS_ZOMBIE)
    return [child for child in alive if "torchmanifold.tracker.engine._worker" in " ".join(child.cmdline())]


@contextmanager
def full_disk():
    """In the block, no file can be written to its end. A limit on the size of files would also stop pytest's own."""
    with mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))):
        yield

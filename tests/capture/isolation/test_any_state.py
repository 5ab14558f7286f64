"""Models and data sets with random kinds of state train alike with and without measurements."""

import random
from itertools import islice

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import ChainDataset, ConcatDataset, DataLoader, Dataset, IterableDataset, Subset

import torchmanifold as tm
from tests.capture.isolation import states
from tests.support import Lambda, blobs

# Several of these modules do depend on their batch. Any other warning is a fault.
pytestmark = pytest.mark.filterwarnings(
    "error::torchmanifold.ManifoldWarning", "ignore:.*changes with the other examples of the batch"
)
FEATURES, LABELS = blobs(24)
choices = st.lists(st.tuples(st.sampled_from(list(states.KINDS)), st.sampled_from(list(states.NESTINGS))), max_size=4)


class Stateful(nn.Module):
    def __init__(self, choices):
        super().__init__()
        self.choices, self.states = choices, states.make(choices)

    def forward(self, inputs):
        return inputs + states.use(self.choices, self.states)


class Averaging(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(24))
        self.register_buffer("transposed", torch.zeros(2, 24).T, persistent=False)

    def forward(self, inputs):
        self.mean = 0.9 * self.mean + 0.1 * inputs.detach().mean(dim=0)
        self.transposed += 0.01
        return inputs - self.mean + self.transposed[:, 0]


class AlwaysTraining(nn.BatchNorm1d):
    def train(self, mode=True):
        return self


MODULES = {
    "renormalised embedding": lambda: Lambda(
        lambda self, x: x + self.table(x.abs().sum(dim=1).long() % 50), table=nn.Embedding(50, 24, max_norm=1)
    ),
    "buffers": Averaging,
    "batch norm": lambda: nn.BatchNorm1d(24),
    "batch norm that adapts": lambda: AlwaysTraining(24),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(24, 24)),
    "dropout": lambda: nn.Dropout(0.1),
    "lazy": lambda: nn.LazyLinear(24),
    "quantisation observer": torch.ao.quantization.FusedMovingAvgObsFakeQuantize,
}


class Examples(Dataset):
    def __init__(self, choices):
        self.choices, self.states = choices, states.make(choices)

    def __len__(self):
        return len(LABELS)

    def __getitem__(self, row):
        return FEATURES[row] + states.use(self.choices, self.states), LABELS[row]


class Resumable(IterableDataset):
    cursor = 0

    def __init__(self, examples):
        self.examples = examples

    def __iter__(self):
        self.cursor %= len(self.examples)
        while self.cursor < len(self.examples):
            self.cursor += 1
            yield self.examples[self.cursor - 1]


LOADERS = {
    "shuffled": lambda data: DataLoader(data, 6, shuffle=True),
    "own generator": lambda data: DataLoader(data, 6, shuffle=True, generator=torch.Generator().manual_seed(3)),
    "wrapped": lambda data: DataLoader(Subset(ConcatDataset([data]), range(24)), 6),
    "cursor": lambda data: DataLoader(Resumable(data), 6),
    "wrapped cursor": lambda data: DataLoader(ChainDataset([Resumable(data)]), 6),
}


def size(features, labels):
    return len(features)


def train(modules, model_states, data_states, kind_of_loader, way):
    """Everything that two epochs of training lead to. Measurements come before them, and in the middle of each."""
    for seed in (torch.manual_seed, np.random.seed, random.seed):
        seed(0)
    model = nn.Sequential(*(MODULES[name]() for name in modules), Stateful(model_states), nn.Linear(24, 3))
    loader = LOADERS[kind_of_loader](Examples(data_states))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    tracker = tm.Tracker(model, "output", [size], min_samples_per_class=1) if way else None
    if way == "measure":
        tracker.measure(loader, epoch=-1)
    seen = []
    for epoch in range(2):
        batches = iter(loader)
        # Watching runs the check's trials in the middle of a training step.
        for step, (inputs, labels) in enumerate(
            tracker.watch(islice(batches, 9), epoch) if way == "watch" else batches
        ):
            seen.append(inputs.clone())
            loss = nn.functional.cross_entropy(model(inputs), labels)
            if way == "measure" and step == 0:
                with torch.inference_mode(epoch == 1):
                    tracker.measure(loader, epoch)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    draws = [torch.rand(1), np.random.rand(), random.random(), states.use(model_states, model[-2].states)]
    return model.state_dict(), dict(model.named_buffers()), seen, draws


def assert_alike(*setup, way):
    torch.testing.assert_close(train(*setup, way), train(*setup, None), rtol=0, atol=0)


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(list(MODULES)), max_size=3),
    choices,
    choices,
    st.sampled_from(list(LOADERS)),
    st.sampled_from(["measure", "watch"]),
)
def test_training_is_the_same_with_any_state(modules, model_states, data_states, kind_of_loader, way):
    assert_alike(modules, model_states, data_states, kind_of_loader, way=way)


@pytest.mark.parametrize("way", ["measure", "watch"])
def test_training_is_the_same_with_every_state_at_once(way):
    everything = [(kind, "in an object") for kind in states.KINDS]
    assert_alike(list(MODULES), everything, everything, "wrapped cursor", way=way)

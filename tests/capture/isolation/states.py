"""Every kind of state that a model or a data set may keep. Each gives a number, and changes itself in doing so."""

import random
from collections import Counter, deque
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import torch


@dataclass(slots=True)
class Slotted:
    count: int = 0


def counted(holder):
    holder.count += 1
    return holder.count


def appended(items):
    items.append(1)
    return len(items)


def shuffled(order):
    order[:] = np.roll(order, 1)
    return order[0]


def tallied(counter):
    counter[len(counter) % 3] += 1
    return counter.total()


def added(items):
    items.add(len(items))
    return len(items)


def swapped(tensor):
    tensor.data = tensor.data + 1
    return tensor.sum()


def grown(tensor):
    return tensor.resize_(len(tensor) + 1).fill_(len(tensor)).sum()


def incremented(tensors):
    torch._foreach_add_(tensors, 1)
    return tensors[0].sum()


def closure():
    generator = np.random.default_rng(1)
    return lambda: generator.random()


# How to make each, and how to use it.
KINDS = {
    "torch generator": (lambda: torch.Generator().manual_seed(1), lambda one: torch.rand(1, generator=one)),
    "NumPy generator": (lambda: np.random.default_rng(1), lambda one: one.random()),
    "old NumPy generator": (lambda: np.random.RandomState(1), lambda one: one.randn()),
    "Python generator": (lambda: random.Random(1), lambda one: one.gauss(0, 1)),
    "global generators": (list, lambda _: torch.rand(1) + random.random() + np.random.rand()),
    "closure": (closure, lambda one: one()),
    "attribute": (lambda: SimpleNamespace(count=0), counted),
    "slot": (Slotted, counted),
    "list": (list, appended),
    "deque": (deque, appended),
    "long list": (lambda: list(range(5000)), shuffled),
    "counter": (Counter, tallied),
    "set": (set, added),
    "array": (lambda: np.arange(7), shuffled),
    "tensor": (lambda: torch.zeros(3), lambda one: one.add_(1).sum()),
    "transposed tensor": (lambda: torch.zeros(3, 4).T, lambda one: one.data[1].add_(1).sum()),
    "output argument": (lambda: torch.zeros(3), lambda one: torch.add(one, 1, out=one).sum()),
    "list of tensors": (lambda: [torch.zeros(2)] * 2, incremented),
    "swapped tensor": (lambda: torch.zeros(3), swapped),
    "growing tensor": (lambda: torch.zeros(1), grown),
}

# How to hold one, and how to get it back.
NESTINGS = {
    "itself": (lambda one: one, lambda held: held),
    "in a list": (lambda one: [0, one], lambda held: held[1]),
    "in a dict in a tuple": (lambda one: ({"a": one},), lambda held: held[0]["a"]),
    "in an object": (lambda one: SimpleNamespace(inner=SimpleNamespace(one=one)), lambda held: held.inner.one),
}


def make(choices):
    return [NESTINGS[nesting][0](KINDS[kind][0]()) for kind, nesting in choices]


def use(choices, states):
    """A small number that depends on all the states, and on how often they were used."""
    pairs = zip(choices, states, strict=True)
    numbers = (KINDS[kind][1](NESTINGS[nesting][1](held)) for (kind, nesting), held in pairs)
    return sum(float(np.sin(float(number))) for number in numbers) / 10

"""Features and their labels, checked and joined into `Manifolds`: the input of every method that needs classes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._labels import as_labels
from torchmanifold._tensors import Array, as_matrix, check_same_length


@dataclass(frozen=True)
class Manifolds:
    """Points with a class for each. The points of one class are its manifold."""

    points: Tensor
    """`(n, N)` in float64."""
    class_of: Tensor
    """`(n,)` indices into `classes`."""
    classes: tuple[Any, ...]
    """The distinct labels, sorted."""

    def split(self, points: Tensor) -> list[Tensor]:
        """Divide `points`, which has a row for each of the n points, into one tensor for each class."""
        return [points[self.class_of == index] for index in range(len(self.classes))]

    def pairs(self) -> Iterator[tuple[list[int], "Manifolds"]]:
        """For every pair of classes, their two indices and their manifolds alone. The points keep their order."""
        for first, second in itertools.combinations(range(len(self.classes)), 2):
            rows = (self.class_of == first) | (self.class_of == second)
            names = (self.classes[first], self.classes[second])
            yield [first, second], Manifolds(self.points[rows], (self.class_of[rows] == second).long(), names)


def as_manifolds(features: Array, labels: Array, name: str = "labels") -> Manifolds:
    """Check users' features and labels, which must hold at least two classes. Errors call the labels `name`."""
    points, vector = as_matrix(features, "features"), as_labels(labels, name)
    check_same_length(points, vector, name)
    classes, class_of = np.unique(vector, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"Expected at least two classes in `{name}`, got one class: {classes[0].item()!r}.")
    return Manifolds(points, torch.from_numpy(class_of).to(points.device), tuple(classes.tolist()))

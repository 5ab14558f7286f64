"""Reading the binary factors of an experiment, and grouping its points into conditions: the factors' combinations."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmanifold._tensors import Array, FeatureMatrix, as_matrix, as_tensor, check_same_length
from torchmanifold.functional._manifolds import Manifolds, as_manifolds

_MAX_FACTORS = 16


def as_columns(values: Array, name: str) -> Tensor:
    """Check factors or latents, and return them as a matrix with a column for each. A vector is one column."""
    tensor = as_tensor(values, name)
    return as_matrix(tensor[:, None] if tensor.ndim == 1 else tensor, name)


def as_conditions(points: Tensor, factors: Array) -> tuple[Manifolds, Tensor]:
    """Label the points with their conditions. Also return the corners: each condition's factors, as `(C, k)` signs.

    The larger of a factor's two values counts as +1. Only the C conditions that have a point are listed.
    """
    matrix = as_columns(factors, "factors").to(points.device)
    for index, column in enumerate(matrix.T):
        if len(column.unique()) != 2:
            raise ValueError(
                f"Expected binary `factors`, but column {index} takes {len(column.unique())} values. "
                "Threshold it, or leave it out."
            )
    if matrix.shape[1] > _MAX_FACTORS:
        raise ValueError(f"Expected at most {_MAX_FACTORS} `factors`, got {matrix.shape[1]}.")
    check_same_length(points, matrix, "factors")
    corners, condition_of = torch.where(matrix > matrix.amin(dim=0), 1, -1).unique(dim=0, return_inverse=True)
    conditions = replace(as_manifolds(FeatureMatrix(points), condition_of), classes=tuple(map(tuple, corners.tolist())))
    return conditions, corners.double()


def class_means(points: Tensor, class_of: Tensor) -> Tensor:
    """The `(C, N)` means of the classes, each of which must have a point."""
    sizes = class_of.bincount()
    return points.new_zeros(len(sizes), points.shape[1]).index_add_(0, class_of, points) / sizes[:, None]

"""Linear CKA: how alike two sets of features arrange the same points, exactly or from small sketches."""

import base64

import numpy as np
from torch import Tensor

from torchmanifold._tensors import Array, Random, as_feature_matrix, check_same_length

_SKETCH_SIZE = 20_011  # a prime above the most points, so that no two rows of a Gram matrix are folded alike


def cka(a: Array, b: Array) -> Tensor:
    """Linear centred kernel alignment: ⟨K, L⟩ / (‖K‖ ‖L‖), where K and L hold the inner products of the centred points.

    It is 1 if `b` is `a` rotated, shifted or scaled. It is ruled by the directions of most variance. Unrelated features
    read above 0, and the more so the more features there are for each point. See Kornblith et al., "Similarity of
    Neural Network Representations Revisited".

    Args:
        a: `(n, N)`.
        b: `(n, N')`, other features of the same points in the same order.

    >>> import torch
    >>> points = torch.randn(50, 8)
    >>> round(float(cka(points, 3 * points.flip(1) + 1)), 6)
    1.0
    """
    first, second = as_feature_matrix(a, "a"), as_feature_matrix(b, "b")
    check_same_length(first.points, second.points, "b")
    device = first.points.device
    if len(first.points) <= max(first.points.shape[1], second.points.shape[1]):
        other = second.gram.to(device)
        return (first.gram * other).sum() / (first.gram.norm() * other.norm())
    x, y = first.standard, second.standard.to(device)  # the same sums, in the smaller space of the features
    return (x.T @ y).square().sum() / ((x.T @ x).norm() * (y.T @ y).norm())


def sketch_gram(gram: np.ndarray, seed: int) -> str:
    """A Gram matrix as short text, from which `cka_of_sketches` finds its CKA with another of the same seed.

    Its entries get random signs, and are laid out in rows of 20,011 that are summed. That keeps inner products on
    average. It loses nothing up to 141 points, and beyond that a CKA of c has an error of about 0.007 (1 − c²).
    """
    row_signs, column_signs = Random(seed, purpose="sketch of a Gram matrix").signs(2, len(gram)).numpy()
    signed = (gram * row_signs[:, None] * column_signs).ravel()
    if len(signed) > _SKETCH_SIZE:
        signed = np.pad(signed, (0, -len(signed) % _SKETCH_SIZE)).reshape(-1, _SKETCH_SIZE).sum(axis=0)
    return base64.b64encode((signed / np.abs(signed).max()).astype("<f2").tobytes()).decode()


def cka_of_sketches(first: str, second: str) -> float:
    """The linear CKA of two sets of features of the same points, from `sketch_gram` of each."""
    one, other = (np.frombuffer(base64.b64decode(text), "<f2").astype(float) for text in (first, second))
    return float(np.sum(one * other) / np.sqrt(np.sum(one * one) * np.sum(other * other)))

"""Squared distances between points, in bounded memory."""

import numpy as np
import torch
from torch import Tensor

from torchmanifold._compiled import in_threads, kernel
from torchmanifold._tensors import FeatureMatrix, chunks, gram_matrix, submatrices

_KERNEL_DEVICES = ("cpu",)
_MAX_TABLE = 8192
_SAME_POINT = 1e-14  # a squared distance that float64 cannot tell from zero, for standardised points


class Distances:
    """Squared distances between a cloud's standardised points: from a table if it fits, else from the coordinates.

    They are computed in float64 and handed out in float32, which keeps small ones accurate.
    """

    def __init__(self, cloud: FeatureMatrix, rows: Tensor | None = None) -> None:
        """With `rows`, between those points alone, which keep the whole cloud's centre and scale."""
        self.points = cloud.standard if rows is None else cloud.standard[rows]
        self.n = len(self.points)
        self.compiled = self.points.device.type in _KERNEL_DEVICES
        """Whether compiled kernels serve this device; batched torch serves the others."""
        self.table: Tensor | None = None
        if self.n > _MAX_TABLE:
            self.squares = self.points.square().sum(dim=1)
        else:
            gram = cloud.gram if rows is None else gram_matrix(self.points)
            self.squares = gram.diagonal().clone()
            self.table = _compiled_table(gram, self.squares) if self.compiled else _table(gram, self.squares)

    @property
    def cost_per_point(self) -> int:
        """Elements of working memory that `between` needs for each point that it reads."""
        return self.points.shape[1] if self.table is None else 0

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        """`(b, r, c)` for `(b, r)` and `(b, c)` indices."""
        if self.table is not None:
            return submatrices(self.table, rows, columns)
        products = self.points[rows] @ self.points[columns].mT
        return _from_products(products, self.squares[rows], self.squares[columns])

    def to_all(self, rows: Tensor) -> Tensor:
        if self.table is not None:
            return self.table[rows]
        return _from_products(self.points[rows] @ self.points.T, self.squares[rows], self.squares)

    def to_own_mean(self, members: Tensor) -> Tensor:
        """From the mean of each row of `members` to each of them."""
        weights = self.points.new_zeros(len(members), self.n).scatter_(1, members, 1 / members.shape[1])
        if self.table is not None:
            mean = sum(weights[:, part] @ self.table[part].double() for part in chunks(self.n, self.n))
            own = torch.as_tensor(mean, device=members.device).gather(1, members)
            return (own - own.mean(dim=1, keepdim=True) / 2).clamp_min(0).float()
        means = weights @ self.points
        return _from_products(means @ self.points.T, means.square().sum(dim=1), self.squares).gather(1, members)

    def nearest(self, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The `count` nearest points to each of `rows`, itself included, nearest first."""
        found = [self.to_all(rows[part]).topk(count, dim=1, largest=False) for part in chunks(len(rows), self.n)]
        return torch.cat([part.values for part in found]), torch.cat([part.indices for part in found])


def _from_products(products: Tensor, left_squares: Tensor, right_squares: Tensor) -> Tensor:
    squared = products.mul_(-2).add_(left_squares[..., :, None]).add_(right_squares[..., None, :]).float()
    return torch.threshold_(squared, _SAME_POINT, 0)


def _table(gram: Tensor, squares: Tensor) -> Tensor:
    return _from_products(gram.clone(), squares, squares)


def _compiled_table(gram: Tensor, squares: Tensor) -> Tensor:
    products, norms = np.ascontiguousarray(gram.numpy()), squares.numpy()
    table = np.empty(products.shape, np.float32)
    in_threads(lambda rows: _fill_table(products[rows], norms[rows], norms, table[rows]), len(table), 512)
    return torch.from_numpy(table)


@kernel
def _fill_table(products: np.ndarray, left_squares: np.ndarray, right_squares: np.ndarray, table: np.ndarray) -> None:
    for i in range(len(left_squares)):
        for j in range(len(right_squares)):
            squared = left_squares[i] + right_squares[j] - 2 * products[i, j]
            table[i, j] = squared if squared > _SAME_POINT else 0.0

"""Standardising, inner products and spans.

Large arrays on the CPU are cut into blocks, which NumPy computes on plain threads. The threads of torch and of BLAS
spin while they wait for each other, which makes them many times slower beside busy data loaders.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchmanifold._tensors._threads import in_threads

ROUNDING = 1e-6  # directions weaker than this share of the strongest hold only float32's rounding noise
BLOCK_ELEMENTS = 2**17  # element-wise work on this many numbers is worth a thread, and fits in a core's cache
_LEAST_SHARED_PRODUCT = 2**22  # a product with fewer multiplications ends before a second thread has woken up
_LARGEST_TILE = 840


def chunks(count: int, elements_each: int, budget: int = 2**22) -> Iterator[slice]:
    """Cut `range(count)` into slices, for work that takes `elements_each` numbers of memory for each item.

    A slice takes at most `budget` numbers, unless a single item takes more.
    """
    size = max(1, budget // max(1, elements_each))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def _suits_numpy(values: Tensor) -> bool:
    """Return True for float64 on the CPU without a gradient, where NumPy can do torch's work."""
    return values.device.type == "cpu" and values.dtype == torch.float64 and not values.requires_grad


def standardize(points: Tensor, center: bool = True) -> Tensor:
    """Subtract the mean of the rows, if `center`, and divide them by their root mean square length."""
    if _suits_numpy(points):
        return torch.from_numpy(_standardize_in_blocks(points.numpy(), center))
    if center:
        # Subtracting a point first makes constant columns exactly zero, whatever their offset.
        points = points - points[0]
        points = points - points.mean(dim=0)
    size = points.norm()
    _check_spread(bool(size > 0))
    return points * (len(points) ** 0.5 / size)


def _standardize_in_blocks(points: np.ndarray, center: bool) -> np.ndarray:
    """Standardise in two passes over blocks of rows: one subtracts the first point and sums, the other rescales."""
    n, width = points.shape
    block = max(1, BLOCK_ELEMENTS // width)
    moved = np.empty((n, width))
    origin = points[0] if center else 0.0
    sums, squares = np.zeros((-(-n // block), width)), np.zeros(n)

    def shift(rows: slice) -> None:
        np.subtract(points[rows], origin, out=moved[rows])
        sums[rows.start // block] = np.ones(rows.stop - rows.start) @ moved[rows]
        squares[rows.start] = np.vdot(moved[rows], moved[rows])

    in_threads(shift, n, block)
    mean = sums.sum(axis=0) / n if center else np.zeros(width)
    # The origin is one of the points, so this difference loses no more digits than n has.
    variance = squares.sum() / n - np.square(mean).sum()
    _check_spread(variance > 0)

    def rescale(rows: slice) -> None:
        moved[rows] -= mean
        moved[rows] *= variance**-0.5

    in_threads(rescale, n, block)
    return moved


def _check_spread(has_spread: bool) -> None:
    if not has_spread:
        raise ValueError("The features are constant: every point is the same.")


def _tile_size(count: int, multiplications: int) -> int:
    """Choose how many of a matrix product's `count` rows or columns make one task for a thread.

    The choice depends on the shape alone, so that rounding does not depend on the number of threads.
    """
    if multiplications < _LEAST_SHARED_PRODUCT:
        return max(1, count)
    n_tiles = max(2, -(-count // _LARGEST_TILE))
    return -(-count // n_tiles)


def inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Compute `left @ right.T` on several threads."""
    products = np.empty((len(left), len(right)))

    def multiply(columns: slice) -> None:
        np.matmul(left, right[columns].T, out=products[:, columns])

    in_threads(multiply, len(right), _tile_size(len(right), left.size * len(right)))
    return products


def matrix_product(left: Tensor, right: Tensor) -> Tensor:
    """Compute `left @ right`. On the CPU, threads compute blocks of its rows."""
    if not (_suits_numpy(left) and _suits_numpy(right)):
        return left @ right
    return torch.from_numpy(inner_products(right.numpy().T, left.numpy())).T


def gram_matrix(rows: Tensor) -> Tensor:
    """Compute `rows @ rows.T`. On the CPU, threads compute the tiles of one triangle and mirror them."""
    if not _suits_numpy(rows):
        return rows @ rows.T
    array, n = rows.numpy(), len(rows)
    gram = np.empty((n, n))
    sides = list(chunks(n, 1, budget=_tile_size(n, array.size * n // 2)))
    # Tiles on the diagonal take half as long, so they come last and even out the threads.
    tiles = [(first, second) for index, first in enumerate(sides) for second in sides[:index]]
    tiles += [(side, side) for side in sides]

    def multiply(task: slice) -> None:
        first, second = tiles[task.start]
        np.matmul(array[first], array[second].T, out=gram[first, second])
        if first != second:
            gram[second, first] = gram[first, second].T

    in_threads(multiply, len(tiles), 1)
    return torch.from_numpy(gram)


def submatrices(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Stack `matrix[rows[b]][:, columns[b]]` for every b. A flat gather is twice as fast as indexing."""
    flat = (rows * matrix.shape[1])[:, :, None] + columns[:, None, :]
    return matrix.view(1, -1).expand(len(flat), -1).gather(1, flat.flatten(1)).view(flat.shape)


def span_coordinates(rows: Tensor) -> Tensor:
    """Express the points in at most `len(rows)` coordinates, with every inner product kept."""
    if rows.shape[1] <= len(rows):
        return rows
    triangle = torch.linalg.qr(rows.T, mode="r").R
    # Fixed signs make the coordinates a continuous function of the points.
    return triangle.T * torch.where(triangle.diagonal() < 0, -1, 1)


def principal_directions(rows: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """Return the left singular vectors and the singular values that are above `floor` times the largest.

    `vectors * values` holds the rows' coordinates along their principal directions.
    """
    left, values, _ = torch.linalg.svd(span_coordinates(rows), full_matrices=False)
    kept = values > floor * values[0]
    return left[:, kept], values[kept]

"""Finds by experiment where in the image each token of a layer lies.

Tokens need not run row by row, and any number of them may be class or register tokens. So one image is run again
with noise in each of its rows of patches in turn, and then in each column. A token changes most with its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchmanifold._tensors import Random

_MOST_EXTRA_TOKENS = 17
_MOST_ASSIGNED = 4096  # patches; the time to assign them grows with the cube
_NEARLY_AS_WELL, _NEARLY_ALL = 0.8, 0.9  # any order by windows or by columns fits half as well at most
Run = Callable[[Tensor], dict[str, np.ndarray]]
"""Gives each layer's sketch, `(images, tokens, features)`, for a batch of images."""


@dataclass(frozen=True)
class TokenGrid:
    """Which of a layer's `n_tokens` lies on each patch of an `image` of that height and width."""

    image: tuple[int, ...]
    n_tokens: int
    tokens: np.ndarray | None
    """`(rows, columns)`, or None if they could not be found."""

    def tokens_for(self, image: tuple[int, ...], n_tokens: int) -> np.ndarray:
        """The same for any batch. Only tokens that run row by row can be followed to images of another size."""
        if self.tokens is None:
            raise ValueError(
                f"An experiment could not show where its {n_tokens} tokens lie in the image, so they have no labels. "
                "Choose an earlier layer, or arrange them as (batch, height, width, channels) with `select=`."
            )
        if (image, n_tokens) == (self.image, self.n_tokens):
            return self.tokens
        first, n_patches = int(self.tokens[0, 0]), n_tokens - (self.n_tokens - self.tokens.size)
        grids = [grid for grid in grids_for(n_patches, image) if grid[0] * grid[1] == n_patches]
        if not grids or (np.diff(self.tokens.ravel()) != 1).any():
            raise ValueError(f"Its tokens were placed for images of {self.image}, and not {image}. Use one size.")
        return first + np.arange(n_patches).reshape(grids[0])


def grids_for(n_tokens: int, image: tuple[int, ...]) -> list[tuple[int, int]]:
    """The grids of square patches that so many tokens could cover. Those that divide the image exactly come first."""
    sides = range(1, min(image) + 1)
    exact = [(image[0] // side, image[1] // side) for side in sides if image[0] % side == image[1] % side == 0]
    cut = [(image[0] // side, image[1] // side) for side in sides]
    padded = [(-(-image[0] // side), -(-image[1] // side)) for side in sides]
    resized = [(rows, round(rows * image[1] / image[0])) for rows in range(math.isqrt(16 * n_tokens), 0, -1)]
    grids = dict.fromkeys([*exact, *sorted(cut + padded, key=math.prod, reverse=True), *resized])
    return [grid for grid in grids if 0 <= n_tokens - math.prod(grid) <= min(_MOST_EXTRA_TOKENS, math.prod(grid))]


def locate_tokens(image: Tensor, n_tokens: dict[str, int], run: Run) -> dict[str, TokenGrid]:
    """The grid of each layer in `n_tokens`."""
    size, responses, found = tuple(image.shape[-2:]), {}, {}
    for name, count in n_tokens.items():
        grid = next(iter(grids_for(count, size)), None)
        if grid is not None and grid[0] > size[0]:  # the patches are smaller than a pixel, so nothing can be tried
            continue
        if grid is not None and grid not in responses:
            responses[grid] = _responses(image, -2, grid[0], run), _responses(image, -1, grid[1], run)
        found[name] = TokenGrid(size, count, grid and _place(responses[grid][0][name], responses[grid][1][name]))
    return found


def _responses(image: Tensor, axis: int, n_stripes: int, run: Run) -> dict[str, np.ndarray]:
    """For each layer, `(stripes, tokens)`: the log of how much more than usual a token changes with each stripe."""
    length = image.shape[axis]
    stripe_of = torch.arange(length, device=image.device) * n_stripes // length
    is_noisy = stripe_of == torch.arange(-1, n_stripes, device=image.device)[:, None]  # the first variant has no noise
    noise = Random(0, purpose="token grid").normal(*image.shape).float().to(image.device)
    noise *= 0.5 * float(image.float().std()) or 1
    noise = noise * (is_noisy[:, None, :, None] if axis == -2 else is_noisy[:, None, None, :])
    found = {}
    for name, sketches in run((image + noise).to(image.dtype)).items():
        change = np.linalg.norm(sketches[1:] - sketches[0], axis=2)
        change = np.log(change + 1e-2 * change.max(axis=0) + 1e-30)
        # Some stripes move all tokens more than others do, and some tokens move more easily.
        change -= np.median(change, axis=0)
        found[name] = change - np.median(change, axis=1, keepdims=True)
    return found


def _place(by_row: np.ndarray, by_column: np.ndarray) -> np.ndarray | None:
    """The token of each patch: row by row if that fits nearly as well as any order, or else the one clear order."""
    shape, n_tokens = (len(by_row), len(by_column)), by_row.shape[1]
    rows, columns = np.indices(shape).reshape(2, -1)

    def fit(tokens: np.ndarray) -> float:
        return float((by_row[rows, tokens] + by_column[columns, tokens]).mean())

    in_a_row = max((first + np.arange(len(rows)) for first in range(n_tokens - len(rows) + 1)), key=fit)
    unrelated, ideal = by_row.mean() + by_column.mean(), (by_row.max(axis=0) + by_column.max(axis=0))[in_a_row].mean()
    if len(rows) > _MOST_ASSIGNED:
        return in_a_row.reshape(shape) if fit(in_a_row) - unrelated > _NEARLY_AS_WELL * (ideal - unrelated) else None
    best = linear_sum_assignment(by_row[rows] + by_column[columns], maximize=True)[1]
    if fit(in_a_row) - unrelated > _NEARLY_AS_WELL * (fit(best) - unrelated):
        return in_a_row.reshape(shape)
    distance = np.maximum(abs(by_row.argmax(axis=0)[best] - rows), abs(by_column.argmax(axis=0)[best] - columns))
    is_clear = (distance <= 1).mean() > _NEARLY_ALL and fit(best) - unrelated > 2 * np.log(2)
    return best.reshape(shape) if is_clear else None

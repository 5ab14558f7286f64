"""Narrowing a layer's points: a random subset of its units, and then a random projection.

The projection is CountSketch, which reads each feature once and stores one integer for it. See Charikar,
Chen and Farach-Colton, "Finding Frequent Items in Data Streams".
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchmanifold._compiled import in_threads, lean_kernel
from torchmanifold._tensors import chunks, scramble
from torchmanifold.sampling._options import SampleOptions


def narrowed(values: Tensor, rows: np.ndarray, options: SampleOptions) -> Tensor:
    """Copy some rows of `values`, flattened, and within the limits `max_units` and `max_features`."""
    width = values.shape[1:].numel()
    if options.max_units is not None and width > options.max_units:
        units = _units(width, options.max_units, options.seed, values.device)
        values = values.reshape(len(values), width)[
            _index(rows.astype(np.int64).tobytes(), values.device)[:, None], units
        ]
        rows = np.arange(len(rows))
    return sketch(values, rows, options.max_features, options.seed)


def sketch(values: Tensor, rows: np.ndarray, max_features: int | None, seed: int) -> Tensor:
    """Copy some rows of `values` on their device, each flattened and projected to at most `max_features` features.

    `rows` must rise. The projection adds each feature, with a random sign, to one random feature of the result.
    The first `max_features` stay where they are, so that none of the result is empty.
    """
    width = values.shape[1:].numel()
    exact = values.dtype in (torch.float64, torch.int32, torch.int64) and values.device.type != "mps"
    dtype = torch.float64 if exact else torch.float32
    if len(rows) == 0 or max_features is None or width <= max_features:
        return _rows_of(values, rows).reshape(len(rows), width).to(dtype)
    buckets = _buckets(1 << (width - 1).bit_length(), max_features, seed, values.device)[max_features:width]
    if type(values) is Tensor and values.is_cpu and values.dtype == torch.float32 and values.is_contiguous():
        return _sketch_on_the_cpu(values.detach().view(-1, width).numpy(), rows, buckets.numpy(), max_features)
    sketched = values.new_empty(len(rows), max_features, dtype=dtype)
    for part in chunks(len(rows), width, budget=2**19 if values.device.type == "cpu" else 2**22):
        first, last = rows[part][[0, -1]]
        # Reading neighbouring rows in place saves a copy, which would cost more than the sketch.
        neighbors = last - first + 1 == len(rows[part])
        block = values[first : last + 1] if neighbors else _rows_of(values, rows[part])
        own, others = block.reshape(len(block), width).to(dtype).tensor_split([max_features], dim=1)
        sums = torch.nn.functional.pad(own, (0, max_features)).scatter_add_(1, buckets.expand_as(others), others)
        torch.sub(sums[:, :max_features], sums[:, max_features:], out=sketched[part])
    return sketched


def _sketch_on_the_cpu(values: np.ndarray, rows: np.ndarray, buckets: np.ndarray, max_features: int) -> Tensor:
    """The same sums in the same order, several times faster than torch scatters them."""
    n_rows, rows = len(rows), np.pad(rows.astype(np.int64), (0, -len(rows) % 4), "edge")
    sums = np.zeros((len(rows), 2 * max_features + 16), np.float32)  # so that the rows do not compete for the cache
    sums[:, :max_features] = values[rows, :max_features]
    block = 4 * max(1, 2**17 // len(buckets))
    in_threads(lambda some: _scatter(values, rows[some], buckets, sums[some]), len(rows), block)
    return torch.from_numpy(sums[:n_rows, :max_features] - sums[:n_rows, max_features : 2 * max_features])


@lean_kernel
def _scatter(values: np.ndarray, rows: np.ndarray, buckets: np.ndarray, sums: np.ndarray) -> None:
    """Add the last features of some `rows` to their `buckets`. Four rows at a time share the reading of those."""
    first = values.shape[1] - len(buckets)
    for a in range(0, len(rows), 4):
        row0, row1 = values[rows[a], first:], values[rows[a + 1], first:]
        row2, row3 = values[rows[a + 2], first:], values[rows[a + 3], first:]
        for i in range(len(buckets)):
            bucket = np.uint64(buckets[i])
            sums[a, bucket] += row0[i]
            sums[a + 1, bucket] += row1[i]
            sums[a + 2, bucket] += row2[i]
            sums[a + 3, bucket] += row3[i]


def _rows_of(values: Tensor, rows: np.ndarray) -> Tensor:
    return values.index_select(0, _index(rows.astype(np.int64).tobytes(), values.device))


@lru_cache(maxsize=16)
def _index(rows: bytes, device: torch.device) -> Tensor:
    """Every layer keeps the same rows of a batch, so their numbers go to the device once."""
    return torch.from_numpy(np.frombuffer(rows, np.int64).copy()).to(device)


@lru_cache(maxsize=256)
def _units(width: int, count: int, seed: int, device: torch.device) -> Tensor:
    """The units with the lowest pseudo-random ranks. So with one seed, a larger subset holds every smaller one."""
    ranks = scramble(np.arange(width), seed + 2**33)
    return torch.from_numpy(np.sort(ranks.argpartition(count)[:count])).to(device)


@lru_cache(maxsize=16)
def _buckets(width: int, max_features: int, seed: int, device: torch.device) -> Tensor:
    """Each feature's bucket; the upper half of the buckets counts negatively.

    A feature's bucket does not depend on the width, so trailing zeros never change a sketch.
    """
    buckets = (scramble(np.arange(width), seed) % np.uint64(2 * max_features)).astype(np.int64)
    return torch.from_numpy(buckets).to(device)

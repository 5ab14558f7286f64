"""CountSketch: a random projection that reads each feature once and stores one integer for it.

See Charikar, Chen and Farach-Colton, "Finding Frequent Items in Data Streams".
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchmanifold._tensors import chunks, scramble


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


def _rows_of(values: Tensor, rows: np.ndarray) -> Tensor:
    return values.index_select(0, _index(rows.astype(np.int64).tobytes(), values.device))


@lru_cache(maxsize=16)
def _index(rows: bytes, device: torch.device) -> Tensor:
    """Every layer keeps the same rows of a batch, so their numbers go to the device once."""
    return torch.from_numpy(np.frombuffer(rows, np.int64).copy()).to(device)


@lru_cache(maxsize=16)
def _buckets(width: int, max_features: int, seed: int, device: torch.device) -> Tensor:
    """Each feature's bucket; the upper half of the buckets counts negatively.

    A feature's bucket does not depend on the width, so trailing zeros never change a sketch.
    """
    buckets = (scramble(np.arange(width), seed) % np.uint64(2 * max_features)).astype(np.int64)
    return torch.from_numpy(buckets).to(device)

"""Hashes of inputs, by which a sample tells its examples apart, also when they come in another order.

A *fingerprint* has two parts. Its low bits are a checksum of a few hundred values of the main input. `drift` sorts
the examples by that, and stored states depend on this order. Its high bits are a hash of every value of every input.
"""

import zlib
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchmanifold._tensors import chunks, scramble

_FEW_VALUES, _CHECKSUM_BITS = 256, 33


def fingerprints_of(inputs: list[Tensor], rows: np.ndarray) -> np.ndarray:
    """The fingerprint of some `rows` of a batch. `inputs` have the batch first, and the main input is the first."""
    index = torch.from_numpy(rows).to(inputs[0].device)
    checksums = [1 + zlib.crc32(row.tobytes()) for row in _few_values(_flat(inputs[0]), index)]
    contents = sum(scramble(_hashes(_flat(values), rows), place) for place, values in enumerate(inputs))
    return with_contents(np.array(checksums, np.int64), np.asarray(contents))


def prefix_hashes(tokens: Tensor, valid: np.ndarray) -> np.ndarray:
    """For each step of `(examples, steps)` token ids, a hash of the `valid` tokens up to it."""
    placed = scramble(scramble(tokens.cpu().numpy().astype(np.int64), 0) + valid.cumsum(axis=1).astype(np.uint64), 1)
    return (placed * valid).cumsum(axis=1)


def with_contents(fingerprints: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """The fingerprints, with a hash in their high bits of all that each point can have seen of its inputs."""
    contents = (hashes.astype(np.uint64) >> np.uint64(_CHECKSUM_BITS + 1)).astype(np.int64)
    return split_fingerprints(fingerprints)[0] | contents << _CHECKSUM_BITS


def split_fingerprints(fingerprints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their checksums of a few of the example's values, and their hashes of contents."""
    return fingerprints & (2**_CHECKSUM_BITS - 1), fingerprints >> _CHECKSUM_BITS


def _flat(values: Tensor) -> Tensor:
    return values.detach().reshape(len(values), -1)


def _few_values(rows: Tensor, index: Tensor) -> np.ndarray:
    """Token ids and short rows count whole. Long rows give a few hundred values, in bfloat16."""
    if not rows.is_floating_point() and rows.shape[1] <= 16 * _FEW_VALUES:
        return rows[index].cpu().numpy()
    if rows.shape[1] < _FEW_VALUES // 4:
        return rows[index].float().cpu().numpy()
    return rows[index, :: (rows.shape[1] // _FEW_VALUES) | 1].bfloat16().float().cpu().numpy()


def _hashes(values: Tensor, rows: np.ndarray) -> np.ndarray:
    """The sum of each row's bits with random weights. Integers are exact, so every device and batch gives the same."""
    weights, sums = _weights(values.shape[1], values.device), []
    for part in chunks(len(rows), values.shape[1], budget=2**18 if values.device.type == "cpu" else 2**22):
        block = values[torch.from_numpy(rows[part]).to(values.device)]
        bits = block.float().contiguous().view(torch.int32) if block.is_floating_point() else block.long()
        sums.append((bits * weights).sum(dim=1))
    return torch.cat(sums).cpu().numpy()


@lru_cache(maxsize=4)
def _weights(width: int, device: torch.device) -> Tensor:
    return torch.from_numpy((scramble(np.arange(width), 0) | np.uint64(1)).view(np.int64)).to(device)

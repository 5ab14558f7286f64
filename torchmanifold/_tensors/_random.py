"""Draw random numbers and hash integers, in a way that depends on nothing but a seed."""

import zlib

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import check_count


class Random:
    """Seeded draws that leave the global generators alone and are the same on every device.

    The seed is hashed with the draws' purpose. Otherwise data made after `torch.manual_seed(0)` would
    be the very numbers that an analysis with `seed=0` takes for independent ones.
    """

    def __init__(self, seed: int, device: torch.device | str = "cpu", purpose: str = "analysis") -> None:
        check_count("seed", seed, least=0)
        self.generator = torch.Generator("cpu").manual_seed(zlib.crc32(f"{purpose} {int(seed)}".encode()))
        self.device = device

    def normal(self, *shape: int) -> Tensor:
        """Draw standard normal numbers. They are made in float32, which is much faster, and returned in float64."""
        draws = torch.randn(shape, generator=self.generator, dtype=torch.float32, device="cpu")
        return draws.to(self.device, torch.float64)

    def uniform(self, *shape: int) -> Tensor:
        """Draw float64 numbers between 0 and 1."""
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu").to(self.device)

    def permutation(self, count: int) -> Tensor:
        """Draw a random order of `range(count)`."""
        return torch.randperm(count, generator=self.generator, device="cpu").to(self.device)

    def signs(self, *shape: int) -> Tensor:
        """Draw −1 and 1 with equal chance, in float64."""
        return (self.uniform(*shape) < 0.5).double() * 2 - 1

    def subsets(self, count: int, size: int, of: int) -> Tensor:
        """Draw `count` subsets of `range(of)` with `size` members each, as rows in random order."""
        return self.uniform(count, of).topk(size, dim=1).indices


def scramble(values: np.ndarray, seed: int) -> np.ndarray:
    """Hash 64-bit integers one to one, with SplitMix64's finaliser. A seed gives the same hash in every process."""
    mixed = values.astype(np.uint64) + np.uint64((int(seed) + 1) * 0x9E3779B97F4A7C15 % 2**64)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))

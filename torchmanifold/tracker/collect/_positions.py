"""Where a rank's batches lie in the data set, so that the sample does not depend on the number of ranks."""

import zlib
from typing import Any

import numpy as np
from torch.utils.data import DistributedSampler

from torchmanifold.capture import Batch, is_a, parts_of
from torchmanifold.tracker._ranks import Ranks


class ExamplePositions:
    """Numbers the rows of successive batches by their positions in the whole, unshuffled data set.

    It undoes the way that torch's `DistributedSampler` and accelerate deal rows out to ranks.
    """

    def __init__(self, loader: Any, ranks: Ranks) -> None:
        parts = parts_of(loader)
        samplers = (part for part in parts if isinstance(part, DistributedSampler) and part.num_replicas > 1)
        shards = (part for part in parts if is_a(type(part), "accelerate.BatchSamplerShard") and part.batch_size)
        self._sampler, self._shard = next(samplers, None), next(shards, None)
        self._n_rows = len(loader.dataset) if self._shard is not None else 0
        self._ranks = ranks
        self._n_seen = self._n_batches = 0
        self.stream = 0
        """A number that tells apart ranks which read different data and yet number their rows alike."""

    def of(self, batch: Batch, axis: int) -> np.ndarray:
        """The next batch's positions; −1 for rows that only pad it to an equal share."""
        ids = np.arange(self._n_seen, self._n_seen + batch.size)
        if batch.documents is not None and (self._sampler is not None or self._shard is not None):
            # A row of the data set may pack any number of documents, so each rank counts its own.
            self._sampler = self._shard = None
            self.stream = 1 + self._ranks.stream
        if self._sampler is not None:
            ids = ids * self._sampler.num_replicas + self._sampler.rank
            ids[ids >= len(self._sampler.dataset)] = -1  # type: ignore[arg-type]
        elif self._shard is not None:  # accelerate deals out whole batches, or equal parts of each
            n_processes, size = self._shard.num_processes, self._shard.batch_size
            share = size // n_processes if self._shard.split_batches else size
            ids = (self._n_batches * n_processes + self._shard.process_index) * share + np.arange(batch.size)
            ids[ids >= self._n_rows] = -1
        elif self._ranks.size > 1 and self._n_seen == 0:
            # Ranks that start with the same batch read the same data, which must count once.
            fingerprints = batch.fingerprints(axis)
            self.stream = zlib.crc32(fingerprints.tobytes()) if fingerprints.any() else self._ranks.stream
        self._n_seen += batch.size
        self._n_batches += 1
        return ids

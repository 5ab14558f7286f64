"""`RowStore`, the one block of memory that holds a sample's features."""

from typing import Any

import numpy as np

_MOST_RESERVED = 2**24  # numbers that are set aside before they are needed


class RowStore:
    """Rows of numbers, each at a numbered *place*. They may differ in length.

    Rows that were allocated one by one would lie between the model's own tensors, and keep the allocator from
    returning that memory, so a process would grow with the length of its stream.
    """

    def __init__(self, expected_rows: float) -> None:
        """Room for the `expected_rows` is set aside at once. It takes no memory until it is written."""
        self._expected_rows = expected_rows
        self._block, self._lengths = np.empty((0, 0), np.float32), np.empty(0, np.int64)
        self._n_used = 0

    def __getitem__(self, places: np.ndarray) -> np.ndarray:
        """A copy of the rows at these places. Short ones are filled up with zeros."""
        return self._block[places, : self._lengths[places].max(initial=0)]

    def __setitem__(self, places: np.ndarray, rows: np.ndarray) -> None:
        if len(places):
            self._make_room(int(places.max()) + 1, rows)
            self._block[places, : rows.shape[1]] = rows
            self._block[places, rows.shape[1] :] = 0
            self._lengths[places] = rows.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_block": self._block[: self._n_used]}

    def emptied(self) -> "RowStore":
        """This store without its rows. It keeps their memory for new ones of the same width and precision."""
        self._n_used = 0
        return self

    def _make_room(self, n_rows: int, rows: np.ndarray) -> None:
        """Make the block at least `n_rows` long, and as wide and as precise as `rows`."""
        if self._n_used == 0 and (rows.shape[1], rows.dtype) != (self._block.shape[1], self._block.dtype):
            self._block = np.empty((0, 0), np.float32)
        old, used = self._block, self._n_used
        width, dtype = max(old.shape[1], rows.shape[1]), np.promote_types(old.dtype, rows.dtype)
        if n_rows > len(old) or (width, dtype) != (old.shape[1], old.dtype):
            reserved = int(min(self._expected_rows, _MOST_RESERVED // max(width, 256)))
            self._block = np.empty((max(2 * n_rows, len(old), reserved), width), dtype)
            self._block[:used, : old.shape[1]] = old[:used]
            self._block[:used, old.shape[1] :] = 0
            self._lengths = np.resize(self._lengths, len(self._block))
        self._n_used = max(used, n_rows)

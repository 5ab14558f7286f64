"""`RowStore`, the one block of memory that holds a sample's features."""

from typing import Any

import numpy as np


class RowStore:
    """Rows of numbers, each at a numbered *place*. The places of dropped rows are used again.

    Rows that were allocated one by one would lie between the model's own tensors, and keep the allocator from
    returning that memory, so a process would grow with the length of its stream.
    """

    def __init__(self) -> None:
        self._block = np.zeros((0, 0), np.float32)
        self._n_used = 0
        """No row has ever been at a later place, so that memory is not resident."""
        self._free = np.empty(0, np.int64)

    def __getitem__(self, places: np.ndarray) -> np.ndarray:
        """A copy of the rows at these places. Short rows are filled up with zeros."""
        return self._block[places]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_block": self._block[: self._n_used]}

    def put(self, rows: np.ndarray) -> np.ndarray:
        """Copy `rows` in, and return their places."""
        reused, self._free = self._free[: len(rows)], self._free[len(rows) :]
        new = self._n_used + np.arange(len(rows) - len(reused))
        self._make_room(self._n_used + len(new), rows)
        self._n_used += len(new)
        places, width = np.concatenate([reused, new]), rows.shape[1]
        self._block[places, :width] = rows
        self._block[places, width:] = 0
        return places

    def keep_only(self, places: np.ndarray) -> None:
        """Free all the other places."""
        self._free = np.flatnonzero(~np.isin(np.arange(self._n_used), places))

    def _make_room(self, n_rows: int, rows: np.ndarray) -> None:
        """Make the block at least `n_rows` long, and as wide and as precise as `rows`."""
        old = self._block
        length = len(old) if n_rows <= len(old) else 2 * n_rows
        shape, dtype = (length, max(old.shape[1], rows.shape[1])), np.promote_types(old.dtype, rows.dtype)
        if (shape, dtype) != (old.shape, old.dtype):
            self._block = np.zeros(shape, dtype)
            self._block[: self._n_used, : old.shape[1]] = old[: self._n_used]

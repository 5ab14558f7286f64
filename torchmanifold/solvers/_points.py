"""The points that all problems of a batch share, in the form that is cheapest to solve in."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchmanifold._tensors import (
    BLOCK_ELEMENTS,
    FeatureMatrix,
    cached_property,
    check_size,
    gram_matrix,
    in_threads,
    inner_products,
)

_NARROW = 48  # up to this many coordinates, they are cheaper than the Gram matrix
_POINTS_PER_COORDINATE = 12  # and so they are with this many points for each


class SharedPoints:
    """The points of one layer, ready for the solvers: narrow ones as their coordinates, wide ones as their Gram matrix.

    Args:
        vectors: `(n, N)` in float64, with norms that float32 can square.
        constant: whether each point has a further coordinate of 1.
        standard_of: the matrix whose `standard` points the `vectors` are, if any. Its Gram matrix is then shared.
    """

    def __init__(self, vectors: Tensor, constant: bool = False, standard_of: FeatureMatrix | None = None) -> None:
        check_size(len(vectors))
        self.vectors, self.constant, self.device = vectors, constant, vectors.device
        self.n, n_columns = vectors.shape
        self.width = n_columns + constant
        self._live = np.ones(self.width, dtype=bool)
        if n_columns < 2 * self.n:  # dead units may make the layer narrow
            is_on_host = self.device.type == "cpu"
            self._live[:n_columns] = self._array.any(axis=0) if is_on_host else vectors.any(dim=0).cpu().numpy()
            self._live[0] |= not self._live.any()  # the solvers need a column
        n_live = int(self._live.sum())
        self.rank_bound = min(self.n, n_live)
        """The rank of the points is at most this."""
        self.is_narrow = n_live <= max(_NARROW, self.n / _POINTS_PER_COORDINATE) and n_live < self.n

        self.coordinates = self.dense if self.is_narrow else np.empty((self.n, 0))
        """`(n, d)` for narrow points, and `(n, 0)` for wide ones."""
        self.offset = 0.0 if self.is_narrow else float(constant)
        """What the constant coordinate adds to each entry of `rows`."""
        if self.is_narrow:
            rows = self.coordinates.T
            squared_norms = np.einsum("ij,ij->i", self.coordinates, self.coordinates)
        else:
            self.gram = standard_of.gram if standard_of else gram_matrix(vectors)
            """Only wide points have it. It is on their device, and without `offset`."""
            rows = standard_of.host_gram if standard_of else self.gram.cpu().numpy()
            squared_norms = rows.diagonal() + self.offset
        self.rows = np.ascontiguousarray(rows)
        """The transposed coordinates of narrow points. For wide ones, the Gram matrix without `offset`."""
        self.norms = np.sqrt(np.where(squared_norms > 0, squared_norms, 1))
        """The points' lengths, with 1 in the place of 0."""
        self.inverse_norms = 1 / self.norms

    @cached_property
    def _array(self) -> np.ndarray:
        return self.vectors.cpu().numpy()

    @cached_property
    def dense(self) -> np.ndarray:
        """The points with their constant coordinate, and without the columns that are zero."""
        dense = np.ones((self.n, int(self._live.sum())))
        live = self._live[: self.vectors.shape[1]]
        dense[:, : live.sum()] = self._array if live.all() else self._array[:, live]
        return dense

    @cached_property
    def single_rows(self) -> np.ndarray:
        """`rows` in float32."""
        single = np.empty(self.rows.shape, np.float32)

        def convert(rows: slice) -> None:
            single[rows] = self.rows[rows]

        in_threads(convert, len(single), max(1, 2 * BLOCK_ELEMENTS // self.n))
        return single

    def overlaps(self, targets: np.ndarray) -> np.ndarray:
        """`(B, n)` inner products of `(B, width)` targets with the points."""
        if self.is_narrow:
            return inner_products(targets[:, self._live], self.dense)
        varying = targets[:, : self.vectors.shape[1]]
        if self.device.type == "cpu":
            overlaps = inner_products(varying, self._array)
        else:
            single = varying.astype(np.float32)  # GLUE's targets were drawn in it, and travel faster so
            sent = torch.as_tensor(single if np.array_equal(single, varying) else varying, device=self.device)
            overlaps = (sent.double() @ self.vectors.T).cpu().numpy()
        if self.constant:
            overlaps += targets[:, -1:]
        return overlaps

    def times_gram(self, coefficients: np.ndarray) -> np.ndarray:
        """`coefficients @ K`, for `(k, n)` coefficients that are mostly zero."""
        if self.is_narrow:
            return coefficients @ self.coordinates @ self.rows
        return csr_array(coefficients) @ self.rows + self.offset * coefficients.sum(axis=1, keepdims=True)

    def gram_of(self, indices: np.ndarray) -> np.ndarray:
        """`K[indices][:, indices]`."""
        if self.is_narrow:
            return self.coordinates[indices] @ self.coordinates[indices].T
        return self.rows[indices[:, None], indices] + self.offset

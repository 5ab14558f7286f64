"""Tests whether a layer's rows follow their examples, and logs the permutations that may explain it if they do not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmanifold.capture.isolation._hooking import HOOKING

_NEGLIGIBLE, _DROWNED = 0.01, 0.8
"""Levels of noise, as shares of the squared distance between different examples."""


class PermutationLog(TorchFunctionMode):
    """Notes each time that a model indexes a tensor with a permutation of the batch, as sorting and shuffling do."""

    def __init__(self, size: int, owner: object) -> None:
        """`size` is the number of examples. Indexing counts only while `HOOKING` is for `owner`, or for all."""
        super().__init__()
        self._size, self._owner = size, owner
        self.orders: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in (Tensor.__getitem__, Tensor.index_select, torch.index_select) and HOOKING.is_for(self._owner):
            last = (kwargs or {}).get("index", args[-1])
            for index in last if type(last) is tuple else [last]:
                self._note(index)
        return func(*args, **(kwargs or {}))

    def _note(self, index: Any) -> None:
        if isinstance(index, np.ndarray) and index.dtype.kind == "i":
            index = torch.from_numpy(index.copy())
        if isinstance(index, list) and all(type(one) is int for one in index):
            index = torch.tensor(index, device="cpu")
        is_index = isinstance(index, Tensor) and index.dtype in (torch.int64, torch.int32)
        if is_index and index.shape == (self._size,) and sorted(index.tolist()) == list(range(self._size)):
            self.orders.append(index.cpu().clone())


def other_order(size: int) -> np.ndarray:
    """The order of the examples in the reordered trial.

    A third of them stay, and the others move in one irregular cycle, which no flip or roll undoes.
    """
    places = np.random.default_rng(0).permutation(size)
    moved = places[size // 3 :]
    order = np.arange(size)
    order[moved] = np.roll(moved, 1)
    return order


@dataclass(frozen=True)
class OrderVerdict:
    """Whether a layer's rows moved along with their examples when the batch was reordered."""

    follows: bool
    noise: float
    """The squared distance between two runs of an example, as a share of that between different examples."""
    is_certain: bool = True
    """False if the noise is so strong that rows out of order would not have shown."""


def spread_of(rows: np.ndarray) -> float:
    """The mean squared distance between rows."""
    return 2 * float(rows.var(axis=0).sum())


def change_between(first: np.ndarray, second: np.ndarray) -> float:
    """The mean squared distance between corresponding rows."""
    return float(np.square(first - second).sum(axis=-1).mean())


def rounding_floor(rows: np.ndarray, rounding: float) -> float:
    """The squared distance between two versions of a row that a relative error of `rounding` can explain."""
    return rounding**2 * float(np.square(rows).sum(axis=-1).mean())


def judge_order(first: np.ndarray, second: np.ndarray, order: np.ndarray, rounding: float) -> OrderVerdict:
    """Compare a layer's rows in two runs with the same seed. The second had the first's example `order[j]` as row j."""
    if first.shape != second.shape or not (np.isfinite(first).all() and np.isfinite(second).all()):
        return OrderVerdict(first.shape == second.shape, np.inf)
    places = np.arange(len(order))
    distances = cdist(second, first, "sqeuclidean")
    spread, floor = spread_of(first), rounding_floor(first, rounding)
    expected = distances[places, order].mean()
    noise = expected / spread if spread > 0 else 0.0
    if expected <= _NEGLIGIBLE * spread + floor:
        return OrderVerdict(True, noise)

    best = distances[linear_sum_assignment(distances)].mean()
    if best <= 1e-4 * expected:  # the very same rows, elsewhere
        return OrderVerdict(False, noise)
    # The layer is noisy. With one seed, dropout and recurrent noise are the same at a place in both runs, so
    # exactly the places whose example stayed must be unchanged.
    is_unchanged = distances[places, places] <= floor + 1e-6 * spread
    if is_unchanged.any():
        stayed = order == places
        return OrderVerdict(bool(is_unchanged[stayed].all() and not is_unchanged[~stayed].all()), noise)
    # Its noise is not seeded. Only a much better match elsewhere is evidence, and only in many dimensions.
    return OrderVerdict(bool(best > 0.5 * expected or first.shape[1] < 16), noise, is_certain=noise < _DROWNED)


def restored(rows: np.ndarray, order: Tensor) -> np.ndarray:
    """Undo the indexing `rows[order]`."""
    return rows[np.argsort(order.numpy())]

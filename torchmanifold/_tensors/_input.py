"""Turn users' arrays into checked float64 tensors. `name` is always the argument that an error message blames."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmanifold._arrays import to_numpy
from torchmanifold._errors import TooLargeError
from torchmanifold._tensors._linear import BLOCK_ELEMENTS, gram_matrix, standardize
from torchmanifold._tensors._threads import cached_property, in_threads


class FeatureMatrix:
    """A layer's checked points, with their standardised form and Gram matrix, which are computed on first use.

    Analyses accept it in place of an array and then share these tensors, so none may be changed in place.
    """

    def __init__(self, points: Tensor) -> None:
        self.points = points
        """`(n, N)`, finite, in float64."""

    @cached_property
    def standard(self) -> Tensor:
        """The points after `standardize`."""
        return standardize(self.points)

    @cached_property
    def gram(self) -> Tensor:
        """The inner products of the `standard` points."""
        check_size(len(self.points))
        return gram_matrix(self.standard)

    @property
    def has_gram(self) -> bool:
        """Whether `gram` has been computed already, and so costs nothing."""
        return "gram" in vars(self)

    @cached_property
    def host_points(self) -> np.ndarray:
        """`points` on the CPU. Like `host_gram`, they are copied from an accelerator only once."""
        return self.points.cpu().numpy()

    @cached_property
    def host_gram(self) -> np.ndarray:
        return np.ascontiguousarray(self.gram.cpu().numpy())

    @classmethod
    def of(cls, points: np.ndarray, device: torch.device) -> "FeatureMatrix":
        """Put finite points on a device. They travel in the precision that they have, and stay as `host_points`."""
        exact = points.astype(np.float64, copy=False)
        is_on_host = device.type in ("cpu", "mps")  # MPS has no float64
        matrix = cls(torch.from_numpy(exact) if is_on_host else torch.from_numpy(points).to(device).double())
        vars(matrix)["host_points"] = exact
        return matrix


Array: TypeAlias = Tensor | np.ndarray | Sequence[Any] | FeatureMatrix

MAX_POINTS = 20_000


def as_tensor(values: Array, name: str) -> Tensor:
    """Return `values` as a real tensor without gradient, on its own device."""
    if isinstance(values, FeatureMatrix):
        return values.points
    if not isinstance(values, Tensor):
        array = to_numpy(values, name)
        # torch takes neither negative strides, foreign byte order nor read-only memory.
        dtype = np.float32 if array.dtype == np.float32 else np.float64
        values = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
    if values.is_complex():
        raise ValueError(f"Expected `{name}` to hold real numbers, got dtype {values.dtype}.")
    return values.detach() if values.layout == torch.strided else values.detach().to_dense()


def to_double(values: Tensor) -> Tensor:
    """Convert to float64. Tensors on MPS, which has no float64, move to the CPU."""
    return (values.cpu() if values.device.type == "mps" else values).double()


def moved_together(values: Sequence[Any], device: torch.device | str) -> list[Any]:
    """The `values`, with the tensors among them on `device`. Each copy makes us wait, so one serves many tensors."""
    moved, groups = list(values), defaultdict(list)
    for index, one in enumerate(values):
        if isinstance(one, Tensor) and one.device.type != torch.device(device).type:
            groups[one.device, one.dtype].append(index)
    for indices in groups.values():
        joined = torch.cat([values[index].flatten() for index in indices]).to(device)
        for index, part in zip(indices, joined.split([values[index].numel() for index in indices]), strict=True):
            moved[index] = part.view(values[index].shape).clone()
    return moved


def as_tensors_on(device: torch.device, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Each of the NumPy arrays or numbers as a tensor on `device`. None stays None."""
    tensors = [None if one is None else torch.from_numpy(np.array(one, order="C")) for one in arrays.values()]
    return dict(zip(arrays, moved_together(tensors, device), strict=True))


def as_matrix(values: Array, name: str) -> Tensor:
    """Return `values` as a finite, non-empty float64 matrix. It may share memory with `values`."""
    if isinstance(values, FeatureMatrix):
        return values.points
    matrix = as_tensor(values, name)
    if matrix.numel() == 0:
        raise ValueError(f"`{name}` is empty: its shape is {tuple(matrix.shape)}.")
    if matrix.ndim != 2:
        raise ValueError(
            f"Expected `{name}` to have 2 dimensions, one row per point, got shape {tuple(matrix.shape)}. "
            f"Reshape it, for example with `{name}.reshape(len({name}), -1)`."
        )
    matrix, is_finite = _to_double_and_check(matrix)
    if not is_finite:
        bad = ~matrix.isfinite()
        row, column = bad.nonzero()[0].tolist()
        raise ValueError(
            f"`{name}` holds {int(bad.sum())} NaN or infinite values, the first at row {row}, "
            f"column {column}. Remove those rows or repair their source."
        )
    return matrix


def _to_double_and_check(matrix: Tensor) -> tuple[Tensor, bool]:
    """Return the matrix in float64, and whether all of it is finite.

    NumPy does this for float32 and float64 on the CPU, where torch's threads are slow beside busy data loaders.
    """
    if matrix.device.type != "cpu" or matrix.dtype not in (torch.float32, torch.float64):
        matrix = to_double(matrix)
        return matrix, bool(matrix.amax().isfinite() & matrix.amin().isfinite())
    given = matrix.numpy(force=True)
    doubled = given if given.dtype == np.float64 else np.empty(given.shape)
    blocks_are_finite = []

    def convert(rows: slice) -> None:
        blocks_are_finite.append(np.isfinite(given[rows]).all())
        if doubled is not given:
            doubled[rows] = given[rows]

    in_threads(convert, len(given), max(1, BLOCK_ELEMENTS // given.shape[1]))
    return torch.from_numpy(doubled), all(blocks_are_finite)


def as_feature_matrix(values: Array, name: str) -> FeatureMatrix:
    """Check `values` with `as_matrix` and wrap them. A `FeatureMatrix` is returned as it is."""
    return values if isinstance(values, FeatureMatrix) else FeatureMatrix(as_matrix(values, name))


def check_same_length(features: Tensor, other: Tensor | np.ndarray, name: str) -> None:
    """Raise a ValueError unless `other` has one entry for each row of `features`."""
    if len(features) != len(other):
        is_transposed = features.ndim == 2 and features.shape[1] == len(other)
        advice = " Transpose the features." if is_transposed else ""
        raise ValueError(
            f"Expected one row of `features` per entry of `{name}`, got mismatched lengths: shapes "
            f"{tuple(features.shape)} and {tuple(other.shape)}.{advice}"
        )


def check_size(n_points: int) -> None:
    """Raise a `TooLargeError` if the Gram matrix of so many points would take too much memory."""
    if n_points > MAX_POINTS:
        raise TooLargeError(
            f"{n_points:,} points are too many: their Gram matrices would take "
            f"{12 * n_points**2 / 1e9:.0f} GB, and the limit is {MAX_POINTS:,} points. Take fewer. "
            "Where torchmanifold draws the sample, set `samples_per_class` and `max_classes`, or without labels "
            "`max_samples`."
        )

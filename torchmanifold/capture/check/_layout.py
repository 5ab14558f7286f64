"""What the rows of a layer's output are, and putting an output into the order of the batch."""

from dataclasses import dataclass
from math import prod

import torch
from torch import Tensor

from torchmanifold._errors import Note
from torchmanifold.capture.check._mask_rules import MaskRule


class AmbiguousAxisError(ValueError):
    """Only the user can say which axis is which."""


class NoBatchAxisError(ValueError):
    """This call was not on the batch."""

    def __init__(self, shape: tuple[int, ...], size: int) -> None:
        super().__init__(
            f"Its output of shape {tuple(shape)} has no batch axis of {size} rows. Choose another layer, name the "
            "axis with `batch_dim`, or reshape the output with `select=`."
        )


class ReorderedError(ValueError):
    """The rows are not in the batch's order, and cannot be put back."""

    def __init__(self) -> None:
        super().__init__(
            "Its rows do not follow their examples when the batch is given in another order, so they would not match "
            "their labels. The batch is sorted, shuffled or mixed before it. Choose a layer that sees the batch in "
            "order; if the inputs have the steps first, pass `batch_dim=1`."
        )


@dataclass(frozen=True)
class RowAxis:
    """The axis that runs over the examples. It may hold several rows for each, such as frames, windows or steps."""

    axis: int
    per_example: int = 1
    is_interleaved: bool = False
    """Whether the rows go through all the examples before each one's next row."""

    def fits(self, shape: tuple[int, ...], size: int) -> bool:
        if self.axis >= len(shape) or shape[self.axis] == 0:
            return False
        return shape[self.axis] == size if self.per_example == 1 else shape[self.axis] % size == 0

    def batch_first(self, values: Tensor, size: int) -> Tensor:
        values = values.movedim(self.axis, 0)
        if self.per_example == 1:
            return values
        return (
            values.unflatten(0, (-1, size)).transpose(0, 1) if self.is_interleaved else values.unflatten(0, (size, -1))
        )


@dataclass(frozen=True)
class OutputLayout:
    """What the check found out about one layer's output."""

    rows: RowAxis | None
    """None if no axis runs over the examples."""
    example_shape: tuple[int, ...] = ()
    is_reordered: bool = False
    order: int | None = None
    """If it is reordered: which of the permutations that the model applies explains it, if one does."""
    mask: MaskRule | None = None
    step_axis: int | None = None
    """With the batch first, the axis that changed with the padding."""
    may_hold_padding: bool = False
    """Whether it may run over padded steps, though no mask fits it."""
    doubts: tuple[Note, ...] = ()

    def batch_first(self, values: Tensor, size: int, input_sizes: tuple[int, ...]) -> Tensor:
        shape = tuple(values.shape)
        if self.rows is None or not self.rows.fits(shape, size):
            raise NoBatchAxisError(shape, size)
        # Rows that vary in number, such as proposals, may be divisible by the batch size by chance.
        per_example = shape[self.rows.axis] // size
        if per_example not in (self.rows.per_example, *input_sizes) and self.step_axis != 1:
            raise NoBatchAxisError(shape, size)
        return self.rows.batch_first(values, size)

    def unsqueezed(self, values: Tensor) -> Tensor | None:
        """The output for a batch of one example, if `squeeze` took axes from it."""
        if self.rows is None:
            return None
        if values.numel() == prod(self.example_shape):
            return values.reshape(1, *self.example_shape)
        return values[None] if values.ndim == len(self.example_shape) else None

    def in_order(self, values: Tensor, orders: list[Tensor]) -> Tensor:
        if not self.is_reordered or len(values) == 1:
            return values
        if self.order is None or self.order >= len(orders):
            raise ReorderedError
        return values[torch.argsort(orders[self.order]).to(values.device)]


def axis_by_shape(shape: tuple[int, ...], size: int, given: int | None, is_input: bool) -> int:
    """The batch axis of an output that could not be checked. Shapes decide where they can; it never guesses."""
    may_be_second = len(shape) > 2 or is_input
    possible = (0,) if not may_be_second else (0, 1) if given is None else (given,)
    fitting = [axis for axis in possible if shape[axis : axis + 1] == (size,)]
    if not fitting:
        raise NoBatchAxisError(shape, size)
    if size == 1 or len(possible) == 1 or (is_input and fitting[0] == 0):
        return fitting[0]
    if len(fitting) == 2:
        raise AmbiguousAxisError(
            f"Its output of shape {shape} has as many steps as batch rows, and the model could not be run again to "
            "tell them apart. Pass `batch_dim=0` if the batch comes first, or `batch_dim=1` if the steps do."
        )
    if fitting == [1] and shape[0] % size == 0:
        raise AmbiguousAxisError(
            f"Its output of shape {shape} may have the steps first, or several rows for each of {size} examples. "
            "Pass `batch_dim=1` for the first, or reshape it with `select=`."
        )
    return fitting[0]

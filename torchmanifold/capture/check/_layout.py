"""Holds what the check found out about a layer's output, and uses it to put an output into the batch's order."""

from dataclasses import dataclass, replace
from math import prod

from torch import Tensor

from torchmanifold._errors import Note
from torchmanifold.capture.check._mask_rules import MaskRule
from torchmanifold.capture.check._token_grid import TokenGrid


class AmbiguousAxisError(ValueError):
    """Only the user can say which axis is which."""


class NoBatchAxisError(ValueError):
    """No axis of an output runs over the batch's examples."""

    def __init__(self, shape: tuple[int, ...], size: int) -> None:
        super().__init__(
            f"Its output of shape {tuple(shape)} has no batch axis of {size} rows. Choose another layer, name the "
            "axis with `batch_dim`, or reshape the output with `select=`. If your loop divides a batch among several "
            "calls, use smaller batches."
        )


class ReorderedError(ValueError):
    """The rows are not in the batch's order, and cannot be put back."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "Its rows do not follow their examples when the batch is given in another order, so they would not "
            "match their labels. The batch is sorted, shuffled or mixed before it. Choose a layer that sees the batch "
            "in order; if the inputs have the steps first, pass `batch_dim=1`."
        )


@dataclass(frozen=True)
class BatchAxis:
    """The axis that runs over the examples. It may hold several rows for each, such as frames, windows or steps."""

    axis: int
    per_example: int = 1
    """How many rows each example has on that axis."""
    is_interleaved: bool = False
    """For examples a and b with two rows each, whether the rows run a, b, a, b and not a, a, b, b."""

    def fits(self, shape: tuple[int, ...], size: int) -> bool:
        """Whether an output of this shape can hold `size` examples on this axis."""
        if self.axis >= len(shape) or shape[self.axis] == 0:
            return False
        return shape[self.axis] == size if self.per_example == 1 else shape[self.axis] % size == 0

    def batch_first(self, values: Tensor, size: int) -> Tensor:
        """Move the examples to axis 0. If each has several rows, those become axis 1."""
        values = values.movedim(self.axis, 0)
        if self.per_example == 1:
            return values
        if self.is_interleaved:
            return values.unflatten(0, (-1, size)).transpose(0, 1)
        return values.unflatten(0, (size, -1))


@dataclass(frozen=True)
class OutputLayout:
    """What the check found out about one layer's output."""

    batch_axis: BatchAxis | None
    """None if no axis runs over the examples."""
    example_shape: tuple[int, ...] = ()
    noise: float = 0.0
    """How much the output varies between two runs, as in `OrderVerdict`."""
    is_reordered: bool = False
    """Whether the rows are in another order than the batch's examples."""
    permutation: int | None = None
    """The index in the `PermutationLog` of the permutation that explains that order, if one does."""
    mask: MaskRule | None = None
    """How to find its valid steps, if a mask fits it."""
    step_axis: int | None = None
    """With the batch first, the axis that shrank when padding was cut."""
    channel_axis: int | None = None
    """With the batch first, the axis of the channels, if it could be followed."""
    grid: TokenGrid | None = None
    """Where its tokens lie in the image, if that is needed and could be tried."""
    may_hold_padding: bool = False
    """Whether it may run over padded steps, though no mask fits it."""
    warnings: tuple[Note, ...] = ()
    is_checked: bool = True
    """False for a stand-in that rests on the output's shape alone."""

    @property
    def token_axis(self) -> int:
        """Of an output with three axes and the batch first, the one that holds the steps or tokens."""
        return self.step_axis or (2 if self.channel_axis == 1 else 1)

    def warning_of(self, *notes: Note) -> "OutputLayout":
        """The same layout with further warnings."""
        return replace(self, warnings=(*self.warnings, *notes))

    def batch_first(self, values: Tensor, size: int, input_sizes: tuple[int, ...]) -> Tensor:
        """The output with its `size` examples on axis 0.

        An example's number of rows may differ from that in the check only if it is one of `input_sizes`, the lengths
        of the inputs' axes, or if those rows are its steps.
        """
        shape = tuple(values.shape)
        if self.batch_axis is None or not self.batch_axis.fits(shape, size):
            raise NoBatchAxisError(shape, size)
        # Rows that vary in number, such as proposals, may be divisible by the batch size by chance.
        per_example = shape[self.batch_axis.axis] // size
        if per_example not in (self.batch_axis.per_example, *input_sizes) and self.step_axis != 1:
            raise NoBatchAxisError(shape, size)
        return self.batch_axis.batch_first(values, size)

    def unsqueezed(self, values: Tensor) -> Tensor | None:
        """Give back the axes that `squeeze` took from the output for a single example. None if that does not fit."""
        if self.batch_axis is None:
            return None
        if values.numel() == prod(self.example_shape):
            return values.reshape(1, *self.example_shape)
        return values[None] if values.ndim == len(self.example_shape) else None

    def in_order(self, values: Tensor, orders: list[Tensor]) -> Tensor:
        """Put batch-first rows back into the batch's order, given the permutations of this forward pass."""
        if not self.is_reordered or len(values) == 1:
            return values
        if self.permutation is None or self.permutation >= len(orders):
            raise ReorderedError
        return values[orders[self.permutation].argsort().to(values.device)]


def axis_by_shape(shape: tuple[int, ...], size: int, given: int | None, is_input: bool) -> int:
    """The batch axis of an output that could not be checked, from its shape and the `batch_dim` that was `given`.

    Where the shape leaves it open, this raises and does not guess.
    """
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

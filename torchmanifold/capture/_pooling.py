"""The poolings, which say how an example's values become points. Models' layers and recordings share them.

To add one that gives a point for each example, write its function and enter it in `POOLINGS`. The function must
leave out the padding that its second argument marks.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmanifold._errors import OptionError, check_choice, check_switch

PoolingOption: TypeAlias = str | Callable[[Tensor], Tensor]


def _without_padding(values: Tensor, valid: Tensor | None) -> Tensor:
    """Zero the padding and move padded steps to the end, so that a row does not depend on the others in its batch."""
    if valid is None or valid.ndim > 2:
        return values if valid is None else values.masked_fill(~valid[..., None], 0)
    order = (~valid).byte().argsort(dim=1, stable=True)
    return values.masked_fill(~valid[..., None], 0).take_along_dim(order[..., None], dim=1)


@dataclass(frozen=True)
class Pooling:
    """One value of the option `pooling`, and all that the rest of the package needs to know of it."""

    pool: Callable[[Tensor, Tensor | None], Tensor] = _without_padding
    """From `(examples, ..., channels)` to one row for each example. The second argument is `(examples, ...)` and
    False for padding, or None if there is no mask."""
    function: Callable[[Tensor], Tensor] | None = None
    """The user's own, which `pool_with_function` calls in place of `pool`."""
    positions: Literal["steps", "pixels"] | None = None
    """If it is set, nothing is pooled, and each of these is a point."""
    joins_words: bool = False
    """Whether the steps are first averaged within each word."""
    needs_channels: bool = True
    """Whether the channels must be found and moved last. If not, it gets the layer's own axes."""
    applies_to_input: bool = False
    """If not, the layer "input" is flattened: the mean of an image's pixels is no baseline for the other layers."""
    is_mean: bool = False
    """Whether it is the mean of all steps, which ignores their order and follows the largest."""
    step: int | None = None
    """The one step that it takes, if it takes one: 0 or −1."""

    @property
    def merges_steps(self) -> bool:
        """Whether it makes one vector of an example's steps."""
        return self.pool is not _without_padding or self.function is not None

    @property
    def is_flat(self) -> bool:
        """Whether all of an example's values are its features."""
        return not self.merges_steps and self.positions is None

    @classmethod
    def of(cls, option: PoolingOption) -> "Pooling":
        """The pooling for a name or for a user's function."""
        if callable(option):
            return cls(function=option, needs_channels=False)
        check_choice("pooling", option, POOLINGS)
        return POOLINGS[option]


def _mean(values: Tensor, valid: Tensor | None) -> Tensor:
    if values.ndim < 3:
        return values
    positions, dtype = tuple(range(1, values.ndim - 1)), torch.promote_types(values.dtype, torch.float32)
    total = (values if valid is None else torch.where(valid[..., None], values, 0)).sum(dim=positions, dtype=dtype)
    return total / (values.shape[1:-1].numel() if valid is None else valid.flatten(1).sum(1, True).clamp_min(1))


def _mean_after_first(values: Tensor, valid: Tensor | None) -> Tensor:
    """The mean of each example's steps but the first. An example of one step keeps that."""
    if values.ndim < 3:
        return values
    require_sequence(values, "mean_after_first")
    valid = values.new_ones(values.shape[:2], dtype=torch.bool) if valid is None else valid
    return _mean(values, valid & ((valid.cumsum(dim=1) > 1) | (valid.sum(dim=1, keepdim=True) == 1)))


def _one_step(name: str, values: Tensor, valid: Tensor | None) -> Tensor:
    """Each example's first or last step that is no padding, for the pooling of that `name`."""
    if values.ndim < 3:
        return values
    require_sequence(values, name)
    n_steps = values.shape[1] if valid is None else valid.sum(dim=1)
    rows = torch.arange(len(values), device=values.device)
    return _without_padding(values, valid)[rows, n_steps - 1 if name == "last" else 0]


def pool_with_function(function: Callable[[Tensor], Tensor], values: Tensor, valid: Tensor | None, axis: int) -> Tensor:
    """Call a user's function on each example's own steps or pixels, with the channels moved back to their `axis`.

    Examples of one size go together. Results that are narrower than others are filled up with zeros.
    """
    if valid is None:
        return _checked(function, values)
    by_size: dict[torch.Size, dict[int, Tensor]] = {}
    for row, (own, is_valid) in enumerate(zip(values, valid.cpu(), strict=True)):
        for place, kept in enumerate(is_valid.nonzero().T if is_valid.any() else ()):
            own = own.index_select(place, kept.unique().to(own.device))
        by_size.setdefault(own.shape, {})[row] = own
    points: dict[int, Tensor] = {}
    for alike in by_size.values():
        pooled = _checked(function, torch.stack(list(alike.values())).movedim(-1, axis))
        points |= zip(alike, pooled.reshape(len(alike), -1), strict=True)
    return pad_sequence([points[row] for row in range(len(values))], batch_first=True)


def _checked(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    # `squeeze` would take the axis of a single example.
    given = values.expand(2, *values.shape[1:]).contiguous() if len(values) == 1 else values
    pooled = function(given)
    if not isinstance(pooled, Tensor) or pooled.shape[:1] != given.shape[:1]:
        got = tuple(pooled.shape) if isinstance(pooled, Tensor) else type(pooled).__name__
        raise ValueError(f"Expected `pooling` to return a tensor of {len(given)} rows, got {got}.")
    return pooled[: len(values)]


POOLINGS = {
    "flatten": Pooling(needs_channels=False),
    "mean": Pooling(_mean, is_mean=True),
    "mean_after_first": Pooling(_mean_after_first),
    "cls": Pooling(partial(_one_step, "cls"), step=0),
    "last": Pooling(partial(_one_step, "last"), applies_to_input=True, step=-1),
    "steps": Pooling(positions="steps", applies_to_input=True),
    "words": Pooling(positions="steps", joins_words=True, applies_to_input=True),
    "pixels": Pooling(positions="pixels", applies_to_input=True),
}


def pooling_for_per_step(option: Any, per_step: bool) -> Any:
    """The `pooling` option that takes effect: `per_step` turns either default, "flatten" or "mean", into "steps"."""
    check_switch("per_step", per_step)
    if per_step and option in ("flatten", "mean"):
        return "steps"
    if per_step and "steps" not in (option.values() if isinstance(option, Mapping) else [option]):
        raise OptionError("`per_step=True` analyses each time step, so it needs `pooling='steps'`.")
    return option


def require_sequence(values: Tensor, name: str) -> None:
    """Raise unless `values` is `(examples, steps, channels)`, as the pooling of that `name` needs."""
    if values.ndim != 3:
        raise ValueError(
            f"pooling={name!r} needs a sequence, but its output has {values.ndim} axes. Give each layer its "
            f"own pooling, as in `pooling={{'stem': 'mean', '*': {name!r}}}`."
        )

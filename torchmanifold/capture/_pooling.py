"""The poolings, which say how an example's values become points. Models' layers and recordings share them.

To add one that gives a point for each example, write its function and enter it in `POOLINGS`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from torchmanifold._errors import OptionError, check_choice, check_switch

PoolingOption: TypeAlias = str | Callable[[Tensor], Tensor]


def _without_padding(values: Tensor, valid: Tensor | None) -> Tensor:
    """Zero the padding and move it to the end, so that a row does not depend on the others in its batch."""
    if valid is None:
        return values
    order = (~valid).byte().argsort(dim=1, stable=True)
    return values.masked_fill(~valid[..., None], 0).take_along_dim(order[..., None], dim=1)


@dataclass(frozen=True)
class Pooling:
    """One value of the option `pooling`, and all that the rest of the package needs to know of it."""

    pool: Callable[[Tensor, Tensor | None], Tensor] = _without_padding
    """From `(examples, ..., channels)` to one row for each example. The second argument is `(examples, steps)` and
    False for padding, or None if there is no mask."""
    positions: Literal["steps", "pixels"] | None = None
    """If it is set, nothing is pooled, and each of these is a point."""
    needs_channels: bool = True
    """Whether the channels must be found and moved last. If not, it gets the layer's own axes."""
    applies_to_input: bool = False
    """If not, the layer "input" is flattened: the mean of an image's pixels is no baseline for the other layers."""
    ignores_order: bool = False
    """Whether shuffled steps give the same point."""
    step: int | None = None
    """The one step that it takes, if it takes one: 0 or −1."""

    @property
    def merges_steps(self) -> bool:
        """Whether it makes one vector of an example's steps."""
        return self.pool is not _without_padding

    @property
    def is_flat(self) -> bool:
        """Whether all of an example's values are its features."""
        return not self.merges_steps and self.positions is None

    @classmethod
    def of(cls, option: PoolingOption) -> "Pooling":
        """The pooling for a name or for a user's function."""
        if callable(option):
            return cls(partial(_call_users, option), needs_channels=False)
        check_choice("pooling", option, POOLINGS)
        return POOLINGS[option]


def _mean(values: Tensor, valid: Tensor | None) -> Tensor:
    if values.ndim < 3:
        return values
    positions, dtype = tuple(range(1, values.ndim - 1)), torch.promote_types(values.dtype, torch.float32)
    total = _without_padding(values, valid).sum(dim=positions, dtype=dtype)
    return total / (values.shape[1:-1].numel() if valid is None else valid.sum(dim=1, keepdim=True).clamp_min(1))


def _one_step(name: str, values: Tensor, valid: Tensor | None) -> Tensor:
    """Each example's first or last step that is no padding, for the pooling of that `name`."""
    if values.ndim < 3:
        return values
    require_sequence(values, name)
    n_steps = values.shape[1] if valid is None else valid.sum(dim=1)
    rows = torch.arange(len(values), device=values.device)
    return _without_padding(values, valid)[rows, n_steps - 1 if name == "last" else 0]


def _call_users(function: Callable[[Tensor], Tensor], values: Tensor, valid: Tensor | None) -> Tensor:
    pooled = function(_without_padding(values, valid))
    if not isinstance(pooled, Tensor) or pooled.shape[:1] != values.shape[:1]:
        got = tuple(pooled.shape) if isinstance(pooled, Tensor) else type(pooled).__name__
        raise ValueError(f"Expected `pooling` to return a tensor of {len(values)} rows, got {got}.")
    return pooled


POOLINGS = {
    "flatten": Pooling(needs_channels=False),
    "mean": Pooling(_mean, ignores_order=True),
    "cls": Pooling(partial(_one_step, "cls"), step=0),
    "last": Pooling(partial(_one_step, "last"), applies_to_input=True, step=-1),
    "steps": Pooling(positions="steps", applies_to_input=True),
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

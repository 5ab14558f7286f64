"""Reduces each example's values to one point, leaving out padded steps."""

import torch
from torch import Tensor

from torchmanifold.capture.layers._options import Pooling


def pool(values: Tensor, valid: Tensor | None, pooling: Pooling) -> Tensor:
    """Pool `(examples, ..., channels)` into one row for each example. "flatten" leaves the axes to the sample.

    `valid` is `(examples, steps)` and False for padding, or None if there is no padding.
    """
    if valid is not None:
        # Padding is zeroed and moved to the end, so that a row does not depend on the others in its batch.
        order = (~valid).byte().argsort(dim=1, stable=True)
        values = values.masked_fill(~valid[..., None], 0).take_along_dim(order[..., None], dim=1)
    if callable(pooling):
        pooled = pooling(values)
        if not isinstance(pooled, Tensor) or pooled.shape[:1] != values.shape[:1]:
            got = tuple(pooled.shape) if isinstance(pooled, Tensor) else type(pooled).__name__
            raise ValueError(f"Expected `pooling` to return a tensor of {len(values)} rows, got {got}.")
        return pooled
    if pooling == "flatten" or values.ndim < 3:
        return values
    if pooling == "mean":
        total = values.sum(dim=tuple(range(1, values.ndim - 1)), dtype=torch.promote_types(values.dtype, torch.float32))
        return total / (values.shape[1:-1].numel() if valid is None else valid.sum(dim=1, keepdim=True).clamp_min(1))
    require_sequence(values, pooling)
    if valid is None or pooling == "cls":
        return values[:, 0 if pooling == "cls" else -1]
    return values[torch.arange(len(values), device=values.device), valid.sum(dim=1) - 1]


def require_sequence(values: Tensor, pooling: Pooling) -> None:
    """Raise unless `values` is `(examples, steps, channels)`."""
    if values.ndim != 3:
        raise ValueError(
            f"pooling={pooling!r} needs a sequence, but its output has {values.ndim} axes. Give each layer its "
            f"own pooling, as in `pooling={{'stem': 'mean', '*': {pooling!r}}}`."
        )

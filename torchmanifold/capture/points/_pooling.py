"""From whatever a layer returns to one tensor, and from that tensor to points."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from torchmanifold.capture._trees import tensors_in

Pooling: TypeAlias = str | Callable[[Tensor], Tensor]

POOLINGS = ("flatten", "mean", "cls", "last", "steps", "pixels")
POSITIONAL = ("steps", "pixels")
_OUTPUT_KEYS = ("last_hidden_state", "out", "output", "features", "logits")


def main_tensor(output: Any) -> tuple[Tensor, Tensor | None]:
    """The output's tensor; if it knows its own padding, it is batch-first and comes with its valid steps."""
    if isinstance(output, Mapping):
        output = [*(output[key] for key in _OUTPUT_KEYS if key in output), output]
    # A scalar is a loss, as in the outputs that put one first.
    found = next((one for one in tensors_in(output) if isinstance(one, PackedSequence) or one.ndim), None)
    if found is None:
        raise ValueError(f"Its output, a {type(output).__name__}, holds no tensor of rows. Pick one with `select=`.")
    if isinstance(found, PackedSequence):
        values, lengths = pad_packed_sequence(found, batch_first=True)
    elif found.is_nested:
        parts = found.unbind()
        values = torch.nn.utils.rnn.pad_sequence(list(parts), batch_first=True)
        lengths = torch.tensor([len(part) for part in parts], device="cpu")
    else:
        return found.dequantize() if found.is_quantized else found.detach(), None
    return values.detach(), torch.arange(values.shape[1], device="cpu") < lengths[:, None]


def pool(values: Tensor, valid: Tensor | None, pooling: Pooling) -> Tensor:
    """`(n, ..., channels)` to `(n, ...)`. `valid` marks the steps of sequences that are not padding."""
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
    if values.ndim != 3:
        raise ValueError(
            f"pooling={pooling!r} needs a sequence, but its output has {values.ndim} axes. Give each layer its "
            f"own pooling, as in `pooling={{'stem': 'mean', '*': {pooling!r}}}`."
        )

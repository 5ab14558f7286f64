"""Finding the inputs and the labels in a batch."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torchmanifold._labels import read_labels, read_latents

_LABEL_KEYS = ("labels", "label", "y", "targets", "target", "class")
_INPUT_KEYS = ("x", "inputs", "input", "images", "image", "img", "pixel_values", "features", "data")
_MASK_KEYS = {"attention_mask": True, "src_key_padding_mask": False, "padding_mask": False}


@dataclass(frozen=True)
class Batch:
    inputs: Any
    labels: np.ndarray | None
    latents: np.ndarray | None
    size: int
    valid_steps: Tensor | None
    """`(size, steps)`, False for padding, if the batch says so."""
    note: str | None = None

    def run(self, model: Callable[..., Any]) -> Any:
        """A mapping is passed as keywords, a plain tuple as positional arguments."""
        if isinstance(self.inputs, Mapping):
            return model(**self.inputs)
        return model(*self.inputs) if type(self.inputs) is tuple else model(self.inputs)


def read_batch(batch: Any, unpack: Callable[[Any], Any] | None, batch_dim: int = 0) -> Batch:
    if unpack is None:
        inputs, targets = _usual_parts(batch)
        labels, latents = _classes_or_none(targets), None
    else:
        parts = unpack(batch)
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise ValueError(
                "Expected `unpack` to return (inputs, labels) or (inputs, labels, latents), with None for "
                f"missing labels, got {type(parts).__name__}."
            )
        inputs, labels, latents = (
            parts[0],
            read_labels(parts[1]),
            read_latents(parts[2] if parts[2:] else None),
        )
    sizes = {len(values) for values in (labels, latents) if values is not None} or {_count(inputs, batch_dim)}
    if len(sizes) > 1:
        raise ValueError(f"`unpack` returned labels and latents of mismatched lengths: {sorted(sizes)}.")
    note = None
    if unpack is None and _has_lengths_before_labels(batch):
        note = "The batch's second item is taken for the labels, but looks like lengths. Use `unpack=` to say."
    return Batch(inputs, labels, latents, sizes.pop(), _valid_steps(batch), note)


def tensors_in(value: Any) -> Iterator[Tensor | PackedSequence]:
    """The tensors in nested tuples, lists, mappings and dataclasses, in order."""
    if isinstance(value, Tensor | PackedSequence):
        yield value
    elif isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)
    elif hasattr(value, "__dataclass_fields__"):
        yield from tensors_in([getattr(value, name) for name in value.__dataclass_fields__])


def unmasked(padding: Tensor) -> Tensor:
    """torch marks padding with True, or with a non-zero number to be added to the attention scores."""
    return padding == 0


def _usual_parts(batch: Any) -> tuple[Any, Any]:
    if isinstance(batch, Mapping):
        label_key = next((key for key in _LABEL_KEYS if key in batch), None)
        rest = {key: value for key, value in batch.items() if key != label_key}
        inputs = next((rest[key] for key in _INPUT_KEYS if key in rest), rest)
        if inputs is rest and len(rest) == 1:
            (inputs,) = rest.values()
        return inputs, None if label_key is None else batch[label_key]
    if isinstance(batch, tuple | list) and not isinstance(batch, PackedSequence) and batch:
        return batch[0], batch[1] if len(batch) > 1 else None
    return batch, None


def _has_lengths_before_labels(batch: Any) -> bool:
    if not (isinstance(batch, tuple | list) and len(batch) > 2 and all(isinstance(one, Tensor) for one in batch[:3])):
        return False
    inputs, second, third = batch[:3]
    if inputs.ndim < 2 or second.ndim != 1 or third.shape != second.shape or len(third.unique()) == len(third):
        return False
    return bool(second.min() >= 1 and second.max() in inputs.shape[:2] and second.max() > third.max())


def _classes_or_none(targets: Any) -> np.ndarray | None:
    """Regression targets, masks and second views are no class labels."""
    if isinstance(targets, Mapping) or (isinstance(targets, Tensor) and targets.ndim > 2):
        return None
    try:
        return read_labels(targets)
    except (ValueError, TypeError, RuntimeError):
        return None


def _count(inputs: Any, batch_dim: int) -> int:
    first = next(tensors_in(inputs), None)
    if isinstance(first, PackedSequence):
        return int(first.batch_sizes[0])
    if first is None or first.ndim == 0:
        raise ValueError(
            f"Cannot find the inputs in a batch of {type(inputs).__name__}. Pass `unpack=`, a function from a "
            "batch to (inputs, labels)."
        )
    return first.size(batch_dim if first.ndim > 1 else 0)


def _valid_steps(batch: Any) -> Tensor | None:
    for part in batch if isinstance(batch, tuple | list) else [batch]:
        for key, marks_valid in _MASK_KEYS.items():
            if isinstance(part, Mapping) and isinstance(mask := part.get(key), Tensor) and mask.ndim == 2:
                return mask != 0 if marks_valid else unmasked(mask)
    return None

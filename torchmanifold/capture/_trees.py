"""Finds and replaces the tensors inside nested tuples, lists, mappings and dataclasses."""

import dataclasses
from collections.abc import Callable, Container, Iterator, Mapping, MutableMapping
from copy import copy
from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence, pad_sequence

_IDS = (torch.int32, torch.int64)
_OUTPUT_KEYS = ("last_hidden_state", "out", "output", "features", "logits", "sentence_embedding", "token_embeddings")


def leaves(value: Any, is_leaf: Callable[[Any], bool] | None = None, path: str = "") -> Iterator[tuple[str, Any]]:
    """Everything that is no container, in order, with a path such as `"text.attention_mask"`.

    A container for which `is_leaf` holds is not opened.
    """
    items = None if is_leaf and is_leaf(value) else _items(value)
    if items is None:
        yield path, value
        return
    for key, item in items.items():
        yield from leaves(item, is_leaf, _joined(path, key))


def tensors_in(value: Any) -> Iterator[Tensor | PackedSequence]:
    """The tensors and packed sequences among the leaves of `value`."""
    return (leaf for _, leaf in leaves(value) if isinstance(leaf, Tensor | PackedSequence))


def first_tensor(value: Any) -> Tensor | PackedSequence | None:
    """The first tensor or packed sequence in `value`, if it holds any."""
    return next(tensors_in(value), None)


def first_shape(value: Any) -> tuple[int, ...]:
    """The shape of the first tensor in `value`. It is empty if there is none, or if that is packed or nested."""
    first = first_tensor(value)
    return tuple(first.shape) if isinstance(first, Tensor) and not first.is_nested else ()


def named_leaf(value: Any, name: str) -> Any:
    """The first leaf with that key, at any depth, or None."""
    return next((leaf for path, leaf in leaves(value) if last_name(path) == name), None)


def is_plain(value: Any) -> TypeGuard[Tensor]:
    """Whether it is an ordinary dense tensor with at least two axes."""
    return type(value) is Tensor and value.layout == torch.strided and not value.is_nested and value.ndim > 1


def main_tensor(output: Any, given: Container[int] = ()) -> tuple[Tensor, Tensor | None]:
    """The tensor that holds an output's features, and its valid steps if it carries its own padding.

    Only packed and nested tensors do. They come back padded, with the batch first, and their `(examples, steps)` mask.
    `given` has the ids of the tensors that the model was called with.
    """
    # A scalar is a loss, as in the outputs that put one first.
    tensors = [tensor for tensor in tensors_in(output) if isinstance(tensor, PackedSequence) or tensor.ndim]
    if isinstance(output, Mapping):
        is_extended_input = any(id(tensor) in given for tensor in tensors[:1])  # so its newest item is the last
        named = [one for one in tensors_in([output[key] for key in _OUTPUT_KEYS if key in output]) if one.data.ndim]
        tensors = named + (tensors[::-1] if is_extended_input else tensors)
    # Token ids and whatever a module only hands on are no features, if it returns anything else.
    found = min(tensors, key=lambda one: (id(one) in given, one.data.dtype in _IDS), default=None)
    if found is None:
        raise ValueError(f"Its output, a {type(output).__name__}, holds no tensor of rows. Pick one with `select=`.")
    if isinstance(found, PackedSequence):
        values, lengths = pad_packed_sequence(found, batch_first=True)
    elif found.is_nested:
        parts = found.unbind()
        values = pad_sequence(list(parts), batch_first=True)
        lengths = torch.tensor([len(part) for part in parts], device="cpu")
    else:
        return found.dequantize() if found.is_quantized else found.detach(), None
    return values.detach(), torch.arange(values.shape[1], device="cpu") < lengths[:, None]


def main_input(inputs: Any) -> Any:
    """The tensor that stands for a model's inputs: one with a usual key, or else the first, token ids included."""
    named = [inputs[key] for key in _OUTPUT_KEYS if key in inputs] if isinstance(inputs, Mapping) else []
    return next((tensor for tensor in tensors_in([named, inputs]) if tensor.data.ndim), inputs)


def map_leaves(
    value: Any, change: Callable[[str, Any], Any], is_leaf: Callable[[Any], bool] | None = None, path: str = ""
) -> Any:
    """A copy of the containers, with `change(path, leaf)` in place of each of their `leaves`."""
    items = None if is_leaf and is_leaf(value) else _items(value)
    if items is None:
        return change(path, value)
    changed = {key: map_leaves(item, change, is_leaf, _joined(path, key)) for key, item in items.items()}

    if isinstance(value, list):
        return list(changed.values())
    if isinstance(value, tuple):
        return type(value)(*changed.values()) if hasattr(value, "_fields") else tuple(changed.values())
    if isinstance(value, Mapping) and not isinstance(value, MutableMapping):
        return changed
    twin = copy(value)
    for key, item in changed.items():
        if isinstance(twin, MutableMapping):
            twin[key] = item
        else:
            object.__setattr__(twin, key, item)  # the dataclass may be frozen
    return twin


def last_name(path: str) -> str:
    """The last part of a leaf's path, in lower case."""
    return path.rpartition(".")[2].lower()


def _items(value: Any) -> dict[Any, Any] | None:
    """A container's items by key, field or index, or None if `value` is no container."""
    if isinstance(value, Mapping):
        return dict(value.items())
    if isinstance(value, tuple | list) and not isinstance(value, PackedSequence):
        return dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    return None


def _joined(path: str, key: Any) -> str:
    return f"{path}.{key}" if path else str(key)

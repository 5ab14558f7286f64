"""Decides which items of a raw batch are the inputs, which the targets, and which further arguments of `forward`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torchmanifold._labels import is_one_hot
from torchmanifold.capture.batches._calls import ForwardParameters
from torchmanifold.capture.batches._masks import is_mask_name, looks_like_padding

LABEL_KEYS = ("labels", "label", "y", "targets", "target", "class")
_INPUT_KEYS = ("x", "inputs", "input", "images", "image", "img", "pixel_values", "features", "data")
_LENGTHS_AS_LABELS = "The batch's second item is taken for the labels, but looks like lengths. Use `unpack=` to say."
_WHICH_ARE_LABELS = "The batch's second item is taken for the labels, and its third for `{}`. Use `unpack=` to say."


@dataclass(frozen=True)
class BatchParts:
    """The items of a raw batch by their roles, still as the loader gave them."""

    inputs: Any
    targets: Any = None
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments that `forward` takes."""
    latents: Any = None
    warning: str | None = None
    """A message for the user, if the roles are a guess."""
    guessed_targets: Any = None
    """The targets again, if another item could be them."""


def unpacked_parts(parts: Any) -> BatchParts:
    """The parts, from what the user's `unpack` returned."""
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise ValueError(
            "Expected `unpack` to return (inputs, labels) or (inputs, labels, latents), with None for "
            f"missing labels, got {type(parts).__name__}."
        )
    return BatchParts(parts[0], parts[1], latents=parts[2] if len(parts) == 3 else None)


def usual_parts(raw: Any, parameters: ForwardParameters) -> BatchParts:
    """The parts by convention: by their keys in a mapping, and by their order in a tuple or list."""
    if isinstance(raw, Mapping):
        return _parts_of_mapping(raw, parameters)
    if not isinstance(raw, tuple | list) or isinstance(raw, PackedSequence) or not raw:
        return BatchParts(raw)
    return _parts_of_sequence(list(raw), parameters) if len(raw) > 1 else BatchParts(raw[0])


def _parts_of_mapping(raw: Mapping[str, Any], parameters: ForwardParameters) -> BatchParts:
    """The main input is passed first, whatever `forward` calls it, unless `forward` knows the keys by name."""
    label_key = next((key for key in LABEL_KEYS if key in raw), None)
    targets = raw[label_key] if label_key else None
    keywords = {label_key: targets} if label_key and _needs_labels(parameters, label_key, targets) else {}
    rest = {key: value for key, value in raw.items() if key != label_key}
    taken = {key: value for key, value in rest.items() if key in parameters.names}

    main_key = _main_input_key(rest, taken)
    if main_key is None:
        return BatchParts(rest if parameters.takes_any_keyword or not taken else taken, targets, keywords)
    first = next(iter(parameters.names), None)
    if main_key != first and (main_key in taken or first in taken):
        return BatchParts(taken, targets, keywords)
    taken.pop(main_key, None)
    return BatchParts(rest[main_key], targets, taken | keywords)


def _needs_labels(parameters: ForwardParameters, label_key: str, targets: Any) -> bool:
    """Whether `forward` must be given the labels, as an encoder-decoder must to make its decoder's inputs."""
    is_target_text = "decoder_input_ids" in parameters.names and isinstance(targets, Tensor) and targets.ndim == 2
    return label_key in parameters.required or (label_key in parameters.names and is_target_text)


def _main_input_key(items: Mapping[str, Any], taken: Mapping[str, Any]) -> str | None:
    """A usual key for inputs, or the only key, or else that of the only inner mapping if `forward` has `taken` none."""
    usual = next((key for key in _INPUT_KEYS if key in items), None)
    if usual or len(items) == 1:
        return usual or next(iter(items))
    nested = [key for key, value in items.items() if isinstance(value, Mapping)]
    return nested[0] if len(nested) == 1 and not taken else None


def _parts_of_sequence(items: list[Any], parameters: ForwardParameters) -> BatchParts:
    """The inputs come first, then what else `forward` needs, then the targets. Later items may fill parameters too."""
    inputs, *others = items
    keywords: dict[str, Any] = {}
    n_given = len(inputs) if type(inputs) is tuple else 1
    free = [] if isinstance(inputs, Mapping) else list(parameters.positional[n_given:])
    targets, warning = None, None
    for item, following in zip(others, [*others[1:], None], strict=True):
        name = _parameter_for(item, inputs, free, parameters)
        if targets is None and (name is None or _is_the_target(item, following, inputs, name)):
            is_a_guess = name is not None and name not in LABEL_KEYS and _looks_like_labels(following)
            warning = _WHICH_ARE_LABELS.format(name) if is_a_guess and "length" not in str(name) else None
            targets, name = item, name if name in LABEL_KEYS else None
        if name is not None:
            keywords[name] = item
            free.remove(name)
    warning = _LENGTHS_AS_LABELS if not keywords and _has_lengths_before_labels(items) else warning
    return BatchParts(inputs, targets, keywords, None, warning, targets if len(items) > 2 else None)


def _is_the_target(item: Any, following: Any, inputs: Any, name: str) -> bool:
    """Whether `item` is the targets, though the parameter `name` could take it. `following` is the next item."""
    if following is not None and "length" in name:  # if both could be lengths, their values decide
        return _are_lengths_of(following, inputs) and not _has_lengths_before_labels([inputs, item, following])
    if name in LABEL_KEYS or (is_mask_name(name) and _is_mask_for(following, inputs)):
        return True
    # As in (images, labels, domains), but not in (users, items, labels).
    are_ids = isinstance(inputs, Tensor) and inputs.shape[1:] in ((), (1,))
    return _looks_like_labels(item) and (following is None or not are_ids)


def _looks_like_labels(item: Any) -> bool:
    """Whether it has one entry for each example, perhaps as a one-hot row."""
    if not isinstance(item, Tensor) or item.is_nested or item.layout != torch.strided:
        return item is not None and not isinstance(item, Tensor)
    return item.shape[1:] in ((), (1,)) or (item.ndim == 2 and is_one_hot(item.detach().cpu().float().numpy()))


def _parameter_for(extra: Any, inputs: Any, free: list[str], parameters: ForwardParameters) -> str | None:
    """Which of the `free` parameters gets an extra item of the batch, if any does.

    An index or a weight must not land in an optional parameter, so those take only a mask or lengths, by their names.
    """
    for name in free:
        if is_mask_name(name) and _is_mask_for(extra, inputs):
            return name
        if "length" in name and _are_lengths_of(extra, inputs):
            return name
    return next((name for name in free if name in parameters.required), None)


def _is_mask_for(value: Any, inputs: Any) -> bool:
    return isinstance(inputs, Tensor) and looks_like_padding(value) and value.shape[1] in inputs.shape


def _are_lengths_of(value: Any, inputs: Any) -> bool:
    if not (isinstance(value, Tensor) and isinstance(inputs, Tensor)) or value.ndim != 1 or value.is_floating_point():
        return False
    return bool(value.min() >= 1 and value.max() <= max(inputs.shape))


def _has_lengths_before_labels(items: list[Any]) -> bool:
    """Whether it looks like (inputs, lengths, labels): the second reaches the padded length, and the third repeats."""
    if len(items) < 3 or not all(isinstance(one, Tensor) for one in items[:3]):
        return False
    inputs, second, third = items[:3]
    if inputs.ndim < 2 or second.ndim != 1 or third.shape != second.shape or len(third.unique()) == len(third):
        return False
    return bool(second.min() >= 1 and second.max() in inputs.shape[:2] and second.max() > third.max())


def is_list_of_examples(parts: BatchParts, parameters: ForwardParameters) -> bool:
    """Whether the inputs are one tensor for each example, as for a detector, and not several views of the batch."""
    inputs, targets = parts.inputs, parts.targets
    if type(inputs) not in (list, tuple) or not inputs or not all(isinstance(one, Tensor) for one in inputs):
        return False
    if isinstance(targets, tuple | list) and targets and isinstance(targets[0], Mapping):
        return len(targets) == len(inputs)
    are_arguments = type(inputs) is tuple and (not parameters.names or 1 < len(inputs) <= len(parameters.positional))
    return not are_arguments and _are_shaped_like_examples(inputs, targets)


def _are_shaped_like_examples(inputs: Any, targets: Any) -> bool:
    """Examples are single images, or differ in length, or are as many as the targets without each being that long."""
    if len({one.ndim for one in inputs}) > 1 or inputs[0].ndim == 0:
        return False
    are_images = all(one.ndim == 3 and len(one) in (1, 3) for one in inputs)
    is_ragged = len({len(one) for one in inputs}) > 1
    if isinstance(targets, Mapping) or not hasattr(targets, "__len__"):
        return type(inputs) is list and (are_images or is_ragged)
    return len(targets) == len(inputs) and (are_images or is_ragged or len(inputs[0]) != len(targets))

"""Finding the inputs and the targets in a batch."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torchmanifold._errors import Note
from torchmanifold._labels import read_latents
from torchmanifold.capture._trees import tensors_in
from torchmanifold.capture.batches._calls import Parameters
from torchmanifold.capture.batches._masks import is_mask_name, looks_like_padding, masks_in
from torchmanifold.capture.batches._targets import TargetKind, Targets, read_targets
from torchmanifold.capture.points._options import OutputOptions
from torchmanifold.capture.points._pooling import main_tensor

_LABEL_KEYS = ("labels", "label", "y", "targets", "target", "class")
_INPUT_KEYS = ("x", "inputs", "input", "images", "image", "img", "pixel_values", "features", "data")
_FINGERPRINT_VALUES = 256
_LENGTHS_AS_LABELS = "The batch's second item is taken for the labels, but looks like lengths. Use `unpack=` to say."


@dataclass(frozen=True)
class _Parts:
    inputs: Any
    """A mapping is passed as keywords, a plain tuple as positional arguments, and anything else as one argument."""
    targets: Any = None
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments that `forward` takes."""
    latents: Any = None
    note: str | None = None


@dataclass(frozen=True)
class Batch:
    inputs: Any
    keywords: Mapping[str, Any]
    size: int
    lists_examples: bool
    """Whether the inputs are a list with a tensor for each example."""
    targets: Mapping[TargetKind, Targets]
    masks: Mapping[str, Tensor]
    """`(size, steps)`, False for padding, by their places in the batch."""
    notes: tuple[Note, ...]

    @property
    def labels(self) -> np.ndarray | None:
        return self.targets.get(TargetKind.CLASSES, Targets()).labels

    @property
    def label_map(self) -> np.ndarray | None:
        return self.targets.get(TargetKind.POSITIONS, Targets()).label_map

    def run(self, model: Callable[..., Any]) -> Any:
        if isinstance(self.inputs, Mapping):
            return model(**self.inputs, **self.keywords)
        arguments = self.inputs if type(self.inputs) is tuple else (self.inputs,)
        return model(*arguments, **self.keywords)

    def main_input(self) -> Any:
        """What the layer `"input"` reads."""
        if self.lists_examples and len({one.shape for one in self.inputs}) == 1:
            return torch.stack(self.inputs)
        if self.lists_examples:
            raise ValueError("The inputs differ in size, so they are no points. Choose a layer that pools them.")
        return self.inputs

    def fingerprints(self, axis: int, among: np.ndarray | None = None) -> np.ndarray:
        """A number for each example, equal where the inputs are; 0 if it cannot be read, or is not `among` these."""
        among = np.arange(self.size) if among is None else among
        found = np.zeros(self.size, np.int64)
        examples = self.inputs if self.lists_examples else _examples_of(self.inputs, self.size, axis)
        if examples is None or len(among) == 0:
            return found
        if self.lists_examples:
            rows: Any = [_digest(examples[row][None], np.arange(1))[0] for row in among]
        else:
            rows = _digest(examples, among)
        found[among] = [1 + zlib.crc32(row.tobytes()) for row in rows]
        return found


def read_batch(
    raw: Any,
    unpack: Callable[[Any], Any] | None,
    reading: OutputOptions | None = None,
    parameters: Parameters | None = None,
) -> Batch:
    """`parameters` are those of the `forward` that the inputs are for."""
    reading, parameters = reading or OutputOptions(), parameters or Parameters()
    parts = _usual_parts(raw, parameters) if unpack is None else _unpacked(unpack(raw))
    lists_examples = _lists_examples(parts, parameters)
    inputs = list(parts.inputs) if lists_examples else parts.inputs

    first = next(tensors_in(inputs), None)
    shape = tuple(first.shape) if isinstance(first, Tensor) and not first.is_nested else ()
    shape = (len(inputs), *shape) if lists_examples else shape
    labels = parts.targets
    if reading.input_axis == 1 and len(shape) > 1:
        if isinstance(labels, Tensor) and labels.ndim == 2 and labels.shape == shape[:2]:
            labels = labels.T  # a label for each step, with the steps first like the inputs
        shape = (shape[1], shape[0], *shape[2:])
    targets, hint = read_targets(labels, shape, reading.positional, are_named=unpack is not None)
    targets = _with_latents(targets, read_latents(parts.latents))

    size = next(iter(targets.values())).size
    if size is None:
        size = shape[0] if shape else _count(inputs)
    masks = masks_in(raw, size)
    if unpack is not None or parts.keywords:
        given = {
            f"inputs.{path}": mask
            for path, mask in masks_in([_by_name(inputs, parameters), parts.keywords], size).items()
        }
        on_cpu = [mask.cpu() for mask in given.values()]
        masks = {path: mask for path, mask in masks.items() if not any(map(mask.cpu().equal, on_cpu))} | given
    notes = tuple(Note(message) for message in (parts.note, hint) if message)
    return Batch(inputs, parts.keywords, size, lists_examples, targets, masks, notes)


def _unpacked(parts: Any) -> _Parts:
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise ValueError(
            "Expected `unpack` to return (inputs, labels) or (inputs, labels, latents), with None for "
            f"missing labels, got {type(parts).__name__}."
        )
    return _Parts(parts[0], parts[1], latents=parts[2] if len(parts) == 3 else None)


def _with_latents(targets: dict[TargetKind, Targets], latents: np.ndarray | None) -> dict[TargetKind, Targets]:
    """Latents that the user gave leave one reading of the labels."""
    if latents is None:
        return targets
    kind, first = next(iter(targets.items()))
    if first.size not in (None, len(latents)):
        raise ValueError(
            f"`unpack` returned labels and latents of mismatched lengths: {first.size} and {len(latents)}."
        )
    if kind in (TargetKind.NONE, TargetKind.LATENTS):
        return {TargetKind.LATENTS: Targets(latents=latents)}
    return {kind: replace(first, latents=latents)}


def _by_name(inputs: Any, parameters: Parameters) -> Any:
    return dict(zip(parameters.positional, inputs, strict=False)) if type(inputs) is tuple else inputs


def _usual_parts(raw: Any, parameters: Parameters) -> _Parts:
    if isinstance(raw, Mapping):
        return _parts_of_mapping(raw, parameters)
    if isinstance(raw, tuple | list) and not isinstance(raw, PackedSequence) and len(raw) > 1:
        return _parts_of_sequence(list(raw), parameters)
    is_wrapped = isinstance(raw, tuple | list) and not isinstance(raw, PackedSequence) and len(raw) == 1
    return _Parts(raw[0] if is_wrapped else raw)


def _parts_of_mapping(raw: Mapping[str, Any], parameters: Parameters) -> _Parts:
    label_key = next((key for key in _LABEL_KEYS if key in raw), None)
    targets = raw[label_key] if label_key else None
    rest = {key: value for key, value in raw.items() if key != label_key}
    # An encoder-decoder makes its decoder's inputs from the labels.
    is_target_text = "decoder_input_ids" in parameters.names and isinstance(targets, Tensor) and targets.ndim == 2
    needs_labels = label_key in parameters.names and (label_key in parameters.required or is_target_text)
    keywords = {label_key: targets} if label_key and needs_labels else {}

    taken = {key: value for key, value in rest.items() if key in parameters.names}
    nested = [key for key, value in rest.items() if isinstance(value, Mapping)]
    main_key = next((key for key in _INPUT_KEYS if key in rest), None)
    if main_key is None and (len(rest) == 1 or (len(nested) == 1 and not taken)):
        main_key = (nested or list(rest))[0]
    if main_key is None:
        return _Parts(rest if parameters.takes_any_keyword or not taken else taken, targets, keywords)
    first = parameters.names[0] if parameters.names else None
    if main_key != first and (main_key in taken or first in taken):
        return _Parts(taken, targets, keywords)
    others = {key: value for key, value in taken.items() if key != main_key}
    return _Parts(rest[main_key], targets, {**others, **keywords})


def _parts_of_sequence(items: list[Any], parameters: Parameters) -> _Parts:
    inputs, *others = items
    if len(others) > 1 and _is_mask_for(others[0], inputs) and _mask_parameter(parameters):
        others = [others[-1], *others[:-1]]  # as in (input_ids, attention_mask, labels)
    targets, *extras = others

    keywords: dict[str, Any] = {}
    n_given = len(inputs) if type(inputs) is tuple else 1
    free = [] if isinstance(inputs, Mapping) else list(parameters.positional[n_given:])
    for extra in extras:
        name = _parameter_for(extra, inputs, free, parameters)
        if name is not None:
            keywords[name] = extra
            free.remove(name)
    is_doubtful = not keywords and _has_lengths_before_labels(items)
    return _Parts(inputs, targets, keywords, note=_LENGTHS_AS_LABELS if is_doubtful else None)


def _parameter_for(extra: Any, inputs: Any, free: list[str], parameters: Parameters) -> str | None:
    """An index or a weight must not land in an optional parameter, so those take only what their name describes."""
    for name in free:
        if is_mask_name(name) and _is_mask_for(extra, inputs):
            return name
        if "length" in name and _are_lengths_of(extra, inputs):
            return name
    return next((name for name in free if name in parameters.required), None)


def _mask_parameter(parameters: Parameters) -> bool:
    return any(map(is_mask_name, parameters.positional))


def _is_mask_for(value: Any, inputs: Any) -> bool:
    return isinstance(inputs, Tensor) and looks_like_padding(value) and value.shape[1] in inputs.shape


def _are_lengths_of(value: Any, inputs: Any) -> bool:
    if not (isinstance(value, Tensor) and isinstance(inputs, Tensor)) or value.ndim != 1 or value.is_floating_point():
        return False
    return bool(value.min() >= 1 and value.max() <= max(inputs.shape))


def _has_lengths_before_labels(items: list[Any]) -> bool:
    if len(items) < 3 or not all(isinstance(one, Tensor) for one in items[:3]):
        return False
    inputs, second, third = items[:3]
    if inputs.ndim < 2 or second.ndim != 1 or third.shape != second.shape or len(third.unique()) == len(third):
        return False
    return bool(second.min() >= 1 and second.max() in inputs.shape[:2] and second.max() > third.max())


def _lists_examples(parts: _Parts, parameters: Parameters) -> bool:
    """Whether the inputs are one tensor for each example, as for a detector, and not several views of the batch."""
    inputs, targets = parts.inputs, parts.targets
    if type(inputs) not in (list, tuple) or not inputs or not all(isinstance(one, Tensor) for one in inputs):
        return False
    if isinstance(targets, tuple | list) and targets and isinstance(targets[0], Mapping):
        return len(targets) == len(inputs)
    if len({one.ndim for one in inputs}) > 1 or inputs[0].ndim == 0:
        return False
    if type(inputs) is tuple and (not parameters.names or 1 < len(inputs) <= len(parameters.positional)):
        return False
    are_images = all(one.ndim == 3 and len(one) in (1, 3) for one in inputs)
    is_ragged = len({len(one) for one in inputs}) > 1
    if targets is None or isinstance(targets, Mapping) or not hasattr(targets, "__len__"):
        return type(inputs) is list and (are_images or is_ragged)
    return len(targets) == len(inputs) and (are_images or is_ragged or len(inputs[0]) != len(targets))


def _count(inputs: Any) -> int:
    first = next(tensors_in(inputs), None)
    if isinstance(first, PackedSequence):
        return int(first.batch_sizes[0])
    if first is not None and first.ndim:
        return first.size(0)
    raise ValueError(
        f"Cannot find the inputs in a batch of {type(inputs).__name__}. Pass `unpack=`, a function from a "
        "batch to (inputs, labels)."
    )


def _examples_of(inputs: Any, size: int, axis: int) -> Tensor | None:
    try:
        values = main_tensor(inputs)[0]
    except ValueError:
        return None
    fitting = [one for one in (axis, 0, 1) if values.shape[one : one + 1] == (size,)]
    return values.movedim(fitting[0], 0) if fitting and not values.is_complex() else None


def _digest(examples: Tensor, among: np.ndarray) -> np.ndarray:
    """Token ids and short rows are compared whole. Of long rows a few values do, without the digits that round."""
    rows = examples.detach().reshape(len(examples), -1)
    index = torch.from_numpy(among).to(rows.device)
    if not rows.is_floating_point() and rows.shape[1] <= 16 * _FINGERPRINT_VALUES:
        return rows[index].cpu().numpy()
    if rows.shape[1] < _FINGERPRINT_VALUES // 4:
        return rows[index].float().cpu().numpy()
    stride = (rows.shape[1] // _FINGERPRINT_VALUES) | 1
    return rows[index, ::stride].bfloat16().float().cpu().numpy()

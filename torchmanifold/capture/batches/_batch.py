"""Reads a raw batch into a `Batch`: its inputs, its size, its targets and its padding masks."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torchmanifold._errors import Note
from torchmanifold._labels import read_latents
from torchmanifold.capture._trees import first_shape, first_tensor, main_tensor
from torchmanifold.capture.batches._calls import ForwardParameters
from torchmanifold.capture.batches._masks import masks_in
from torchmanifold.capture.batches._packing import PackedDocuments, as_documents
from torchmanifold.capture.batches._parts import is_list_of_examples, unpacked_parts, usual_parts
from torchmanifold.capture.batches._targets import TargetKind, Targets, read_targets
from torchmanifold.capture.layers._options import CaptureOptions

_FINGERPRINT_VALUES = 256
_USUAL, _UNKNOWN = CaptureOptions(), ForwardParameters()


@dataclass(frozen=True)
class Batch:
    """A batch in one form, whatever form the loader gave it in."""

    raw: Any
    """What the loader gave."""
    inputs: Any
    """A mapping is passed as keywords, a plain tuple as positional arguments, and anything else as one argument."""
    keywords: Mapping[str, Any]
    """Further arguments that `forward` takes."""
    size: int
    """The number of examples."""
    lists_examples: bool
    """Whether the inputs are a list with a tensor for each example."""
    targets: Mapping[TargetKind, Targets]
    """The targets under each kind that they can be, the preferred kind first."""
    masks: Mapping[str, Tensor]
    """Each padding mask by its path in the batch, as `(size, steps)` and False for padding."""
    notes: tuple[Note, ...]
    """Warnings that the batch may have been misread."""
    documents: PackedDocuments | None = None
    """Where the examples lie, if each row packs several."""
    given_targets: Any = None
    """The item of a tuple that was taken for the targets, if another could be them."""

    @property
    def labels(self) -> np.ndarray | None:
        """The class of each example, if the targets can be classes."""
        return self.targets.get(TargetKind.CLASSES, Targets()).labels

    @property
    def label_map(self) -> np.ndarray | None:
        """The class of each step or pixel, if there are such labels and a pooling that takes them."""
        return self.targets.get(TargetKind.POSITIONS, Targets()).label_map

    def run(self, model: Callable[..., Any]) -> Any:
        """Call `model` on the inputs."""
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
        """A checksum of each example's inputs, by which the sample notices repeated examples.

        `axis` is the likely batch axis of the inputs. The checksum is 0 for an example that cannot be read, or that
        is not `among` the rows asked for.
        """
        among = np.arange(self.size) if among is None else among
        found = np.zeros(self.size, np.int64)
        examples = self.inputs if self.lists_examples else _examples_of(self.inputs, self.size, axis)
        if self.documents is not None and self.documents.holds_tokens(tokens := first_tensor(self.inputs)):
            examples = [ids[valid] for ids, valid in zip(*self.documents.unpack(tokens), strict=True)]  # type: ignore[arg-type]
        if examples is None or len(among) == 0:
            return found
        if isinstance(examples, list):
            rows: Any = [_digest(examples[row][None], np.arange(1))[0] for row in among]
        else:
            rows = _digest(examples, among)
        found[among] = [1 + zlib.crc32(row.tobytes()) for row in rows]
        return found


def read_batch(raw: Any, options: CaptureOptions = _USUAL, parameters: ForwardParameters = _UNKNOWN) -> Batch:
    """Read what a loader yielded, with the user's `unpack` or else by convention.

    `parameters` are those of the `forward` that the inputs are for.
    """
    unpack = options.unpack
    parts = usual_parts(raw, parameters) if unpack is None else unpacked_parts(unpack(raw))
    lists_examples = is_list_of_examples(parts, parameters)
    inputs = list(parts.inputs) if lists_examples else parts.inputs

    shape = (len(inputs), *first_shape(inputs)) if lists_examples else first_shape(inputs)
    labels = parts.targets
    if options.input_axis == 1 and len(shape) > 1:
        if isinstance(labels, Tensor) and labels.ndim == 2 and labels.shape == shape[:2]:
            labels = labels.T  # a label for each step, with the steps first like the inputs
        shape = (shape[1], shape[0], *shape[2:])
    documents, labels, shape = as_documents([inputs, parts.keywords, raw], labels, shape)
    targets, hint = read_targets(labels, shape, options.positional, are_named=unpack is not None)
    targets = _with_latents(targets, read_latents(parts.latents))

    size = next(iter(targets.values())).size
    if size is None:
        size = shape[0] if shape else _count_examples(inputs)
    masks = masks_in(raw, size)
    if unpack is not None or parts.keywords:
        named = dict(zip(parameters.positional, inputs, strict=False)) if type(inputs) is tuple else inputs
        masks = _merge_masks(masks, masks_in([named, parts.keywords], size))
    notes = tuple(Note.of(message) for message in (parts.warning, hint) if message)
    guessed = parts.guessed_targets
    return Batch(raw, inputs, parts.keywords, size, lists_examples, targets, masks, notes, documents, guessed)


def _merge_masks(in_raw: dict[str, Tensor], in_arguments: dict[str, Tensor]) -> dict[str, Tensor]:
    """Join the masks of the raw batch and of the model's arguments. One that is in both keeps the argument's name."""
    on_cpu = [mask.cpu() for mask in in_arguments.values()]
    others = {path: mask for path, mask in in_raw.items() if not any(map(mask.cpu().equal, on_cpu))}
    return others | {f"inputs.{path}": mask for path, mask in in_arguments.items()}


def _with_latents(targets: dict[TargetKind, Targets], latents: np.ndarray | None) -> dict[TargetKind, Targets]:
    """Add the latents that `unpack` returned. The labels then keep only their preferred kind."""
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


def _count_examples(inputs: Any) -> int:
    """The size of a batch without targets whose inputs have no plain shape, as packed and nested ones have not."""
    first = first_tensor(inputs)
    if isinstance(first, PackedSequence):
        return int(first.batch_sizes[0])
    if first is not None and first.ndim:
        return first.size(0)
    raise ValueError(
        f"Cannot find the inputs in a batch of {type(inputs).__name__}. Pass `unpack=`, a function from a "
        "batch to (inputs, labels)."
    )


def _examples_of(inputs: Any, size: int, axis: int) -> Tensor | None:
    """The main input with the batch first, or None if it has no axis of `size` or is complex."""
    try:
        values = main_tensor(inputs)[0]
    except ValueError:
        return None
    fitting = [one for one in (axis, 0, 1) if values.shape[one : one + 1] == (size,)]
    return values.movedim(fitting[0], 0) if fitting and not values.is_complex() else None


def _digest(examples: Tensor, among: np.ndarray) -> np.ndarray:
    """The values that go into the checksums of the rows `among`.

    Token ids and short rows count whole. Long rows give a few hundred values, in bfloat16 to hide their rounding.
    """
    rows = examples.detach().reshape(len(examples), -1)
    index = torch.from_numpy(among).to(rows.device)
    if not rows.is_floating_point() and rows.shape[1] <= 16 * _FINGERPRINT_VALUES:
        return rows[index].cpu().numpy()
    if rows.shape[1] < _FINGERPRINT_VALUES // 4:
        return rows[index].float().cpu().numpy()
    stride = (rows.shape[1] // _FINGERPRINT_VALUES) | 1
    return rows[index, ::stride].bfloat16().float().cpu().numpy()

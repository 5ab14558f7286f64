"""Reads a raw batch into a `Batch`: its inputs, its size, its targets and its padding masks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torchmanifold._errors import Note
from torchmanifold._labels import read_latents
from torchmanifold.capture._trees import first_shape, first_tensor, last_name, leaves, main_input, main_tensor
from torchmanifold.capture.batches._calls import ForwardParameters
from torchmanifold.capture.batches._masks import masks_in, pixel_mask_in, target_text_mask
from torchmanifold.capture.batches._packing import PackedDocuments, as_documents
from torchmanifold.capture.batches._parts import LABEL_KEYS, is_list_of_examples, unpacked_parts, usual_parts
from torchmanifold.capture.batches._targets import TargetKind, Targets, read_targets
from torchmanifold.capture.layers._options import CaptureOptions
from torchmanifold.sampling import fingerprints_of

WORD_IDS = "word_ids"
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
    pixel_mask: Tensor | None = None
    """`(size, height, width)`, and False where an image is padded."""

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
        """A hash of each example's inputs, by which the sample notices repeated examples.

        `axis` is the likely batch axis of the inputs. The hash is 0 for an example that cannot be read, or that
        is not `among` the rows asked for.
        """
        among = np.arange(self.size) if among is None else among
        found = np.zeros(self.size, np.int64)
        main, tokens = main_input(self.inputs), self.by_step(main_input(self.inputs))
        examples = self.inputs if self.lists_examples else None
        if tokens is not None and self.documents is not None:
            examples = [ids[places >= 0] for ids, places in zip(tokens, self.documents.places, strict=True)]
        if examples is not None:
            found[among] = [fingerprints_of([examples[row][None]], np.arange(1))[0] for row in among]
        elif len(among) and _examples_of(main, self.size, axis) is not None:
            named = leaves([self.inputs, self.keywords])
            others = [leaf for path, leaf in named if leaf is not main and last_name(path) not in LABEL_KEYS]
            arranged = (_examples_of(values, self.size, axis) for values in (main, *others))
            found[among] = fingerprints_of([values for values in arranged if values is not None], among)
        return found

    def by_step(self, values: Any) -> Tensor | None:
        """Integers with an entry for each token of the batch, as `(examples, steps)`. None for anything else."""
        if not isinstance(values, Tensor) or values.is_floating_point() or values.is_nested:
            return None
        if self.documents is not None and self.documents.holds_tokens(values):
            tokens, valid = self.documents.unpack(values.cpu())
            return tokens[..., 0].masked_fill(~valid, -1)
        return values if values.ndim == 2 and len(values) == self.size else None

    def word_ids(self) -> np.ndarray:
        """`(examples, steps)`: the number of each token's word, or −1."""
        parts = self.raw if isinstance(self.raw, tuple | list) else [self.raw]
        given = next((part[WORD_IDS] for part in parts if isinstance(part, Mapping) and WORD_IDS in part), None)
        if isinstance(given, list | np.ndarray):  # as a tokenizer gives them, with None for a special token
            given = torch.from_numpy(np.nan_to_num(np.array(given, float), nan=-1)).long()
        if (words := self.by_step(given)) is None:
            raise ValueError(
                "`pooling='words'` needs 'word_ids' in the batch: for each token, the number of its word, or -1 if it "
                "belongs to none. A fast tokenizer's `word_ids()` gives them. Pad them as the tokens are."
            )
        return words.cpu().numpy()


def read_batch(raw: Any, options: CaptureOptions = _USUAL, parameters: ForwardParameters = _UNKNOWN) -> Batch:
    """Read what a loader yielded, with the user's `unpack` or else by convention.

    `parameters` are those of the `forward` that the inputs are for.
    """
    unpack = options.unpack
    parts = usual_parts(raw, parameters) if unpack is None else unpacked_parts(unpack(raw))
    lists_examples = is_list_of_examples(parts, parameters)
    inputs = list(parts.inputs) if lists_examples else _as_arguments(parts.inputs, parts.keywords, parameters)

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
    masks |= target_text_mask(raw, [inputs, parts.keywords], masks, size)
    notes = tuple(Note.of(message) for message in (parts.warning, hint) if message)
    further = documents, parts.guessed_targets, pixel_mask_in([inputs, parts.keywords, raw], size, labels)
    return Batch(raw, inputs, parts.keywords, size, lists_examples, targets, masks, notes, *further)


def _as_arguments(inputs: Any, keywords: Mapping[str, Any], parameters: ForwardParameters) -> Any:
    """A mapping without our own key, and as one argument if `forward` takes it whole, as a SentenceTransformer does."""
    if not isinstance(inputs, Mapping):
        return inputs
    if WORD_IDS in inputs and WORD_IDS not in parameters.names:
        inputs = {key: value for key, value in inputs.items() if key != WORD_IDS}
    lacking = tuple(parameters.required - {*inputs, *keywords})
    is_taken_whole = (
        lacking and lacking == parameters.positional[:1] and inputs.keys().isdisjoint(parameters.positional)
    )
    return (dict(inputs),) if is_taken_whole and not parameters.is_guessed else inputs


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
    """An input with the batch first, or None if it is no real tensor with an axis of `size`."""
    if not isinstance(inputs, Tensor | PackedSequence) or not inputs.data.ndim:
        return None
    values = main_tensor(inputs)[0]
    if values.layout != torch.strided:  # as a graph's adjacency matrix, which would not fit in memory if it were dense
        return None
    fitting = [one for one in (axis, 0, 1) if values.shape[one : one + 1] == (size,)]
    return values.movedim(fitting[0], 0) if fitting and not values.is_complex() else None

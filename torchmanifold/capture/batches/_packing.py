"""Finds the documents in rows that pack several, as padding-free training does. Each document is an example."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchmanifold.capture._trees import named_leaf
from torchmanifold.capture.batches._masks import IGNORED_LABEL, masks_in


@dataclass(frozen=True)
class PackedDocuments:
    """Where each document lies in a batch of packed rows."""

    shape: tuple[int, ...]
    """The rows and steps of that batch."""
    places: Tensor
    """`(documents, steps)`: the place of each token among all the batch's, or −1 after a document's end."""

    def holds_tokens(self, values: Any) -> bool:
        """Whether `values` has an entry for each token of the batch, in its first one or two axes."""
        shape, n_tokens = tuple(getattr(values, "shape", ())), self.shape[0] * self.shape[1]
        return shape[:2] == self.shape or shape[:1] == (n_tokens,)

    def unpack(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Values that `holds_tokens` as padded `(documents, steps, features)`, and their valid steps."""
        tokens = values.reshape(self.shape[0] * self.shape[1], -1)
        return tokens[self.places.to(values.device)], self.places >= 0


def positions_in(value: Any) -> Tensor | None:
    """The `position_ids` in a batch or among a call's arguments, if they are `(rows, steps)`."""
    found = named_leaf(value, "position_ids")
    return found if isinstance(found, Tensor) and found.ndim == 2 else None


def as_documents(
    batch: Any, labels: Any, input_shape: tuple[int, ...]
) -> tuple[PackedDocuments | None, Any, tuple[int, ...]]:
    """A batch's documents if they are its examples, and the labels and the inputs' shape with a row for each."""
    documents = _documents_in(batch, input_shape)
    if documents is not None and documents.holds_tokens(labels):
        tokens, valid = documents.unpack(torch.as_tensor(labels).cpu())
        labels = tokens[..., 0].masked_fill(~valid, IGNORED_LABEL)
    if documents is None or (labels is not None and len(labels) != len(documents.places)):
        return None, labels, input_shape  # a row that has one label is one example
    return documents, labels, (*documents.places.shape, *input_shape[2:])


def _documents_in(batch: Any, input_shape: tuple[int, ...]) -> PackedDocuments | None:
    """The documents of a batch whose `position_ids` start again within a row; None for any other."""
    positions = positions_in(batch)
    if positions is None or len(input_shape) < 2 or positions.shape not in (input_shape[:2], (1, input_shape[1])):
        return None
    n_rows, n_steps = input_shape[:2]
    masks = [mask.cpu() for mask in masks_in(batch).values() if mask.shape == (n_rows, n_steps)]
    documents, is_packed = [], False
    for row, numbers in enumerate(positions.cpu().expand(n_rows, n_steps)):
        steps = masks[0][row].nonzero()[:, 0] if masks else torch.arange(n_steps, device="cpu")
        starts = (numbers[steps][1:] == numbers.min()).nonzero()[:, 0] + 1
        in_row = list((row * n_steps + steps).tensor_split(starts.tolist()))
        # Without a mask, padding shows as documents of one token at the end.
        while len(in_row) > 1 and len(in_row[-1]) == 1 and not masks:
            in_row.pop()
        is_packed |= sum(len(one) > 1 for one in in_row) > 1
        documents += in_row
    return PackedDocuments((n_rows, n_steps), pad_sequence(documents, True, -1)) if is_packed else None

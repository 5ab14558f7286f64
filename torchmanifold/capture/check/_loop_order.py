"""Finds the order in which the user's own code hands a batch's examples to the model.

The trials replay only the model's calls. But the loop around them may sort the batch first, as
`SentenceTransformer.encode` sorts texts by length. So a call's rows are matched with the batch's examples.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from torch import Tensor

from torchmanifold.capture._trees import first_tensor, is_plain, leaves
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.batches._calls import ModuleCall
from torchmanifold.capture.batches._masks import masks_in
from torchmanifold.capture.check._layout import ReorderedError
from torchmanifold.sampling import sketch

_NEGLIGIBLE = 0.01  # as a share of the squared distance between different examples
_SHARED_TOKENS = 0.2  # a prompt leaves a row at least this share of phrases from its text
_SURE = 4  # standard errors of a correlation
_SORTED_TEXTS = (
    "The loop sorts each batch's texts by length before the model sees them, so the rows would not match their "
    "labels. Use `measure` or `probe` with `forward=`, or give the model the texts in the batch's order."
)


class LoopOrder:
    """What is known of the loop's order, for batches of one form."""

    def __init__(self) -> None:
        self._does_reorder = False
        self._products, self._n_texts = np.zeros((4, 4)), 0
        """Summed over the batches: the centred products of the texts' numbers of tokens, and of their numbers of
        letters as given, rising and falling."""

    def find(self, call: ModuleCall, batch: Batch, model: Any, is_checked_now: bool) -> np.ndarray | None:
        """The example in each row of the call, or None if they are in order. Raises if they are known not to be."""
        given, own = first_tensor(call.arguments), first_tensor(batch.inputs)
        texts = next((part for _, part in leaves(batch.inputs, _is_texts) if _is_texts(part)), ())
        if given is own or batch.size == 1:
            return None
        if own is None and len(texts) == batch.size and is_plain(given) and len(given) == batch.size:
            masks = list(masks_in(call.arguments, batch.size).values())
            order = _order_by_tokens(texts, given, masks, getattr(model, "tokenizer", None))
            if order is None and masks and self._is_sorted_by_length(texts, masks[0]):
                raise ReorderedError(_SORTED_TEXTS)
        else:
            order = matching_rows(given, own) if is_checked_now or self._does_reorder else None
        if order is None and self._does_reorder:  # as for a head that is called on the shuffled features
            raise ReorderedError
        is_in_order = order is None or (order == np.arange(len(order))).all()
        self._does_reorder |= not is_in_order
        return None if is_in_order else order

    def _is_sorted_by_length(self, texts: Any, mask: Tensor) -> bool:
        """Whether the rows' lengths so far follow those of the sorted texts, and clearly not those of the given."""
        letters = np.array([len(text) for text in texts], float)
        lengths = np.stack([mask.sum(dim=1).cpu().numpy(), letters, np.sort(letters), -np.sort(letters)])
        centered = lengths - lengths.mean(axis=1, keepdims=True)
        self._products, self._n_texts = self._products + centered @ centered.T, self._n_texts + len(texts) - 1
        scales = np.sqrt(self._products.diagonal()) + 1e-9
        # Fisher's z of each correlation with the numbers of tokens. Its standard error is about 1 / √n.
        _, given, *in_a_row = np.arctanh((self._products[0] / scales / scales[0]).clip(-0.999, 0.999))
        return bool((max(in_a_row) - max(given, 0)) * math.sqrt(max(self._n_texts - 2, 0)) > _SURE)


def matching_rows(given: Any, own: Any) -> np.ndarray | None:
    """For each row of `given`, the row of `own` that it is a copy of, perhaps normalised or with less padding.

    It is None unless every row has one. Where the rows can stay in place, they do.
    """
    if not (is_plain(given) and is_plain(own)) or len(given) != len(own):
        return None
    if given.numel() != own.numel():
        common = tuple(slice(min(lengths)) for lengths in zip(given.shape, own.shape, strict=False))
        given, own = given[common], own[common]
    if given.numel() != own.numel() or given[0].numel() < 4:
        return None
    distances = cdist(_standardized(given), _standardized(own), "sqeuclidean")
    for order in (np.arange(len(own)), linear_sum_assignment(np.nan_to_num(distances))[1]):
        if distances[np.arange(len(own)), order].max() <= _NEGLIGIBLE * distances.mean():
            return order
    return None


def _standardized(values: Tensor) -> np.ndarray:
    rows = values.detach().reshape(len(values), -1).float()
    rows = (rows - rows.mean(dim=0)) / (rows.std(dim=0) + 1e-12)
    return sketch(rows, np.arange(len(rows)), 1024, seed=0).cpu().numpy()


def _is_texts(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(isinstance(item, str) for item in value)


def _order_by_tokens(texts: Any, ids: Tensor, masks: list[Tensor], tokenizer: Any) -> np.ndarray | None:
    """Match the rows of token ids with the texts, by the model's own tokenizer if it has one that fits."""
    with suppress(Exception):  # it is the user's, and may be anything
        valid = masks[0] if masks else torch.ones_like(ids, dtype=torch.bool)
        rows = [_phrases(row[is_valid].tolist()) for row, is_valid in zip(ids.cpu(), valid.cpu(), strict=True)]
        own = list(map(_phrases, tokenizer(list(texts), verbose=False)["input_ids"]))
        # A truncated row lies wholly in its own text. Of two texts that hold it, the shorter is more likely.
        shared = np.array([[len(row & text) / (len(row) + 0.01 * len(text) + 1e-9) for text in own] for row in rows])
        order = linear_sum_assignment(shared + 1e-9 * np.eye(len(own)), maximize=True)[1]
        return order if np.median(shared[np.arange(len(own)), order]) > _SHARED_TOKENS else None
    return None


def _phrases(tokens: list[int]) -> set[tuple[int, ...]]:
    """The runs of 2 and of 8 tokens. Short texts have only the first, and small alphabets need the second."""
    return {tuple(tokens[start : start + length]) for length in (2, 8) for start in range(len(tokens) - length + 1)}

"""Finds padding masks, in a batch and in the arguments of a module's call."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchmanifold.capture._trees import first_shape, is_plain, last_name, leaves, main_tensor, named_leaf

IGNORED_LABEL = -100
_CACHES = ("past_key_values", "cache", "cache_params")
_TORCH_ATTENTION = (
    nn.Transformer,
    nn.TransformerEncoder,
    nn.TransformerEncoderLayer,
    nn.TransformerDecoder,
    nn.TransformerDecoderLayer,
    nn.MultiheadAttention,
)
# Masks with these words say something else than where a sequence's own padding is.
_OTHER_MASKS = ("encoder_attention", "memory", "cross", "global", "special", "loss", "label", "head", "causal", "mlm")
_DECODER_WORDS = ("decoder", "tgt", "trg")


def has_a_cache(arguments: Any) -> bool:
    """Whether a call continues from the keys and values of earlier steps."""
    return isinstance(arguments, Mapping) and any(arguments.get(name) is not None for name in _CACHES)


def masks_in(value: Any, n_rows: int | None = None) -> dict[str, Tensor]:
    """The padding masks in `value` by their paths, each `(rows, steps)` and False for padding.

    With `n_rows`, masks that have another number of rows are left out.
    """
    found = {path: _valid_steps(last_name(path), leaf) for path, leaf in leaves(value)}
    masks = {path: mask for path, mask in found.items() if mask is not None and n_rows in (None, len(mask))}
    if has_a_cache(value) and "attention_mask" in masks:
        # The mask also covers the cached steps, and the layers run only over the new ones at its end.
        new = first_shape([value.get(name) for name in ("input_ids", "inputs_embeds", "hidden_states")])
        masks["attention_mask"] = masks["attention_mask"][:, -new[1] :] if len(new) > 1 else masks["attention_mask"]
    return masks


def masks_of_call(module: nn.Module, arguments: Mapping[str, Any], takes_decoder_ids: bool) -> dict[str, Tensor]:
    """The padding masks that a module is given, by the paths of its arguments.

    A packed `input` carries its own. Cross-attention is given none, since its mask is over the other sequence. If the
    module is an encoder-decoder (`takes_decoder_ids`) without a decoder's mask, the ignored labels serve as one.
    """
    packed = arguments.get("input")
    if isinstance(packed, PackedSequence):
        return {"input": main_tensor(packed)[1]}  # type: ignore[dict-item]
    if isinstance(module, nn.MultiheadAttention) and not _attends_to_itself(arguments["query"], arguments["key"]):
        return {}
    if isinstance(module, _TORCH_ATTENTION):
        return masks_in({name: value for name, value in arguments.items() if "key_padding" in name})

    masks = masks_in(arguments)
    labels = arguments.get("labels")
    has_target_text = takes_decoder_ids and isinstance(labels, Tensor) and labels.ndim == 2
    if has_target_text and not any(map(belongs_to_decoder, masks)):
        masks["decoder_labels"] = _before_the_ignored_end(labels)  # type: ignore[arg-type]
    return masks


def target_text_mask(raw: Any, arguments: Any, masks: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
    """A decoder's mask where its only sign is the ignored labels at the end of the batch's target texts."""
    ids, labels = named_leaf(arguments, "decoder_input_ids"), named_leaf(raw, "labels")
    are_targets = isinstance(ids, Tensor) and isinstance(labels, Tensor) and labels.shape == ids.shape
    if are_targets and len(labels) == size and not any(map(belongs_to_decoder, masks)):
        return {"decoder_labels": _before_the_ignored_end(labels)}
    return {}


def _before_the_ignored_end(labels: Tensor) -> Tensor:
    """Ignored labels before a text's end, as those of a prompt, are no padding."""
    return (labels != IGNORED_LABEL).flip(1).cumsum(dim=1).flip(1) > 0


def pixel_mask_in(value: Any, size: int, targets: Any) -> Tensor | None:
    """The mask of padded images, False for padding. It has "pixel" or "pad" in its name, and a box for each image."""
    for path, leaf in leaves(value):
        name = last_name(path)
        is_named = is_mask_name(name) and ("pixel" in name or "pad" in name)
        if is_named and is_plain(leaf) and leaf is not targets and leaf.squeeze(1).ndim == 3 and len(leaf) == size:
            marked = leaf.squeeze(1) != 0
            marks_images = "pixel" in name or marked[:, marked.shape[1] // 2, marked.shape[2] // 2].all()
            for valid in (marked, ~marked) if marks_images else (~marked, marked):
                rows, columns = valid.any(dim=2, keepdim=True), valid.any(dim=1, keepdim=True)
                if valid.equal(rows & columns) and rows.any(dim=1).all():
                    return valid
    return None


def is_mask_name(name: str) -> bool:
    """Whether a key or parameter of this name may hold a padding mask."""
    return name.endswith(("mask", "masks")) and not any(word in name for word in _OTHER_MASKS)


def _valid_steps(name: str, value: Any) -> Tensor | None:
    """The valid steps if `value` is a padding mask, and else None. Its name or its pattern says which they are."""
    if not (is_mask_name(name) and isinstance(value, Tensor) and value.ndim == 2 and value.numel()):
        return None
    marked = value != 0
    if name.endswith("attention_mask"):
        # A mask that is added to the attention scores marks padding with a large negative number, and ordinary steps
        # with 0. Longformer's marks its global tokens with a large positive one.
        is_added = value.is_floating_point() and (value.min() < 0 or value.max() > 1e3 or not marked.any())
        return value >= 0 if is_added else marked
    if name.endswith("key_padding_mask"):
        return ~marked
    if not looks_like_padding(value):
        return None

    # Under other names, True may mean either. But no row is all padding, and padding is usually on the right.
    if marked.all(dim=1).any():
        return marked
    if not marked.any(dim=1).all() or "pad" in name:
        return ~marked
    is_left_padded = marked[:, -1].all() and marked[:, 0].any() and not marked[:, 0].all()
    return marked if marked[:, 0].all() or is_left_padded else ~marked


def looks_like_padding(value: Any) -> bool:
    """Whether it holds two values, and each row changes at most once, all in the same direction."""
    if not isinstance(value, Tensor) or value.ndim != 2 or value.shape[1] < 2 or value.is_complex():
        return False
    if value.dtype != torch.bool and not ((value == 0) | (value == 1) | (value < -1e3)).all():
        return False
    changes = (value != 0).int().diff(dim=1)
    return bool(changes.min() >= 0 or changes.max() <= 0)


def belongs_to_decoder(path: str) -> bool:
    """Whether the name of a mask, an argument or a module says that it belongs to a decoder."""
    return any(word in path.lower() for word in _DECODER_WORDS)


def _attends_to_itself(query: Tensor, key: Tensor) -> bool:
    return query is key or (not query.is_nested and query.equal(key))

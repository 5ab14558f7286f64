"""Learning which steps of a batch are padding, from the modules that are told."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchmanifold.capture._batches import Batch, tensors_in, unmasked
from torchmanifold.capture._layers import children
from torchmanifold.capture._pooling import main_tensor

_DECODERS = (nn.TransformerDecoder, nn.TransformerDecoderLayer)
_INFORMED = (nn.TransformerEncoder, nn.TransformerEncoderLayer, nn.MultiheadAttention, nn.RNNBase, *_DECODERS)


def informed_modules(module: nn.Module) -> list[nn.Module]:
    """The outermost modules whose arguments may say where the padding is."""
    if isinstance(module, _INFORMED):
        return [module]
    return [found for child in children(module).values() for found in informed_modules(child)]


def valid_steps(
    module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], before: Tensor | None
) -> Tensor | None:
    """The `(batch, steps)` mask that holds from this call on."""
    given = {**dict(zip(inspect.signature(module.forward).parameters, args, strict=False)), **kwargs}
    if isinstance(packed := given.get("input"), PackedSequence):
        return main_tensor(packed)[1]
    padding = given.get("src_key_padding_mask", given.get("tgt_key_padding_mask"))
    if isinstance(module, nn.MultiheadAttention) and _attends_to_itself(given["query"], given["key"]):
        padding = given.get("key_padding_mask")
    if isinstance(padding, Tensor) and padding.ndim == 2:
        return unmasked(padding)
    # A decoder's steps are not the encoder's.
    return None if isinstance(module, _DECODERS) else before


def fitted_to(valid: Tensor | None, values: Tensor, batch: Batch) -> Tensor | None:
    """The mask for `values`, if they run over the same steps."""
    if valid is None or len(valid) != len(values):
        return None
    n_steps = values.shape[1]
    # Packing drops the trailing steps that are padding in every row.
    if n_steps > valid.shape[1] and any(n_steps in one.shape[:2] for one in _plain_inputs(batch)):
        return nn.functional.pad(valid, (0, n_steps - valid.shape[1]))
    return valid if n_steps == valid.shape[1] else None


def may_be_reordered(args: tuple[Any, ...], batch: Batch) -> bool:
    """Whether a module gets sequences sorted by length, with no sign that the batch came in that order."""
    if not (args and isinstance(args[0], PackedSequence)) or args[0].sorted_indices is not None:
        return False
    lengths = (args[0].batch_sizes > torch.arange(int(args[0].batch_sizes[0]), device="cpu")[:, None]).sum(dim=1)
    came_packed = any(isinstance(one, PackedSequence) for one in tensors_in(batch.inputs))
    return not (came_packed or any(one.ndim == 1 and one.tolist() == lengths.tolist() for one in _plain_inputs(batch)))


def _attends_to_itself(query: Tensor, key: Tensor) -> bool:
    return query is key or (not query.is_nested and query.equal(key))


def _plain_inputs(batch: Batch) -> list[Tensor]:
    return [one for one in tensors_in(batch.inputs) if isinstance(one, Tensor) and not one.is_nested]

"""Learning which steps of a batch are padding, from the modules that are told."""

import inspect
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchmanifold.capture._batches import unmasked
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
    if isinstance(module, nn.MultiheadAttention) and given.get("query") is given.get("key"):
        padding = given.get("key_padding_mask")
    if isinstance(padding, Tensor) and padding.ndim == 2:
        return unmasked(padding)
    # A decoder's steps are not the encoder's.
    return None if isinstance(module, _DECODERS) else before

"""Follows the axis of the channels from the layer that makes them, through what the model then does to the tensor."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchmanifold.capture._trees import tensors_in

_MIXING_AXES = ("reshape", "flatten", "einsum", "matmul", "__matmul__", "bmm", "scaled_dot_product_attention")


class ChannelLog(TorchFunctionMode):
    """Knows the channel axis of each tensor with three or more axes that a forward pass makes, if it can be followed.

    Lengths cannot tell it: a map may be as wide as it has channels, and MLP-Mixer's linear layers also run over tokens.
    """

    def __init__(self, on_sum: Callable[[Any, Any], None]) -> None:
        """`on_sum` is told of the two terms of each sum that the model makes."""
        super().__init__()
        self.axes = WeakIdKeyDictionary()
        self._on_sum = on_sum

    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("add", "add_", "__add__", "__iadd__", "__radd__") and len(args) > 1:
            self._on_sum(*args[:2])
        result = func(*args, **(kwargs or {}))
        if type(result) is Tensor and result.ndim > 2 and not result.is_nested and not result.is_sparse:
            tensors = (one for one in tensors_in(args) if isinstance(one, Tensor))
            source = next((one for one in tensors if self.axes.get(one) is not None), None)
            name, known = getattr(func, "__name__", ""), None if source is None else self.axes[source]
            if name in ("embedding", "linear") or name.startswith("conv"):
                self.axes[result] = _axis_after_weights(result, name, args, known)
            elif source is not None and known is not None:
                self.axes[result] = _axis_after_moving(result, name, source, known)
        return result


def _axis_after_weights(result: Tensor, name: str, args: Any, known: int | None) -> int | None:
    """`known` is the channel axis of the layer's input. A layer that runs over another axis only mixes tokens."""
    if name.startswith("conv"):
        return 2 if known == 2 and len(args) > 1 and args[1].shape[2:] == (1,) else 1
    if name == "linear" and (known is not None or (args and args[0].stride(-1) != 1)):
        return known  # inputs that were transposed for a first linear layer have their steps last, as in TSMixer
    return result.ndim - 1


def _axis_after_moving(result: Tensor, name: str, source: Tensor, known: int) -> int | None:
    """`source` is the first argument whose channel axis is `known`. In a view of it, the strides show where that is."""
    if result._base is not None and (result._base is source or result._base is source._base):
        channels = source.shape[known], source.stride(known)
        alike = [axis == channels for axis in zip(result.shape, result.stride(), strict=True)]
        return alike.index(True) if sum(alike) == 1 else None
    keeps_its_axes = result.ndim == source.ndim and name not in _MIXING_AXES
    return known if keeps_its_axes and (result.shape[known] == source.shape[known] or name == "cat") else None

"""Which axis of an output holds the channels, from the widths of the modules that made it."""

from torch import nn

from torchmanifold.capture.check._layout import AmbiguousAxisError
from torchmanifold.capture.check._mask_rules import SLIDING

_CONVOLUTION = nn.modules.conv._ConvNd
_CHANNELS_FIRST = (_CONVOLUTION, nn.modules.batchnorm._NormBase, nn.GroupNorm)
_WIDTH_NAMES = ("out_channels", "out_features", "num_features", "num_channels", "embedding_dim", "hidden_size", "nf")


class Channels:
    def __init__(self, modules: list[nn.Module]) -> None:
        self.weighted = [module for module in modules if _width(module)]
        self.sources: dict[str, nn.Module] = {}
        """For each layer, the last of `weighted` that ran before it finished."""
        self._convolved = {len(one.kernel_size) + 2 for one in modules if isinstance(one, _CONVOLUTION)}
        self.shortens_steps = any(isinstance(one, SLIDING) for one in modules)
        self._axes: dict[tuple[str, int], int] = {}

    def axis(self, name: str, module: nn.Module | None, shape: tuple[int, ...]) -> int:
        """For a shape with the batch first and three or more axes."""
        if (name, len(shape)) not in self._axes:
            self._axes[name, len(shape)] = self._find(module, self.sources.get(name), shape)
        return self._axes[name, len(shape)]

    def _find(self, module: nn.Module | None, source: nn.Module | None, shape: tuple[int, ...]) -> int:
        last = len(shape) - 1
        # A layer without weights keeps the layout of the last one that had some, or else that of the input.
        sources = [one for one in module.modules() if _width(one)] if module is not None else []
        if not sources and source is not None:
            sources = [source]
        if not sources:
            is_image = len(shape) > 3 or any(isinstance(one, _CONVOLUTION) for one in self.weighted[:1])
            return (2 if self._has_frames(shape) else 1) if is_image else last

        widths = set(map(_width, sources))
        kinds = {isinstance(one, _CHANNELS_FIRST) for one in sources}
        if self._has_frames(shape) and True in kinds and shape[2] in widths:
            return 2
        if (shape[1] in widths) != (shape[last] in widths):
            return 1 if shape[1] in widths else last
        if len(shape) == 3:
            return 1 if kinds == {True} and 3 in self._convolved else last
        if len(shape) == 4 and (shape[1] == shape[2]) != (shape[2] == shape[3]):
            return 1 if shape[2] == shape[3] else last
        if False not in kinds:
            return 1
        raise AmbiguousAxisError(
            f"Cannot tell which axis of its output of shape {shape} holds the channels. Pass a function as "
            "`pooling`, such as `lambda x: x.mean((2, 3))`."
        )

    def _has_frames(self, shape: tuple[int, ...]) -> bool:
        """Whether it has one axis more than the model's convolutions give, as the steps of a spiking layer are."""
        return len(shape) not in self._convolved and len(shape) - 1 in self._convolved


def _width(module: nn.Module) -> int | None:
    if isinstance(module, nn.RNNBase):
        return (module.proj_size or module.hidden_size) * (1 + module.bidirectional)
    if isinstance(module, nn.LayerNorm | nn.RMSNorm):
        return module.normalized_shape[-1] if module.normalized_shape else None
    widths = (getattr(module, name, None) for name in _WIDTH_NAMES if not module._modules)
    return next((width for width in widths if isinstance(width, int)), None)

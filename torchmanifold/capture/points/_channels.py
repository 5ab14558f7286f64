"""Finds an output's channel axis from the widths of the modules that made it, where the check could not follow it."""

from torch import nn

from torchmanifold.capture.check._layout import AmbiguousAxisError
from torchmanifold.capture.check._mask_rules import SLIDING_MODULES

_CONVOLUTION = nn.modules.conv._ConvNd
_CHANNELS_FIRST = (_CONVOLUTION, nn.modules.batchnorm._NormBase, nn.GroupNorm)
_WIDTH_NAMES = ("out_channels", "out_features", "num_features", "num_channels", "embedding_dim", "hidden_size", "nf")


class ChannelFinder:
    """Tells a layer's channels from its positions. A module's *width* is the number of channels that it puts out."""

    def __init__(self, modules: list[nn.Module]) -> None:
        self.weighted = [module for module in modules if _width(module)]
        """The modules that have a width."""
        self.sources: dict[str, nn.Module] = {}
        """For each layer, the last of `weighted` that ran before it finished. The hooks fill this in."""
        self.shortens_steps = any(isinstance(one, SLIDING_MODULES) for one in modules)
        """Whether the model has a convolution or pooling over steps."""
        self._convolution_ranks = {len(one.kernel_size) + 2 for one in modules if isinstance(one, _CONVOLUTION)}
        self._axes: dict[tuple[str, int], int] = {}

    def axis(self, name: str, module: nn.Module | None, shape: tuple[int, ...]) -> int:
        """The channel axis of a layer's output, whose `shape` has the batch first and three or more axes.

        The first answer for a layer is kept, so that a later batch cannot change it by a chance of its lengths.
        """
        if (name, len(shape)) not in self._axes:
            self._axes[name, len(shape)] = self._find(module, self.sources.get(name), shape)
        return self._axes[name, len(shape)]

    def _find(self, module: nn.Module | None, source: nn.Module | None, shape: tuple[int, ...]) -> int:
        """A layer without weights has the axes of the last module that had some, or else those of the input."""
        inside = [one for one in module.modules() if _width(one)] if module is not None else []
        if inside:
            return self._axis_by_widths(inside, shape)
        if source is not None:
            return self._axis_by_widths([source], shape)
        is_image = len(shape) > 3 or any(isinstance(one, _CONVOLUTION) for one in self.weighted[:1])
        return (2 if self._has_frames(shape) else 1) if is_image else len(shape) - 1

    def _axis_by_widths(self, sources: list[nn.Module], shape: tuple[int, ...]) -> int:
        """The axis whose length is a width of the `sources`. Failing that, their kinds or a square map decide."""
        last = len(shape) - 1
        widths = set(map(_width, sources))
        are_channels_first = {isinstance(one, _CHANNELS_FIRST) for one in sources}
        if self._has_frames(shape) and True in are_channels_first and shape[2] in widths:
            return 2
        if (shape[1] in widths) != (shape[last] in widths):
            return 1 if shape[1] in widths else last
        if len(shape) == 3:
            return 1 if are_channels_first == {True} and 3 in self._convolution_ranks else last
        if len(shape) == 4 and (shape[1] == shape[2]) != (shape[2] == shape[3]):
            return 1 if shape[2] == shape[3] else last
        if False not in are_channels_first:
            return 1
        raise AmbiguousAxisError(
            f"Cannot tell which axis of its output of shape {shape} holds the channels. Pass a function as "
            "`pooling`, such as `lambda x: x.mean((2, 3))`."
        )

    def _has_frames(self, shape: tuple[int, ...]) -> bool:
        """Whether it has one axis more than the model's convolutions give, as the steps of a spiking layer are."""
        return len(shape) not in self._convolution_ranks and len(shape) - 1 in self._convolution_ranks


def _width(module: nn.Module) -> int | None:
    """The number of channels that a single module puts out, or None if it does not say."""
    if isinstance(module, nn.RNNBase):
        return (module.proj_size or module.hidden_size) * (1 + module.bidirectional)
    if isinstance(module, nn.LayerNorm | nn.RMSNorm):
        return module.normalized_shape[-1] if module.normalized_shape else None
    widths = (getattr(module, name, None) for name in _WIDTH_NAMES if not module._modules)
    return next((width for width in widths if isinstance(width, int)), None)

"""Finds an output's channel axis from the last weights that ran before it, where the check could not follow it."""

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

    def axis(self, name: str, shape: tuple[int, ...]) -> int:
        """The channel axis of a layer's output, whose `shape` has the batch first and three or more axes.

        The first answer for a layer is kept, so that a later batch cannot change it by a chance of its lengths.
        """
        if (name, len(shape)) not in self._axes:
            self._axes[name, len(shape)] = self._find(self.sources.get(name), shape)
        return self._axes[name, len(shape)]

    def _find(self, source: nn.Module | None, shape: tuple[int, ...]) -> int:
        """The axis that is as long as the `source` is wide. Failing that, the kind of the source decides."""
        ranks, last = self._convolution_ranks, len(shape) - 1
        # An axis more than the convolutions give holds frames, or the steps of a spiking layer.
        first = 2 if len(shape) not in ranks and len(shape) - 1 in ranks else 1
        if source is None:  # no weights have run, so it has the axes of the input
            return first if len(shape) > 3 or any(isinstance(one, _CONVOLUTION) for one in self.weighted[:1]) else last
        fitting = [axis for axis in (first, last) if shape[axis] == _width(source)]
        if len(fitting) == 1:
            return fitting[0]
        if len(shape) == 3:
            return 1 if isinstance(source, _CHANNELS_FIRST) and 3 in ranks else last
        if isinstance(source, _CHANNELS_FIRST):
            return first
        raise AmbiguousAxisError(
            f"Cannot tell which axis of its output of shape {shape} holds the channels. Pass a function as "
            "`pooling`, such as `lambda x: x.mean((2, 3))`."
        )


def _width(module: nn.Module) -> int | None:
    """The number of channels that a single module puts out, or None if it does not say."""
    if isinstance(module, nn.RNNBase):
        return (module.proj_size or module.hidden_size) * (1 + module.bidirectional)
    if isinstance(module, nn.LayerNorm | nn.RMSNorm):
        return module.normalized_shape[-1] if module.normalized_shape else None
    widths = (getattr(module, name, None) for name in _WIDTH_NAMES if not module._modules)
    return next((width for width in widths if isinstance(width, int)), None)

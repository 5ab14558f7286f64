"""Which axis of a layer's output is the batch, and which holds the channels."""

from torch import nn

from torchmanifold.capture._layers import descendants

_TRANSFORMERS = (
    nn.Transformer,
    nn.TransformerEncoder,
    nn.TransformerDecoder,
    nn.TransformerEncoderLayer,
    nn.TransformerDecoderLayer,
)
_CONVOLUTION = nn.modules.conv._ConvNd
_CHANNELS_FIRST = (_CONVOLUTION, nn.modules.batchnorm._NormBase, nn.GroupNorm)


class AmbiguousAxisError(ValueError):
    """Only the user can say which axis is which."""


class NoBatchAxisError(ValueError):
    """This call was not on the batch."""


class Layout:
    """Shapes decide where they can, and what the modules declare where they cannot. It never guesses."""

    def __init__(self, model: nn.Module) -> None:
        self._modules = [model, *(module for _, module in descendants(model))]
        self._declared: dict[nn.Module, bool] = {}
        for module in self._modules:
            if isinstance(module, _TRANSFORMERS):
                if len(flags := _batch_first_flags(module)) == 1:
                    self._declared.update(dict.fromkeys(module.modules(), flags.pop()))
            elif isinstance(flag := getattr(module, "batch_first", None), bool):
                self._declared[module] = flag
            elif isinstance(module, _CHANNELS_FIRST):
                self._declared[module] = True
        self._flags = _batch_first_flags(model)
        self._convolved = {len(one.kernel_size) + 2 for one in self._modules if isinstance(one, _CONVOLUTION)}
        self._batch_axes: dict[tuple[str, int], int] = {}
        self._channels_first: dict[tuple[str, int], bool] = {}
        self.weighted = list(dict.fromkeys(one for one in self._modules if _width(one)))
        self.sources: dict[str, nn.Module] = {}
        """For each layer, the last of `weighted` that ran before it finished."""

    def batch_axis(
        self, name: str, module: nn.Module | None, shape: tuple[int, ...], size: int, given: int | None
    ) -> int:
        known = self._batch_axes.get((name, len(shape)))
        possible = (0, 1) if len(shape) > 2 or module is None else (0,)
        if given is not None and (len(shape) > 2 or module is None):
            possible = (given,)
        elif known is not None:
            possible = (known,)
        fitting = [axis for axis in possible if axis < len(shape) and shape[axis] == size]
        if not fitting:
            raise NoBatchAxisError(
                f"Its output of shape {shape} has no batch axis of {size} rows. Choose another layer, name the "
                "axis with `batch_dim=`, or reshape the output with `select=`."
            )
        if size == 1:  # both readings are the same, and say nothing about later batches
            return fitting[0]
        if fitting == [1] and len(possible) > 1 and shape[0] % size == 0 and False not in self._flags:
            raise AmbiguousAxisError(
                f"Its output of shape {shape} may have the steps first, or several rows for each of {size} examples. "
                "Pass `batch_dim=1` for the first, or reshape it with `select=`."
            )
        axis = fitting[0] if len(fitting) == 1 else self._declared_axis(module, shape)
        self._batch_axes[name, len(shape)] = axis
        return axis

    def channels_first(self, name: str, module: nn.Module | None, shape: tuple[int, ...]) -> bool:
        """For a shape with the batch first and three or more axes."""
        if (name, len(shape)) not in self._channels_first:
            self._channels_first[name, len(shape)] = self._find_channels(module, self.sources.get(name), shape)
        return self._channels_first[name, len(shape)]

    def _declared_axis(self, module: nn.Module | None, shape: tuple[int, ...]) -> int:
        if module in self._declared:
            return 0 if self._declared[module] else 1
        if len(shape) in self._convolved and (len(shape) > 3 or False not in self._flags):
            return 0
        if self._flags == {True} or (module is None and len(shape) == 2 and not self._flags):
            return 0
        raise AmbiguousAxisError(
            f"Its output of shape {shape} has as many steps as batch rows, so the batch axis is ambiguous. "
            "Pass `batch_dim=0` if the batch comes first, or `batch_dim=1` if the steps do."
        )

    def _find_channels(self, module: nn.Module | None, source: nn.Module | None, shape: tuple[int, ...]) -> bool:
        # A layer without weights keeps the layout of the last one that had some, or else that of the input.
        sources = [one for one in module.modules() if _width(one)] if module is not None else []
        if not sources and source is not None:
            sources = [source]
        if not sources:
            return len(shape) > 3 or any(isinstance(one, _CONVOLUTION) for one in self.weighted[:1])
        widths = set(map(_width, sources))
        if (shape[1] in widths) != (shape[-1] in widths):
            return shape[1] in widths
        kinds = {isinstance(one, _CHANNELS_FIRST) for one in sources}
        if len(shape) == 3:
            return kinds == {True} and 3 in self._convolved
        if len(shape) == 4 and (shape[1] == shape[2]) != (shape[2] == shape[3]):
            return shape[2] == shape[3]
        if False not in kinds:
            return True
        raise AmbiguousAxisError(
            f"Cannot tell which axis of its output of shape {shape} holds the channels. Pass a function as "
            "`pooling`, such as `lambda x: x.mean((2, 3))`."
        )


def _batch_first_flags(module: nn.Module) -> set[bool]:
    return {flag for one in module.modules() if isinstance(flag := getattr(one, "batch_first", None), bool)}


def _width(module: nn.Module) -> int | None:
    if isinstance(module, nn.RNNBase):
        return (module.proj_size or module.hidden_size) * (1 + module.bidirectional)
    if isinstance(module, nn.LayerNorm | nn.RMSNorm):
        return module.normalized_shape[-1]
    names = ("out_channels", "out_features", "num_features", "num_channels", "embedding_dim", "hidden_size")
    widths = (getattr(module, name, None) for name in names if not module._modules)
    return next((width for width in widths if isinstance(width, int)), None)

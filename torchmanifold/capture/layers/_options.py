"""The options that say how a batch is read, which layers are measured, and how their outputs become points."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchmanifold._errors import OptionError, check_count, closest
from torchmanifold.capture._pooling import Pooling, PoolingOption
from torchmanifold.capture._trees import main_input, main_tensor
from torchmanifold.capture.layers._names import INPUT, Layer, is_match


@dataclass(frozen=True)
class CaptureOptions:
    """The options of `Tracker` that concern the model and its batches.

    `pooling`, `select` and `batch_dim` are each one value for all layers, or a mapping from layer globs to values, in
    which the first glob that fits counts.
    """

    pooling: PoolingOption | Mapping[str, PoolingOption] = "flatten"
    select: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None = None
    batch_dim: int | Mapping[str, int] | None = None
    layers: list[str] | None = None
    """The user's requests, from `as_requests`."""
    unpack: Callable[[Any], Any] | None = None
    forward: Callable[[Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        for pooling in _values(self.pooling):
            Pooling.of(pooling)
        if not all(select is None or callable(select) for select in _values(self.select)):
            raise OptionError(f"Expected `select` to be a function of a layer's output, got {self.select!r}.")
        for axis in _values(self.batch_dim):
            check_count("batch_dim", 0 if axis is None else axis, least=0)

    def check_patterns(self, names: list[str]) -> None:
        """Raise if a glob in one of the mappings fits none of the layers' `names`."""
        for option in ("pooling", "select", "batch_dim"):
            value = getattr(self, option)
            for pattern in value if isinstance(value, Mapping) else ():
                if not any(is_match(name, pattern) for name in names):
                    raise OptionError(
                        f"{pattern!r} in `{option}` matches no chosen layer; the closest are {closest(pattern, names)}."
                    )

    @property
    def positional(self) -> set[str]:
        """The `positions`, such as "steps", of which the poolings in use make points."""
        return set(filter(None, (Pooling.of(option).positions for option in _values(self.pooling))))

    @property
    def input_axis(self) -> int | None:
        """The batch axis of the inputs, if the user gave one."""
        return for_layer(self.batch_dim, INPUT)

    def pooling_of(self, layer: Layer) -> Pooling:
        """The pooling of one layer. A mapping that names the input applies to it, whatever the pooling."""
        pooling = Pooling.of(for_layer(self.pooling, layer.name) or "flatten")
        is_meant = layer.module is not None or isinstance(self.pooling, Mapping) or pooling.applies_to_input
        return pooling if is_meant else Pooling.of("flatten")

    def select_of(self, layer: Layer) -> Callable[[Any], Any] | None:
        """The `select` of one layer. Only a mapping applies it to the input."""
        is_meant = layer.module is not None or isinstance(self.select, Mapping)
        return for_layer(self.select, layer.name) if is_meant else None

    def tensor_of(self, layer: Layer, output: Any, given: Container[int] = ()) -> tuple[Tensor, Tensor | None]:
        """The `main_tensor` of what `select` picks from an output."""
        select = self.select_of(layer)
        if layer.module is None and select is None:
            return main_tensor(main_input(output))
        return main_tensor(select(output) if select else output, given)


def for_layer(option: Any, name: str) -> Any:
    """An option's value for the layer `name`. It is None if the option is a mapping in which no glob fits."""
    if isinstance(option, Mapping):
        return next((value for pattern, value in option.items() if is_match(name, pattern)), None)
    return option


def _values(option: Any) -> list[Any]:
    return list(option.values()) if isinstance(option, Mapping) else [option]

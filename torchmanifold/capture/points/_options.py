"""The options that say how each layer's output becomes points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from torchmanifold._errors import OptionError, check_choice, check_count, closest
from torchmanifold.capture.layers._names import INPUT, Layer
from torchmanifold.capture.points._pooling import POOLINGS, POSITIONAL, Pooling


@dataclass(frozen=True)
class OutputOptions:
    """Each is one value, or a mapping from layer globs to values."""

    pooling: Pooling | Mapping[str, Pooling] = "flatten"
    select: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]] | None = None
    batch_dim: int | Mapping[str, int] | None = None

    def __post_init__(self) -> None:
        for pooling in _values(self.pooling):
            if not callable(pooling):
                check_choice("pooling", pooling, POOLINGS)
        if not all(select is None or callable(select) for select in _values(self.select)):
            raise OptionError(f"Expected `select` to be a function of a layer's output, got {self.select!r}.")
        for axis in _values(self.batch_dim):
            check_count("batch_dim", 0 if axis is None else axis, least=0)

    def check_patterns(self, names: list[str]) -> None:
        for option in ("pooling", "select", "batch_dim"):
            value = getattr(self, option)
            for pattern in value if isinstance(value, Mapping) else ():
                if not any(_is_match(name, pattern) for name in names):
                    raise OptionError(
                        f"{pattern!r} in `{option}` matches no chosen layer; the closest are {closest(pattern, names)}."
                    )

    @property
    def positional(self) -> set[str]:
        """The poolings in use that make a point of each step or pixel."""
        return {pooling for pooling in POSITIONAL if pooling in _values(self.pooling)}

    @property
    def input_axis(self) -> int | None:
        return for_layer(self.batch_dim, INPUT)

    def pooling_of(self, layer: Layer) -> Pooling:
        # The mean of an image's pixels, or its "class token", is no baseline.
        is_for_the_input = isinstance(self.pooling, Mapping) or self.pooling in ("last", *POSITIONAL)
        if layer.module is None and not is_for_the_input:
            return "flatten"
        return for_layer(self.pooling, layer.name) or "flatten"

    def select_of(self, layer: Layer) -> Callable[[Any], Any] | None:
        is_meant = layer.module is not None or isinstance(self.select, Mapping)
        return for_layer(self.select, layer.name) if is_meant else None


def for_layer(option: Any, name: str) -> Any:
    if isinstance(option, Mapping):
        return next((value for pattern, value in option.items() if _is_match(name, pattern)), None)
    return option


def _is_match(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name, pattern)


def _values(option: Any) -> list[Any]:
    return list(option.values()) if isinstance(option, Mapping) else [option]

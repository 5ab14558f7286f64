"""How a layer's valid steps follow from a mask that the batch, or one of the model's modules, is given."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchmanifold.capture.batches._calls import Call, parameters_of
from torchmanifold.capture.batches._masks import is_the_decoders, masks_of_call

SLIDING = (nn.Conv1d, nn.MaxPool1d, nn.AvgPool1d)


@dataclass(frozen=True)
class MaskSource:
    module: str | None
    """The full name of the module that is given it, or None for the batch."""
    path: str
    call: int = 0

    @property
    def is_the_decoders(self) -> bool:
        return is_the_decoders(f"{self.module} {self.path}")


class MaskLog:
    """The masks of one forward pass, in the order that they were seen."""

    def __init__(self, of_the_batch: Mapping[str, Tensor]) -> None:
        self.masks = {MaskSource(None, path): mask for path, mask in of_the_batch.items()}
        self._n_calls: Counter[str] = Counter()

    def note(self, name: str, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        call, self._n_calls[name] = self._n_calls[name], self._n_calls[name] + 1
        with suppress(Exception):  # a hook must never break the model's forward pass
            takes_decoder_ids = "labels" in kwargs and "decoder_input_ids" in parameters_of(module).names
            found = masks_of_call(module, Call.of(module, args, kwargs).arguments, takes_decoder_ids)
            self.masks |= {MaskSource(name, path, call): mask for path, mask in found.items()}


@dataclass(frozen=True)
class Window:
    """Of a convolution or pooling over steps."""

    reach: int
    stride: int
    padding: int
    rounds_up: bool

    @classmethod
    def of(cls, module: nn.Module) -> "Window | None":
        def one(name: str) -> Any:
            value = getattr(module, name, 1)
            return value[0] if isinstance(value, tuple | list) else value

        if isinstance(one("padding"), str):
            return (
                cls(one("dilation") * (one("kernel_size") - 1) + 1, 1, 0, False) if one("padding") == "valid" else None
            )
        reach = one("dilation") * (one("kernel_size") - 1) + 1
        return cls(reach, one("stride"), one("padding"), getattr(module, "ceil_mode", False))

    def output_length(self, length: Any) -> Any:
        spare = self.stride - 1 if self.rounds_up else 0
        return (length + 2 * self.padding - self.reach + spare) // self.stride + 1


@dataclass(frozen=True)
class MaskRule:
    source: MaskSource
    order: int | None = None
    """Which of the permutations that the model applies the mask's rows went through."""
    is_widened: bool = False
    """Packing drops the steps that are padding in every row. Whether the layer still has them."""
    windows: tuple[Window, ...] = ()
    """What shortened the steps on the way to the layer, as from audio samples to frames."""
    before: int = 0
    after: int = 0
    """Steps that the model adds at either end, such as a class token or prompts."""

    def apply(self, mask: Tensor, orders: list[Tensor], n_steps: int) -> Tensor:
        """The valid steps of a layer that has `n_steps`. The result has another width if the rule does not hold."""
        mask = mask.cpu()
        if self.order is not None and len(mask) > 1:
            mask = mask[torch.argsort(orders[self.order]).cpu()]
        if self.is_widened:
            mask = nn.functional.pad(mask, (0, max(0, n_steps - mask.shape[1])))
        for window in self.windows:
            lengths = window.output_length(mask.sum(dim=1, keepdim=True))
            mask = torch.arange(window.output_length(mask.shape[1]), device="cpu") < lengths.clamp_min(1)
        return nn.functional.pad(mask, (self.before, self.after), value=True)

"""Logs the masks of a forward pass, and describes how a layer's valid steps follow from one of them."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchmanifold.capture.batches._calls import ModuleCall, parameters_of
from torchmanifold.capture.batches._masks import belongs_to_decoder, masks_of_call

SLIDING_MODULES = (nn.Conv1d, nn.MaxPool1d, nn.AvgPool1d)


@dataclass(frozen=True)
class MaskSource:
    """Where a mask was seen, by which the same mask is found again in every later batch."""

    module: str | None
    """The full name of the module that is given it, or None for the batch."""
    path: str
    """Its path in the batch or among the module's arguments. A packed sequence's own mask has the path "input"."""
    call: int = 0
    """Which call of the module, counted from 0."""

    @property
    def belongs_to_decoder(self) -> bool:
        return belongs_to_decoder(f"{self.module} {self.path}")


class MaskLog:
    """The masks of one forward pass, in the order that they were seen."""

    def __init__(self, of_the_batch: Mapping[str, Tensor]) -> None:
        self.masks = {MaskSource(None, path): mask for path, mask in of_the_batch.items()}
        self._n_calls: Counter[str] = Counter()

    def note(self, name: str, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Log the masks among the arguments of one call of the module `name`."""
        call, self._n_calls[name] = self._n_calls[name], self._n_calls[name] + 1
        with suppress(Exception):  # a hook must never break the model's forward pass
            takes_decoder_ids = "labels" in kwargs and "decoder_input_ids" in parameters_of(module).names
            found = masks_of_call(module, ModuleCall.of(module, args, kwargs).arguments, takes_decoder_ids)
            self.masks |= {MaskSource(name, path, call): mask for path, mask in found.items()}


@dataclass(frozen=True)
class SlidingWindow:
    """The geometry of a convolution or pooling over steps, which says how it shortens a sequence."""

    reach: int
    """How many steps the window spans, dilation included."""
    stride: int
    padding: int
    rounds_up: bool

    @classmethod
    def of(cls, module: nn.Module) -> "SlidingWindow | None":
        """The window of one of `SLIDING_MODULES`, or None if it pads so as to keep the length."""
        settings = [getattr(module, name, 1) for name in ("kernel_size", "dilation", "stride", "padding")]
        size, dilation, stride, padding = (one[0] if isinstance(one, tuple | list) else one for one in settings)
        reach = dilation * (size - 1) + 1
        if isinstance(padding, str):
            return cls(reach, 1, 0, False) if padding == "valid" else None
        return cls(reach, stride, padding, getattr(module, "ceil_mode", False))

    def output_length(self, length: Any) -> Any:
        """How many steps come out for `length` steps, which is a number or a tensor of them."""
        spare = self.stride - 1 if self.rounds_up else 0
        return (length + 2 * self.padding - self.reach + spare) // self.stride + 1


@dataclass(frozen=True)
class MaskRule:
    """How to compute a layer's valid steps from a logged mask. The fields apply in their order."""

    source: MaskSource
    permutation: int | None = None
    """If the model reordered the mask's rows, the index of that permutation in the `PermutationLog`."""
    is_widened: bool = False
    """Whether to add back the last steps that packing dropped, because they are padding in every row."""
    windows: tuple[SlidingWindow, ...] = ()
    """What shortened the steps on the way to the layer, as from audio samples to frames."""
    before: int = 0
    after: int = 0
    """How many steps the model adds before and after the input's, such as a class token or prompts."""

    def apply(self, mask: Tensor, orders: list[Tensor], n_steps: int) -> Tensor:
        """The valid steps of a layer that has `n_steps`, given the source's `mask` and the pass's permutations.

        If the rule does not hold for this batch, the result has another width than `n_steps`.
        """
        mask = mask.cpu()
        if self.permutation is not None and len(mask) > 1:
            mask = mask[orders[self.permutation].argsort()]
        if self.is_widened:
            mask = nn.functional.pad(mask, (0, max(0, n_steps - mask.shape[1])))
        for window in self.windows:
            lengths = window.output_length(mask.sum(dim=1, keepdim=True))
            mask = torch.arange(window.output_length(mask.shape[1]), device="cpu") < lengths.clamp_min(1)
        return nn.functional.pad(mask, (self.before, self.after), value=True)

"""One extra forward pass, and the little that the check keeps of it."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchmanifold._tensors import Random
from torchmanifold.capture._isolation import HOOKING, own_randomness, without_trace
from torchmanifold.capture._trees import tensors_in
from torchmanifold.capture.batches._calls import Call
from torchmanifold.capture.check._layout import RowAxis
from torchmanifold.capture.check._mask_rules import SLIDING, MaskLog, Window
from torchmanifold.capture.check._row_order import PermutationLog
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.points._options import OutputOptions
from torchmanifold.capture.points._pooling import main_tensor
from torchmanifold.sampling import sketch

AxesOf: TypeAlias = Callable[[str, int, tuple[int, ...]], list[RowAxis]]
"""From a layer's name, the number of its call and its shape to the axes that may run over the examples."""

_ROW_FEATURES, _STEP_FEATURES = 256, 8


@dataclass(frozen=True)
class View:
    """An output with one of its axes taken for the batch."""

    shape: tuple[int, ...]
    rows: np.ndarray
    """A sketch of each example."""
    profiles: Mapping[int, np.ndarray]
    """For a sequence, and each axis that may hold its steps: `(examples, steps, a few features)`."""


@dataclass
class Seen:
    """One layer in one trial. All but `shapes` is of the last call that may have been on the batch."""

    shapes: list[tuple[int, ...]] = field(default_factory=list)
    shape: tuple[int, ...] = ()
    views: dict[RowAxis, View] = field(default_factory=dict)
    knows_its_padding: bool = False
    rounding: float = 0.0
    n_orders: int = 0
    n_masks: int = 0
    """How many permutations and masks came before it."""


class TrialForward:
    def __init__(self, call: Call, rows: np.ndarray, masks: Mapping[str, Tensor], axes_of: AxesOf) -> None:
        """`call` and `masks` hold those `rows` of the batch."""
        self.call, self.rows = call, rows
        self.seen: dict[str, Seen] = {}
        self.log = MaskLog(masks)
        self.permutations = PermutationLog(len(rows), owner=self)
        self.windows: list[tuple[Window, int]] = []
        """Each with the length of its input."""
        self.declared_sizes: list[int] = []
        """The length of the batch axis, for each module that declares which it is."""
        self._axes_of = axes_of

    def run(
        self, module: nn.Module, names: Mapping[nn.Module, str], layers: list[Layer], reading: OutputOptions
    ) -> None:
        """`module` runs in the mode that it is in, and with the same seed in every trial."""
        first = next(tensors_in(self.call.arguments), None)
        device = torch.device("cpu") if first is None else first.data.device
        with ExitStack() as stack:
            stack.enter_context(HOOKING.only_for(self))
            stack.enter_context(own_randomness(device, 0))
            stack.enter_context(without_trace(module))
            stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore")
            for inner in module.modules():
                if inner in names and not isinstance(inner, torch.jit.ScriptModule):
                    hook = partial(self._before, names[inner])
                    stack.enter_context(inner.register_forward_pre_hook(hook, with_kwargs=True))
            for layer in layers:
                observe = partial(self._observe, layer, reading.select_of(layer))
                if layer.module is None:
                    observe(None, None, first)
                elif not isinstance(layer.module, torch.jit.ScriptModule):
                    stack.enter_context(layer.module.register_forward_hook(observe))
            with self.permutations:
                self.call.run(module)

    def _before(self, name: str, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.log.note(name, module, args, kwargs)
        if not args or not isinstance(args[0], Tensor) or args[0].ndim != 3 or args[0].is_nested:
            return
        window = Window.of(module) if isinstance(module, SLIDING) else None
        if window is not None:
            self.windows.append((window, args[0].shape[-1]))
        if isinstance(getattr(module, "batch_first", None), bool):
            self.declared_sizes.append(args[0].shape[0 if module.batch_first else 1])

    def _observe(self, layer: Layer, select: Callable[[Any], Any] | None, module: Any, args: Any, output: Any) -> None:
        seen = self.seen.setdefault(layer.name, Seen())
        call = len(seen.shapes)
        seen.shapes.append(())
        # Reading the real batch meets any fault again, and reports it. Our own indexing is no permutation.
        with suppress(Exception), HOOKING.only_for(seen):
            # A later call may come from a later outermost call, and is then like the last one here.
            if layer.call is not None and call > layer.call:
                return
            values, valid = main_tensor(select(output) if select else output)
            seen.shapes[call] = shape = tuple(values.shape)
            axes = self._axes_of(layer.name, call, shape)
            if axes or not seen.views:
                seen.views = {axis: self._view(axis.batch_first(values, len(self.rows))) for axis in axes}
                seen.shape, seen.knows_its_padding, seen.rounding = shape, valid is not None, _rounding(values)
                seen.n_orders, seen.n_masks = len(self.permutations.orders), len(self.log.masks)

    def _view(self, values: Tensor) -> View:
        rows = sketch(values, np.arange(len(values)), _ROW_FEATURES, seed=0).astype(np.float64)
        profiles = {axis: _profile(values, axis) for axis in (1, 2)} if values.ndim == 3 else {}
        return View(tuple(values.shape), rows, profiles)


def _profile(values: Tensor, axis: int) -> np.ndarray:
    steps = values.movedim(axis, 1)
    directions = Random(0, purpose="profile").normal(steps.shape[2], _STEP_FEATURES).float().to(values.device)
    with torch.autocast(values.device.type, enabled=False):
        return (steps.float() @ directions).cpu().double().numpy()


def _rounding(values: Tensor) -> float:
    """How much two ways to compute the same output may differ, relative to its size."""
    kind = values.device.type
    if values.dtype in (torch.float16, torch.bfloat16) or torch.is_autocast_enabled(kind):
        return 2e-2
    return 1e-5 if kind == "cpu" else 2e-3  # accelerators may multiply in TF32

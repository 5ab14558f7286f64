"""Runs one extra forward pass, and keeps small sketches of the layers' outputs for comparison with other passes."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchmanifold._tensors import Random
from torchmanifold.capture._early_stop import stopping_early, vocabulary_head
from torchmanifold.capture._trees import first_tensor, is_plain, tensors_in
from torchmanifold.capture.batches._calls import ModuleCall, parameters_of
from torchmanifold.capture.check._channel_log import ChannelLog
from torchmanifold.capture.check._layout import BatchAxis, OutputLayout
from torchmanifold.capture.check._mask_rules import SLIDING_MODULES, MaskLog, SlidingWindow
from torchmanifold.capture.check._row_order import PermutationLog
from torchmanifold.capture.isolation._hooking import HOOKING
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.layers._options import CaptureOptions
from torchmanifold.sampling import sketch

AxesOf: TypeAlias = Callable[[str, int, tuple[int, ...]], list[BatchAxis]]
"""From a layer's name, the number of its call and its shape to the axes that may run over the examples."""

_ROW_FEATURES, _STEP_FEATURES = 256, 8


@dataclass(frozen=True)
class OutputSketch:
    """Random projections of an output, with one of its axes taken for the batch."""

    shape: tuple[int, ...]
    """The output's shape with that axis first."""
    rows: np.ndarray
    """Each example's values, projected to at most 256 features."""
    steps: Mapping[int, np.ndarray]
    """If it has three axes: `(examples, steps, 8 features)` for each of the two that may hold the steps."""


@dataclass
class TrialOutput:
    """What a trial keeps of one layer. The fields after `shapes` describe its last call that had a batch axis."""

    full_name: str
    """The module's name in the model, which the layer's name may abbreviate. It is empty for the input."""
    shapes: list[tuple[int, ...]] = field(default_factory=list)
    """The shape of each call's output."""
    shape: tuple[int, ...] = ()
    sketches: dict[BatchAxis, OutputSketch] = field(default_factory=dict)
    """One for each axis that may run over the examples."""
    channel_axis: int | None = None
    knows_its_padding: bool = False
    """Whether it is a packed or nested tensor."""
    is_half_of_a_sum: bool = False
    """Whether the output is two tensors that the model adds later, as a branch and the residual stream."""
    rounding: float = 0.0
    """The relative error that its precision allows."""
    n_orders: int = 0
    n_masks: int = 0
    """How many permutations and masks had been logged when it was computed."""


class TrialForward:
    """One extra forward pass on a few examples, and what was seen during it."""

    def __init__(self, call: ModuleCall, rows: np.ndarray, masks: Mapping[str, Tensor], axes_of: AxesOf) -> None:
        """`call` and `masks` hold those `rows` of the batch. `axes_of` gives the batch axes to sketch outputs by."""
        self.call, self.rows, self._axes_of = call, rows, axes_of
        self.outputs: dict[str, TrialOutput] = {}
        self.mask_log = MaskLog(masks)
        self.permutations = PermutationLog(len(rows), owner=self)
        self._channels = ChannelLog(self._note_sum)
        self._given = {id(tensor) for tensor in tensors_in(call.arguments)}
        self._pairs: dict[frozenset[int], list[tuple[TrialOutput, Any]]] = {}
        """The outputs that are two tensors of one shape, by the ids of those. They are kept, so that the ids hold."""
        self.windows: list[tuple[SlidingWindow, int]] = []
        """The convolutions and poolings over steps that ran, each with the length of its input."""
        self.declared_sizes: list[int] = []
        """The length of the batch axis that each module with a `batch_first` attribute was given."""

    def run(
        self,
        module: nn.Module,
        names: Mapping[nn.Module, str],
        layers: list[Layer],
        options: CaptureOptions,
        may_stop: bool,
    ) -> None:
        """Call `module`, and sketch the outputs of `layers`. With `may_stop`, a language model's head is spared."""
        with ExitStack() as stack:
            for inner in filter(names.__contains__, module.modules()):
                stack.enter_context(HOOKING.hook(inner, self, partial(self._note_inputs, names[inner]), before=True))
            for layer in layers:
                full_name = "" if layer.module is None else names.get(layer.module, layer.name)
                note_output = partial(self._note_output, layer, full_name, options)
                if layer.module is None:
                    note_output(None, None, first_tensor(self.call.arguments))
                else:
                    stack.enter_context(HOOKING.hook(layer.module, self, note_output))
            head = vocabulary_head(module) if may_stop else None
            with self.permutations, self._channels, stopping_early(layers, head, self):
                self.call.run(module)

    def _note_inputs(self, name: str, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.mask_log.note(name, module, args, kwargs)
        if not args or not isinstance(args[0], Tensor) or args[0].ndim != 3 or args[0].is_nested:
            return
        window = SlidingWindow.of(module) if isinstance(module, SLIDING_MODULES) else None
        if window is not None:
            self.windows.append((window, args[0].shape[-1]))
        if isinstance(getattr(module, "batch_first", None), bool):
            self.declared_sizes.append(args[0].shape[0 if module.batch_first else 1])

    def steps_of(self, name: str, layout: OutputLayout) -> Any:
        """The sketch `(examples, steps, features)` of a layer's output, or None if that is no sequence."""
        return layout.batch_axis and self.outputs[name].sketches[layout.batch_axis].steps.get(layout.token_axis)

    def _note_sum(self, first: Any, second: Any) -> None:
        for kept, _ in self._pairs.get(frozenset([id(first), id(second)]), ()):
            kept.is_half_of_a_sum = True

    def _note_output(self, layer: Layer, full_name: str, options: CaptureOptions, _: Any, __: Any, output: Any) -> None:
        """Sketch one output. Errors are dropped, because reading the real batch meets them again and reports them.

        If the layer names a call that this trial does not reach, that call comes from a later outermost call, and the
        last one here stands in for it.
        """
        kept = self.outputs.setdefault(layer.name, TrialOutput(full_name))
        call = len(kept.shapes)
        kept.shapes.append(())
        if layer.call is not None and call > layer.call:
            return
        with suppress(Exception), HOOKING.only_for(kept):  # our own indexing is no permutation of the model's
            values, valid = options.tensor_of(layer, output, self._given)
            is_pair = type(output) is tuple and len(output) == 2 and all(map(is_plain, output))
            if is_pair and output[0].shape == output[1].shape:
                self._pairs.setdefault(frozenset(map(id, output)), []).append((kept, output))
                # A fused kernel adds them unseen.
                kept.is_half_of_a_sum = layer.module is not None and "residual" in parameters_of(layer.module).names
            kept.shapes[call] = shape = tuple(values.shape)
            axes = self._axes_of(layer.name, call, shape)
            kept.channel_axis = self._channels.axes.get(values)
            if axes or not kept.sketches:
                kept.sketches = {axis: _sketch_output(axis.batch_first(values, len(self.rows))) for axis in axes}
                kept.shape, kept.knows_its_padding, kept.rounding = shape, valid is not None, _rounding(values)
                kept.n_orders, kept.n_masks = len(self.permutations.orders), len(self.mask_log.masks)


def _sketch_output(values: Tensor) -> OutputSketch:
    rows = sketch(values, np.arange(len(values)), _ROW_FEATURES, seed=0).cpu().double().numpy()
    steps = {axis: _sketch_steps(values.movedim(axis, 1)) for axis in (1, 2)} if values.ndim == 3 else {}
    return OutputSketch(tuple(values.shape), rows, steps)


def _sketch_steps(values: Tensor) -> np.ndarray:
    directions = Random(0, purpose="profile").normal(values.shape[2], _STEP_FEATURES).float().to(values.device)
    with torch.autocast(values.device.type, enabled=False):
        return (values.float() @ directions).cpu().double().numpy()


def _rounding(values: Tensor) -> float:
    """How much two ways to compute the same output may differ, relative to its size."""
    kind = values.device.type
    if values.dtype in (torch.float16, torch.bfloat16) or torch.is_autocast_enabled(kind):
        return 2e-2
    return 1e-5 if kind == "cpu" else 2e-3  # accelerators may multiply in TF32

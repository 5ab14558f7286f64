"""Runs the trials of one outermost call, and finds each layer's batch axis and row order from them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmanifold._errors import Note, describe
from torchmanifold.capture._early_stop import stopping_early, vocabulary_head
from torchmanifold.capture._trees import first_tensor, is_plain, map_leaves, tensors_in
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.batches._calls import ExampleSlicer, ModuleCall, UnrepeatableError
from torchmanifold.capture.batches._packing import positions_in
from torchmanifold.capture.check._cutting import cut_padding
from torchmanifold.capture.check._independence import (
    MIXES_DOCUMENTS,
    changed_at,
    first_half_only,
    has_changed,
    with_dependence,
)
from torchmanifold.capture.check._layout import BatchAxis, OutputLayout
from torchmanifold.capture.check._padding import CandidateMasks, MaskMatcher, PaddingComparison
from torchmanifold.capture.check._readings import with_readings
from torchmanifold.capture.check._row_order import OrderVerdict, judge_order, other_order, restored
from torchmanifold.capture.check._token_grid import locate_tokens
from torchmanifold.capture.check._trial import AxesOf, TrialForward, TrialOutput
from torchmanifold.capture.isolation._guard import SavedState
from torchmanifold.capture.isolation._hooking import HOOKING
from torchmanifold.capture.isolation._tensors import ExchangeRefusedError
from torchmanifold.capture.layers._automatic import is_large_head
from torchmanifold.capture.layers._flow import DataFlow
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.layers._options import CaptureOptions, for_layer

_MOST_ROWS, _MOST_PASSES = 8, 4
_UNCERTAIN_ORDER = Note(
    "uncertain order",
    "Two runs of an example differ as much as two examples do, so the check cannot tell "
    "whether its rows follow their examples. It is very noisy, or mixes the examples of a batch.",
    mark="row order is uncertain",
    rules_layer_out=True,
)


@dataclass
class LayoutCheck:
    """The experiments on one call of one module, which give the layouts of the layers inside it."""

    module: nn.Module
    call: ModuleCall
    batch: Batch
    names: Mapping[nn.Module, str]
    """The full name of each module of the model."""
    options: CaptureOptions
    is_sharded: bool
    """If so, every process must run the same trials, so those that depend on the data are left out."""
    square_axis: int | None
    """The likely batch axis of an argument whose first two axes both fit, or None if nothing speaks for either."""
    state: SavedState
    """What the module is returned to after each trial."""

    def __post_init__(self) -> None:
        self._slicer = ExampleSlicer(self.batch.size, self.batch.lists_examples, self.square_axis or 0)
        self._rows = _some_rows(self.batch)
        self._n_passes = 0
        # Rows of packed documents cannot be cut. A sharded model's other ranks may have such.
        has_positions = positions_in(self.call.arguments) is not None
        self._is_packed = self.batch.documents is not None or (self.is_sharded and has_positions)
        self._is_undecidable = False
        self.met_an_exchange = False
        """Whether the trials ended where the model exchanges data with other processes."""

    def dry_run(self) -> DataFlow:
        """Follow the data through the module, on three examples if it takes so few, and else on the whole batch."""
        with suppress(Exception):
            if not self._is_packed:
                return self._followed(self._slicer.take(self.call, self._rows[:3]), ExchangeRefusedError)
        return self._followed(self.call, Exception)  # the real call will raise it again

    def _followed(self, call: ModuleCall, ignored: type[Exception]) -> DataFlow:
        flow, head = DataFlow(call.arguments), vocabulary_head(self.module)
        # Any layer may yet be chosen, except for large logits.
        spared = head if is_large_head(head) and not self.is_sharded else None
        with suppress(ignored), self.state.running(0), flow.following(self.module), stopping_early([], spared, flow):
            call.run(self.module)
        return flow

    def run(self, layers: list[Layer]) -> tuple[dict[tuple[str, int], OutputLayout], bool]:
        """Return the layouts of `layers` by name and number of axes, and whether a padded batch would settle more.

        Raises `UnrepeatableError` if the call cannot be made again.
        """
        self._layers = layers
        if self._is_packed:
            return ({} if self.is_sharded else self._layouts_that_mix_documents()), False
        fewer, base, axes_of = self._first_trials()
        order = other_order(len(self._rows))
        # A model that refuses another order, as packing with `enforce_sorted` does, does not sort the batch.
        reordered = self._attempt(self._rows[order], axes_of)
        if self._is_undecidable:  # only now, because a sharded model's other processes make those trials too
            raise UnrepeatableError("the loop gives it a tensor with as many steps as examples")
        layouts = {name: _find_rows(name, base, reordered, order) for name in base.outputs}
        if fewer is None and any(one.is_reordered and one.permutation is None for one in layouts.values()):
            raise UnrepeatableError("it takes neither fewer rows nor the same in another order, as with a graph")
        layouts = {name: _with_channels(layout, base.outputs[name]) for name, layout in layouts.items()}

        masks = CandidateMasks(base, reordered, order)
        matcher = MaskMatcher(masks, self._with_less_padding(masks, layouts))
        layouts = {name: matcher.match(name, layout) for name, layout in layouts.items()}
        if fewer is not None and (self.is_sharded or has_changed(layouts, base, fewer)):
            # That trial had one example fewer and another seed. Two more tell which of the two made the change.
            half = self._attempt(self._rows[first_half_only(len(order))], axes_of)
            reseeded = self._attempt(self._rows, axes_of, seed=1)
            layouts = with_dependence(layouts, base, (half, reseeded, reordered), self.options.pooling)
        layouts = self._with_grids(layouts)
        for layer in (layer for layer in self._layers if layer.name in layouts):
            layouts[layer.name] = with_readings(layouts[layer.name], layer, self.options, base)
        found = {(name, len(base.outputs[name].shape)): layout for name, layout in layouts.items()}
        return found, any(one.may_hold_padding for one in found.values()) and not masks.have_padding

    def _with_grids(self, layouts: dict[str, OutputLayout]) -> dict[str, OutputLayout]:
        """Find where the tokens lie, in the layers whose tokens take their labels from the pixels of an image."""
        images, label_map = _images_in(self.call), self.batch.label_map
        if images is None or label_map is None or label_map.ndim != 3 or self.is_sharded:
            return layouts
        by_pixel = [layer.name for layer in self._layers if self.options.pooling_of(layer).positions == "pixels"]
        own = {name: layout for name, layout in layouts.items() if name in by_pixel and len(layout.example_shape) == 2}
        axes = {name: [layout.batch_axis] for name, layout in own.items() if layout.batch_axis}
        rows = np.zeros_like(self._rows)  # the model is known to take so many

        def sketches_of(variants: torch.Tensor) -> dict[str, np.ndarray]:
            trials = []
            for start in range(0, len(variants), len(rows)):
                call = self._slicer.take(self.call, rows)
                _images_in(call).copy_(variants[(start + np.arange(len(rows))) % len(variants)])
                trials.append(self._run(TrialForward(call, rows, {}, lambda name, *_: axes.get(name, []))))
            by_trial = {name: [trial.steps_of(name, layout) for trial in trials] for name, layout in own.items()}
            return {name: np.concatenate(parts)[: len(variants)] for name, parts in by_trial.items()}

        n_tokens = {name: layout.example_shape[layout.token_axis - 1] for name, layout in own.items()}
        grids = locate_tokens(images[0].detach(), n_tokens, sketches_of)
        return layouts | {name: replace(own[name], grid=grid) for name, grid in grids.items()}

    def _layouts_that_mix_documents(self) -> dict[tuple[str, int], OutputLayout]:
        """Overwrite the first of the packed documents, and warn of the layers in which the second one changes."""
        documents, tokens, axis = self.batch.documents, first_tensor(self.call.arguments), BatchAxis(0)
        if documents is None or not isinstance(tokens, torch.Tensor) or tokens.shape[:2] != documents.shape:
            return {}
        first, second = (places[places >= 0] for places in documents.places[:2])
        order = torch.arange(math.prod(documents.shape), device="cpu").index_fill(0, first, second[-1])
        changed = tokens.flatten(0, 1)[order].view_as(tokens)
        arguments = map_leaves(self.call.arguments, lambda _, leaf: changed if leaf is tokens else leaf)
        calls, rows = (self.call, replace(self.call, arguments=arguments)), np.arange(len(tokens))
        base, other = (self._run(TrialForward(call, rows, {}, lambda *_: [axis])) for call in calls)
        layout = OutputLayout(axis, warnings=(MIXES_DOCUMENTS,))
        return {(name, 3): layout for name in changed_at(second.numpy(), documents.shape, base, other)}

    def _first_trials(self) -> tuple[TrialForward | None, TrialForward, AxesOf]:
        """The trial with one example fewer, the base trial, and the axes that differ between them."""
        fewer = self._with_one_fewer()
        if fewer is None:  # the model takes only whole batches
            self._rows = np.arange(self.batch.size)
        axes_of = _axes_that_shrink(fewer, len(self._rows))
        try:
            return fewer, self._trial(self._rows, axes_of), axes_of
        except Exception as error:  # the model's own
            raise UnrepeatableError(f"it then raises {describe(error)}") from error

    def _with_one_fewer(self) -> TrialForward | None:
        """Run the trial that lacks the last example, or return None if the model refuses it.

        If the inputs have as many steps as examples, this also settles which of their axes the slicer cuts.
        """
        rows = self._rows[:-1]
        self._slicer.take(self.call, rows[:1])  # raises if no trial can be made
        fewer = self._attempt(rows, _axes_that_shrink(None, len(rows)), seed=1)
        if not self._slicer.is_ambiguous(self.call):
            return fewer
        if fewer is not None and self.square_axis is None and not self._declared_sizes(fewer):
            self._is_undecidable = True
            return fewer
        if self.is_sharded or (fewer is not None and self._declared_sizes(fewer) != {self.batch.size}):
            return fewer

        # The model failed or still saw the whole batch, so it was the steps that we cut. Try the other axis.
        first_choice = self._slicer
        self._slicer = replace(first_choice, preferred_axis=1 - first_choice.preferred_axis)
        second_try = self._attempt(rows, _axes_that_shrink(None, len(rows)), seed=1)
        if second_try is not None and (fewer is None or len(rows) in self._declared_sizes(second_try)):
            return second_try
        self._slicer = first_choice
        return fewer

    def _declared_sizes(self, trial: TrialForward) -> set[int]:
        """The lengths of the axes that modules call the batch through `batch_first`, or else the user's `batch_dim`."""
        by_the_user = set()
        for name, output in trial.outputs.items():
            axis = for_layer(self.options.batch_dim, name)
            if axis is not None and len(output.shapes[-1]) > max(axis, 2):
                by_the_user.add(output.shapes[-1][axis])
        return set(trial.declared_sizes) or by_the_user

    def _with_less_padding(self, masks: CandidateMasks, layouts: dict[str, OutputLayout]) -> PaddingComparison | None:
        """Run the trial with less padding. None if there is none to cut, no trial to spare, or the model refuses."""
        if self.is_sharded or self._n_passes >= _MOST_PASSES:
            return None
        cut = cut_padding(self.call, self._slicer, self._rows, masks.by_path, self.batch.masks)
        if cut is None:
            return None

        def known_axis(name: str, call: int, shape: tuple[int, ...]) -> list[BatchAxis]:
            axis = layouts[name].batch_axis if name in layouts else None
            is_same_output = axis and len(shape) == len(masks.base.outputs[name].shape)
            return [axis] if axis and is_same_output and axis.fits(shape, len(cut.places)) else []

        try:
            shorter = self._run(TrialForward(cut.call, self._rows[cut.places], cut.masks, known_axis))
        except Exception:  # the model takes only sequences of one length
            return None
        return PaddingComparison(masks, cut, shorter)

    def _trial(self, rows: np.ndarray, axes_of: AxesOf, seed: int = 0) -> TrialForward:
        """Run the call on those `rows` of the batch."""
        masks = {path: mask[rows] for path, mask in self.batch.masks.items()}
        return self._run(TrialForward(self._slicer.take(self.call, rows), rows, masks, axes_of), seed)

    def _attempt(self, rows: np.ndarray, axes_of: AxesOf, seed: int = 0) -> TrialForward | None:
        """Run a trial that the model may refuse, and return None if it does."""
        try:
            return self._trial(rows, axes_of, seed)
        except Exception:
            return None

    def _run(self, trial: TrialForward, seed: int = 0) -> TrialForward:
        """Run a trial in the mode that the model is in, and leave no trace."""
        self._n_passes += 1
        with HOOKING.only_for(trial), self.state.running(seed):
            try:
                trial.run(self.module, self.names, self._layers, self.options, may_stop=not self.is_sharded)
            except ExchangeRefusedError:
                self.met_an_exchange = True
        return trial


def _images_in(call: ModuleCall) -> Any:
    """The call's first batch of images, or None."""
    plain = filter(is_plain, tensors_in(call.arguments))
    return next((tensor for tensor in plain if tensor.ndim == 4 and tensor.is_floating_point()), None)


def _with_channels(layout: OutputLayout, output: TrialOutput) -> OutputLayout:
    """Add the output's channel axis to its layout, counted as it will be with the batch first."""
    rows, axis = layout.batch_axis, output.channel_axis
    if rows is None or axis is None or axis == rows.axis:
        return layout
    return replace(layout, channel_axis=axis + (axis < rows.axis) + (rows.per_example > 1))


def _some_rows(batch: Batch) -> np.ndarray:
    """The examples for the trials: up to eight, evenly spaced, with the most padded one among them.

    They rise, so that a batch that is sorted by length stays so. A tiny batch repeats some, to have an order to change.
    """
    count = min(batch.size, _MOST_ROWS) if batch.size > 3 else batch.size + 2
    rows = np.linspace(0, batch.size - 1, count).round().astype(int)
    if batch.masks and batch.size > count:
        most_padded = np.argmin(sum(mask.float().mean(dim=1).cpu().numpy() for mask in batch.masks.values()))
        rows[np.abs(rows - most_padded).argmin()] = most_padded
    return rows


def _axes_that_shrink(fewer: TrialForward | None, size: int) -> AxesOf:
    """A function that lists the axes of an output for `size` examples that were one example's share shorter in `fewer`.

    Without that trial, it lists the axes of length `size`.
    """

    def axes_of(name: str, call: int, shape: tuple[int, ...]) -> list[BatchAxis]:
        if fewer is None or name not in fewer.outputs:
            return [BatchAxis(axis) for axis, length in enumerate(shape) if length == size]
        shapes = fewer.outputs[name].shapes
        smaller = shapes[min(call, len(shapes) - 1)]
        axes = []
        for axis, (length, less) in enumerate(zip(shape, smaller, strict=False)):
            per_example = length // size
            if per_example > 0 and (length, less) == (per_example * size, per_example * (size - 1)):
                ways = (False,) if per_example == 1 else (False, True)
                axes += [BatchAxis(axis, per_example, is_interleaved) for is_interleaved in ways]
        return axes

    return axes_of


def _find_rows(name: str, base: TrialForward, reordered: TrialForward | None, order: np.ndarray) -> OutputLayout:
    """Find a layer's batch axis, its row order and its noise. `reordered` ran the examples of `base` in that `order`.

    The batch axis is the candidate along which the rows follow their examples. If they do along none, each permutation
    that the model applied is undone in turn, the latest first.
    """
    output = base.outputs[name]
    if not output.sketches:
        return OutputLayout(None)
    again = reordered.outputs[name].sketches if reordered and name in reordered.outputs else {}
    verdicts = dict.fromkeys(output.sketches, OrderVerdict(True, 0.0))
    for axis in verdicts.keys() & again.keys():
        verdicts[axis] = judge_order(output.sketches[axis].rows, again[axis].rows, order, output.rounding)
    following = [axis for axis, verdict in verdicts.items() if verdict.follows and verdict.is_certain]
    if following:
        # Rounded, so that the first axis wins among those that all follow exactly.
        axis = min(following, key=lambda one: round(min(verdicts[one].noise, 1e6), 2))
        return OutputLayout(axis, output.sketches[axis].shape[1:], verdicts[axis].noise)

    assert reordered is not None
    n_orders = min(output.n_orders, reordered.outputs[name].n_orders)
    for axis, sketch in output.sketches.items():
        for index in reversed(range(n_orders)):
            first = restored(sketch.rows, base.permutations.orders[index])
            second = restored(again[axis].rows, reordered.permutations.orders[index])
            verdict = judge_order(first, second, order, output.rounding)
            if verdict.follows and verdict.noise < 0.01:  # only an exact match makes a repair certain
                return OutputLayout(axis, sketch.shape[1:], verdict.noise, is_reordered=True, permutation=index)
    axis, sketch = next(iter(output.sketches.items()))
    if axis.per_example > 1:  # its length was a multiple of the batch size by chance, as an expert's may be
        return OutputLayout(None)
    if verdicts[axis].follows:
        return OutputLayout(axis, sketch.shape[1:], verdicts[axis].noise, warnings=(_UNCERTAIN_ORDER,))
    return OutputLayout(axis, sketch.shape[1:], is_reordered=True)

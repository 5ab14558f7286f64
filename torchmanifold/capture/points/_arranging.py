"""Puts a layer's output into one form by its layout: the batch first and in order, with its padding marked."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import Note
from torchmanifold.capture._trees import first_shape, is_plain, main_tensor, map_leaves, tensors_in
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.batches._calls import ModuleCall
from torchmanifold.capture.check._detector import KnownLayouts
from torchmanifold.capture.check._layout import BatchAxis, OutputLayout, axis_by_shape
from torchmanifold.capture.check._mask_rules import MaskLog, MaskRule
from torchmanifold.capture.check._padding import UNMASKED
from torchmanifold.capture.check._row_order import PermutationLog
from torchmanifold.capture.check._token_grid import grids_for
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.layers._options import CaptureOptions, for_layer
from torchmanifold.capture.points._candidates import ArrangedOutput
from torchmanifold.capture.points._channels import ChannelFinder

_UNCHECKED = (
    "The model could not be run again on part of a batch: {}. So the batch axis is taken from the output's shape, and "
    "neither the order of its rows nor masks that only the model sees are checked."
)


class OutputArranger:
    """Arranges the outputs of one batch. The hooks renew and fill its two logs during each outermost call."""

    def __init__(self, batch: Batch, options: CaptureOptions, known: KnownLayouts, channels: ChannelFinder) -> None:
        self.batch, self.options, self.known, self._channels = batch, options, known, channels
        self.mask_log, self.permutations = MaskLog(batch.masks), PermutationLog(batch.size, owner=None)
        self.is_like_the_checked_call = True
        """False in a call that continues from a cache, if the layouts were found on the prefix that filled it."""
        self.as_called = batch
        """The batch with its masks in the order of the present call's rows."""
        self.given: set[int] = set()
        """The ids of the present call's tensors."""
        self._order: np.ndarray | None = None
        self._disorder: Exception | None = None

    def begin_call(self, call: ModuleCall, model: Any, is_checked_now: bool) -> None:
        """Before an outermost call, find the order in which the loop has put the examples."""
        self._arguments = list(tensors_in(call.arguments))  # kept, so that their ids hold
        self.given = set(map(id, self._arguments))
        try:
            order, self._disorder = self.known.loop_order.find(call, self.batch, model, is_checked_now), None
        except Exception as error:  # a hook must never break the model's forward pass
            order, self._disorder = None, error
        masks = self.batch.masks if order is None else {path: mask[order] for path, mask in self.batch.masks.items()}
        self._order, self.as_called = order, replace(self.batch, masks=masks)

    def steps_after_select(self, layer: Layer, output: Any, values: Tensor) -> Tensor | None:
        """The valid steps of `values`, if the user's `select` cut them out of an `output` that a mask fits.

        `select` is called again on a stand-in whose padding is NaN, which shows where the padding went.
        """
        select, layout = self.options.select_of(layer), self._layouts().get((layer.name, 3))
        is_unmasked = layout and not (layout.mask or layout.is_reordered) and layout.batch_axis == BatchAxis(0)
        if not (select and is_unmasked and values.ndim == 3):
            return None
        shapes = {tensor.shape[:2] for tensor in tensors_in(output) if is_plain(tensor) and tensor.ndim == 3}
        masks = [mask.to(values.device) for mask in self.mask_log.masks.values() if mask.shape in shapes]
        if not masks or not all(mask.equal(masks[0]) for mask in masks):
            return None

        def marked(path: str, leaf: Any) -> Any:
            fits = is_plain(leaf) and leaf.is_floating_point() and leaf.ndim == 3 and leaf.shape[:2] == masks[0].shape
            return leaf.masked_fill(~masks[0][..., None], torch.nan) if fits else leaf

        is_padding = main_tensor(select(map_leaves(output, marked)), self.given)[0].isnan() & ~values.isnan()
        valid = ~is_padding.any(dim=2)
        # Else `select` has moved the steps to another axis, mixed padding into them, or turned NaN into numbers.
        is_clear = valid.ne(is_padding.all(dim=2)).all() and valid.any(dim=1).all()
        return valid if is_clear and (is_padding.any() or masks[0].all()) else None

    def awaits_mask(self, layer: Layer, values: Tensor) -> bool:
        """Whether the layer's mask is yet to be logged, as when an embedding runs before the module that gets it."""
        layout = self._layouts().get((layer.name, values.ndim))
        return layout is not None and layout.mask is not None and layout.mask.source not in self.mask_log.masks

    def arrange(
        self, layer: Layer, values: Tensor, valid: Tensor | None, is_packed: bool, call: int
    ) -> tuple[ArrangedOutput, OutputLayout]:
        """Return the arranged output, and the layout that was used, with the warnings that hold for this batch.

        `valid` is the output's mask if that is known already: it `is_packed` or nested, or `steps_after_select` gave
        one. `call` counts the layer's calls from 0.
        """
        if self._disorder is not None and layer.module is not None:
            raise self._disorder
        layout, values = self._batch_first(layer, values, knows_its_padding=valid is not None)
        values = layout.in_order(values, self.permutations.orders)
        if self._order is not None and layer.module is None:
            values, valid = values[self._order], None if valid is None else valid[self._order]
        if valid is not None:
            output = ArrangedOutput(values, layout.in_order(valid, self.permutations.orders), is_trimmed=is_packed)
            layout = replace(layout, warnings=tuple(note for note in layout.warnings if note != UNMASKED))
        elif values.ndim > 2:
            output, layout = self._arrange_positions(layer, layout, values)
        else:
            output = ArrangedOutput(values, self._mask_for_a_cell(layer, call), call=call)
            if output.valid is not None:  # a cell's last call may be on padding, but only its valid steps are read
                layout = replace(layout, warnings=tuple(note for note in layout.warnings if not note.rules_layer_out))
        if self._order is not None:
            back = self._order.argsort()
            valid = None if output.valid is None else output.valid[back]
            output = replace(output, values=output.values[back], valid=valid)
        return self._with_pixel_mask(layer, layout, replace(output, grid=layout.grid))

    def warnings_for(self, layer: Layer, layout: OutputLayout) -> list[Note]:
        """All that the check has to say of a layer, such as why it could not be checked."""
        cause = None if layout.is_checked else self.known.failures.get(layer.name)
        unchecked = [Note("not checked", _UNCHECKED.format(cause.rstrip(".")), mark="not checked")] if cause else []
        return [*layout.warnings, *unchecked, *self.known.notes]

    def _layouts(self) -> dict[tuple[str, int], OutputLayout]:
        return self.known.layouts if self.is_like_the_checked_call else {}

    def _batch_first(self, layer: Layer, values: Tensor, knows_its_padding: bool) -> tuple[OutputLayout, Tensor]:
        """The output's layout, from the check or else from its shape, and its values with the examples on axis 0."""
        size, layouts = self.batch.size, self._layouts()
        layout = layouts.get((layer.name, values.ndim))
        if knows_its_padding:
            if len(values) != size:
                raise ValueError(f"It gives {len(values)} sequences for a batch of {size} rows.")
            return layout or OutputLayout(BatchAxis(0), is_checked=False), values
        if layout is not None:
            return layout, layout.batch_first(values, size, first_shape(self.batch.inputs))

        for (name, _), squeezed in layouts.items() if size == 1 else ():
            restored = squeezed.unsqueezed(values) if name == layer.name else None
            if restored is not None:
                return squeezed, restored
        given = for_layer(self.options.batch_dim, layer.name)
        axis = axis_by_shape(tuple(values.shape), size, given, is_input=layer.module is None)
        return OutputLayout(BatchAxis(axis), is_checked=False), values.movedim(axis, 0)

    def _arrange_positions(
        self, layer: Layer, layout: OutputLayout, values: Tensor
    ) -> tuple[ArrangedOutput, OutputLayout]:
        """Move the channels of a sequence or a feature map last, and mark its padding if exactly one mask fits it."""
        pooling, logged = self.options.pooling_of(layer), self.mask_log.masks
        rules = self._mask_rules(layout) if values.ndim == 3 else []
        channel_axis = values.ndim - 1
        if layout.step_axis is not None and values.ndim == 3:
            channel_axis = 3 - layout.step_axis
        elif rules or pooling.needs_channels:
            channel_axis = layout.channel_axis or self._channels.axis(layer.name, tuple(values.shape))
        channels_last = values.movedim(channel_axis, -1)
        masked = self._with_mask(channels_last, rules)
        if masked is not None:
            return replace(masked, channel_axis=channel_axis), layout
        if (rules or layout.may_hold_padding) and not all(mask.all() for mask in logged.values()):
            layout = layout.warning_of(UNMASKED)
        values = channels_last if pooling.needs_channels else values
        return ArrangedOutput(values, is_subsampled=self._channels.shortens_steps), layout

    def _with_pixel_mask(
        self, layer: Layer, layout: OutputLayout, output: ArrangedOutput
    ) -> tuple[ArrangedOutput, OutputLayout]:
        """Mark the padding of a feature map. A position is padding if all the pixels that it covers are."""
        mask, values, pooling = self.batch.pixel_mask, output.values, self.options.pooling_of(layer)
        if mask is None or output.valid is not None or values.ndim < 3:
            return output, layout
        if values.ndim != 4:
            are_patches = pooling.step is None and grids_for(values.shape[1], mask.shape[1:])
            return output, layout.warning_of(UNMASKED) if are_patches and not mask.all() else layout
        axis = -1 if pooling.needs_channels else layout.channel_axis or self._channels.axis(layer.name, values.shape)
        values = values.movedim(axis, -1)
        valid = torch.nn.functional.adaptive_max_pool2d(mask.float(), values.shape[1:-1]) > 0
        return replace(output, values=values, valid=valid, channel_axis=axis), layout

    def _mask_rules(self, layout: OutputLayout) -> list[MaskRule]:
        """The rule for the layer's own mask or, if it was not checked, one for each mask of the call or the batch."""
        if layout.is_checked:
            return [layout.mask] if layout.mask and layout.mask.source in self.mask_log.masks else []
        of_the_call = [source for source in self.mask_log.masks if source.module is not None]
        return [MaskRule(source) for source in of_the_call or self.mask_log.masks]

    def _with_mask(self, values: Tensor, rules: list[MaskRule]) -> ArrangedOutput | None:
        """A sequence with its valid steps, or None unless the rules give exactly one mask of its shape."""
        logged, orders = self.mask_log.masks, self.permutations.orders
        masks = {rule: rule.apply(logged[rule.source], orders, values.shape[1]) for rule in rules}
        fitting = [rule for rule, mask in masks.items() if mask.shape == values.shape[:2]]
        if not fitting or not all(masks[rule].equal(masks[fitting[0]]) for rule in fitting):
            return None
        rule = fitting[0]
        if self.batch.label_map is not None and "labels" in self.batch.keywords and not rule.source.belongs_to_decoder:
            raise ValueError("The labels are the decoder's, and this layer runs over the encoder's steps.")
        is_trimmed, is_subsampled = rule.source.path == "input", bool(rule.windows)
        return ArrangedOutput(values, masks[rule], (rule.before, rule.after), is_trimmed, is_subsampled)

    def _mask_for_a_cell(self, layer: Layer, call: int) -> Tensor | None:
        """The batch's only mask, if the layer's calls are read as its steps."""
        masks = list(self.as_called.masks.values())
        if self.options.pooling_of(layer).positions != "steps" or len(masks) != 1 or call >= masks[0].shape[1]:
            return None
        # A layer that runs once is no cell, and its one row is no padding.
        return masks[0] if call > 0 or masks[0][:, 0].all() else None

"""Putting a layer's output into one form, by what the check found: the batch first, in order, with its mask."""

from torch import Tensor

from torchmanifold._errors import Note
from torchmanifold.capture._trees import tensors_in
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.check._detector import KnownLayouts
from torchmanifold.capture.check._layout import OutputLayout, RowAxis, axis_by_shape
from torchmanifold.capture.check._mask_rules import MaskLog, MaskRule
from torchmanifold.capture.check._padding import UNMASKED
from torchmanifold.capture.check._row_order import PermutationLog
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.points._candidates import Output
from torchmanifold.capture.points._channels import Channels
from torchmanifold.capture.points._options import OutputOptions, for_layer
from torchmanifold.capture.points._pooling import POOLINGS

_UNCHECKED = (
    "The model could not be run again on part of a batch: {}. So the batch axis is taken from the output's shape, and "
    "neither the order of its rows nor masks that only the model sees are checked."
)


class OutputReader:
    """For one batch."""

    def __init__(self, batch: Batch, reading: OutputOptions, known: KnownLayouts, channels: Channels) -> None:
        self.batch, self.reading = batch, reading
        self.log = MaskLog(batch.masks)
        self.permutations = PermutationLog(batch.size, owner=None)
        self.known, self._channels = known, channels
        first = next(tensors_in(batch.inputs), None)
        self.input_shape = tuple(first.shape) if isinstance(first, Tensor) and not first.is_nested else ()

    def awaits_mask(self, layer: Layer, values: Tensor) -> bool:
        layout = self.known.layouts.get((layer.name, values.ndim))
        return layout is not None and layout.mask is not None and layout.mask.source not in self.log.masks

    def arrange(
        self, layer: Layer, values: Tensor, valid: Tensor | None, call: int
    ) -> tuple[Output, tuple[Note, ...], tuple[Note, ...]]:
        """The output, and the `doubts` and `advice` of `CapturedLayer`. `valid` is the output's own mask."""
        orders = self.permutations.orders
        layout, values, is_checked = self._batch_first(layer, values, knows_its_padding=valid is not None)
        values = layout.in_order(values, orders)
        advice: tuple[Note, ...] = ()
        if not is_checked and layer.name in self.known.failures:
            advice = (Note(_UNCHECKED.format(self.known.failures[layer.name].rstrip(".")), "not checked"),)
        if valid is not None:
            return Output(values, layout.in_order(valid, orders), is_trimmed=True), layout.doubts, advice

        pooling = self.reading.pooling_of(layer)
        if values.ndim < 3:
            # A cell's last call may be on padding, but its steps are read only where they are valid.
            valid = self._valid_for_a_cell(pooling, call)
            return Output(values, valid, call=call), layout.doubts if valid is None else (), advice
        rules = self._rules(layout, is_checked) if values.ndim == 3 else []
        channel_axis = values.ndim - 1
        if layout.step_axis is not None and values.ndim == 3:
            channel_axis = 3 - layout.step_axis
        elif rules or pooling in POOLINGS[1:]:
            channel_axis = self._channels.axis(layer.name, layer.module, tuple(values.shape))
        if callable(pooling) and channel_axis != values.ndim - 1:  # the function gets the layer's own axes
            return Output(values), layout.doubts, advice

        arranged = values.movedim(channel_axis, -1)
        masks = [rule.apply(self.log.masks[rule.source], orders, arranged.shape[1]) for rule in rules]
        fitting = [(rule, mask) for rule, mask in zip(rules, masks, strict=True) if mask.shape == arranged.shape[:2]]
        if len(fitting) == 1:
            rule, valid = fitting[0]
            self._require_the_labels_own_steps(rule)
            is_trimmed, is_subsampled = rule.source.path == "input", bool(rule.windows)
            return Output(arranged, valid, (rule.before, rule.after), is_trimmed, is_subsampled), layout.doubts, advice

        is_unmasked = (rules or layout.may_hold_padding) and not all(mask.all() for mask in self.log.masks.values())
        doubts = (UNMASKED,) if is_unmasked and not layout.doubts else layout.doubts
        is_subsampled = self._channels.shortens_steps
        return Output(values if pooling == "flatten" else arranged, is_subsampled=is_subsampled), doubts, advice

    def _batch_first(self, layer: Layer, values: Tensor, knows_its_padding: bool) -> tuple[OutputLayout, Tensor, bool]:
        """Its layout, its values, and whether the layout comes from the check."""
        size, layouts = self.batch.size, self.known.layouts
        layout = layouts.get((layer.name, values.ndim))
        if knows_its_padding:
            if len(values) != size:
                raise ValueError(f"It gives {len(values)} sequences for a batch of {size} rows.")
            return layout or OutputLayout(RowAxis(0)), values, layout is not None
        if layout is not None:
            return layout, layout.batch_first(values, size, self.input_shape), True

        for (name, _), squeezed in layouts.items() if size == 1 else ():
            restored = squeezed.unsqueezed(values) if name == layer.name else None
            if restored is not None:
                return squeezed, restored, True
        given = for_layer(self.reading.batch_dim, layer.name)
        axis = axis_by_shape(tuple(values.shape), size, given, is_input=layer.module is None)
        return OutputLayout(RowAxis(axis)), values.movedim(axis, 0), False

    def _rules(self, layout: OutputLayout, is_checked: bool) -> list[MaskRule]:
        """The layer's own mask or, where that is not known, the batch's."""
        if is_checked:
            return [layout.mask] if layout.mask and layout.mask.source in self.log.masks else []
        return [MaskRule(source) for source in self.log.masks if source.module is None]

    def _valid_for_a_cell(self, pooling: object, call: int) -> Tensor | None:
        masks = list(self.batch.masks.values())
        is_stepping = pooling == "steps" and len(masks) == 1 and call < masks[0].shape[1]
        # A layer that runs once is no cell, and its one row is no padding.
        return masks[0] if is_stepping and (call > 0 or masks[0][:, 0].all()) else None

    def _require_the_labels_own_steps(self, rule: MaskRule) -> None:
        are_the_decoders = self.batch.label_map is not None and "labels" in self.batch.keywords
        if are_the_decoders and not rule.source.is_the_decoders:
            raise ValueError("The labels are the decoder's, and this layer runs over the encoder's steps.")

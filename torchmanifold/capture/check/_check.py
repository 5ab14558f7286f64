"""Finding out by experiment what each layer's rows are, in at most four passes on a few examples.

1. With one example fewer, the axis that shrinks is the batch.
2. The examples themselves, to compare the other passes with.
3. In another order, each row must follow its example.
4. With less padding, the axis that shrinks holds the steps, by as much as its own mask, and no point may change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor, nn

from torchmanifold._errors import Note, describe
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.batches._calls import Call, Slicer, UnrepeatableError
from torchmanifold.capture.check._cutting import cut_padding
from torchmanifold.capture.check._layout import OutputLayout, RowAxis
from torchmanifold.capture.check._padding import Fitter, Masks
from torchmanifold.capture.check._row_order import Following, following, other_order, restored
from torchmanifold.capture.check._trial import AxesOf, TrialForward
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.points._options import OutputOptions, for_layer

_MOST_ROWS, _MOST_PASSES = 8, 4
_DROWNED = Note(
    "Two runs of an example differ as much as two examples do, so the check cannot tell "
    "whether its rows follow their examples. It is very noisy, or mixes the examples of a batch.",
    mark="row order is uncertain",
)


@dataclass(frozen=True)
class Findings:
    layouts: dict[tuple[str, int], OutputLayout] = field(default_factory=dict)
    """By the layer's name and the number of axes of its output."""
    failure: str | None = None
    """Why nothing could be checked."""
    awaits_padding: bool = False
    """Whether a batch with padding would settle more."""


class Check:
    """Of one call of one module, and the `layers` inside it."""

    def __init__(
        self,
        module: nn.Module,
        call: Call,
        batch: Batch,
        layers: list[Layer],
        names: Mapping[nn.Module, str],
        reading: OutputOptions,
        in_step: bool,
        square_axis: int | None,
    ) -> None:
        """With `in_step`, every process must make the same passes, so none depends on the data. `square_axis` is the
        likely batch axis of arguments whose first two axes both fit, if anything speaks for one."""
        self._module, self._call, self._batch, self._layers = module, call, batch, layers
        self._names, self._reading, self._in_step = names, reading, in_step
        self._slicer = Slicer(batch.size, batch.lists_examples, square_axis or 0)
        self._has_no_likely_axis = square_axis is None
        self._rows = _some_rows(batch)
        self._n_passes = 0

    def run(self) -> Findings:
        try:
            fewer = self._with_one_fewer()
            if fewer is None:  # the model takes only whole batches
                self._rows = np.arange(self._batch.size)
            axes_of = _axes_that_shrink(fewer, len(self._rows))
            base = self._trial(self._rows, axes_of)
        except UnrepeatableError as error:
            return Findings(failure=str(error))
        except Exception as error:  # the model's own
            return Findings(failure=f"it then raises {describe(error)}")

        order = other_order(len(self._rows))
        # A model that refuses another order, as packing with `enforce_sorted` does, does not sort the batch.
        other = self._attempt(self._rows[order], axes_of)
        found = {
            layer.name: _rows_of(layer.name, base, other, order) for layer in self._layers if layer.name in base.seen
        }
        layouts = {name: layout for name, (layout, _) in found.items()}

        masks = Masks(base, other, order)
        fitter = self._fitter(masks, layouts)
        for layer in self._layers:
            layout, noise = found.get(layer.name, (None, 0.0))
            if layout is not None and (layout.order is not None or not layout.is_reordered):
                full_name = self._names.get(layer.module, layer.name) if layer.module else ""
                layouts[layer.name] = fitter.fit(layout, layer.name, full_name, noise)
        by_rank = {(name, len(base.seen[name].shape)): layout for name, layout in layouts.items()}
        is_open = any(layout.may_hold_padding for layout in layouts.values())
        return Findings(by_rank, awaits_padding=is_open and not masks.have_padding)

    def _with_one_fewer(self) -> TrialForward | None:
        rows = self._rows[:-1]
        self._slicer.take(self._call, rows[:1])  # raises if no pass can be made
        fewer = self._attempt(rows, _no_axes)
        if not self._slicer.is_ambiguous(self._call):
            return fewer
        if fewer is not None and self._has_no_likely_axis and not self._declared_sizes(fewer):
            raise UnrepeatableError("the loop gives it a tensor with as many steps as examples")
        if self._in_step or (fewer is not None and self._declared_sizes(fewer) != {self._batch.size}):
            return fewer

        # The inputs are as long as the batch, and it was their steps that we cut.
        first_choice = self._slicer
        self._slicer = replace(first_choice, preferred_axis=1 - first_choice.preferred_axis)
        second_try = self._attempt(rows, _no_axes)
        if second_try is not None and (fewer is None or len(rows) in self._declared_sizes(second_try)):
            return second_try
        self._slicer = first_choice
        return fewer

    def _declared_sizes(self, trial: TrialForward) -> set[int]:
        """The lengths of the axes that modules, or else the user, call the batch."""
        by_the_user = set()
        for name, seen in trial.seen.items():
            axis = for_layer(self._reading.batch_dim, name)
            if axis is not None and len(seen.shapes[-1]) > max(axis, 2):
                by_the_user.add(seen.shapes[-1][axis])
        return set(trial.declared_sizes) or by_the_user

    def _fitter(self, masks: Masks, layouts: Mapping[str, OutputLayout]) -> Fitter:
        if self._in_step or self._n_passes >= _MOST_PASSES:
            return Fitter(masks, None, None)
        cut = cut_padding(self._call, self._slicer, self._rows, masks.by_path(), self._batch.masks)
        if cut is None:
            return Fitter(masks, None, None)

        def known_axis(name: str, call: int, shape: tuple[int, ...]) -> list[RowAxis]:
            rows = layouts[name].rows if name in layouts else None
            is_same_output = rows and len(shape) == len(masks.base.seen[name].shape)
            return [rows] if rows and is_same_output and rows.fits(shape, len(cut.places)) else []

        shorter = TrialForward(cut.call, self._rows[cut.places], cut.masks, known_axis)
        try:
            self._run(shorter)
        except Exception:  # the model takes only sequences of one length
            return Fitter(masks, None, None)
        return Fitter(masks, cut, shorter)

    def _trial(self, rows: np.ndarray, axes_of: AxesOf) -> TrialForward:
        masks = {path: mask[rows] for path, mask in self._batch.masks.items()}
        trial = TrialForward(self._slicer.take(self._call, rows), rows, masks, axes_of)
        self._run(trial)
        return trial

    def _attempt(self, rows: np.ndarray, axes_of: AxesOf) -> TrialForward | None:
        try:
            return self._trial(rows, axes_of)
        except Exception:
            return None

    def _run(self, trial: TrialForward) -> None:
        self._n_passes += 1
        trial.run(self._module, self._names, self._layers, self._reading)


def _some_rows(batch: Batch) -> np.ndarray:
    """In rising order, which keeps a batch sorted by length. A tiny batch repeats some, to have an order to change."""
    count = min(batch.size, _MOST_ROWS) if batch.size > 3 else batch.size + 2
    rows = np.linspace(0, batch.size - 1, count).round().astype(int)
    if batch.masks and batch.size > count:
        shares: list[Tensor] = [mask.float().mean(dim=1).cpu() for mask in batch.masks.values()]
        most_padded = int(sum(shares[1:], shares[0]).argmin())
        rows[np.abs(rows - most_padded).argmin()] = most_padded
    return rows


def _no_axes(name: str, call: int, shape: tuple[int, ...]) -> list[RowAxis]:
    return []


def _axes_that_shrink(fewer: TrialForward | None, size: int) -> AxesOf:
    def axes_of(name: str, call: int, shape: tuple[int, ...]) -> list[RowAxis]:
        if fewer is None or name not in fewer.seen:
            return [RowAxis(axis) for axis, length in enumerate(shape) if length == size]
        shapes = fewer.seen[name].shapes
        smaller = shapes[min(call, len(shapes) - 1)]
        axes = []
        for axis, (length, less) in enumerate(zip(shape, smaller, strict=False)):
            per_example = length // size
            if per_example == 0 or (length, less) != (per_example * size, per_example * (size - 1)):
                continue
            ways = (False,) if per_example == 1 else (False, True)
            axes += [RowAxis(axis, per_example, is_interleaved) for is_interleaved in ways]
        return axes

    return axes_of


def _rows_of(
    name: str, base: TrialForward, other: TrialForward | None, order: np.ndarray
) -> tuple[OutputLayout, float]:
    """A layer's layout but for padding, and its noise."""
    seen = base.seen[name]
    if not seen.views:
        return OutputLayout(None), 0.0
    again = other.seen[name].views if other and name in other.seen else {}
    verdicts = {
        axis: following(view.rows, again[axis].rows, order, seen.rounding) if axis in again else Following(True, 0.0)
        for axis, view in seen.views.items()
    }
    holding = [axis for axis, verdict in verdicts.items() if verdict.holds and verdict.is_certain]
    if holding:
        # Rounded, so that the first axis wins among those that all follow exactly.
        axis = min(holding, key=lambda one: round(min(verdicts[one].noise, 1e6), 2))
        return OutputLayout(axis, seen.views[axis].shape[1:]), verdicts[axis].noise

    assert other is not None
    n_orders = min(seen.n_orders, other.seen[name].n_orders)
    for axis, view in seen.views.items():
        for index in reversed(range(n_orders)):
            first = restored(view.rows, base.permutations.orders[index])
            second = restored(again[axis].rows, other.permutations.orders[index])
            verdict = following(first, second, order, seen.rounding)
            if verdict.holds and verdict.noise < 0.01:  # only an exact match makes a repair certain
                return OutputLayout(axis, view.shape[1:], is_reordered=True, order=index), verdict.noise
    axis, view = next(iter(seen.views.items()))
    if axis.per_example > 1:  # its length was a multiple of the batch size by chance, as an expert's may be
        return OutputLayout(None), 0.0
    if verdicts[axis].holds:
        return OutputLayout(axis, view.shape[1:], doubts=(_DROWNED,)), verdicts[axis].noise
    return OutputLayout(axis, view.shape[1:], is_reordered=True), 0.0

"""Reads each layer's output as its hook fires, and keeps the result until the batch has ended."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import Note
from torchmanifold.capture.check._layout import NoBatchAxisError
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.points._arranging import OutputArranger
from torchmanifold.capture.points._candidates import candidates_of
from torchmanifold.sampling import CandidatePoints, StagedPoints

Stage: TypeAlias = Callable[[str, CandidatePoints], list[StagedPoints]]
"""Given a layer's name and its candidates, copies the points that the samples want."""

_FLATTENED_PADDING = Note(
    "flattened padding",
    "Its padded sequences or images are flattened, which mostly measures their lengths and the "
    "positions of their tokens. Pass `pooling='mean'`.",
    mark="padded steps flattened",
)
_FLATTENED_INPUT = Note(
    "flattened input",
    f"{_FLATTENED_PADDING.message} The input is pooled only where a mapping names it, as "
    "`pooling={'*': 'mean'}` does.",
    mark=_FLATTENED_PADDING.mark,
    rules_layer_out=True,
)
_UNPLACED = Note(
    "unplaced tokens",
    "Its tokens are taken to run row by row over the image. That could not be tried on this model.",
    mark="not checked",
)


@dataclass(eq=False)
class CapturedLayer:
    """What came of one layer in one batch: its points, or why it has none, and what the user should know."""

    layer: Layer
    n_calls: int = 0
    shape: tuple[int, ...] = ()
    """The shape of the last output that was read, before it was arranged."""
    is_float: bool = False
    staged: list[StagedPoints] | None = None
    """The points that the samples copied, for the tracker to commit."""
    error: Exception | None = None
    """Why it could not be read."""
    warnings: list[Note] = field(default_factory=list)
    n_steps_read: int = 0
    """How many of its calls were read as the steps of a cell."""
    deferred: Callable[[], None] | None = None
    """Reads a copy of its output, once its mask or its layout is known."""


class OpenBatch:
    """A batch that is going through the model, and what has been read of its layers so far."""

    def __init__(self, arranger: OutputArranger, wanted: np.ndarray, stage: Stage) -> None:
        """`wanted` are the rows of the batch that could enter a sample."""
        self.arranger, self._wanted, self._stage = arranger, wanted, stage
        self._captured: dict[str, CapturedLayer] = {}

    def count_call(self, layer: Layer) -> CapturedLayer | None:
        """Count a call of a layer, and return its record, or None if the user chose another call.

        The records stay in the order of their last read.
        """
        captured = self._captured.setdefault(layer.name, CapturedLayer(layer))
        captured.n_calls += 1
        if layer.call not in (None, captured.n_calls - 1):
            return None
        self._captured[layer.name] = self._captured.pop(layer.name)
        return captured

    def read(self, captured: CapturedLayer, output: Any) -> None:
        """Stage the points of one output. This never raises: an error is kept in `captured`."""
        _guarded(captured, partial(self._read, captured, output))

    def keep_input(self, layer: Layer) -> None:
        """Copy the batch's input before the model can change it. It is read once the check has found its axes."""
        captured = self._captured[layer.name] = CapturedLayer(layer, n_calls=1)
        _guarded(captured, lambda: self._read(captured, self.arranger.batch.main_input(), wait=True))

    def awaits_a_mask(self) -> bool:
        """Whether the layout of a layer refers to a mask that has not been seen yet."""
        layouts = [one for (name, _), one in self.arranger.known.layouts.items() if name in self._captured]
        return any(one.mask is not None and one.mask.source not in self.arranger.mask_log.masks for one in layouts)

    def read_deferred(self) -> None:
        """Read the outputs that had to wait for the end of an outermost call."""
        for captured in self._captured.values():
            if captured.deferred:
                _guarded(captured, captured.deferred)

    def finish(self) -> dict[str, CapturedLayer]:
        """Read what still waits, and return the record of each layer that ran."""
        self.read_deferred()
        for captured in self._captured.values():
            if self.arranger.batch.label_map is not None and captured.n_steps_read == 1 and not captured.error:
                captured.error = ValueError("It has no steps, but there is a label for each. Choose another layer.")
        return self._captured

    def _read(self, captured: CapturedLayer, output: Any, wait: bool = False) -> None:
        values, valid = self.arranger.options.tensor_of(captured.layer, output, self.arranger.given)
        captured.shape, captured.is_float = tuple(values.shape), values.is_floating_point()
        if values.is_complex():
            raise ValueError("Its output is complex. Make it real with `select=torch.view_as_real`.")
        documents = self.arranger.batch.documents
        if documents is not None and documents.holds_tokens(values):
            values, valid = documents.unpack(values)
        call, is_packed = captured.n_calls - 1, valid is not None
        if valid is None and not wait:
            valid = self.arranger.steps_after_select(captured.layer, output, values)
        if wait or self.arranger.awaits_mask(captured.layer, values):
            captured.deferred = partial(self._offer, captured, values.clone(), valid, is_packed, call)
        else:
            self._offer(captured, values, valid, is_packed, call)

    def _offer(self, captured: CapturedLayer, values: Tensor, valid: Tensor | None, is_packed: bool, call: int) -> None:
        """Arrange, pool and stage an output. A cell's calls add up as steps; any other replaces the earlier points."""
        arranger, pooling = self.arranger, self.arranger.options.pooling_of(captured.layer)
        output, layout = arranger.arrange(captured.layer, values, valid, is_packed, call)
        captured.warnings = arranger.warnings_for(captured.layer, layout)
        candidates = candidates_of(output, pooling, self._wanted, arranger.batch)
        label_map = arranger.batch.label_map
        has_tokens = output.values.ndim == 3 and label_map is not None and label_map.ndim == 3
        if has_tokens and output.grid is None and layout.is_checked:
            captured.warnings.append(_UNPLACED)
        if pooling.is_flat and output.valid is not None and not output.valid.all():
            captured.warnings.append(_FLATTENED_INPUT if captured.layer.module is None else _FLATTENED_PADDING)

        staged = self._stage(captured.layer.name, candidates)
        is_a_step = pooling.positions == "steps" and output.values.ndim < 3
        captured.staged = [*(captured.staged or ()), *staged] if is_a_step and captured.n_steps_read else staged
        captured.n_steps_read = captured.n_steps_read + 1 if is_a_step else 0


def _guarded(captured: CapturedLayer, read: Callable[[], None]) -> None:
    """Call `read`, and keep its error in `captured`, because a hook must never break the model's forward pass.

    A later call that is not on the batch, such as one on a few examples to log, leaves the earlier call's result.
    """
    deferred, captured.deferred = captured.deferred, None
    try:
        with torch.no_grad():
            read()
        captured.error = None
    except Exception as error:
        is_later_call = deferred is not read and (captured.staged is not None or deferred is not None)
        if is_later_call and isinstance(error, NoBatchAxisError):
            captured.deferred = deferred
        else:
            captured.error = error.with_traceback(None)

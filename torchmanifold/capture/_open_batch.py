"""What has been read of each layer, while a batch goes through the model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import Note, describe
from torchmanifold.capture.check._layout import AmbiguousAxisError, NoBatchAxisError, ReorderedError
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.points._candidates import candidates_of
from torchmanifold.capture.points._output import OutputReader
from torchmanifold.capture.points._pooling import main_tensor
from torchmanifold.sampling import CandidatePoints, StagedPoints

Stage: TypeAlias = Callable[[str, CandidatePoints], list[StagedPoints]]
"""Copies those of a layer's points that the samples want."""

_FLATTENED_PADDING = Note(
    "Its padded sequences are flattened, which mostly measures their lengths and the "
    "positions of their tokens. Pass `pooling='mean'`.",
    mark="padded steps flattened",
)
_FLATTENED_INPUT = Note(
    f"{_FLATTENED_PADDING.message} The input is pooled only where a mapping names it, as "
    "`pooling={'*': 'mean'}` does.",
    _FLATTENED_PADDING.mark,
)


@dataclass(eq=False)
class CapturedLayer:
    """One layer in one batch."""

    layer: Layer
    n_calls: int = 0
    shape: tuple[int, ...] = ()
    is_float: bool = False
    staged: list[StagedPoints] | None = None
    error: Exception | None = None
    """Why it could not be read."""
    doubts: tuple[Note, ...] = ()
    """Reasons to distrust its points. A layer that has any is not chosen automatically, if others have none."""
    advice: tuple[Note, ...] = ()
    """Notes on how the layer was used, which do not count against choosing it."""
    n_steps_read: int = 0
    """Of a cell, whose calls are steps."""
    deferred: Callable[[], None] | None = None

    @property
    def notes(self) -> list[Note]:
        """Everything to tell the user about this layer: its doubts, then its advice."""
        return [*self.doubts, *self.advice]

    @property
    def problem(self) -> str | None:
        return None if self.error is None else describe(self.error)

    @property
    def needs_an_option(self) -> bool:
        return isinstance(self.error, AmbiguousAxisError)

    @property
    def is_reordered(self) -> bool:
        return isinstance(self.error, ReorderedError)


class OpenBatch:
    def __init__(self, reader: OutputReader, wanted: np.ndarray, stage: Stage) -> None:
        self.reader = reader
        self._wanted, self._stage = wanted, stage
        self._captured: dict[str, CapturedLayer] = {}

    def count_call(self, layer: Layer) -> CapturedLayer | None:
        """The layer's record, if this call is to be read."""
        captured = self._captured.setdefault(layer.name, CapturedLayer(layer))
        captured.n_calls += 1
        if layer.call not in (None, captured.n_calls - 1):
            return None
        self._captured[layer.name] = self._captured.pop(layer.name)
        return captured

    def keep_input(self, layer: Layer) -> None:
        """It is read later, when the check has found its axes."""
        captured = self._captured[layer.name] = CapturedLayer(layer, n_calls=1)
        self.guarded(captured, lambda: self.read(captured, self.reader.batch.main_input(), wait=True))

    def read_deferred(self) -> None:
        for captured in self._captured.values():
            if captured.deferred:
                self.guarded(captured, captured.deferred)

    def finish(self) -> dict[str, CapturedLayer]:
        self.read_deferred()
        for captured in self._captured.values():
            if self.reader.batch.label_map is not None and captured.n_steps_read == 1 and not captured.error:
                captured.error = ValueError("It has no steps, but there is a label for each. Choose another layer.")
        return self._captured

    @staticmethod
    def guarded(captured: CapturedLayer, action: Callable[[], None]) -> None:
        deferred, captured.deferred = captured.deferred, None
        try:
            with torch.no_grad():
                action()
            captured.error = None
        except Exception as error:  # a hook must never break the model's forward pass
            if (
                isinstance(error, NoBatchAxisError)
                and deferred is not action
                and (captured.staged is not None or deferred)
            ):
                captured.deferred = deferred  # an extra call, such as on a few examples to log
            else:
                captured.error = error.with_traceback(None)

    def read(self, captured: CapturedLayer, output: Any, wait: bool = False) -> None:
        select = self.reader.reading.select_of(captured.layer)
        values, valid = main_tensor(select(output) if select else output)
        captured.shape, captured.is_float = tuple(values.shape), values.is_floating_point()
        if values.is_complex():
            raise ValueError("Its output is complex. Make it real with `select=torch.view_as_real`.")
        call = captured.n_calls - 1
        # An embedding runs before the first module that is given the mask.
        if wait or self.reader.awaits_mask(captured.layer, values):
            captured.deferred = partial(self._offer, captured, values.clone(), valid, call)
        else:
            self._offer(captured, values, valid, call)

    def _offer(self, captured: CapturedLayer, values: Tensor, valid: Tensor | None, call: int) -> None:
        reader, pooling = self.reader, self.reader.reading.pooling_of(captured.layer)
        output, captured.doubts, captured.advice = reader.arrange(captured.layer, values, valid, call)
        candidates = candidates_of(output, pooling, self._wanted, reader.batch.label_map, reader.input_shape)
        flattens_padding = pooling == "flatten" and output.valid is not None and not output.valid.all()
        if flattens_padding and captured.layer.module is None:
            captured.doubts += (_FLATTENED_INPUT,)
        elif flattens_padding:
            captured.advice += (_FLATTENED_PADDING,)

        staged = self._stage(captured.layer.name, candidates)
        is_a_step = pooling == "steps" and output.values.ndim < 3
        captured.staged = [*(captured.staged or ()), *staged] if is_a_step and captured.n_steps_read else staged
        captured.n_steps_read = captured.n_steps_read + 1 if is_a_step else 0

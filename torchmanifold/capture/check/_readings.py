"""Warnings for layers whose usual reading is documented, and is probably not what the user means."""

import numpy as np
from torch import nn

from torchmanifold._errors import Note
from torchmanifold.capture.check._layout import OutputLayout
from torchmanifold.capture.check._padding import valid_steps
from torchmanifold.capture.check._row_order import spread_of
from torchmanifold.capture.check._trial import TrialForward
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.layers._options import CaptureOptions
from torchmanifold.sampling import LARGE_TOKEN

_HALF_OF_A_SUM = Note(
    "half of a sum",
    "It returns its branch and the residual stream apart, and only the first is measured. The block's features are "
    "their sum: pass `select=sum`, or for this layer alone `select={'<layer>': sum}`.",
    mark="half of a residual stream",
)
_LARGE_FIRST_TOKEN = Note(
    "large first token",
    "Each text's first token is far larger than the others, as in most causal language models, so the mean over "
    "tokens mostly measures the text's length and first word. Pass `pooling='mean_after_first'`.",
    mark="first token dominates",
)
_ONE_DIRECTION = (
    "It is a bidirectional RNN, so at either end one half of its units has seen only one step. For the final state of "
    "both halves, pass `pooling=lambda x: torch.cat([x[:, -1, :{half}], x[:, 0, {half}:]], 1)`, or else use the mean."
)


def of_one_direction(source: nn.Module | None) -> list[Note]:
    """For a layer that is read at one step, given the last module with weights that ran before it ended."""
    if not (isinstance(source, nn.RNNBase) and source.bidirectional):
        return []
    fields = {"half": source.proj_size or source.hidden_size}
    return [Note("one direction", _ONE_DIRECTION, fields, mark="one direction saw one step")]


def with_readings(layout: OutputLayout, layer: Layer, options: CaptureOptions, trial: TrialForward) -> OutputLayout:
    """Add the warnings that a `trial` gives cause for."""
    if trial.outputs[layer.name].is_half_of_a_sum and not options.select_of(layer):
        layout = layout.warning_of(_HALF_OF_A_SUM)
    steps = trial.steps_of(layer.name, layout)
    if steps is None or layout.is_reordered or not options.pooling_of(layer).is_mean:
        return layout
    valid = np.asarray(valid_steps(layout.mask, trial)) if layout.mask else np.ones(steps.shape[:2], bool)
    is_dominated = valid.shape == steps.shape[:2] and _first_token_dominates(steps, valid)
    return layout.warning_of(_LARGE_FIRST_TOKEN) if is_dominated else layout


def _first_token_dominates(steps: np.ndarray, valid: np.ndarray) -> bool:
    """Whether it sways the mean over tokens, given a sketch of `(examples, steps, features)`."""
    texts = [own[is_valid] for own, is_valid in zip(steps, valid, strict=True) if is_valid.sum() > 2]
    if len(texts) < 2:
        return False
    firsts, others = np.array([text[0] for text in texts]), np.concatenate([text[1:] for text in texts])
    first_norm, other_norm = (np.median(np.linalg.norm(tokens, axis=1)) for tokens in (firsts, others))
    # What the first token adds to a mean, against the distance between the means of the other tokens.
    added = first_norm / np.median([len(text) for text in texts])
    matters = 4 * added**2 > spread_of(np.array([text[1:].mean(axis=0) for text in texts]))
    return bool(first_norm > LARGE_TOKEN * other_norm and matters)

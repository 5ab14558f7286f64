"""Makes the points that an arranged output offers to the samples, each with its example, position and label."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmanifold.capture._pooling import Pooling, require_sequence
from torchmanifold.capture._trees import first_shape
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.sampling import CandidatePoints

_NO_POSITIONS = (
    "There is a label for each step or pixel, but this layer gives one point for each example. Choose a layer that "
    "keeps the positions, with `pooling='steps'` or `pooling='pixels'`."
)


@dataclass(frozen=True)
class ArrangedOutput:
    """A layer's output with the examples first and in the batch's order, and what is known about its steps."""

    values: Tensor
    """Its channels are last if `valid` is set, or if the pooling needs them."""
    valid: Tensor | None = None
    """`(examples, steps)`, False for padding."""
    added_steps: tuple[int, int] = (0, 0)
    """How many steps the model added before and after those of the inputs."""
    is_trimmed: bool = False
    """Whether the model may have dropped final steps that were padding in every example."""
    is_subsampled: bool = False
    """Whether a convolution or pooling may have left it fewer steps than the inputs have."""
    call: int = 0
    """Which call of the layer gave it. For a cell, that is the step."""


def candidates_of(output: ArrangedOutput, pooling: Pooling, wanted: np.ndarray, batch: Batch) -> CandidatePoints:
    """The points of an output under `pooling`. If each example gives one point, only the `wanted` ones are pooled."""
    label_map = batch.label_map
    if pooling.positions == "steps":
        return _one_step(output, label_map) if output.values.ndim < 3 else _steps(output, label_map)
    if pooling.positions == "pixels":
        return _pixels(output, label_map, first_shape(batch.inputs))
    if label_map is not None:
        raise ValueError(_NO_POSITIONS)
    if pooling.is_flat and output.valid is None:  # the sample copies only the wanted rows
        return CandidatePoints(output.values, wanted, wanted)

    index = torch.from_numpy(wanted).to(output.values.device)
    valid = None if output.valid is None else output.valid.to(index.device)[index]
    pooled = pooling.pool(output.values[index], valid)
    return CandidatePoints(pooled, np.arange(len(wanted)), wanted, ragged=pooling.is_flat)


def _one_step(output: ArrangedOutput, label_map: np.ndarray | None) -> CandidatePoints:
    """The points of one call of a cell: one for each example that is not padding at this step."""
    examples = np.arange(len(output.values))
    if label_map is not None and (label_map.ndim != 2 or output.call >= label_map.shape[1]):
        raise ValueError(f"It runs more often than the labels of shape {label_map.shape} have steps.")
    if output.valid is not None:
        examples = examples[output.valid[:, output.call].cpu().numpy()]
    labels = None if label_map is None else label_map[examples, output.call]
    steps = np.full(len(examples), output.call)
    return CandidatePoints(output.values, examples, examples, steps, labels, is_timed=True)


def _steps(output: ArrangedOutput, label_map: np.ndarray | None) -> CandidatePoints:
    """A point for each valid step of each example."""
    values = output.values
    if values.ndim > 3 and label_map is None:
        require_sequence(values, "steps")
    n_steps = values.shape[1]
    valid = np.ones(values.shape[:2], bool) if output.valid is None else output.valid.cpu().numpy().copy()
    before, after = output.added_steps
    if label_map is not None:  # an added token has no label
        valid[:, :before] = valid[:, n_steps - after :] = False
    examples, steps = np.nonzero(valid)
    labels = None if label_map is None else _step_labels(output, label_map)[examples, steps - before]
    return CandidatePoints(values.flatten(0, 1), examples * n_steps + steps, examples, steps, labels, is_timed=True)


def _step_labels(output: ArrangedOutput, label_map: np.ndarray) -> np.ndarray:
    """The labels for the output's steps, without those that the model added."""
    require_sequence(output.values, "steps")
    n_steps = output.values.shape[1] - sum(output.added_steps)
    if label_map.ndim == 2 and (n_steps == label_map.shape[1] or (output.is_trimmed and n_steps < label_map.shape[1])):
        return label_map
    if label_map.ndim == 2 and output.is_subsampled:
        return label_map[:, _nearest(n_steps, label_map.shape[1])]
    raise ValueError(
        f"It has {n_steps} steps, and the labels have shape {label_map.shape}. Give it labels of its own length "
        "with `unpack=`, or cut its output with `select=`."
    )


def _pixels(output: ArrangedOutput, label_map: np.ndarray | None, input_shape: tuple[int, ...]) -> CandidatePoints:
    """A point for each position of each example's feature map, with the label under its centre."""
    values = output.values
    if values.ndim < 3:
        raise ValueError(
            "`pooling='pixels'` needs a feature map, but its output has no positions. Choose another layer."
        )
    n_positions = values.shape[1:-1].numel()
    examples, positions = np.divmod(np.arange(len(values) * n_positions), n_positions)
    labels = None
    if label_map is not None:
        grid = _grid(tuple(values.shape[1:-1]), input_shape[-2:] or label_map.shape[1:], label_map.ndim - 1)
        centres = map(_nearest, grid, label_map.shape[1:])
        labels = label_map[np.ix_(np.arange(len(label_map)), *centres)].ravel()
    return CandidatePoints(values.flatten(0, -2), np.arange(len(examples)), examples, positions, labels)


def _grid(positions: tuple[int, ...], image: tuple[int, ...], n_axes: int) -> tuple[int, ...]:
    """A feature map's lengths along the `n_axes` axes of the labels. Patch tokens run row by row over an image."""
    if len(positions) == n_axes:
        return positions
    if n_axes != 2:
        raise ValueError(f"Its positions {positions} lack the {n_axes} axes of the labels. Choose another layer.")
    n_tokens = math.prod(positions)
    height = max(1, round(math.sqrt(n_tokens * image[0] / image[1])))
    if len(positions) == 1 and n_tokens % height == 0 and abs(n_tokens / height * image[0] / image[1] - height) < 1:
        return height, n_tokens // height
    raise ValueError(
        f"Its positions, of shape {positions}, are no grid over an image of {image[0]} × {image[1]}. If it has a "
        "class token, drop that with `select=lambda output: output[:, 1:]`."
    )


def _nearest(n_positions: int, n_labels: int) -> np.ndarray:
    """For each of `n_positions` that cover `n_labels` evenly, the index of the label under its centre."""
    return ((np.arange(n_positions) + 0.5) * n_labels / n_positions).astype(int)

"""Makes the points that an arranged output offers to the samples, each with its example, position and label."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmanifold.capture._pooling import Pooling, pool_with_function, require_sequence
from torchmanifold.capture._trees import first_shape, main_input
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.check._token_grid import TokenGrid, grids_for
from torchmanifold.sampling import CandidatePoints, prefix_hashes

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
    """`(examples, steps)` or `(examples, height, width)`, False for padding."""
    added_steps: tuple[int, int] = (0, 0)
    """How many steps the model added before and after those of the inputs."""
    is_trimmed: bool = False
    """Whether the model may have dropped final steps that were padding in every example."""
    is_subsampled: bool = False
    """Whether a convolution or pooling may have left it fewer steps than the inputs have."""
    call: int = 0
    """Which call of the layer gave it. For a cell, that is the step."""
    channel_axis: int = -1
    """Where the layer itself has its channels, if `valid` is set."""
    grid: TokenGrid | None = None


def candidates_of(output: ArrangedOutput, pooling: Pooling, wanted: np.ndarray, batch: Batch) -> CandidatePoints:
    """The points of an output under `pooling`. If each example gives one point, only the `wanted` ones are pooled."""
    label_map = batch.label_map
    if pooling.joins_words:
        return _words(output, batch)
    if pooling.positions == "steps":
        return _one_step(output, label_map) if output.values.ndim < 3 else _steps(output, batch)
    if pooling.positions == "pixels":
        return _pixels(output, label_map, first_shape(batch.inputs))
    if label_map is not None:
        raise ValueError(_NO_POSITIONS)
    if pooling.is_flat and output.valid is None:  # the sample copies only the wanted rows
        return CandidatePoints(output.values, wanted, wanted)

    index = torch.from_numpy(wanted).to(output.values.device)
    valid = None if output.valid is None else output.valid.to(index.device)[index]
    if pooling.function is not None:
        pooled = pool_with_function(pooling.function, output.values[index], valid, output.channel_axis)
    else:
        pooled = pooling.pool(output.values[index], valid)
    if pooling.is_flat and pooled.ndim > 3:
        pooled = pooled.movedim(-1, output.channel_axis)
    is_ragged = valid is not None and valid.ndim == 2 and (pooling.is_flat or pooling.function is not None)
    return CandidatePoints(pooled, np.arange(len(wanted)), wanted, ragged=is_ragged)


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


def _steps(output: ArrangedOutput, batch: Batch) -> CandidatePoints:
    """A point for each valid step of each example."""
    values, label_map = output.values, batch.label_map
    if values.ndim > 3 and label_map is None:
        require_sequence(values, "steps")
    n_steps = values.shape[1]
    valid = np.ones(values.shape[:2], bool) if output.valid is None else output.valid.cpu().numpy().copy()
    before, after = output.added_steps
    if label_map is not None:  # an added token has no label
        valid[:, :before] = valid[:, n_steps - after :] = False
    examples, steps = np.nonzero(valid)
    labels = None if label_map is None else _step_labels(output, label_map)[examples, steps - before]
    tokens = batch.by_step(main_input(batch.inputs))
    prefixes = prefix_hashes(tokens, valid)[valid] if tokens is not None and tokens.shape == valid.shape else None
    return CandidatePoints(values.flatten(0, 1), examples * n_steps + steps, examples, steps, labels, True, prefixes)


def _words(output: ArrangedOutput, batch: Batch) -> CandidatePoints:
    """A point for each word: the mean of its tokens, with the label of the first. Its step is its place in the text."""
    require_sequence(output.values, "words")
    tokens, word_ids = _steps(output, batch), batch.word_ids()
    (before, after), n_steps = output.added_steps, output.values.shape[1]
    if n_steps - before - after != word_ids.shape[1] and not (output.is_trimmed and n_steps < word_ids.shape[1]):
        raise ValueError(f"It has {n_steps} steps, and 'word_ids' has {word_ids.shape[1]}. Choose another layer.")
    word_of = np.pad(word_ids, [(0, 0), (before, after)], constant_values=-1)[tokens.examples, tokens.steps]
    # The second text of a pair counts its words from 0 again, so a word is a run of equal numbers.
    starts = (np.diff(word_of, prepend=-1) != 0) | (np.diff(tokens.examples, prepend=-1) != 0)
    kept = np.flatnonzero(word_of >= 0)
    first, point_of = kept[starts[kept]], starts[kept].cumsum() - 1
    sizes, examples = np.bincount(point_of), tokens.examples[first]
    values = tokens.values[tokens.rows[kept]].to(torch.promote_types(tokens.values.dtype, torch.float32))
    index = torch.from_numpy(point_of).to(values.device)
    means = values.new_zeros(len(first), values.shape[1]).index_add_(0, index, values) / index.bincount()[:, None]
    places = np.arange(len(first)) - np.searchsorted(examples, examples)
    labels = None if tokens.labels is None else tokens.labels[first]
    prefixes = None if tokens.prefixes is None else tokens.prefixes[first + sizes - 1]
    return CandidatePoints(means, np.arange(len(first)), examples, places, labels, True, prefixes)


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
        raise ValueError("`pooling='pixels'` needs a feature map, but its output is a vector. Choose another layer.")
    n_positions = values.shape[1:-1].numel()
    grid = np.arange(n_positions).reshape(values.shape[1:-1])
    if label_map is not None and grid.ndim != label_map.ndim - 1:
        grid = _tokens_on_the_image(output, input_shape[-2:] or label_map.shape[1:], label_map.ndim - 1)
    is_point = np.zeros((len(values), n_positions), bool)
    is_point[:, grid.ravel()] = True
    if output.valid is not None:
        is_point &= output.valid.flatten(1).cpu().numpy()
    examples, positions = np.nonzero(is_point)
    labels = None
    if label_map is not None:
        labels = np.zeros(is_point.shape, label_map.dtype)
        centres = map(_nearest, grid.shape, label_map.shape[1:])
        labels[:, grid] = label_map[np.ix_(np.arange(len(label_map)), *centres)]
        labels = labels[is_point]
    return CandidatePoints(values.flatten(0, -2), examples * n_positions + positions, examples, positions, labels)


def _tokens_on_the_image(output: ArrangedOutput, image: tuple[int, ...], n_axes: int) -> np.ndarray:
    """The token on each patch. If the check could not try that, they must fill the image exactly, row by row."""
    positions = tuple(output.values.shape[1:-1])
    if n_axes != 2 or len(positions) != 1:
        raise ValueError(f"Its positions {positions} lack the {n_axes} axes of the labels. Choose another layer.")
    if output.grid is not None:
        return output.grid.tokens_for(image, positions[0])
    grid = next(iter(grids_for(positions[0], image)), (0, 0))
    if math.prod(grid) != positions[0]:
        raise ValueError(
            f"Its {positions[0]} tokens are no grid over an image of {image[0]} × {image[1]}. Drop any class and "
            "register tokens with `select=`."
        )
    return np.arange(positions[0]).reshape(grid)


def _nearest(n_positions: int, n_labels: int) -> np.ndarray:
    """For each of `n_positions` that cover `n_labels` evenly, the index of the label under its centre."""
    return ((np.arange(n_positions) + 0.5) * n_labels / n_positions).astype(int)

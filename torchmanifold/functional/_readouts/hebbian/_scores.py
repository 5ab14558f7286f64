"""The test errors of many Hebbian readouts. A readout's score of a point x is Σ yᵢ xᵢ · x, over its training points i.

Only the signs of the scores count, so float32 is enough for their sums.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchmanifold._compiled import in_threads, lean_kernel
from torchmanifold._tensors import FeatureMatrix, matrix_product

_MAX_GRAM = 4096
_BLOCK = 256  # test points that are scored together
_TIE = 1e-6  # a score of zero, up to rounding, is a coin toss


def readout_errors(
    cloud: FeatureMatrix, labels: Tensor, order: Tensor, untestable_after: Tensor, sizes: list[int]
) -> Tensor:
    """The `(sizes, tasks)` test errors. They are on the CPU, as are the arguments after `cloud`.

    Args:
        labels: `(tasks, n)` signs, in float32.
        order: a task's training set of each size is the start of its row, so each size only adds to the last's scores.
        untestable_after: `(tasks, n)` the largest training size at which each point is tested.
    """
    n, width = cloud.points.shape
    uses_gram = n < min(_MAX_GRAM, (16 if cloud.has_gram else 2) * width)
    margins = (_margins_by_gram if uses_gram else _margins_by_weights)(cloud, labels, order, untestable_after, sizes)
    n_tested = np.array([np.count_nonzero(untestable_after.numpy() >= size, axis=1) for size in sizes])
    return (1 - margins / torch.from_numpy(n_tested)) / 2


def _margins_by_weights(
    cloud: FeatureMatrix, labels: Tensor, order: Tensor, untestable_after: Tensor, sizes: list[int]
) -> Tensor:
    """How many more test points are right than wrong, from each readout's weights. This suits many narrow points."""
    labels, order, untestable_after = (one.to(cloud.points.device) for one in (labels, order, untestable_after))
    rows, weights, margins = cloud.standard.float(), cloud.points.new_zeros(len(labels), cloud.points.shape[1]), []
    for start, size in pairwise([0, *sizes]):
        added = order[:, start:size].contiguous()
        weights += torch.nn.functional.embedding_bag(
            added, rows, per_sample_weights=labels.gather(1, added), mode="sum"
        )
        votes = torch.nn.functional.hardshrink(matrix_product(weights, cloud.standard.T).float(), _TIE).sign_()
        margins.append((votes * labels * (untestable_after >= size)).sum(dim=1, dtype=torch.float64))
    return torch.stack(margins).cpu()


def _margins_by_gram(
    cloud: FeatureMatrix, labels: Tensor, order: Tensor, untestable_after: Tensor, sizes: list[int]
) -> Tensor:
    """The same from the points' inner products, for one block of test points after another."""
    gram, n = cloud.host_gram, len(cloud.points)
    trained = order[:, : sizes[-1]].contiguous()
    tasks = trained.numpy(), labels.gather(1, trained).numpy(), labels.contiguous().numpy(), untestable_after.numpy()
    margins = np.zeros((-(-n // _BLOCK), len(sizes), len(labels)))

    def score(points: slice) -> None:
        products = np.zeros((n, _BLOCK), np.float32)
        products[:, : points.stop - points.start] = gram[:, points]
        scores = np.empty(_BLOCK, np.float32)
        _fill_margins(products, points.start, *tasks, np.array(sizes), scores, margins[points.start // _BLOCK])

    in_threads(score, n, _BLOCK)
    return torch.from_numpy(margins.sum(axis=0))


@lean_kernel
def _fill_margins(
    products: np.ndarray,
    first: int,
    trained: np.ndarray,
    signs: np.ndarray,
    labels: np.ndarray,
    untestable_after: np.ndarray,
    sizes: np.ndarray,
    scores: np.ndarray,
    margins: np.ndarray,
) -> None:
    """Fill the `margins` of the block that begins at point `first`. `signs` are the labels of the `trained` points."""
    for task in range(len(labels)):
        rows, y, done = trained[task], signs[task], 0
        truth, last_size = labels[task, first : first + _BLOCK], untestable_after[task, first : first + _BLOCK]
        for j in range(_BLOCK):
            scores[j] = 0
        for index in range(len(sizes)):
            size = sizes[index]
            while done + 4 <= size:  # four rows to a pass
                a, b = products[rows[done]], products[rows[done + 1]]
                c, d = products[rows[done + 2]], products[rows[done + 3]]
                y_a, y_b, y_c, y_d = y[done], y[done + 1], y[done + 2], y[done + 3]
                for j in range(_BLOCK):
                    scores[j] += y_a * a[j] + y_b * b[j] + y_c * c[j] + y_d * d[j]
                done += 4
            while done < size:
                a, y_a = products[rows[done]], y[done]
                for j in range(_BLOCK):
                    scores[j] += y_a * a[j]
                done += 1
            margin = 0
            for j in range(len(truth)):
                agreement = scores[j] * truth[j]
                margin += (last_size[j] >= size) * (np.int32(agreement > _TIE) - np.int32(agreement < -_TIE))
            margins[index, task] = margin

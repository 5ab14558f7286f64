"""Real Hebbian readouts, trained on some points and tested on the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import check_count
from torchmanifold._tensors import Array, FeatureMatrix, Random, chunks, matrix_product
from torchmanifold.functional._copies import classes_of_latents
from torchmanifold.functional._held_out import example_indices
from torchmanifold.functional._readouts.hebbian._formula import as_task, read_code, training_sizes
from torchmanifold.functional._readouts.hebbian._scores import readout_errors

_MAX_REMEMBERED = 2**21


@dataclass(frozen=True)
class SimulatedHebbianResult:
    """What `simulated_hebbian_error` returns. Both fields are shaped as `n_train`."""

    error: Tensor
    """The mean share of held-out points that a readout gets wrong. Chance is 0.5."""
    error_stderr: Tensor
    """The standard error of `error`, over tasks and training sets."""


def simulated_hebbian_error(
    features: Array,
    latents: Array,
    *,
    n_train: int | Sequence[int] | Array = 100,
    n_tasks: int = 300,
    task: Array | None = None,
    groups: Array | None = None,
    seed: int = 0,
) -> SimulatedHebbianResult:
    """Train Hebbian readouts on `n_train` random points each, and test them on the other points.

    A readout is w = mean(y x) over its training points, for a task y = sign(T · z). See Wakhloo, Slatton and Chung,
    "Neural population geometry and optimal coding of tasks with shared latent structure".

    Args:
        features, latents, n_train, task: as in `hebbian_error`; `n_train` must leave points to test on.
        n_tasks: Gaussian tasks, each with its own training set.
        groups: `(n,)` the example of each point. Training points then come from a random half of the examples,
            or from as many more as they need, and the other examples are tested. Copies of a row are one example.
        seed: of the tasks and the training points.

    >>> from torchmanifold.synthetic import power_law_code
    >>> errors = simulated_hebbian_error(*power_law_code(1000), n_train=[10, 500]).error
    >>> bool(errors[0] > errors[1])
    True
    """
    check_count("n_tasks", n_tasks, least=2)
    sizes = training_sizes(n_train)
    cloud, z = read_code(features, latents)
    result = simulate(cloud, z, sizes, n_tasks, None if task is None else as_task(task, z), groups, seed)
    if result.error.isnan().any():
        raise ValueError(nothing_to_test(int(sizes.max()), len(z), groups))
    return result


def nothing_to_test(n_train: int, n_points: int, groups: Array | None) -> str:
    """The message for a training set that leaves no point to test on."""
    cause = "" if groups is None else ", because the points of one example stay together"
    return f"`n_train` of {n_train} leaves none of the {n_points} points to test on{cause}. Lower it, or add examples."


def simulate(
    cloud: FeatureMatrix, z: Tensor, sizes: Tensor, n_tasks: int, task: Tensor | None, groups: Array | None, seed: int
) -> SimulatedHebbianResult:
    """Compute `simulated_hebbian_error` for checked input, with NaN for the sizes that leave nothing to test on."""
    n, latents = len(z), z.cpu()  # tasks and training sets are drawn on the CPU
    distinct, place = sizes.long().clamp_max(n).unique(return_inverse=True)
    testable = distinct[distinct < n].tolist()
    example_of = example_indices(cloud, classes_of_latents(latents), groups).cpu()
    errors = torch.full((len(distinct), n_tasks), torch.nan, dtype=torch.float64, device="cpu")
    if testable:
        draw = _remembered_draws if n_tasks * n <= _MAX_REMEMBERED else _draws
        tasks, orders = map(torch.from_numpy, draw(seed, n_tasks, z.shape[1] if task is None else 0, n, testable[-1]))
        tasks = tasks if task is None else task.cpu().expand(n_tasks, -1)
        has_groups, random = len(example_of.unique()) < n, Random(seed, purpose="training examples")
        for rows in chunks(n_tasks, max(cloud.points.shape)):
            labels = (matrix_product(tasks[rows], latents.T) > 0).float() * 2 - 1
            if has_groups:
                order, untestable_after = _order_by_example(example_of, len(labels), random)
            else:
                order, untestable_after = orders[rows], _positions(orders[rows], n)
            errors[: len(testable), rows] = readout_errors(cloud, labels, order, untestable_after, testable)

    # With groups, a large training set may take in every example for some tasks only.
    mean, counts = errors.nanmean(dim=1), (~errors.isnan()).sum(dim=1)
    variance = (errors - mean[:, None]).square().nansum(dim=1) / (counts - 1)
    mean = torch.where(counts > 1, mean, torch.nan)
    return SimulatedHebbianResult(mean[place].to(z.device), (variance / counts).sqrt()[place].to(z.device))


def _draws(seed: int, n_tasks: int, n_latents: int, n_points: int, n_train: int) -> tuple[np.ndarray, np.ndarray]:
    """Each task's weights, and its training points. A smaller training set is the start of a larger one."""
    random = Random(seed)
    tasks = random.normal(n_tasks, n_latents)
    orders = [random.subsets(rows.stop - rows.start, n_train, of=n_points) for rows in chunks(n_tasks, n_points)]
    return tasks.numpy(), torch.cat(orders).numpy()


# Every layer and epoch of a run has the same draws.
_remembered_draws = lru_cache(maxsize=4)(_draws)


def _positions(order: Tensor, n_points: int) -> Tensor:
    """Where each point comes in each row of `order`; `n_points` if it does not."""
    places = torch.arange(order.shape[1], dtype=torch.int32, device=order.device).expand_as(order)
    return places.new_full((len(order), n_points), n_points).scatter_(1, order, places)


def _order_by_example(example_of: Tensor, n_tasks: int, random: Random) -> tuple[Tensor, Tensor]:
    """For each task, the order in which points join the training set, where examples must not be split.

    Also return, for each point, the largest training size at which it can still be tested.
    """
    examples, index = example_of.unique(return_inverse=True)
    turns = random.uniform(n_tasks, len(examples)).argsort(dim=1)
    # The first half of the examples share turn 0, so that a small training set is spread over many of them.
    turn_of = (turns - (len(examples) - 1) // 2).clamp_min(0)[:, index]
    order = (turn_of + random.uniform(*turn_of.shape)).argsort(dim=1)
    return order, torch.searchsorted(turn_of.gather(1, order), turn_of.contiguous(), out_int32=True)

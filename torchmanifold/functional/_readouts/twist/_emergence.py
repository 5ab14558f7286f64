"""The time step at which each twist axis becomes decodable, and a bootstrap interval for it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmanifold._errors import Note, warn
from torchmanifold.functional._manifolds import Manifolds
from torchmanifold.functional._readouts.twist._axis_readout import AxisReadout, AxisScores

_LEAST_PER_STEP = 10  # points of each condition; with fewer, a clear axis could be missed and seem to emerge late
_TAIL = 0.025


@dataclass(frozen=True)
class TimeCourse:
    """The fields of `TwistResult` that tell time steps apart."""

    steps: Tensor
    accuracy_over_time: Tensor
    emergence: Tensor
    emergence_low: Tensor
    emergence_high: Tensor


def decode_steps(readout: AxisReadout, conditions: Manifolds, example_of: Tensor, step_of: Tensor) -> list[AxisScores]:
    """Score the axes at each distinct step in order, and stop before the first step that has too few points."""
    scores = []
    for step in step_of.unique():
        rows = step_of == step
        moment = replace(conditions, points=conditions.points[rows], class_of=conditions.class_of[rows])
        if moment.class_of.bincount(minlength=len(conditions.classes)).min() < _LEAST_PER_STEP:
            break
        scores.append(readout.at_step(moment, example_of[rows]))
    return scores


def time_course(readout: AxisReadout, scores: list[AxisScores], steps: Tensor, hold: int) -> TimeCourse:
    """Find the step from which each axis is significant `hold` times in a row, with a 95% bootstrap interval.

    There may be fewer `scores` than `steps`. The later steps then count as not tested.
    """
    n_tested, length = len(scores), min(hold, len(steps))
    scores = scores + [readout.nothing_found(torch.nan)] * (len(steps) - n_tested)
    emergence = _first_run(torch.stack([one.significant for one in scores]), steps, length)
    if n_tested < len(steps) and emergence.isinf().any():
        message = (
            f"From step {int(steps[n_tested])} on, `emergence` was not tested: a condition has fewer than "
            f"{_LEAST_PER_STEP} points at that step. Give it more points, as with a larger `samples_per_class` "
            "or `max_samples`."
        )
        warn(Note("untested steps", message))

    resampled = _first_run(torch.stack([one.resampled for one in scores]), steps, length).sort(dim=0).values
    outside = int(_TAIL * len(resampled))
    low = torch.where(emergence.isinf(), torch.inf, resampled[outside].minimum(emergence))
    high = resampled[-1 - outside].maximum(emergence)
    emergence, low, high = (torch.where(times.isinf(), torch.nan, times) for times in (emergence, low, high))
    return TimeCourse(steps, torch.stack([one.accuracy for one in scores]), emergence, low, high)


def _first_run(significant: Tensor, steps: Tensor, length: int) -> Tensor:
    """The first step that begins `length` significant steps in a row, or infinity. Steps are the first axis."""
    begins_run = significant.unfold(0, length, 1).all(dim=-1)
    return torch.where(begins_run.any(dim=0), steps[begins_run.byte().argmax(dim=0)].double(), torch.inf)

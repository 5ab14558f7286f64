"""The time step at which each twist axis becomes decodable, and a bootstrap interval for it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmanifold._errors import warn
from torchmanifold.functional._manifolds import Manifolds
from torchmanifold.functional._readouts.twist._axis_readout import AxisReadout, Verdict

_LEAST_PER_STEP = 10  # points of each condition; with fewer, a clear axis could be missed and seem to emerge late
_TAIL = 0.025


@dataclass(frozen=True)
class Course:
    steps: Tensor
    accuracy: Tensor
    emergence: Tensor
    low: Tensor
    high: Tensor


def decode_steps(readout: AxisReadout, conditions: Manifolds, example_of: Tensor, step_of: Tensor) -> list[Verdict]:
    """A verdict for each distinct step, up to the first that has too few points."""
    verdicts = []
    for step in step_of.unique():
        rows = step_of == step
        moment = replace(conditions, points=conditions.points[rows], class_of=conditions.class_of[rows])
        if moment.class_of.bincount(minlength=len(conditions.classes)).min() < _LEAST_PER_STEP:
            break
        verdicts.append(readout.at_step(moment, example_of[rows]))
    return verdicts


def time_course(readout: AxisReadout, verdicts: list[Verdict], steps: Tensor, hold: int) -> Course:
    """`verdicts` are those of the first of `steps`; the others were not tested."""
    n_tested, length = len(verdicts), min(hold, len(steps))
    verdicts = verdicts + [readout.nothing_found(torch.nan)] * (len(steps) - n_tested)
    emergence = _first_run(torch.stack([one.significant for one in verdicts]), steps, length)
    if n_tested < len(steps) and emergence.isinf().any():
        warn(
            f"From step {int(steps[n_tested])} on, `emergence` was not tested: a condition has fewer than "
            f"{_LEAST_PER_STEP} points at that step. Give it more points, as with a larger `samples_per_class` "
            "or `max_samples`."
        )

    resampled = _first_run(torch.stack([one.resampled for one in verdicts]), steps, length).sort(dim=0).values
    outside = int(_TAIL * len(resampled))
    low = torch.where(emergence.isinf(), torch.inf, resampled[outside].minimum(emergence))
    high = resampled[-1 - outside].maximum(emergence)
    emergence, low, high = (torch.where(times.isinf(), torch.nan, times) for times in (emergence, low, high))
    return Course(steps, torch.stack([one.accuracy for one in verdicts]), emergence, low, high)


def _first_run(significant: Tensor, steps: Tensor, length: int) -> Tensor:
    """The step that begins the first run of `length` along the first axis; infinite if there is none."""
    begins_run = significant.unfold(0, length, 1).all(dim=-1)
    return torch.where(begins_run.any(dim=0), steps[begins_run.byte().argmax(dim=0)].double(), torch.inf)

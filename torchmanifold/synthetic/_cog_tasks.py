"""The 20 tasks of Yang et al., "Task representations in neural networks trained to perform many
cognitive tasks", as Fadanni et al. use them. A time step is 20 ms."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmanifold._errors import OptionError, check_choice, check_count
from torchmanifold._tensors import Random

COG_TASKS = {
    **dict.fromkeys(["fd_go", "rt_go", "dly_go", "fd_anti", "rt_anti", "dly_anti"], "go"),
    **dict.fromkeys(["dm1", "dm2", "ctx_dm1", "ctx_dm2", "multi_dm"], "dm"),
    **dict.fromkeys(["dly_dm1", "dly_dm2", "ctx_dly_dm1", "ctx_dly_dm2", "multi_dly_dm"], "dm"),
    **dict.fromkeys(["dms", "dnms", "dmc", "dnmc"], "match"),
}
"""Each task's family: "go", "dm" for decision making, or "match"."""

RING = 32  # units in a ring, whose preferred directions are evenly spaced
ALPHA = 0.2  # the time step over the time constant
_INPUT_NOISE = 0.01
_LEAST_PEAK = 0.3  # above the input noise, and below the weakest stimulus
_GRACE_STEPS = 5  # the loss ignores this many steps at the start of the trial and of the response
_RESPONSE_STEPS = 25


@dataclass(frozen=True)
class CogTrials:
    """A batch of trials that share their timing."""

    inputs: Tensor
    """`(trials, steps, 65)`: fixation, then a ring of 32 units for each of two modalities."""
    targets: Tensor
    """`(trials, steps, 33)`: fixation, then a ring."""
    mask: Tensor
    """The loss's weights, shaped as `targets`."""
    response: Tensor
    """`(trials,)` directions in radians; NaN where the network must keep fixating."""

    @property
    def onset(self) -> int:
        """The step at which the first stimulus appears."""
        peaks = self.inputs[:, :, 1:].amax(dim=2).mean(dim=0)
        return int((peaks > _LEAST_PEAK).nonzero()[0])

    def loss(self, outputs: Tensor) -> Tensor:
        """The weighted mean squared error."""
        return (self.mask.to(outputs) * (outputs - self.targets.to(outputs)).square()).mean()

    def accuracy(self, outputs: Tensor) -> Tensor:
        """The share of trials that end fixating as they should, or released and within 36° of the answer."""
        last, response = outputs[:, -1].detach().cpu().double(), self.response.cpu()
        preferred = _preferred_directions()
        direction = torch.atan2(last[:, 1:] @ preferred.sin(), last[:, 1:] @ preferred.cos())
        fixating = last[:, 0] > 0.5
        on_target = ~fixating & (_angle_between(direction, response) < math.radians(36))
        return torch.where(response.isnan(), fixating, on_target).double().mean()


@dataclass(frozen=True)
class _Stimulus:
    """A direction for each trial, shown on the input rings from step `start` until `stop`, or to the end if that is
    None."""

    direction: Tensor
    strength: Tensor
    """`(trials, 2)`, by modality."""
    start: int
    stop: int | None


@dataclass(frozen=True)
class _TrialDesign:
    """What a task shows and asks for in a batch of trials, before that is turned into inputs and targets."""

    stimuli: list[_Stimulus]
    response: Tensor
    """`(trials,)` the direction to report, or NaN to keep fixating."""
    go: int
    """The step at which the response is due."""
    releases_fixation_cue: bool
    """Whether the fixation input goes off at `go`. If not, the last stimulus is itself the signal to respond."""


def cog_trials(task: str, n_trials: int = 64, *, modality: int | None = None, seed: int = 0) -> CogTrials:
    """Random trials of one of `COG_TASKS`.

    The tasks are from Yang et al., "Task representations in neural networks trained to perform many cognitive tasks".

    Args:
        task: a key of `COG_TASKS`.
        n_trials: the number of trials.
        modality: 1 or 2 shows every stimulus of a Go or matching task on that ring; by default each has its own.
            Decision tasks fix their modalities themselves.
        seed: of all that is random.

    >>> trials = cog_trials("ctx_dm1", 8)
    >>> float(trials.accuracy(trials.targets))
    1.0
    """
    check_choice("task", task, COG_TASKS)
    check_count("n_trials", n_trials)
    if isinstance(modality, bool) or modality not in (None, 1, 2):
        raise OptionError(f"Expected `modality` to be 1, 2 or None, got {modality!r}.")
    random = Random(seed, purpose="cog_trials")
    if COG_TASKS[task] == "go":
        design = _go(task, n_trials, modality, random)
    elif COG_TASKS[task] == "match":
        design = _match(task, n_trials, modality, random)
    else:
        design = _decision(task, n_trials, random)
    n_steps, go = design.go + _RESPONSE_STEPS, design.go

    inputs = math.sqrt(2 / ALPHA) * _INPUT_NOISE * random.normal(n_trials, n_steps, 1 + 2 * RING)
    inputs[:, : go if design.releases_fixation_cue else None, 0] += 1
    for stimulus in design.stimuli:
        rings = stimulus.strength[:, :, None] * _bump(stimulus.direction)[:, None]
        inputs[:, stimulus.start : stimulus.stop, 1:] += rings.flatten(1)[:, None]

    targets = inputs.new_full((n_trials, n_steps, 1 + RING), 0.05)
    responds = ~design.response.isnan()
    targets[..., 0] = 0.85
    targets[responds, go:, 0] = 0.05
    targets[responds, go:, 1:] += _bump(design.response[responds])[:, None]

    mask = torch.zeros_like(targets)
    mask[:, _GRACE_STEPS:go] = 1
    mask[:, go + _GRACE_STEPS :] = 5
    mask[..., 0] *= 2
    return CogTrials(inputs.float(), targets.float(), mask.float(), design.response % math.tau)


def _go(task: str, n: int, modality: int | None, random: Random) -> _TrialDesign:
    """Go tasks: report the direction of one stimulus, or the opposite one in "anti" tasks. The response is due at
    once ("rt"), when the fixation cue goes off ("fd"), or when it does so after the stimulus has gone ("dly")."""
    direction = math.tau * random.uniform(n)
    strength = _one_modality(n, modality, random)
    response = direction + math.pi if task.endswith("anti") else direction
    start = _duration(random, 300, 700)
    if task.startswith("rt"):
        start = _duration(random, 500, 1500)
        return _TrialDesign([_Stimulus(direction, strength, start, None)], response, start, False)
    stop = start + _duration(random, 200, 600) if task.startswith("dly") else None
    go = start + _duration(random, 500, 1500) if stop is None else stop + _duration(random, 200, 1600)
    return _TrialDesign([_Stimulus(direction, strength, start, stop)], response, go, True)


def _decision(task: str, n: int, random: Random) -> _TrialDesign:
    """Decision tasks: report the direction of the stronger of two stimuli, which come one after the other in "dly"
    tasks. The task's number is the modality that counts; "ctx" tasks show the other one too, and "multi" tasks count
    both."""
    first = math.tau * random.uniform(n)
    second = first + math.pi * (0.5 + random.uniform(n))
    delayed = "dly" in task
    coherence = random.signs(n, 2) * (0.08 if delayed else 0.02) * 2 ** (3 * random.uniform(n, 2)).floor()
    mean = 0.8 + 0.4 * random.uniform(n, 2)
    strengths = torch.stack([mean + coherence, mean - coherence])  # stimulus, trial, modality
    if task.startswith("multi"):
        # The combined strengths keep their coherence, while either modality alone may mislead.
        split = 0.5 + 0.1 * (2 * random.uniform(2, n, 1) - 1)
        strengths = 2 * strengths[..., :1] * torch.cat([split, 1 - split], dim=2)
        evidence = strengths.sum(dim=2)
    else:
        attended = int(task[-1]) - 1
        evidence = strengths[..., attended]
        if not task.startswith("ctx"):
            strengths[..., 1 - attended] = 0
    response = torch.where(evidence[0] > evidence[1], first, second)

    start = _duration(random, 200, 600)
    if delayed:
        again = start + 15 + _duration(random, 200, 1600)
        windows: list[tuple[int, int | None]] = [(start, start + 15), (again, again + 15)]
        go = again + 15 + _duration(random, 100, 300)
    else:
        windows, go = [(start, None)] * 2, start + _duration(random, 400, 1600)
    stimuli = [_Stimulus(first, strengths[0], *windows[0]), _Stimulus(second, strengths[1], *windows[1])]
    return _TrialDesign(stimuli, response, go, True)


def _match(task: str, n: int, modality: int | None, random: Random) -> _TrialDesign:
    """Matching tasks: two stimuli come with a delay between them, and match if they have the same direction ("s") or
    lie in the same half of the circle ("c"). Report the second if they match ("dm") or if they do not ("dnm")."""
    if task.endswith("c"):
        # Ten directions, none on the border between the categories.
        first, second = math.pi * (0.1 + 0.2 * (10 * random.uniform(2, n)).floor())
        match = (first < math.pi) == (second < math.pi)
    else:
        first, match = math.tau * random.uniform(n), random.uniform(n) < 0.5
        second = first + ~match * torch.deg2rad(10 + 340 * random.uniform(n))
    response = torch.where(match != task.startswith("dn"), second, torch.nan)
    start = _duration(random, 200, 600)
    stop = start + _duration(random, 200, 600)
    go = stop + _duration(random, 200, 1600)
    sample = _Stimulus(first, _one_modality(n, modality, random), start, stop)
    return _TrialDesign([sample, _Stimulus(second, _one_modality(n, modality, random), go, None)], response, go, False)


def _duration(random: Random, shortest_ms: int, longest_ms: int) -> int:
    """A uniformly random duration between the two bounds, in time steps."""
    return round((shortest_ms + (longest_ms - shortest_ms) * float(random.uniform(1))) / 20)


def _one_modality(n: int, modality: int | None, random: Random) -> Tensor:
    """`(n, 2)` strengths that show each trial's stimulus on one ring: that of `modality`, or a random one."""
    # Drawn in either case, so that the rest of a seed's trials does not depend on `modality`.
    rings = (random.uniform(n) < 0.5).long()
    if modality is not None:
        rings.fill_(modality - 1)
    return torch.nn.functional.one_hot(rings, 2).double()


def _preferred_directions() -> Tensor:
    return torch.arange(RING, dtype=torch.float64, device="cpu") * math.tau / RING


def _angle_between(first: Tensor, second: Tensor) -> Tensor:
    """The absolute difference between directions, from 0 to π."""
    return ((first - second + math.pi) % math.tau - math.pi).abs()


def _bump(direction: Tensor) -> Tensor:
    """`(trials, 32)` activity of a ring: a Gaussian bump around each direction."""
    return 0.8 * (-0.5 * (8 * _angle_between(direction[:, None], _preferred_directions()) / math.pi) ** 2).exp()

"""Each task's rule, applied to what the network sees, must give what it is asked to output."""

import numpy as np
import pytest
import torch

from torchmanifold.synthetic import COG_TASKS, LeakyRNN, cog_trials

ANGLES = np.arange(32) * 2 * np.pi / 32


def direction(ring):
    return np.angle(ring @ np.exp(1j * ANGLES))


def separation(first, second):
    return np.abs(np.angle(np.exp(1j * (first - second))))


def stimulus_periods(rings):
    edges = np.flatnonzero(np.diff(np.r_[0, rings.max(axis=(1, 2)) > 0.3, 0]))
    return [slice(*pair) for pair in edges.reshape(-1, 2)]


def answer(task, rings):
    """From one trial's `(steps, modality, 32)` inputs to a direction, or None to keep fixating."""
    seen = [rings[period].mean(axis=0) for period in stimulus_periods(rings)]
    if COG_TASKS[task] == "go":
        (stimulus,) = seen
        return direction(stimulus.sum(axis=0)) + np.pi * ("anti" in task)
    if COG_TASKS[task] == "match":
        first, second = (direction(stimulus.sum(axis=0)) for stimulus in seen)
        match = (
            np.sign(np.sin(first)) == np.sign(np.sin(second))
            if task.endswith("c")
            else separation(first, second) < 0.09
        )
        return second if match == (task in ("dms", "dmc")) else None
    assert len(seen) == (2 if "dly" in task else 1)
    evidence = sum(seen).sum(axis=0) if "multi" in task else sum(seen)[int(task[-1]) - 1]
    # The two bumps are fitted, because their peaks fall between the units.
    peak = ANGLES[evidence.argmax()]
    other = ANGLES[np.where(separation(ANGLES, peak) > np.pi / 2.5, evidence, 0).argmax()]
    fine = np.linspace(-0.15, 0.15, 11)
    pairs = [np.array([peak + a, other + b]) for a in fine for b in fine]
    fits = [
        np.linalg.lstsq(np.exp(-0.5 * (8 * separation(ANGLES[:, None], pair) / np.pi) ** 2), evidence, rcond=None)
        for pair in pairs
    ]
    best = min(range(len(fits)), key=lambda index: fits[index][1][0])
    return pairs[best][fits[best][0].argmax()]


def test_there_are_twenty():
    assert len(COG_TASKS) == 20


@pytest.mark.parametrize("task", COG_TASKS)
def test_rule(task):
    trials = cog_trials(task, 40, seed=3)
    inputs, last = trials.inputs.numpy(), trials.targets[:, -1].numpy()
    answers = [answer(task, trial[:, 1:].reshape(-1, 2, 32)) for trial in inputs]
    for expected, output in zip(answers, last, strict=True):
        assert (output[0] > 0.5) == (expected is None)
        assert expected is None or separation(direction(output[1:]), expected) < 0.2
    n_responses = sum(expected is not None for expected in answers)
    assert 8 < n_responses < 32 if COG_TASKS[task] == "match" else n_responses == 40


@pytest.mark.parametrize("task", COG_TASKS)
def test_timing_and_mask(task):
    trials = cog_trials(task, 30, seed=1)
    go = int((trials.targets[:, :, 0].amin(dim=0) < 0.5).nonzero()[0])
    cue = trials.inputs[:, :, 0].mean(dim=0) > 0.5
    periods = stimulus_periods(trials.inputs[0, :, 1:].reshape(-1, 2, 32).numpy())
    if task.startswith("rt") or COG_TASKS[task] == "match":
        assert cue.all()
        assert periods[-1].start == go
    else:
        assert cue.tolist() == [step < go for step in range(len(cue))]
        assert (periods[-1].stop < go) == ("dly" in task)
    assert trials.mask[0, :, 1].tolist() == [0] * 5 + [1] * (go - 5) + [0] * 5 + [5] * (len(cue) - go - 5)
    assert trials.mask[..., 0].equal(2 * trials.mask[..., 1])


@pytest.mark.parametrize("task", COG_TASKS)
def test_onset(task):
    trials = cog_trials(task, 5, seed=2)
    assert trials.onset == stimulus_periods(trials.inputs[0, :, 1:].reshape(-1, 2, 32).numpy())[0].start
    assert trials.inputs[:, : trials.onset, 1:].abs().max() < 0.2


@pytest.mark.parametrize("task", ["rt_go", "dly_anti", "dms"])
@pytest.mark.parametrize("modality", [1, 2])
def test_one_modality(task, modality):
    trials, mixed = cog_trials(task, 30, modality=modality), cog_trials(task, 30)
    shown = trials.inputs[:, :, 1:].unflatten(2, (2, 32)).amax(dim=(1, 3)) > 0.3
    assert shown.tolist() == [[modality == 1, modality == 2]] * 30
    assert trials.targets.equal(mixed.targets)
    with pytest.raises(ValueError, match="`modality`"):
        cog_trials(task, modality=0)


def test_accuracy_and_loss():
    trials = cog_trials("fd_go", 50)

    def turned(units):
        return torch.cat([trials.targets[..., :1], trials.targets[..., 1:].roll(units, dims=2)], dim=2)

    assert [float(trials.accuracy(turned(units))) for units in (0, 3, 4)] == [1, 1, 0]  # 34 and 45 degrees
    assert trials.accuracy(trials.targets.index_fill(2, torch.tensor(0), 0.9)) == 0
    assert float(trials.loss(trials.targets + 0.1)) == pytest.approx(0.01 * float(trials.mask.mean()), rel=1e-4)


def test_the_network_follows_its_equation():
    network, inputs = LeakyRNN(n_units=8, noise=0), cog_trials("dms", 2).inputs
    layer, state = network.recurrent, torch.zeros(2, 8)
    for step in range(inputs.shape[1]):
        drive = state @ layer.recurrent_weight + inputs[:, step] @ layer.input_weight + layer.bias
        state = 0.8 * state + 0.2 * torch.log1p(drive.exp())
    torch.testing.assert_close(network(inputs)[:, -1], network.readout(state).sigmoid())

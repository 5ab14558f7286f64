"""No readout is tested on an example that it has seen."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmanifold as tm
from torchmanifold import functional as F
from torchmanifold._tensors import FeatureMatrix, Random
from torchmanifold.functional._held_out import deal_folds, example_indices, split_in_half
from torchmanifold.functional._manifolds import as_manifolds
from torchmanifold.synthetic import noisy_cube

SQUARE = torch.tensor([[-1, -1], [-1, 1], [1, -1], [1, 1]])


def shattering(features, labels, **options):
    return F.shattering(features, labels, **options).worst_accuracy[1:-1].mean() + 0.1  # the worst of four


def twist(features, labels, **options):
    return F.twist_axes(features, SQUARE[labels], n_shuffles=2, **options).mean_accuracy


def probe(features, labels, **options):
    return (F.linear_probe(features, labels, **options).accuracy + 0.5) / 1.5


def hebbian(features, labels, **options):
    latents = torch.eye(4)[labels]
    return 1 - F.simulated_hebbian_error(features, latents, n_train=len(labels) * 2 // 3, n_tasks=40, **options).error


# Each scores about ½ by chance, and 1 or more when it is always right.
READOUTS = pytest.mark.parametrize("score", [shattering, twist, probe, hebbian])


@READOUTS
def test_an_examples_points_stay_together(score):
    examples = torch.arange(80).repeat_interleave(4)
    features = torch.randn(80, 300)[examples] + 0.1 * torch.randn(320, 300)
    assert score(features, examples % 4) > 0.8
    assert score(features, examples % 4, groups=examples) < 0.6


@READOUTS
@pytest.mark.parametrize("kind", ["exact", "rounded", "spike counts", "whole trials"])
def test_copies_do_not_leak(score, kind):
    rows, groups = torch.arange(80).repeat(4), None
    features = torch.poisson(torch.ones(80, 300))[rows] if kind == "spike counts" else torch.randn(80, 300)[rows]
    if kind == "rounded":
        features *= 1 + 3e-7 * torch.randn(320, 300)
    if kind == "whole trials":
        groups = torch.arange(320) // 2
    assert score(features, rows // 2 % 4, groups=groups) < 0.6


def test_copies_do_not_leak_with_continuous_latents():
    features, latents = torch.randn(60, 400).repeat(4, 1), torch.randn(60, 3).repeat(4, 1)
    assert F.simulated_hebbian_error(features, latents).error > 0.45


@READOUTS
@pytest.mark.parametrize("repeats", [4, 40])
def test_a_noiseless_code_repeats_its_rows(score, repeats):
    labels = torch.arange(4).repeat(repeats)
    assert score(torch.eye(4)[labels], labels) > 0.85


def test_codes_whose_repeats_are_not_copies():
    labels, alone = torch.arange(400) % 4, torch.arange(400)
    few_spikes = torch.poisson(0.05 + torch.eye(4)[labels]).double()
    assert example_indices(FeatureMatrix(few_spikes), labels, None).equal(alone)

    corners, _, factors = noisy_cube(50, twist=True, noise=0)
    assert F.linear_probe(corners @ torch.randn(7, 30), factors.prod(dim=1)).accuracy == 1

    trials, steps = alone // 20, alone % 20
    trajectories = torch.randn(4, 20, 30).double()[trials % 4, steps]
    assert example_indices(FeatureMatrix(trajectories), trials % 4, trials).equal(trials)
    same_start = trajectories + (steps > 14)[:, None] * torch.randn(400, 30)
    assert example_indices(FeatureMatrix(same_start), trials % 4, trials).equal(trials)


@given(st.integers(0, 999))
def test_examples_that_hold_several_classes_are_split_whole(seed):
    generator = torch.Generator().manual_seed(seed)
    sentences = torch.arange(12).repeat_interleave(6)
    words = torch.randint(3, (72,), generator=generator)
    for rare, place in [(3, 0), (4, 1)]:
        words[6 * torch.randperm(12, generator=generator)[:2] + place] = rare

    is_train = split_in_half(as_manifolds(torch.zeros(72, 1), words), sentences, Random(seed))
    for part_of in (is_train, deal_folds(words, sentences, 5, Random(seed))):
        assert (part_of.view(12, 6) == part_of.view(12, 6)[:, :1]).all()
        assert all(len(part_of[words == word].unique()) > 1 for word in range(5))


def test_abstraction_does_not_learn_an_example_from_its_other_conditions():
    # Every example codes the first factor along a direction of its own.
    examples, factors = torch.arange(60).repeat_interleave(4), SQUARE.repeat(60, 1)
    features = factors[:, :1] * torch.randn(60, 300)[examples] + 0.1 * torch.randn(240, 300)
    assert F.abstraction(features, factors).factor_ccgp[0] > 0.95
    assert F.abstraction(features, factors, groups=examples).factor_ccgp[0] < 0.7


@pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")
def test_the_sample_keeps_the_steps_of_a_trial_together():
    trials, labels = torch.randn(80, 1, 300) + 0.1 * torch.randn(80, 4, 300), torch.arange(80) % 4
    model, analyses = torch.nn.Sequential(torch.nn.Identity()), ["linear_probe", "hebbian", "shattering"]
    report = tm.probe(model, [(trials, labels)], "0", analyses, pooling="steps", samples_per_class=None)
    assert report.value("linear_probe/accuracy", "0") < 0.4
    assert report.value("hebbian/simulated_error", "0") > 0.45
    assert report.value("shattering/n_decodable", "0") == 2


def test_every_class_is_spread_evenly_over_the_folds():
    # The small classes leave the folds unequal, which must not draw a large class into the smaller folds.
    labels = torch.tensor([0, 0, 1, 1, 2, 2, 2, *[3] * 10, *[4] * 10])
    fold_of = deal_folds(labels, torch.arange(27), 5, Random(0))
    counts = torch.stack([fold_of[labels == label].bincount(minlength=5) for label in range(5)])
    assert (counts.amax(dim=1) - counts.amin(dim=1) <= 1).all()
    assert sorted(counts.sum(dim=0).tolist()) == [5, 5, 5, 6, 6]

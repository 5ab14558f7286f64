"""Abstraction, selectivity and the signal's dimension, against planted truths and through every way in."""

import itertools

import numpy as np
import pytest
import torch
from sklearn.svm import LinearSVC
from torch.utils.data import DataLoader, TensorDataset

import torchmanifold as tm
from tests.support import Classifier, callback, fit
from torchmanifold import functional as F
from torchmanifold.cli import main
from torchmanifold.synthetic import mixed_selectivity, noisy_cube

SQUARE = torch.tensor([[-1.0, -1], [-1, 1], [1, -1], [1, 1]]).repeat(100, 1)


@pytest.mark.parametrize(("twist", "ccgp"), [(0, 1), (0.5, 1), (2, 0)])
def test_abstraction_of_a_twisted_square(twist, ccgp):
    features = torch.cat([SQUARE, twist * SQUARE.prod(dim=1, keepdim=True)], dim=1) + 0.05 * torch.randn(400, 3)
    result = F.abstraction(features, SQUARE)
    assert float(result.parallelism) == pytest.approx((1 - twist**2) / (1 + twist**2), abs=0.01)
    assert float(result.ccgp) == pytest.approx(ccgp, abs=0.01)


def test_a_noiseless_twisted_cube_is_at_chance():
    features, _, factors = noisy_cube(20, twist=True, noise=0)
    result = F.abstraction(features, factors)
    assert (float(result.ccgp), float(result.parallelism)) == pytest.approx((0.5, 0))


def test_one_abstract_factor_among_tangled_ones():
    features, _, factors = noisy_cube(twist=True, noise=0.5)
    features[:, 0] += 5 * factors[:, 0]
    result = F.abstraction(features, factors)
    np.testing.assert_allclose(result.factor_parallelism, [(36 - 1) / (36 + 3), 0, 0], atol=0.05)
    assert result.factor_ccgp[0] == 1
    assert (result.factor_ccgp[1:] < 0.55).all()


def test_ccgp_matches_a_loop_of_scikit_learn():
    features, conditions, factors = (part.numpy() for part in mixed_selectivity(25, n_units=8, noise=1))
    scaled, side, scores = (features - features.mean(axis=0)) / features.var(axis=0).mean() ** 0.5, factors[:, 1], []
    for pair in itertools.product(set(conditions[side > 0]), set(conditions[side < 0])):
        unseen = np.isin(conditions, pair)
        svm = LinearSVC(dual=False, intercept_scaling=100).fit(scaled[~unseen], side[~unseen])
        scores.append(svm.score(scaled[unseen], side[unseen]))
    assert float(F.abstraction(features, factors).factor_ccgp[1]) == pytest.approx(np.mean(scores), abs=0.005)


def test_designs_that_cannot_show_abstraction():
    for factors in (SQUARE[:, 0], SQUARE[:, [0, 0]]):
        with pytest.raises(ValueError, match="two `factors` that vary independently"):
            F.abstraction(torch.randn(400, 5), factors)
    with pytest.warns(tm.ManifoldWarning, match=r"Columns \[0, 1\].*confounded"):
        result = F.abstraction(SQUARE + 0.1 * torch.randn(400, 2), SQUARE[:, [0, 0, 1]])
    assert (result.factor_ccgp.isnan().tolist(), result.ccgp) == ([True, True, False], 1)


def counts(result):
    return result.flat_decodable, result.twist_decodable, result.pure_flat_decodable, result.pure_twist_decodable


def test_only_a_twisted_cube_decodes_the_splits_that_need_a_twist():
    (flat, conditions, factors), twisted = noisy_cube(20), noisy_cube(20, twist=True)[0]
    result = F.selectivity(twisted, factors, population_sizes=[1, 7], n_populations=1)
    assert (result.n_flat, result.n_twist, *counts(result)) == (104, 152, 104, 152, 104, 0)
    assert (result.population_decodable[-1], result.pure_population_decodable[-1]) == (256, 104)
    assert result.worst_accuracy.equal(F.shattering(twisted, conditions).worst_accuracy)
    assert counts(F.selectivity(flat, factors)) == (104, 0, 104, 0)
    assert counts(F.selectivity(SQUARE.prod(dim=1, keepdim=True), SQUARE)) == (2, 2, 2, 0)


def test_the_surrogate_keeps_each_units_strongest_factor_and_its_noise():
    x, y = SQUARE.repeat(10, 1).T
    noise = torch.randn(4000, 2) @ torch.tensor([[0.3, 0.2], [0, 0.1]])
    pure = F.pure_surrogate(torch.stack([5 + 2 * x + y + x * y, x - 3 * y], dim=1) + noise, SQUARE.repeat(10, 1))
    remainder = pure - torch.stack([5 + 2 * x, -3 * y], dim=1)
    np.testing.assert_allclose(remainder.T @ remainder / 4000, noise.T.cov(), atol=0.002)


def test_the_surrogate_of_noise_codes_nothing():
    assert counts(F.selectivity(torch.randn(80, 2000), SQUARE[:80])) == (2, 0, 2, 0)


def curved_responses(n_stimuli=300, width=120):
    """A torus in four directions, shown twice, with noise in all the others."""
    angles = 2 * torch.pi * torch.rand(n_stimuli, 2)
    stimuli = torch.arange(n_stimuli).repeat(2)
    signal = torch.cat([angles.cos(), angles.sin(), torch.zeros(n_stimuli, width - 4)], dim=1)
    return signal[stimuli] + 0.04 * torch.randn(2 * n_stimuli, width), stimuli


def test_the_signal_subspace_shows_a_manifold_that_noise_hides():
    responses, stimuli = curved_responses(1000)
    result = F.signal_fci(responses, stimuli, n_centers=40)
    assert result.n_components == 4
    assert float(result.reliable_fraction) == pytest.approx(2 / (2 + 120 * 0.04**2), abs=0.01)
    assert float(result.dimension) == pytest.approx(2, abs=0.5)
    assert F.local_fci(responses[1000:], n_centers=40).dimension > 2 * result.dimension


def test_stimuli_must_repeat():
    responses, stimuli = curved_responses(40)
    with pytest.raises(ValueError, match=r"Condition 0 .* at least 2 points"):
        F.signal_fci(responses[1:], stimuli[1:])


NEW = ["linear_probe", "selectivity", "abstraction", "signal_fci", "hebbian", "twist"]


def through_the_metric(features, labels, factors):
    metric = tm.ManifoldMetric(NEW)
    metric.update(features, labels, latents=factors)
    return metric.compute()


def through_the_callback(*data):
    model = Classifier(torch.nn.Linear(24, 3))
    one = callback(["input"], NEW, unpack=tuple)
    fit(one, model=model, validation=DataLoader(TensorDataset(*data), 32), max_epochs=1)
    return one.report.measurements[-1].values


def through_the_command(features, labels, factors):
    np.savez("data.npz", features=features, labels=labels, latents=factors)
    assert not main(["analyze", "data.npz", "--out", "out", "--analyses", *NEW])
    (measurement,) = tm.Report.load("out").measurements
    assert np.shape(measurement.details["twist/picture_means"]) == (8, 7)
    return measurement.values


@pytest.mark.parametrize("way_in", [through_the_metric, through_the_callback, through_the_command])
def test_every_way_in_gives_the_functions_values(way_in):
    features, labels, factors = mixed_selectivity(20, n_units=24)
    expected = {
        "linear_probe/accuracy_uncertainty": F.linear_probe(features, labels).accuracy_uncertainty,
        "selectivity/twist_decodable": F.selectivity(features, factors).twist_decodable,
        "abstraction/ccgp": F.abstraction(features, factors).ccgp,
        "signal_fci/dimension": F.signal_fci(features, labels).dimension,
        "hebbian/optimal_correlation": F.optimal_code(factors).correlation,
    }
    values = way_in(features, labels, factors)
    assert {key: float(values[key]) for key in expected} == pytest.approx({k: float(v) for k, v in expected.items()})


def test_the_surrogate_keeps_the_variance_of_noise_in_small_conditions():
    # Without tuning, the surrogate is the noise plus the error of the grand mean, whose variance is 1 / 8.
    pure = F.pure_surrogate(torch.randn(8, 20_000), SQUARE[:8])
    assert float(pure.square().mean()) == pytest.approx(1 + 1 / 8, abs=0.05)

"""The batched SVMs against scikit-learn, and the dichotomies that planted codes decode."""

import numpy as np
import pytest
import torch
from sklearn.svm import LinearSVC

from tests.support import is_separable
from torchmanifold import functional as F
from torchmanifold.functional._readouts._decoding import Decoder
from torchmanifold.synthetic import mixed_selectivity, noisy_cube


def test_the_batched_svm_matches_scikit_learn(digits):
    decoder = Decoder(digits[0], torch.arange(500) % 2 == 0, penalty=0.05)
    labels = torch.where(digits[1][::2] < 3, 1.0, -1.0).double()
    direction, intercept = decoder.fit(labels[None])
    svm = LinearSVC(C=0.05, class_weight="balanced", intercept_scaling=100, tol=1e-9, dual=False).fit(
        decoder.train, labels
    )
    np.testing.assert_allclose(direction, svm.coef_, atol=0.01)
    np.testing.assert_allclose(intercept, svm.intercept_, atol=0.01)


def test_a_cube_decodes_exactly_its_separable_dichotomies():
    features, conditions, factors = noisy_cube()
    result = F.shattering(features, conditions)
    corners = np.c_[factors[::100], np.ones(8)]
    assert (result.worst_accuracy >= 0.75).tolist() == [is_separable(corners, signs) for signs in result.dichotomies]
    assert (result.n_decodable, result.n_dichotomies) == (104, 256)


def test_the_twisted_cube_is_shattered_and_shuffled_conditions_are_not():
    features, conditions, _ = noisy_cube(twist=True)
    result = F.shattering(features, conditions)
    assert (result.n_decodable, result.dimension) == (256, 7)
    assert F.shattering(features, conditions[torch.randperm(800)]).n_decodable == 2


def test_accuracy_is_on_held_out_points():
    assert F.shattering(torch.randn(160, 400), torch.arange(160) % 4).n_decodable == 2


def test_points_of_one_trial_stay_on_one_side():
    trials = torch.arange(80).repeat_interleave(8)
    features = torch.randn(80, 200)[trials] + 0.1 * torch.randn(640, 200)
    assert F.shattering(features, trials % 4).n_decodable == 16
    assert F.shattering(features, trials % 4, groups=trials).n_decodable == 2


def test_dimension_rises_with_diversity():
    results = [F.shattering(*mixed_selectivity(diversity=diversity)[:2]) for diversity in (0, 0.05, 1)]
    assert results[0].dimension < results[1].dimension < results[2].dimension == 7
    assert F.shattering(*mixed_selectivity(pure=True)[:2]).n_decodable == 104


def test_more_units_decode_more():
    result = F.shattering(*mixed_selectivity()[:2], population_sizes=[2, 10, 93], n_populations=2)
    assert (result.population_decodable.diff() > 0).all()
    assert result.population_decodable[-1] == result.n_decodable


def test_many_conditions_are_sampled():
    conditions = torch.arange(400) % 40
    result = F.shattering(torch.eye(40)[conditions] + 0.02 * torch.randn(400, 40), conditions, max_dichotomies=64)
    assert (result.n_decodable, result.n_dichotomies, result.dimension) == (64, 64, 39)


def test_the_penalty_is_for_features_of_mean_variance_one():
    decoder = Decoder(5 + 30 * torch.randn(50, 16).double(), torch.ones(50, dtype=torch.bool), penalty=1)
    assert float(decoder.train.var(dim=0, correction=0).mean()) == pytest.approx(1)

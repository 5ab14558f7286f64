import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_score

import torchmanifold as tm
from tests.support import blobs
from torchmanifold import functional as F
from torchmanifold._tensors import FeatureMatrix, Random
from torchmanifold.functional._readouts._linear_probe import _discriminants
from torchmanifold.report import compare


@pytest.mark.parametrize("width", [20, 300])
def test_the_readout_is_scikit_learns_shrunken_discriminant(width):
    labels = torch.arange(120) % 4
    cloud = FeatureMatrix((torch.randn(4, width)[labels] / 2 + torch.randn(120, width) * torch.rand(width)).double())
    train, members, ridge = torch.arange(120) < 80, torch.eye(4).double()[labels[:80]], 0.7
    directions, intercepts = _discriminants(cloud, train, members, ridge, Random(0))
    ours = (cloud.standard @ directions + intercepts).numpy()

    points = cloud.standard[train].numpy()
    mean_scatter = sum(20 * points[labels[:80] == label].var(axis=0).mean() for label in range(4))
    reference = LinearDiscriminantAnalysis("lsqr", shrinkage=ridge / (ridge + mean_scatter)).fit(points, labels[:80])
    theirs = reference.decision_function(cloud.standard.numpy()) * ridge / 80 * mean_scatter / (ridge + mean_scatter)
    np.testing.assert_allclose(ours - ours[:, :1], theirs - theirs[:, :1], atol=1e-9)


def test_accuracy_on_digits_beside_scikit_learn(digits):
    features, labels, folds = digits[0].numpy() / 16, digits[1].numpy(), StratifiedKFold(shuffle=True, random_state=0)
    same_model, logistic = (
        cross_val_score(model, features, labels, cv=folds).mean()
        for model in (LinearDiscriminantAnalysis("lsqr", shrinkage=64 / (64 + 400)), LogisticRegression(max_iter=300))
    )
    accuracy = np.mean([F.linear_probe(features, labels, seed=seed).accuracy for seed in range(3)])
    assert accuracy == pytest.approx(same_model, abs=0.01)
    assert accuracy == pytest.approx(logistic, abs=0.03)  # another model, and a little better on digits


def test_two_gaussians_reach_the_bayes_accuracy():
    labels = torch.arange(6000) % 2
    result = F.linear_probe((torch.randn(6000, 5) + torch.eye(5)[0] * 2 * labels[:, None]) @ torch.randn(5, 9), labels)
    assert abs(result.accuracy - norm.cdf(1)) < 2.5 * result.accuracy_uncertainty < 0.02


def test_more_classes_than_features():
    labels = torch.arange(200) % 10
    assert F.linear_probe(labels[:, None] + 0.05 * torch.randn(200, 1), labels).accuracy == 1


def test_small_classes_of_a_wide_layer_are_not_swamped():
    labels = torch.arange(4).repeat_interleave(torch.tensor([100, 100, 10, 10]))
    result = F.linear_probe(0.15 * torch.randn(4, 1500)[labels] + torch.randn(220, 1500), labels)
    assert result.class_accuracy[2:].mean() > 0.8
    assert result.accuracy == result.class_accuracy.mean()


@pytest.mark.parametrize(("n_classes", "signal", "points_each"), [(2, 0, 1), (5, 0.3, 1), (5, 0.7, 1), (3, 0.3, 4)])
def test_the_uncertainty_covers_fresh_samples(n_classes, signal, points_each):
    groups = torch.arange(20 * n_classes).repeat_interleave(points_each)
    labels, centers, rows = groups % n_classes, signal * torch.randn(n_classes, 40), []
    for seed in range(120):
        features = centers[labels] + torch.randn(len(groups), 40)[groups] + 0.3 * torch.randn(len(groups), 40)
        one, other = (F.linear_probe(part, labels, groups=groups, seed=seed) for part in (features, features[:, 4:]))
        paired = F.paired_accuracy_uncertainty(one.accuracy_effects, other.accuracy_effects)
        rows.append([one.accuracy, one.accuracy_uncertainty, one.accuracy - other.accuracy, paired])
    for values, uncertainties in np.array(rows).T.reshape(2, 2, -1):
        assert np.mean(abs(values - values.mean()) <= 2 * uncertainties) >= 0.88
        assert uncertainties.mean() < 1.5 * values.std()


def test_a_sample_without_mistakes_is_still_uncertain():
    result = F.linear_probe(*blobs())
    assert (float(result.accuracy), float(result.accuracy_uncertainty)) == pytest.approx((1, 1 / 90))
    assert len(json.dumps(result.accuracy_effects)) < 400


def test_classes_that_tie_share_the_credit():
    labels = torch.arange(90) % 3
    assert F.linear_probe((labels == 0)[:, None], labels).class_accuracy.tolist() == [1, 0.5, 0.5]


@given(st.integers(0, 99), st.sampled_from([1e-8, 1, 1e8]), st.sampled_from([0, 200]))
def test_shifting_scaling_rotating_and_dead_units_change_nothing(seed, scale, n_dead):
    rng, labels = np.random.default_rng(seed), np.arange(47) % 3
    features = rng.normal(size=(47, 12)) + rng.normal(size=(3, 12))[labels] / 2
    moved = np.c_[(features @ np.linalg.qr(rng.normal(size=(12, 12)))[0] + 100) * scale, np.zeros((47, n_dead))]
    assert F.linear_probe(moved, labels).class_accuracy.equal(F.linear_probe(features, labels).class_accuracy)


def test_a_class_of_one_example_is_left_out():
    features, labels = blobs()
    labels[0] = 7
    with pytest.warns(tm.ManifoldWarning, match="1 of 4 classes.*The first is 7"):
        result = F.linear_probe(features, labels)
    assert (result.accuracy, result.chance, bool(result.class_accuracy[-1].isnan())) == (1, 1 / 3, True)
    with pytest.raises(ValueError, match="two classes with at least 2 examples"):
        F.linear_probe(features, labels, groups=labels)


def test_saved_reports_compare_example_by_example():
    labels, noise = torch.arange(200) % 4, torch.randn(200, 10)
    layers = [noise + signal * torch.eye(4, 10)[labels] for signal in (1, 1.2)]
    for name, features in zip("ab", layers, strict=True):
        model = torch.nn.Sequential(torch.nn.Identity())
        tm.probe(model, [(features, labels)], "0", ["linear_probe"]).save(name, html=False)
    change = compare(tm.Report.load("a"), tm.Report.load("b"), key="linear_probe/accuracy")["0"]

    before, after = (F.linear_probe(features, labels) for features in layers)
    assert abs(change.difference) == pytest.approx(float(after.accuracy - before.accuracy))
    assert 2 * change.uncertainty < abs(change.difference) < 2 * 2**0.5 * before.accuracy_uncertainty


def test_the_ridge_is_in_units_of_the_spread_within_classes():
    random, labels, halves = np.random.default_rng(0), np.arange(120) % 4, np.arange(120) // 60
    # Two of the classes lie far from the others, so the total variance is many times that within classes.
    features = random.normal(size=(120, 10)) * np.geomspace(0.1, 3, 10) + 0.2 * random.normal(size=(4, 10))[labels]
    features[:, -1] += 50 * (labels // 2)
    ridge = 2 * np.mean([features[labels == label].var(axis=0).sum() for label in range(4)])
    correct = []
    for train in (halves == 0, halves == 1):
        means = np.stack([features[train & (labels == label)].mean(axis=0) for label in range(4)])
        noise, offsets = (features - means[labels])[train], features[~train, None] - means
        distances = (offsets @ np.linalg.inv(noise.T @ noise + ridge * np.eye(10)) * offsets).sum(axis=2)
        correct.append(distances.argmin(axis=1) == labels[~train])
    result = F.linear_probe(features, labels, n_folds=2, ridge=2, groups=halves)
    assert float(result.accuracy) == pytest.approx(np.mean(correct))


@pytest.mark.parametrize("n_large", [1, 3])
def test_a_few_large_directions_do_not_drown_the_others(n_large):
    labels = torch.arange(150) % 3
    features = torch.randn(150, 100) + 0.5 * torch.randn(3, 100)[labels]
    swamped = features + 300 * torch.randn(150, n_large) @ torch.linalg.qr(torch.randn(100, n_large)).Q.T
    assert F.linear_probe(features, labels).accuracy > 0.95
    assert F.linear_probe(swamped, labels).accuracy > 0.95

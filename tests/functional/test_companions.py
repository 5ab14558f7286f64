"""CKA, RankMe, α, neural collapse, kNN and the margin, each against its definition or another library."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy, special_ortho_group
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

import torchmanifold as tm
from tests.support import blobs, first_digits, is_separable
from torchmanifold import functional as F
from torchmanifold.synthetic import gaussian_manifolds

PIXELS, LABELS = (one.numpy() for one in first_digits(20))


def hsic_cka(a, b):
    centering = np.eye(len(a)) - 1 / len(a)
    first, second = (centering @ one @ one.T @ centering for one in (a, b))
    return np.trace(first @ second) / np.sqrt(np.trace(first @ first) * np.trace(second @ second))


@given(n=st.integers(3, 40), widths=st.tuples(st.integers(1, 60), st.integers(2, 60)), seed=st.integers(0, 99))
def test_cka_is_the_normalised_hsic_and_ignores_rotation_shift_and_scale(n, widths, seed):
    a, b = (np.random.default_rng([seed, index]).normal(size=(n, width)) for index, width in enumerate(widths))
    moved = 1e3 * b @ special_ortho_group.rvs(widths[1], random_state=seed) + 5
    assert float(F.cka(a, moved)) == pytest.approx(hsic_cka(a, b))


@pytest.mark.parametrize(("n", "tolerance"), [(140, 1e-4), (600, 0.025)])
@pytest.mark.parametrize("noise", [0.1, 1, 30])
def test_sketches_keep_the_cka(n, tolerance, noise):
    a = blobs(n, width=100)[0].double().numpy()
    b = a + noise * a.std() * np.random.default_rng(0).normal(size=a.shape)
    grams = [centred @ centred.T for centred in (a - a.mean(0), b - b.mean(0))]
    found, expected = F.cka_of_sketches(*(F.sketch_gram(gram, 0) for gram in grams)), hsic_cka(a, b)
    assert found == pytest.approx(expected, abs=tolerance * (1 - expected**2) + 1e-5)


@pytest.mark.parametrize("rows", [slice(None), slice(0, None, 5)])
def test_rankme_is_the_entropy_of_the_uncentred_singular_values(rows):
    expected = np.exp(entropy(np.linalg.svd(PIXELS[rows], compute_uv=False)))
    result = F.spectrum(PIXELS[rows], n_shuffles=0)
    assert float(result.rankme) == pytest.approx(expected, rel=1e-4)
    assert result.parallel_analysis is None


@pytest.mark.parametrize("alpha", [0.5, 1, 2])
def test_alpha_finds_a_planted_power_law_beside_dead_directions(alpha):
    random = np.random.default_rng(0)
    axes = np.linalg.qr(np.c_[np.ones(100), random.normal(size=(100, 40))])[0][:, 1:]
    points = (axes * np.arange(1, 41) ** (-alpha / 2)) @ np.linalg.qr(random.normal(size=(200, 40)))[0].T
    assert float(F.spectrum(points.astype(np.float32), n_shuffles=0).alpha) == pytest.approx(alpha, rel=1e-4)


def test_alpha_weights_each_rank_by_its_inverse():
    values = np.linalg.eigvalsh(np.cov(PIXELS.T))[::-1]
    values = values[values > 1e-9]
    ranks = np.arange(1, len(values) + 1)
    slope = np.polyfit(np.log(ranks), np.log(values), 1, w=ranks**-0.5)[0]
    assert float(F.spectrum(PIXELS, n_shuffles=0).alpha) == pytest.approx(-slope)


@pytest.mark.parametrize(("columns", "rows"), [(slice(None), slice(None)), (slice(18, 22), slice(13, None))])
def test_collapse_follows_its_definition(columns, rows):
    points, labels = PIXELS[rows, columns], LABELS[rows]
    means = np.stack([points[labels == label].mean(axis=0) for label in range(10)])
    within, between = points - means[labels], means - points.mean(axis=0)
    nc1 = np.trace(within.T @ within / len(points) @ np.linalg.pinv(between.T @ between / 10, 1e-10)) / 10
    units = between / np.linalg.norm(between, axis=1, keepdims=True)
    result = F.collapse(points, labels)
    assert float(result.nc1) == pytest.approx(nc1)
    assert float(result.nc2) == pytest.approx(np.abs(units @ units.T + 1 / 9)[np.triu_indices(10, 1)].mean())


@pytest.mark.parametrize("size", [1, 4])
def test_knn_equals_scikit_learn_with_each_group_held_out(size):
    points, groups = PIXELS + 8 * np.random.default_rng(0).normal(size=PIXELS.shape), np.arange(200) // size
    credit = []
    for group in np.unique(groups):
        is_out = groups == group
        votes = KNeighborsClassifier(5).fit(points[~is_out], LABELS[~is_out]).predict_proba(points[is_out])
        is_best = votes == votes.max(axis=1, keepdims=True)
        credit += list(is_best[np.arange(size), LABELS[is_out]] / is_best.sum(axis=1))
    assert float(F.knn(points, LABELS, groups=groups).accuracy) == pytest.approx(np.mean(credit))


def test_knn_learns_nothing_from_copies_or_from_the_order_of_ties():
    random = np.random.default_rng(0)
    copies = F.knn(random.normal(size=(200, 20)).repeat(3, axis=0), LABELS.repeat(3))
    assert float(copies.accuracy) < 0.1 + 3 * float(copies.accuracy_uncertainty) < 0.25
    assert float(F.knn(np.eye(200), LABELS, k=30).class_accuracy[0]) < 1


def test_knn_warns_of_classes_that_cannot_win_a_vote():
    labels = np.arange(20).repeat(2)
    points = np.eye(20)[labels] + 0.01 * np.random.default_rng(0).normal(size=(40, 20))
    with pytest.warns(tm.ManifoldWarning, match="20 classes have too few points.*`k` to 1"):
        F.knn(points, labels)
    assert float(F.knn(points, labels, k=1).accuracy) == 1


def test_rankme_is_marked_where_standardising_hides_a_collapse():
    report = tm.analyze(5 + 0.01 * torch.randn(200, 30), "none", ["spectrum"], standardize=True)
    assert "hides a collapse" in report.table("spectrum/rankme")
    assert "†" not in report.table("spectrum/alpha")


def test_knn_s_error_is_its_spread_over_fresh_samples():
    results = [F.knn(points + 6 * torch.randn_like(points), labels) for points, labels in map(blobs, [90] * 150)]
    accuracies, errors = torch.tensor([[one.accuracy, one.accuracy_uncertainty] for one in results]).T
    assert 0.8 < errors.mean() / accuracies.std() < 1.35


@pytest.mark.filterwarnings("ignore:.*have no margin")
@pytest.mark.parametrize("columns", [slice(None), slice(26, 40)])
def test_the_margin_is_that_of_a_hard_svm_where_there_is_one(columns):
    points = PIXELS[:, columns] - PIXELS[:, columns].mean(axis=0)
    points /= np.sqrt(np.square(points).sum(axis=1).mean())
    expected = np.full(10, np.nan)
    for label in range(10):
        if is_separable(np.c_[points, np.ones(200)], 2.0 * (label == LABELS) - 1):
            expected[label] = 1 / np.linalg.norm(SVC(C=1e9, kernel="linear").fit(points, label == LABELS).coef_)
    result = F.margin(PIXELS[:, columns], LABELS)
    np.testing.assert_allclose(result.class_margin, expected, rtol=5e-3)
    assert float(result.mean) == pytest.approx(np.nanmean(expected), rel=5e-3)
    assert float(result.separable_fraction) == np.isfinite(expected).mean()


def test_inseparable_classes_have_no_margin():
    with pytest.warns(tm.ManifoldWarning, match="10 of 10 classes are not linearly separable"):
        assert F.margin(torch.randn(200, 2), LABELS).mean.isnan()


def test_packable_classes_holds_for_random_dichotomies_only():
    def sample(n_classes, seed=0):
        return gaussian_manifolds(n_classes=n_classes, n_points=10, n_features=40, radius=0.5, seed=seed)

    def share_separable(n_classes):
        samples, random = [sample(n_classes, seed) for seed in range(12)], np.random.default_rng(0)
        return np.mean([is_separable(x, random.choice([-1, 1], n_classes)[y]) for x, y in samples])

    packable = float(F.glue(*sample(20), dichotomies="random", center=False, bias=False).packable_classes)
    assert share_separable(round(0.7 * packable)) > 0.5 > share_separable(round(1.3 * packable))
    many = 3 * round(float(F.glue(*sample(10)).packable_classes))
    points, labels = sample(many)
    assert is_separable(torch.cat([points, torch.ones(len(points), 1)], dim=1), 2.0 * (labels == 0) - 1)

import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.stats import binom, chisquare, norm

import torchmanifold as tm
from torchmanifold import functional as F
from torchmanifold._tensors import Random
from torchmanifold.functional._capacity._centers import shared_directions
from torchmanifold.synthetic import gaussian_manifolds


def balls(radius, dimension, n_points, n_classes=4):
    """Opposite centres keep the global mean at the origin, and the axes are orthogonal to them."""
    directions = torch.nn.functional.normalize(torch.randn(n_points // 2, dimension), dim=1)
    sphere = radius * torch.cat([directions, -directions])
    centers = torch.cat([torch.eye(n_classes // 2), -torch.eye(n_classes // 2)])
    features = torch.cat([torch.cat([center.expand(n_points, -1), sphere], dim=1) for center in centers])
    return features, torch.arange(n_classes).repeat_interleave(n_points)


def with_shared_directions(rank=2, n_classes=30, width=300):
    features, labels = gaussian_manifolds(n_classes=n_classes, n_points=20, n_features=width, radius=0.3)
    planted = torch.linalg.qr(torch.randn(width, rank)).Q
    return features, features + (2 * torch.randn(n_classes, rank) @ planted.T)[labels], labels, planted.double()


@pytest.mark.parametrize("kind", ["digits", "correlated"])
def test_glue_matches_simulation(digits, kind):
    correlated = gaussian_manifolds(n_classes=6, n_points=25, dimension=8, center_correlation=0.4, axis_correlation=0.3)
    data = digits if kind == "digits" else correlated
    theory, simulation = F.glue(*data, n_draws=600), F.simulated_capacity(*data, n_draws=300)
    theory_error = theory.neurons_needed * theory.capacity_stderr / theory.capacity
    tolerance = 3 * math.hypot(theory_error, simulation.critical_dimension_stderr)
    assert float(simulation.critical_dimension) == pytest.approx(float(theory.neurons_needed) + 0.5, abs=tolerance)


def test_simulation_follows_covers_theorem():
    result = F.simulated_capacity(
        torch.eye(20), torch.arange(20), center=False, bias=False, dichotomies="random", n_draws=600
    )
    np.testing.assert_allclose(result.probability, binom.cdf(result.dimensions - 1, 19, 0.5), atol=0.06)
    assert float(result.median_capacity) == pytest.approx(2, rel=0.03)
    assert float(result.critical_dimension) == pytest.approx(float((1 - result.probability).sum()))


def test_a_crossing_beyond_the_features_is_reported():
    with pytest.warns(tm.ManifoldWarning, match="beyond the features at hand"):
        result = F.simulated_capacity(torch.randn(80, 3), torch.arange(80) % 2, n_draws=10)
    assert result.median_capacity.isnan()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((0, 0, 7), 2),
        ((0, 1e-7, 7), 2),
        ((0, math.inf, 7), 1 / 7.5),
        ((0, 0.5, 5), 0.5765),
        ((0, 1, 10), 0.1818),
        ((0.5, 0.5, 5), 0.3533),
        ((-1, 0.3, 10), 2.349),
        ((1, 0, 3), 1 / (2 * norm.cdf(1) + norm.pdf(1))),
    ],
)
def test_ball_capacity(arguments, expected):
    assert float(F.ball_capacity(*arguments)) == pytest.approx(expected, rel=3e-4)


def test_ball_capacity_broadcasts_and_checks():
    assert F.ball_capacity(torch.zeros(3, 1), [0.1, 1.0], 4).shape == (3, 2)
    with pytest.raises(ValueError, match="radius"):
        F.ball_capacity(0, -1, 4)


@pytest.mark.parametrize("n_classes", [2, 3, 20])
def test_mean_field_capacity_of_points_is_two(n_classes):
    result = F.mean_field_capacity(torch.randn(n_classes, 50), torch.arange(n_classes), n_draws=1000)
    assert float(result.capacity) == pytest.approx(2, rel=0.01)
    assert result.rank <= n_classes - 2


@pytest.mark.parametrize("margin", [0, 0.5])
@pytest.mark.parametrize(("radius", "dimension"), [(0.4, 2), (1.0, 3)])
def test_mean_field_matches_balls(radius, dimension, margin):
    result = F.mean_field_capacity(*balls(radius, dimension, 600), margin=margin, decorrelate=False, n_draws=1000)
    assert float(result.capacity) == pytest.approx(float(F.ball_capacity(margin, radius, dimension)), rel=0.03)
    assert float(result.radius) == pytest.approx(radius, rel=0.12)
    assert float(result.capacity) == pytest.approx(float(1 / (1 / result.class_capacity).mean()))


@pytest.mark.parametrize(
    "analysis",
    [
        F.mean_field_capacity,
        lambda *data: F.sparse_capacity(*data, decorrelate="centroids"),
        F.sparse_capacity,
        lambda *data: F.sparse_capacity(*data, centroid="weighted"),
    ],
    ids=["mean field", "centroids", "clld nearest", "clld weighted"],
)
def test_planted_directions_are_found_and_removed(analysis):
    clean, features, labels, planted = with_shared_directions()
    result = analysis(features, labels)
    assert torch.linalg.svdvals(planted.T @ result.shared_directions)[1] > 0.97
    assert result.center_correlation < 0.08
    assert float(result.radius) == pytest.approx(float(analysis(clean, labels).radius), rel=0.15)
    assert F.sparse_capacity(features, labels, decorrelate=None).center_correlation > 0.4


def test_sparse_capacity_solves_theorem_one():
    features, labels = gaussian_manifolds(n_classes=5, n_points=30)
    features[labels == 0] *= torch.linspace(0.2, 2, 30)[:, None]
    result = F.sparse_capacity(features, labels, margin=0.2, decorrelate=None)

    def load(bias, own, radius, dimension):
        margins = torch.where(torch.arange(5) == own, 0.2 + bias, 0.2 - bias).double()
        return float((1 / F.ball_capacity(margins, radius, dimension)).sum())

    expected = [
        5 / minimize_scalar(load, args=(own, result.class_radius, result.class_dimension)).fun for own in range(5)
    ]
    np.testing.assert_allclose(result.class_capacity, expected, rtol=1e-5)
    homogeneous = 5 / minimize_scalar(load, args=(0, result.radius, result.dimension)).fun
    assert float(result.homogeneous_capacity) == pytest.approx(homogeneous, rel=1e-5)


def test_gaussian_geometry_of_balls():
    result = F.sparse_capacity(*balls(0.6, 3, 2000), decorrelate=None)
    assert [float(result.radius), float(result.dimension)] == pytest.approx([0.6, 3], rel=0.04)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_few_classes_work(n_classes):
    data = gaussian_manifolds(n_classes=n_classes, n_points=12)
    assert 0 < F.mean_field_capacity(*data).capacity < 2
    assert 0 < F.sparse_capacity(*data).capacity < 3


def test_glue_with_a_free_intercept_matches_its_simulation():
    data = gaussian_manifolds(n_classes=12, n_points=15, radius=0.5)
    theory, simulation = F.glue(*data, bias="free", n_draws=600), F.simulated_capacity(*data, bias="free", n_draws=360)
    theory_error = theory.neurons_needed * theory.capacity_stderr / theory.capacity
    tolerance = 3 * math.hypot(theory_error, simulation.critical_dimension_stderr)
    assert float(simulation.critical_dimension) == pytest.approx(float(theory.neurons_needed) + 0.5, abs=tolerance)
    assert F.glue(*data).neurons_needed > theory.neurons_needed + tolerance


def test_simulation_with_a_free_intercept_follows_covers_theorem():
    data = torch.eye(20), torch.arange(20)
    result = F.simulated_capacity(*data, bias="free", dichotomies="random", n_draws=400)
    np.testing.assert_allclose(result.probability, binom.cdf(result.dimensions, 19, 0.5), atol=0.07)
    assert F.simulated_capacity(*data, bias="free", dichotomies=[[1] * 20], n_draws=2).critical_dimension == 0


def test_sparse_capacity_matches_simulation_with_a_free_intercept():
    data = gaussian_manifolds(n_classes=40, n_points=20, n_features=400, radius=0.6, dimension=5)
    simulated = F.simulated_capacity(*data, bias="free", n_draws=160).median_capacity
    assert float(F.sparse_capacity(*data, decorrelate=None).capacity) == pytest.approx(float(simulated), rel=0.15)


def test_rounding_does_not_choose_the_rank_of_the_shared_directions():
    # The class centres of a convolutional layer on Fashion-MNIST, whose descent passes near an erased centre.
    centers = [
        [-411, 81, -68, 434, -16, 48, 79, 15, -20],
        [-295, 680, 172, -209, -33, 123, 86, 10, 3],
        [-371, -396, -123, -109, -87, 5, 55, -125, -2],
        [-325, 444, 88, 38, 95, -178, -139, -40, -8],
        [-396, -354, -85, -174, -31, -52, -12, 90, -66],
        [630, 173, -242, 20, -138, 116, -151, -6, -16],
        [-325, -189, -105, -16, -33, -12, -40, 53, 103],
        [746, 159, -250, -44, 125, -110, 141, 7, 6],
        [183, -364, 182, 0, 296, 127, -45, -9, -2],
        [564, -234, 431, 60, -179, -69, 26, 6, 4],
    ]
    rounded = torch.tensor(centers) * (1 + 1e-14 * torch.randn(20, 10, 9, dtype=torch.float64))
    assert {shared_directions(one, max_rank=2)[0].shape[1] for one in rounded} == {2}


@pytest.mark.parametrize("capacity", [F.glue, F.simulated_capacity, F.mean_field_capacity, F.sparse_capacity])
def test_one_hot_rows_are_class_numbers(capacity):
    features, labels = gaussian_manifolds(n_classes=3, n_points=10)
    one_hot, numbers = (capacity(features, given, n_draws=6) for given in (torch.eye(3)[labels], labels))
    torch.testing.assert_close(dataclasses.asdict(one_hot), dataclasses.asdict(numbers), equal_nan=True)


def test_mean_field_dimension_of_small_balls():
    # A small ball's anchor points along the target's part in the ball's 3 axes, among the d = 5 coordinates.
    result = F.mean_field_capacity(*balls(0.02, 3, 600), decorrelate=False, n_draws=500)
    targets = torch.randn(10**5, 5)
    cosine = (targets[:, :3].norm(dim=1) / targets.norm(dim=1)).mean()
    assert float(result.dimension) == pytest.approx(5 * float(cosine) ** 2, rel=0.06)


def test_mean_field_standard_error_matches_the_spread_over_seeds():
    data = gaussian_manifolds(n_classes=4, n_points=10, n_features=30)
    results = [F.mean_field_capacity(*data, n_draws=40, decorrelate=False, seed=seed) for seed in range(80)]
    spread = np.std([float(result.capacity) for result in results])
    assert np.mean([float(result.capacity_stderr) for result in results]) == pytest.approx(spread, rel=0.25)


def test_the_simulations_standard_error_follows_covers_theorem():
    # Cover's curve for 20 points is that of 1 + Binomial(19, ½), whose variance is 19 / 4.
    options = {"center": False, "bias": False, "n_draws": 100}
    for dichotomies in ("random", "one_vs_rest"):
        result = F.simulated_capacity(torch.eye(20), torch.arange(20), dichotomies=dichotomies, **options)
        assert float(result.critical_dimension_stderr) == pytest.approx((19 / 4 / 100) ** 0.5, rel=0.25)


def test_random_dichotomies_have_both_signs_and_are_equally_likely():
    drawn = F.draw_dichotomies("random", 3, 3000, Random(0))[0]
    kinds, counts = drawn.unique(dim=0, return_counts=True)
    assert kinds.sum(dim=1).abs().tolist() == [1] * 6
    assert chisquare(counts).pvalue > 0.001

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit
from scipy.spatial.distance import cdist, pdist
from scipy.special import betainc
from scipy.stats import norm
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import torchmanifold as tm
from torchmanifold import functional as F
from torchmanifold import synthetic
from torchmanifold._tensors import Random
from torchmanifold.functional._dimension import _distances
from torchmanifold.functional._dimension.fci._peaks import find_peaks


def gaussian(dimension, n_features, n=2000):
    return torch.randn(n, dimension) @ torch.linalg.qr(torch.randn(n_features, dimension)).Q.T


def fitted_by_scipy(points):
    centered = points - points.mean(axis=0)
    distances = np.sort(pdist(centered / np.linalg.norm(centered, axis=1, keepdims=True)))
    shares = (np.arange(len(distances)) + 0.5) / len(distances)

    def model(r, d, radius):
        return betainc(d / 2, d / 2, np.minimum(r**2 / (4 * radius**2), 1))

    found, _ = curve_fit(model, distances, shares, [3, 1], bounds=(0.01, np.inf))
    return found[0] + 1, np.sqrt(np.mean((model(distances, *found) - shares) ** 2))


def test_plane_and_swiss_roll():
    assert float(F.local_fci(synthetic.plane()).dimension) == pytest.approx(2, abs=0.25)
    assert float(F.local_fci(synthetic.swiss_roll()).dimension) == pytest.approx(2, abs=0.25)
    assert F.fci(synthetic.swiss_roll()).dimension > 2.6


@pytest.mark.parametrize(("dimension", "n_features"), [(10, 50), (40, 96), (200, 400)])
def test_gaussians_embedded_in_more(dimension, n_features):
    points = gaussian(dimension, n_features)
    local = F.local_fci(points)
    assert [float(local.dimension), float(F.fci(points).dimension)] == pytest.approx([dimension] * 2, rel=0.05)
    assert local.low <= local.dimension <= local.high


def test_a_ball_of_noise_does_not_outvote_the_manifold():
    noise = 0.01 * torch.randn(1200, 100)
    with pytest.warns(tm.ManifoldWarning, match="two peaks"):
        result = F.local_fci(torch.cat([synthetic.plane(800, n_features=100) + 3, noise]), gof_filter=False)
    assert result.high > 50
    assert float(result.dimension) == pytest.approx(2, abs=0.25)


def test_a_line():
    points = synthetic.hypercube(500, dimension=1, n_features=5)
    assert [float(F.fci(points).dimension), float(F.local_fci(points).dimension)] == pytest.approx([1, 1])


def test_digits_against_the_authors_code():
    assert float(F.local_fci(load_digits().data).dimension) == pytest.approx(15.8, rel=0.15)
    assert float(F.fci(load_digits().data).dimension) == pytest.approx(16.2, rel=0.05)


def test_local_fits_and_curvature_match_a_plain_loop():
    points = load_digits().data[:600]
    result = F.local_fci(points, n_centers=3, n_sizes=4, gof_filter=False)
    for column, center in enumerate(Random(0).permutation(600)[:3]):
        # Ties between whole-number distances would make the neighbourhoods ambiguous.
        distances = cdist(points[center][None], points)[0]
        for row in (2, 3):
            members = points[np.argsort(distances)[: result.local_size[row, column]]]
            dimension, gof = fitted_by_scipy(members)
            spacing = np.sort(cdist(members, members), axis=1)[:, 1].mean()
            delta = np.linalg.norm(members - members.mean(axis=0), axis=1).min() / spacing
            assert float(result.local_dimension[row, column]) == pytest.approx(dimension, rel=0.03)
            assert float(result.local_gof[row, column]) == pytest.approx(gof, rel=0.15, abs=1e-3)
            assert float(result.local_delta[row, column]) == pytest.approx(delta, rel=0.02)


def test_the_filters_are_the_papers():
    result = F.local_fci(synthetic.swiss_roll(), n_centers=40)
    threshold = np.nanmin(np.nanpercentile(result.local_gof, 99, axis=1))
    assert float(result.gof_threshold) == pytest.approx(threshold)
    assert result.local_kept.equal((result.local_delta <= 2) & (result.local_gof <= result.gof_threshold))
    assert 0 < result.kept_fraction < F.local_fci(synthetic.swiss_roll(), n_centers=40, gof_filter=False).kept_fraction


def test_points_beyond_the_distance_table_give_the_same(monkeypatch):
    points = synthetic.swiss_roll(1500)
    with_table = F.local_fci(points, n_centers=20)
    monkeypatch.setattr(_distances, "_MAX_TABLE", 10)
    without = F.local_fci(points, n_centers=20)
    torch.testing.assert_close(without.local_dimension, with_table.local_dimension, rtol=0.01, atol=0, equal_nan=True)
    torch.testing.assert_close(without.local_delta, with_table.local_delta, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"min_size": 550, "n_sizes": 2}, {"n_sizes": 1}])
def test_kernels_match_batched_torch(monkeypatch, device, options):
    points = synthetic.exponential_embedding(1301, dimension=4, alpha=4)
    compiled, whole = F.local_fci(points, n_centers=27, **options), F.fci(points)
    monkeypatch.setattr(_distances, "_KERNEL_DEVICES", ())
    batched = F.local_fci(points.to(device), n_centers=27, **options)
    # A pair on the border of two bins may fall either way.
    for field, tolerance in [("local_dimension", 5e-3), ("local_gof", 0.05), ("local_delta", 1e-3), ("median", 1e-3)]:
        actual, expected = getattr(compiled, field), getattr(batched, field).cpu()
        torch.testing.assert_close(actual, expected, rtol=tolerance, atol=0, equal_nan=True)
    assert float(F.fci(points.to(device)).dimension) == pytest.approx(float(whole.dimension), rel=1e-4)


def test_a_point_on_the_mean_has_no_direction(monkeypatch):
    half = torch.randn(40, 6).double()
    points = torch.cat([half, torch.zeros(1, 6), -half])
    expected = float(F.fci(torch.cat([half, -half])).dimension)
    assert float(F.fci(points).dimension) == pytest.approx(expected, rel=1e-4)
    monkeypatch.setattr(_distances, "_KERNEL_DEVICES", ())
    assert float(F.fci(points).dimension) == pytest.approx(expected, rel=1e-3)


def test_threads_change_nothing():
    points, before, results = synthetic.swiss_roll(1200), torch.get_num_threads(), []
    try:
        for n_threads in (1, 3):
            torch.set_num_threads(n_threads)
            results.append(F.local_fci(points, n_centers=60))
    finally:
        torch.set_num_threads(before)
    for field in ("local_dimension", "local_gof", "local_delta", "dimension"):
        torch.testing.assert_close(*(getattr(one, field) for one in results), rtol=1e-9, atol=0, equal_nan=True)


def test_released_values():
    result = F.local_fci(synthetic.swiss_roll())
    found = [float(value) for value in (result.dimension, result.low, result.high)]
    assert found == pytest.approx([2.1209, 2.0600, 2.7756], rel=2e-3)


def test_larger_neighborhoods_see_past_noise():
    points = synthetic.plane(1500, n_features=60) + 0.012 * torch.randn(1500, 60)
    default, larger = (F.local_fci(points, n_centers=20, min_size=size, gof_filter=False) for size in (10, 200))
    assert larger.local_size.min() == 200
    assert default.median > 1.5 * larger.median
    with pytest.raises(ValueError, match="at least 400 distinct"):
        F.local_fci(points[:399], min_size=200)
    with pytest.raises(ValueError, match="`min_size`"):
        F.local_fci(None, min_size=2)


def test_the_median_is_that_of_the_kept_fits():
    result = F.local_fci(synthetic.exponential_embedding(300))
    assert float(result.median) == pytest.approx(np.median(result.local_dimension[result.local_kept]))


def test_the_mode_is_the_peak_of_a_density_in_dimension():
    dimensions = np.random.default_rng(0).lognormal(2, 0.3, 200_000)
    mode, second = find_peaks(dimensions, *np.quantile(dimensions, [0.1, 0.9]))
    assert mode == pytest.approx(np.exp(2 - 0.3**2), rel=0.03)
    assert second is None


@given(seed=st.integers(0, 1000), count=st.integers(1, 300), spread=st.floats(0, 3), n_narrow=st.integers(0, 30))
def test_the_mode_lies_within_its_range(seed, count, spread, n_narrow):
    dimensions = np.r_[1 + np.random.default_rng(seed).lognormal(3, spread, count), np.full(n_narrow, 2.0)]
    low, high = np.quantile(dimensions, [0.1, 0.9])
    assert low <= find_peaks(dimensions, low, high)[0] <= high


@pytest.mark.parametrize(("lower", "higher"), [(4, 6), (2, 8), (5, 20)])
def test_two_peaks_get_a_warning_from_the_function_and_a_mark_in_a_run(lower, higher):
    points = torch.cat([synthetic.hypercube(300, dimension=d, n_features=30, seed=d) + d for d in (lower, higher)])
    with pytest.warns(tm.ManifoldWarning, match="two peaks"):
        result = F.local_fci(points)
    assert sorted([float(result.dimension), float(result.second_peak)]) == pytest.approx([lower, higher], rel=0.1)

    with warnings.catch_warnings():
        warnings.simplefilter("error", tm.ManifoldWarning)
        report = tm.probe(torch.nn.Identity(), [points], "output", ["local_fci"], progress=False)
    (measurement,) = report.measurements
    assert measurement.marks["local_fci"] == ["two peaks"]
    assert any("two peaks" in note for note in measurement.notes)
    assert measurement.values["local_fci/low"] < measurement.values["local_fci/median"]


def test_a_mode_that_most_fits_lie_beside_is_flagged():
    # Two overlapping peaks of about one height, as in real layers, whose mode jumps between seeds.
    levels = norm.ppf(np.linspace(0.002, 0.998, 400))
    dimensions = np.r_[4 * np.exp(0.1 * levels[::2]), 5.6 * np.exp(0.15 * levels)]
    mode, second = find_peaks(dimensions, *np.quantile(dimensions, [0.1, 0.9]))
    assert [mode, second] == pytest.approx([4, 5.6], rel=0.06)


def test_one_peak_gets_no_warning(digits):
    clouds = [digits[0], synthetic.swiss_roll(), synthetic.plane(500), synthetic.exponential_embedding(500)]
    clouds += [torch.randn(n, d) for n in (20, 60, 300) for d in (1, 2, 7, 100)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert all(F.local_fci(points).second_peak is None for points in clouds)


@settings(max_examples=8)
@given(scale=st.sampled_from([1e-8, 7.0, 1e8]), offset=st.floats(-1e5, 1e5))
def test_scale_and_shift_change_nothing(scale, offset):
    points = synthetic.hypercube(150, dimension=4, n_features=9).double()
    for function, field in [
        (F.local_fci, "dimension"),
        (F.fci, "dimension"),
        (F.neighbors, "mle"),
        (F.spectrum, "participation_ratio"),
    ]:
        plain, changed = (float(getattr(function(one), field)) for one in (points, (points + offset) * scale))
        assert changed == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize("function", [F.local_fci, F.fci, F.neighbors, F.spectrum])
def test_no_number_is_made_up(function):
    with pytest.raises(ValueError, match="Too few points"):
        function(torch.randn(2, 5))
    with pytest.raises(ValueError, match="constant"):
        function(torch.ones(100, 5))


def test_equidistant_points_have_no_dimension():
    for function, message in [
        (F.local_fci, "No local fit passes"),
        (F.fci, "No sphere fits"),
        (F.neighbors, "equally far"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(torch.eye(60))


def test_neighbor_estimates():
    points = synthetic.hypercube(3000, dimension=3, n_features=12)
    result = F.neighbors(points, n_neighbors=10)
    logs = np.log(np.sort(cdist(points, points), axis=1)[:, 1:11])
    assert float(result.mle) == pytest.approx(1 / (logs[:, -1:] - logs[:, :-1]).mean(), rel=1e-4)
    assert float(result.two_nn) == pytest.approx(3, rel=0.1)


def test_decimation_sees_through_noise():
    result = F.neighbors(synthetic.plane(4000, n_features=20) + 0.004 * torch.randn(4000, 20))
    assert result.two_nn > 5
    assert float(result.two_nn_decimated) == pytest.approx(2, abs=0.5)


def test_spectrum_matches_scikit_learn(digits):
    shares = PCA().fit(digits[0]).explained_variance_ratio_
    result = F.spectrum(*digits, variance=0.8)
    assert float(result.participation_ratio) == pytest.approx(1 / np.square(shares).sum())
    assert result.variance_dimension == PCA(0.8).fit(digits[0]).n_components_
    zeros = (digits[0] - digits[0].mean(dim=0))[:50].numpy()
    values = np.linalg.eigvalsh(np.cov(zeros.T, bias=True))
    assert float(result.class_pca_radius[0]) == pytest.approx(values.sum() ** 0.5 / np.linalg.norm(zeros.mean(axis=0)))
    assert float(result.class_pca_dimension[0]) == pytest.approx(values.sum() ** 2 / np.square(values).sum())


def test_bending_misleads_parallel_analysis_but_not_local_fci():
    flat, bent = synthetic.linear_embedding(), synthetic.exponential_embedding()
    assert F.spectrum(flat).parallel_analysis == 6
    assert F.spectrum(bent).parallel_analysis > 9
    assert float(F.local_fci(flat).dimension) == pytest.approx(6, abs=0.5)
    assert float(F.local_fci(bent, gof_filter=False).dimension) == pytest.approx(6, abs=1.5)


def test_cross_validated_pca_ignores_noise():
    responses = gaussian(5, 60, n=1500) + 0.5 * torch.randn(2, 1500, 60)
    assert F.spectrum(responses[0]).participation_ratio > 25
    result = F.cross_validated_pca(responses)
    assert float(result.participation_ratio) == pytest.approx(5, rel=0.1)
    assert float(result.reliable_fraction) == pytest.approx(5 / (5 + 60 * 0.25), rel=0.1)

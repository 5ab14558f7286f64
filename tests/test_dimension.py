import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit
from scipy.spatial.distance import cdist, pdist
from scipy.special import betainc
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from torchmanifold import functional as F
from torchmanifold import synthetic
from torchmanifold._tensors import Random
from torchmanifold.functional import _distances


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


@pytest.mark.parametrize(
    ("function", "field"), [(F.local_fci, "dimension"), (F.fci, "dimension"), (F.neighbors, "two_nn")]
)
def test_duplicates_are_dropped_and_counted(function, field):
    points = synthetic.plane(300)
    result = function(torch.cat([points, points[:40], points[:10]]))
    assert result.n_duplicates == 50
    assert float(getattr(result, field)) == pytest.approx(float(getattr(function(points), field)))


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

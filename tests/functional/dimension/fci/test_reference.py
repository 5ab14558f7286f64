import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit, least_squares
from scipy.spatial.distance import cdist, pdist
from scipy.special import betainc
from sklearn.datasets import load_digits

from torchmanifold import functional as F
from torchmanifold import synthetic
from torchmanifold._tensors import Random
from torchmanifold.functional._dimension import _distances


def fitted_by_scipy(points):
    centered = points - points.mean(axis=0)
    distances = np.sort(pdist(centered / np.linalg.norm(centered, axis=1, keepdims=True)))
    shares = (np.arange(len(distances)) + 0.5) / len(distances)

    def model(r, d, radius):
        return betainc(d / 2, d / 2, np.minimum(r**2 / (4 * radius**2), 1))

    found, _ = curve_fit(model, distances, shares, [3, 1], bounds=(0.01, np.inf))
    return found[0] + 1, np.sqrt(np.mean((model(distances, *found) - shares) ** 2))


def test_local_fits_and_curvature_match_a_plain_loop():
    points = load_digits().data[:600]
    result = F.local_fci(points, n_centers=3, n_sizes=4, gof_filter=False)
    for column, center in enumerate(Random(0).permutation(600)[:3]):
        distances = cdist(points[center][None], points)[0]
        for row in (2, 3):
            members = points[np.argsort(distances, kind="stable")[: result.local_size[row, column]]]
            dimension, gof = fitted_by_scipy(members)
            spacing = np.sort(cdist(members, members), axis=1)[:, 1].mean()
            delta = np.linalg.norm(members - members.mean(axis=0), axis=1).min() / spacing
            assert float(result.local_dimension[row, column]) == pytest.approx(dimension, rel=0.03)
            assert float(result.local_gof[row, column]) == pytest.approx(gof, rel=0.15, abs=1e-3)
            assert float(result.local_delta[row, column]) == pytest.approx(delta, rel=0.02)


def reference_neighborhood(members, drawn):
    """Dimension, GoF and δ of one neighbourhood, from coordinates and with no histogram, table or kernel."""
    centered = members - members.mean(axis=0)
    radii = np.linalg.norm(centered, axis=1)
    probes = drawn if len(drawn) == len(members) else drawn[:64]
    spacing = np.sort(cdist(members[probes], members), axis=1)[:, 1].mean()

    distances = np.sort(pdist(centered[drawn] / radii[drawn, None]))
    ranks = np.ceil((np.arange(48) + 0.5) * len(distances) / 48).astype(int) - 1

    def residuals(parameters):
        d, radius = parameters
        shares = betainc(d / 2, d / 2, np.minimum((distances[ranks] / (2 * radius)) ** 2, 1))
        return shares - (ranks + 0.5) / len(distances)

    fit = least_squares(residuals, [3, 1], bounds=(0.01, np.inf))
    return fit.x[0] + 1, np.sqrt(np.mean(fit.fun**2)), radii.min() / spacing


def reference_local_fits(points, n_centers, sizes):
    """The three fields of `reference_neighborhood`, each by size and centre. Only the random draws are shared."""
    random = Random(0)
    centers = random.permutation(len(points))[:n_centers].numpy()
    ranked = np.argsort(cdist(points[centers], points, "sqeuclidean"), axis=1, kind="stable")
    fits = []
    for size in sizes:
        drawn = random.subsets(n_centers, 512, of=size).numpy() if size > 512 else [np.arange(size)] * n_centers
        fits.append([reference_neighborhood(points[ranked[c, :size]], drawn[c]) for c in range(n_centers)])
    return np.moveaxis(fits, 2, 0)


def whole_numbers(n):
    """Curved points with many tied distances, which are exact in the reference and so leave nothing to rounding."""
    points = synthetic.exponential_embedding(n, dimension=4, alpha=4).double()
    return (40 * points / points.std(dim=0).norm()).round().numpy()


@pytest.mark.parametrize("has_table", [True, False])
@pytest.mark.parametrize("options", [{"n_sizes": 6}, {"min_size": 550, "n_sizes": 2}, {"n_sizes": 1}])
def test_local_fits_match_numpy_and_scipy(monkeypatch, device, options, has_table):
    if not has_table:
        monkeypatch.setattr(_distances, "_MAX_TABLE", 10)
    points = np.unique(whole_numbers(1301), axis=0)
    result = F.local_fci(torch.from_numpy(points).float().to(device), n_centers=27, **options)
    dimension, gof, delta = reference_local_fits(points, 27, result.local_size[:, 0].tolist())
    fitted = result.local_dimension.isfinite().cpu().numpy()
    assert fitted.mean() > 0.9
    np.testing.assert_allclose(result.local_delta.cpu(), delta, rtol=1e-4)
    # These two allow for the histogram's bins and the interpolated table.
    np.testing.assert_allclose(result.local_dimension.cpu()[fitted], dimension[fitted], rtol=5e-3)
    np.testing.assert_allclose(result.local_gof.cpu()[fitted], gof[fitted], rtol=0.05)


def test_the_global_fit_matches_numpy_and_scipy(device):
    points = synthetic.exponential_embedding(400, dimension=4, alpha=4)
    dimension, gof, _ = reference_neighborhood(points.double().numpy(), np.arange(400))
    result = F.fci(points.to(device))
    assert float(result.dimension) == pytest.approx(dimension, rel=5e-3)
    assert float(result.gof) == pytest.approx(gof, rel=0.05)


def test_rounding_does_not_choose_among_equally_distant_neighbors():
    points = load_digits().data
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(64, 64))).Q
    plain, rotated = (F.local_fci(one, n_centers=30) for one in (points, points @ rotation))
    torch.testing.assert_close(rotated.local_delta, plain.local_delta, rtol=1e-5, atol=0)
    assert float(rotated.dimension) == pytest.approx(float(plain.dimension), rel=1e-3)


def test_points_beyond_the_distance_table_give_the_same(monkeypatch):
    points = synthetic.swiss_roll(1500)
    with_table = F.local_fci(points, n_centers=20)
    monkeypatch.setattr(_distances, "_MAX_TABLE", 10)
    without = F.local_fci(points, n_centers=20)
    torch.testing.assert_close(without.local_dimension, with_table.local_dimension, rtol=0.01, atol=0, equal_nan=True)
    torch.testing.assert_close(without.local_delta, with_table.local_delta, rtol=0.01, atol=0.01)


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

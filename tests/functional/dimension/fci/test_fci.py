import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

from torchmanifold import functional as F
from torchmanifold import synthetic


def gaussian(dimension, n_features, n=2000):
    return torch.randn(n, dimension) @ torch.linalg.qr(torch.randn(n_features, dimension)).Q.T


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


def test_a_line():
    points = synthetic.hypercube(500, dimension=1, n_features=5)
    assert [float(F.fci(points).dimension), float(F.local_fci(points).dimension)] == pytest.approx([1, 1])


def test_digits_against_the_authors_code():
    assert float(F.local_fci(load_digits().data).dimension) == pytest.approx(15.8, rel=0.15)
    assert float(F.fci(load_digits().data).dimension) == pytest.approx(16.2, rel=0.05)


def test_the_filters_are_the_papers():
    result = F.local_fci(synthetic.swiss_roll(), n_centers=40)
    threshold = np.nanmin(np.nanpercentile(result.local_gof, 99, axis=1))
    assert float(result.gof_threshold) == pytest.approx(threshold)
    assert result.local_kept.equal((result.local_delta <= 2) & (result.local_gof <= result.gof_threshold))
    assert 0 < result.kept_fraction < F.local_fci(synthetic.swiss_roll(), n_centers=40, gof_filter=False).kept_fraction


def test_a_point_on_the_mean_has_no_direction():
    half = torch.randn(40, 6).double()
    points = torch.cat([half, torch.zeros(1, 6), -half])
    expected = float(F.fci(torch.cat([half, -half])).dimension)
    assert float(F.fci(points).dimension) == pytest.approx(expected, rel=1e-4)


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

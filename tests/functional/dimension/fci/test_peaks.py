import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import iqr, norm

import torchmanifold as tm
from torchmanifold import functional as F
from torchmanifold import synthetic
from torchmanifold.functional._dimension.fci._peaks import find_peaks


def test_a_ball_of_noise_does_not_outvote_the_manifold():
    noise = 0.01 * torch.randn(1200, 100)
    with pytest.warns(tm.ManifoldWarning, match="two peaks"):
        result = F.local_fci(torch.cat([synthetic.plane(800, n_features=100) + 3, noise]), gof_filter=False)
    assert result.high > 50
    assert float(result.dimension) == pytest.approx(2, abs=0.25)


def test_the_mode_is_the_peak_of_a_density_in_dimension():
    dimensions = np.random.default_rng(0).lognormal(2, 0.3, 200_000)
    mode, second, _ = find_peaks(dimensions, *np.quantile(dimensions, [0.1, 0.9]))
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
    mode, second, are_separate = find_peaks(dimensions, *np.quantile(dimensions, [0.1, 0.9]))
    assert [mode, second] == pytest.approx([4, 5.6], rel=0.06)
    assert not are_separate  # so the median gets no mark


def test_one_peak_gets_no_warning(digits):
    clouds = [digits[0], synthetic.swiss_roll(), synthetic.plane(500), synthetic.exponential_embedding(500)]
    clouds += [torch.randn(n, d) for n in (20, 60, 300) for d in (1, 2, 7, 100)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert all(F.local_fci(points).second_peak is None for points in clouds)


def test_the_mode_of_few_fits_is_the_top_of_their_exact_density():
    logs = norm.ppf(np.linspace(0.02, 0.98, 30), loc=2, scale=0.5)
    bandwidth = 0.9 * min(logs.std(), iqr(logs) / 1.34) * 30**-0.2
    grid = np.linspace(3, 15, 12_001)
    density = (norm.pdf(np.log(grid)[:, None], logs, bandwidth) / np.exp(logs)).sum(axis=1)
    assert find_peaks(np.exp(logs), 3, 15)[0] == pytest.approx(grid[density.argmax()], rel=5e-3)

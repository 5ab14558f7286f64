"""Twist axes of planted codes, and the steps at which they emerge."""

import itertools

import numpy as np
import pytest
import torch

import torchmanifold as tm
from torchmanifold import functional as F
from torchmanifold import plots
from torchmanifold.synthetic import noisy_cube


def test_twist_axes_of_the_cube_and_of_its_twist():
    features, _, factors = noisy_cube()
    flat = F.twist_axes(features, factors)
    assert flat.axes == tuple(axis for size in (1, 2, 3) for axis in itertools.combinations(range(3), size))
    assert (flat.accuracy > flat.threshold).tolist() == [True] * 3 + [False] * 4
    assert flat.linear_r2 > 0.99
    twisted = F.twist_axes(noisy_cube(twist=True)[0], factors)
    assert twisted.n_significant == 7
    assert twisted.twist_r2 > 0.99
    assert float(twisted.linear_r2) == pytest.approx(3 / 7, abs=0.02)
    assert float(twisted.mean_angle) == pytest.approx(90, abs=2)
    np.testing.assert_allclose(twisted.baseline, 0.5, atol=0.03)


@pytest.mark.parametrize("sizes", [[120, 100, 100, 80], [360, 120, 120, 40]])
def test_unequal_conditions_do_not_twist_a_flat_code(sizes):
    factors = torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]]).repeat_interleave(torch.tensor(sizes), dim=0)
    for _ in range(5):
        assert F.twist_axes(factors + 0.1 * torch.randn(factors.shape), factors).significant.tolist() == [
            True,
            True,
            False,
        ]


def test_labels_are_shuffled_between_whole_trials():
    trials, factors = torch.arange(80).repeat_interleave(20), noisy_cube(10)[2]
    features = torch.randn(80, 50)[trials] + 0.1 * torch.randn(1600, 50)
    result = F.twist_axes(features, factors[trials], groups=trials)
    assert result.n_significant == 0
    assert float(result.threshold.mean()) == pytest.approx(0.5 + 3 * 0.5 / 40**0.5, abs=0.04)


def test_the_picture_shows_each_condition_at_its_corner():
    features, _, factors = noisy_cube(twist=True)
    result = F.twist_axes(features, factors)
    corners = torch.stack([result.picture_factors[:, axis].prod(dim=1) for axis in result.axes], dim=1)
    np.testing.assert_allclose(result.picture_means, corners, atol=0.06)
    assert result.picture_condition.bincount().tolist() == [20] * 8
    assert float((result.picture_points - corners[result.picture_condition]).std()) == pytest.approx(0.1, abs=0.02)


def test_emergence_intervals_cover_fresh_trials():
    factors = torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]]).repeat(40, 1)
    ramp = 0.1 * torch.arange(12)[:, None] * torch.tensor([1, 0.8])
    results = [
        F.twist_axes(factors[:, None] * ramp + torch.randn(160, 12, 2), factors, n_shuffles=20, max_axes=2, seed=seed)
        for seed in range(20)
    ]
    times, low, high = (
        torch.stack([getattr(result, f"emergence{end}") for result in results]).nan_to_num(12)
        for end in ("", "_low", "_high")
    )
    typical = times.median(dim=0).values
    assert ((low <= typical) & (typical <= high)).double().mean() >= 0.85
    assert ((high - low).mean(dim=0) < 5 * times.std(dim=0)).all()


EMERGENCE = [1, 1, 2, 4, np.nan, 4, 6]


def planted_onsets():
    clean, conditions, factors = noisy_cube(40, twist=True, noise=0)
    onsets = torch.tensor([1, 1, 2, 4, 4, 99, 6])  # x, y, z, xy, yz, xz, xyz
    return clean[:, None] * (torch.arange(10)[:, None] >= onsets) + 0.3 * torch.randn(320, 10, 7), conditions, factors


def test_axes_emerge_when_they_are_planted():
    features, _, factors = planted_onsets()
    result = F.twist_axes(features, factors)
    for times in (result.emergence, result.emergence_high):
        np.testing.assert_equal(times.numpy(), EMERGENCE)
    np.testing.assert_allclose(result.emergence_low, EMERGENCE, atol=1)


def test_emergence_in_trials_of_unequal_length():
    features, _, factors = planted_onsets()
    lengths = torch.where(torch.arange(320) % 9 == 0, 10, 7)
    trials, steps = (torch.arange(10) < lengths[:, None]).nonzero(as_tuple=True)
    with pytest.warns(tm.ManifoldWarning, match="From step 170 on.*fewer than 10 points"):
        result = F.twist_axes(features[trials, steps], factors[trials], groups=trials, steps=100 + 10 * steps)
    np.testing.assert_equal(result.emergence.numpy(), [110, 110, 120, 140, np.nan, 140, np.nan])
    assert result.accuracy_over_time.isnan().any(dim=1).tolist() == [False] * 7 + [True] * 3
    with pytest.raises(ValueError, match=r"`steps` needs.*`groups`"):
        F.twist_axes(features[trials, steps], factors[trials], steps=steps)


def test_the_twist_analysis_reports_emergence(tmp_path):
    batches, model = [planted_onsets()], torch.nn.Sequential(torch.nn.Identity())
    options = {"layers": ["0"], "analyses": ["twist"], "pooling": "steps", "unpack": lambda batch: batch}
    tm.probe(model, batches, samples_per_class=250, **options).save(tmp_path, html=False)
    report = tm.Report.load(tmp_path)
    marks = plots.twist(report, "0").axes[2].lines[0]
    np.testing.assert_equal(marks.get_xdata(), EMERGENCE)
    with pytest.warns(tm.ManifoldWarning, match="From step 0 on.*samples_per_class"):
        sparse = tm.probe(model, batches, **options)
    assert np.isnan(plots.twist(sparse, "0").axes[2].lines[0].get_xdata()).all()


def test_factors_must_be_binary():
    with pytest.raises(ValueError, match="column 1 takes 3 values"):
        F.twist_axes(torch.randn(60, 4), torch.stack([torch.arange(60) % 2, torch.arange(60) % 3], dim=1))

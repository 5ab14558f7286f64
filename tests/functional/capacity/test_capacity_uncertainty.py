import json
import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchmanifold as tm
from tests.support import first_digits
from torchmanifold import functional as F
from torchmanifold.analyses import ANALYSES
from torchmanifold.analyses._capacity_effects import sketch_effects
from torchmanifold.functional._capacity.glue._jackknife import Influence, uncertainty_values

PAIRED = ANALYSES["glue"].measures[0].paired
PIXELS, _ = first_digits(170)
WEIGHTS = torch.randn(2, 64, 150, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def sample(seed, n_classes=4, size=15):
    """Digits 6 and up, and their labels."""
    random = np.random.default_rng(seed)
    rows = np.concatenate([170 * (9 - digit) + random.choice(170, size, replace=False) for digit in range(n_classes)])
    return PIXELS[rows] / 16, rows // 170


def layer(pixels, step=0.0, width=150):
    return torch.relu(pixels @ (WEIGHTS[0] + step * WEIGHTS[1])[:, :width])


def effects(result):
    found = sketch_effects(result.capacity_influence.numpy(), result.capacity_influence_noise.numpy())
    return json.loads(json.dumps(found, allow_nan=False))


def assert_holds(values, uncertainties):
    values, uncertainties = np.array(values), np.array(uncertainties)
    assert (np.abs(values - values.mean()) <= 2 * uncertainties).mean() >= 0.88
    assert np.sqrt(np.square(uncertainties).mean()) <= 1.5 * values.std(ddof=1)


@pytest.mark.parametrize(
    ("width", "options"),
    [
        (150, {}),
        (30, {}),
        (150, {"dichotomies": "random"}),
        (150, {"dichotomies": "pairwise", "n_draws": 40}),
        (150, {"dichotomies": [[1, 1, -1, -1], [1, -1, -1, 1]], "n_draws": 100}),
    ],
    ids=["wide", "narrow", "random", "pairwise", "table"],
)
@pytest.mark.filterwarnings("ignore:.*separable")
def test_it_covers_fresh_samples_alone_and_paired(width, options):
    pairs = []
    for seed in range(80):
        pixels, labels = sample(seed, n_classes=3 if options.get("dichotomies") == "pairwise" else 4)
        pairs.append([F.glue(layer(pixels, step, width), labels, seed=seed, **options) for step in (0, 0.2)])
    assert_holds([float(one.capacity) for one, _ in pairs], [float(one.capacity_uncertainty) for one, _ in pairs])
    differences = [float(first.capacity - second.capacity) for first, second in pairs]
    assert_holds(differences, [PAIRED(effects(first), effects(second)) for first, second in pairs])


def test_points_of_one_example_count_once():
    grouped, ungrouped = [], []
    for seed in range(60):
        pixels, labels = sample(seed, size=10)
        steps = pixels.repeat_interleave(4, dim=0)
        features, labels = layer(steps + 0.04 * torch.randn_like(steps)), labels.repeat(4)
        grouped.append(F.glue(features, labels, seed=seed, groups=np.arange(160) // 4))
        ungrouped.append(F.glue(features, labels, seed=seed))
    capacities = [float(one.capacity) for one in grouped]
    assert capacities == [float(one.capacity) for one in ungrouped]
    assert_holds(capacities, [float(one.capacity_uncertainty) for one in grouped])
    assert np.mean([float(one.capacity_uncertainty) for one in ungrouped]) < 0.9 * np.std(capacities)


def test_unrelated_measurements_pair_to_the_quadrature_sum():
    ratios = []
    for seed in range(20):
        (pixels, labels), (others, _) = sample(seed), sample(100 + seed)
        first, second = F.glue(layer(pixels), labels), F.glue(layer(others, width=90), labels, n_draws=120)
        quadrature = math.hypot(first.capacity_uncertainty, second.capacity_uncertainty)
        ratios.append(PAIRED(effects(first), effects(second)) / quadrature)
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


def test_effects_are_small_and_refuse_what_does_not_pair(digits):
    report = tm.probe(torch.nn.Identity(), [digits], "output", ["glue"])
    stored = report.measurements[0].effects["glue/capacity"]
    assert len(json.dumps(stored, allow_nan=False)) < 700
    # Above 0, so that a difference in the last digits never looks real.
    assert 0 < PAIRED(stored, stored) < 0.02 * report.value("glue/capacity_uncertainty", "output")
    other_size = effects(F.glue(*sample(0)))
    for other in (other_size, None, {}, [1.0], stored | {"version": 2}, stored | {"noise": [1.0, "AAAA"]}):
        assert math.isnan(PAIRED(stored, other))


@pytest.mark.parametrize("options", [{}, {"n_draws": 4}, {"bias": "free"}, {"solver": "torch"}])
def test_it_is_never_below_the_error_of_the_draws(options):
    result = F.glue(*sample(0), **options)
    assert result.capacity_stderr < result.capacity_uncertainty < result.capacity
    variance = result.capacity_influence.square().sum() - result.capacity_influence_noise.square().sum()
    assert float(variance.sqrt()) == pytest.approx(float(result.capacity_uncertainty))


def test_a_single_draw_has_no_uncertainty():
    result = F.glue(*sample(0), n_draws=1, dichotomies="random")
    assert result.capacity_uncertainty.isnan()
    assert effects(result) is None


def test_groups_must_match_the_rows():
    with pytest.raises(ValueError, match="one row of `features` per entry of `groups`"):
        F.glue(*sample(0), groups=[0, 1])


@pytest.mark.parametrize("n_examples", [10, 40])
def test_few_examples_widen_it_as_students_t_does(n_examples):
    # Equal influences whose squares add up to 1, with no noise from the draws.
    influences = np.resize([1, -1], (4, n_examples)) / n_examples**0.5
    found = uncertainty_values(Influence(influences, np.zeros((4, 2))), np.zeros(n_examples, int), None)[
        "capacity_uncertainty"
    ]
    widening = stats.t.ppf(stats.norm.cdf(2), n_examples) / 2
    assert found - 1 == pytest.approx(widening - 1, rel=0.2)


def test_the_noise_of_the_draws_is_not_counted_as_the_examples():
    random = np.random.default_rng(0)
    planted = random.normal(size=4000)
    folds = planted + 3 * random.normal(size=(10, 4000))
    found = uncertainty_values(Influence(folds, np.zeros((10, 2))), np.zeros(4000, int), None)["capacity_uncertainty"]
    assert found == pytest.approx(np.linalg.norm(planted), rel=0.05)

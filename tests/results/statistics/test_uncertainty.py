"""Error bars and what they cover, against SciPy and against simulations in which the truth is known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.results.support import BARE, KEY, SIZES, N, measured, report_of
from torchmanifold import compare
from torchmanifold.report import Measurement
from torchmanifold.results import Coverage, summary


def check_calibration(values, errors, widest):
    """The truth is 0."""
    values, errors = np.array(values), np.array(errors)
    assert np.mean(np.abs(values) <= 2 * errors) >= 0.92
    assert np.median(errors) <= widest * values.std()


@pytest.mark.parametrize(
    ("key", "n_available", "n_repeats", "widest"),
    [
        *[(KEY, N, 1, 1.15), (KEY, N, 8, 1.15), (KEY, 2 * N, 8, 1.2), (KEY, 50 * N, 8, 1.25)],
        *[(BARE, 2 * N, 8, 1.35), (BARE, 50 * N, 8, 1.3), (BARE, 50 * N, 2, 6)],
    ],
)
def test_the_error_of_repeats_covers_fresh_data_sets(key, n_available, n_repeats, widest):
    random, values, errors = np.random.default_rng(0), [], []
    for world in range(400):
        data = random.normal(size=n_available)
        report = report_of(*(measured(data, seed, world=world) for seed in range(n_repeats)))
        values.append(report.value(key, "layer"))
        errors.append(report.uncertainty(key, "layer"))
    check_calibration(values, errors, widest)
    assert "covers examples and draws" in report.table(key)


def test_a_spread_over_shared_examples_is_not_sampling_error():
    data = np.random.default_rng(0).normal(size=N + 5)
    a, b = (report_of(*(measured(data * scale + scale, seed) for seed in range(5))) for scale in (1, 9))
    assert "draws only (the repeats share their examples)" in a.table(BARE)
    one = compare(a, b, BARE)["layer"]
    assert abs(one.difference) > one.threshold
    assert one.significant is None


def test_fresh_points_of_the_same_examples_are_no_fresh_sample():
    data, sizes = np.random.default_rng(0).normal(size=50 * N), SIZES | {"n_available": 50 * N, "n_examples": 10}
    for known, covers in [({}, "draws only"), ({"n_available_examples": 500}, "examples and draws")]:
        assert covers in report_of(*(measured(data, seed, sizes=sizes | known) for seed in range(3))).table(BARE)


def test_pairing_needs_the_same_examples_and_seed():
    random = np.random.default_rng(0)
    before = random.normal(size=N)
    after = before + 0.1 + 0.05 * random.normal(size=N)
    a, b = measured(before), measured(after)
    one = compare(report_of(a), report_of(b), KEY)["layer"]
    assert (one.paired, one.significant) == (True, True)
    assert one.difference == pytest.approx(after.mean() - before.mean())
    assert one.uncertainty == pytest.approx(stats.sem(after - before))

    unknown = replace(b, effects={KEY: np.full(N, np.nan)})
    for other in (replace(b, seed=1), replace(b, sample_id="other"), replace(b, effects={}), unknown):
        one = compare(report_of(a), report_of(other), KEY)["layer"]
        assert (one.paired, one.significant) == (False, False)
        assert one.uncertainty == pytest.approx(math.hypot(a.values["toy/error"], b.values["toy/error"]))


@pytest.mark.parametrize(
    ("n_a", "n_b", "training", "own_samples", "widest"),
    [
        (2, 2, 0.3, False, 3.5),  # Student's t alone widens by 2.3 to 7
        (3, 3, 0.3, False, 1.6),
        (6, 6, 0, False, 1.3),
        (1, 4, 0.3, False, 1.8),
        (4, 4, 0.1, True, 1.9),
    ],
)
def test_training_seeds_cover_new_seeds_and_new_examples(n_a, n_b, training, own_samples, widest):
    """Each method has its own way with each example, which no number of seeds averages away."""
    random, values, errors = np.random.default_rng(1), [], []
    size = 4 * N if own_samples else N
    for world in range(300):
        common, sides = random.normal(size=size), []
        for n_runs in (n_a, n_b):
            method = common + 0.5 * random.normal(size=size)
            runs = [method + training * random.normal() + 0.3 * random.normal(size=size) for _ in range(n_runs)]
            sides.append([report_of(measured(run, i if own_samples else 0, world=world)) for i, run in enumerate(runs)])
        one = compare(*sides, KEY)["layer"]
        values.append(one.difference)
        errors.append(one.uncertainty)
    check_calibration(values, errors, widest)
    assert one.covers == "training seeds, examples and draws"


def test_seeds_without_errors_of_their_own_give_welchs_interval():
    random = np.random.default_rng(2)
    data = random.normal(size=N)
    a, b = ([report_of(measured(data + scale * random.normal())) for _ in range(n)] for n, scale in [(3, 1), (5, 3)])
    one = compare(a, b, BARE)["layer"]
    welch = stats.ttest_ind(*([run.value(BARE, "layer") for run in side] for side in (b, a)), equal_var=False)
    assert (one.difference - one.threshold, one.difference + one.threshold) == pytest.approx(
        welch.confidence_interval()
    )
    assert one.covers == "training seeds and draws only"


def test_two_epochs_of_the_same_runs_are_matched():
    random = np.random.default_rng(3)
    starts = [random.normal(size=N) + 5 * seed for seed in range(4)]
    runs = [report_of(measured(data), measured(data + 0.5 + 0.1 * random.normal(size=N), epoch=1)) for data in starts]
    comparison = compare(runs, key=KEY)
    assert comparison.names == ("epoch 0", "epoch 1")
    assert comparison["layer"].significant
    assert comparison["layer"].uncertainty < 0.05


def test_only_repeats_cover_the_choice_of_classes():
    data, sizes = np.random.default_rng(0).normal(size=N), SIZES | {"n_available": N, "n_available_classes": 100}
    repeats = [measured(data + seed, seed, sizes=sizes, sample_id=str(seed)) for seed in range(4)]
    assert "not the choice of classes" in summary(report_of(repeats[0]))
    assert "choice of classes" not in summary(report_of(*repeats))
    assert report_of(*repeats).uncertainty(KEY, "layer") > stats.sem(range(4))


def bare_repeats(values, n_available):
    """A report with a repeat for each value, and a sample of its own for each repeat."""
    sizes = SIZES | {"n_available": n_available}
    return report_of(
        *(Measurement("layer", "val", 0, 0, i, {BARE: one}, sizes, sample_id=str(i)) for i, one in enumerate(values))
    )


@pytest.mark.parametrize("values", [[1, 2], [1, 2, 4], [1, 2, 4, 8, 9]])
def test_twice_the_error_of_a_few_repeats_is_students_interval(values):
    two_sigma = 1 - 2 * stats.norm.sf(2)
    low, high = stats.ttest_1samp(values, 0).confidence_interval(two_sigma)
    assert 2 * bare_repeats(values, 10**12).uncertainty(BARE, "layer") == pytest.approx((high - low) / 2)


def test_the_examples_that_repeats_share_do_not_average_out():
    """With a share f of the data in each sample, k repeats of variance s² give s²/k + s² f / (1 − f)."""
    values = [1, 2, 4, 8]
    apart, sharing = (bare_repeats(values, size).uncertainty(BARE, "layer") for size in (10**12, 4 * N))
    assert (sharing / apart) ** 2 == pytest.approx(1 + 4 * 0.25 / 0.75)


def test_a_spread_over_the_choice_of_classes_is_widened():
    sizes = SIZES | {"n_available": 10**12, "n_available_classes": 100}
    repeats = [
        measured(np.full(N, one), seed, sizes=sizes, sample_id=str(seed)) for seed, one in enumerate([0.0, 1, 5])
    ]
    expected = stats.sem([one.values[KEY] for one in repeats]) * stats.t.isf(stats.norm.sf(2), 2) / 2
    assert report_of(*repeats).uncertainty(KEY, "layer") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("coverage", "phrase", "is_partial"),
    [
        (Coverage(examples=True), "examples and draws", False),
        (Coverage(examples=True, training=True), "training seeds, examples and draws", False),
        (Coverage(examples=True, lacks_classes=True), "examples and draws, not the choice of classes", True),
        (Coverage(lacks_classes=True), "draws only", True),
        (Coverage(training=True), "training seeds and draws only", True),
        (Coverage(shares_examples=True), "draws only (the repeats share their examples)", True),
    ],
)
def test_each_coverage_has_its_released_phrase(coverage, phrase, is_partial):
    assert (str(coverage), coverage.is_partial) == (phrase, is_partial)

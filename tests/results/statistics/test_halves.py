"""Repeats that share their examples get an error bar from random halves. That of a mean is known: σ / √n."""

import numpy as np
import pytest
import torch

import torchmanifold as tm
from tests.plots.support import Page
from tests.support import ROOT, our_warnings

KEY = "own/value"
MEAN = {"own": lambda features, labels: features.mean()}
LABELS = np.arange(120) % 3


def analysed(values, labels=LABELS, seed=0, **options):
    return tm.analyze(values, labels, MEAN, **{"repeats": 3, "seed": 3 * seed, "progress": False, **options})


def typical(errors):
    """Without the factor by which Student's t widens an error from 12 halves."""
    return np.sqrt(np.mean(np.square(errors))) / 1.127


@pytest.mark.parametrize(
    ("labels", "copies"), [(LABELS, 1), ("none", 1), (LABELS, 4), (np.arange(120) // 2, 1)], ids=range(4)
)
def test_the_error_of_a_mean_is_right_alone_and_paired(labels, copies):
    """With `copies`, so many rows share a group and its value. The last case has two points in a class."""
    groups, alone, paired = np.arange(120) % (120 // copies), [], []
    options = {"groups": groups} if copies > 1 else {}
    for seed in range(12):
        random = np.random.default_rng(seed)
        values, change = (size * random.normal(size=(120, 1))[groups] for size in (1, 0.1))
        values = values + 1e-3 * random.normal(size=(120, 1))
        a, b = (analysed(one, labels, seed, axes="point,feature", **options) for one in (values, values + change))
        test = tm.compare(a, b, KEY)["features"]
        assert (test.paired, test.covers) == (True, "examples and draws")
        alone.append(a.uncertainty(KEY, "features"))
        paired.append(test.uncertainty)
    assert typical(alone) == pytest.approx((copies / 120) ** 0.5, rel=0.25)
    assert typical(paired) == pytest.approx(0.1 * (copies / 120) ** 0.5, rel=0.25)


def test_three_subjects_that_each_have_every_class_get_a_wide_enough_bar():
    subjects, n_covered = np.arange(120) // 40, 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        values = random.normal(size=(3, 1))[subjects] + 0.1 * random.normal(size=(120, 2))
        report = analysed(values, np.arange(120) % 10, seed, groups=subjects)
        n_covered += abs(report.value(KEY, "features")) < 2 * report.uncertainty(KEY, "features")
    assert n_covered >= 26


def test_values_stay_and_only_shared_examples_cost_halves():
    values = np.random.default_rng(0).normal(size=(120, 2))
    with our_warnings() as messages:
        shared, fresh = analysed(values), analysed(values, samples_per_class=20)
    assert not messages
    assert shared.value(KEY, "features") == pytest.approx(values.mean())
    assert [len(one.halves[KEY]) for one in shared.measurements] == [4, 4, 4]
    assert not any(one.halves for one in [*fresh.measurements, *analysed(values, repeats=1).measurements])


def test_each_time_step_has_its_own_error():
    values = np.random.default_rng(0).normal(size=(120, 2, 1)) * np.array([[1], [100]])
    report = analysed(values, axes="point,time,feature", per_step=True)
    first, second = ([row for row in report.rows() if (row["time_step"], row["key"]) == (step, KEY)] for step in (0, 1))
    assert 20 < sum(row["uncertainty"] for row in second) / sum(row["uncertainty"] for row in first) < 500


def test_a_verdict_that_cannot_tell_names_what_would_settle_it():
    values = torch.randn(120, 2)

    def verdicts(repeats):
        runs = [analysed(values + shift + 0.01 * torch.randn(120, 2), repeats=repeats) for shift in (0, 0, 0, 1, 1, 1)]
        return repr(tm.compare(runs[:3], runs[3:], KEY))

    assert "cannot tell: no error bar covers the examples. Measuring with `repeats=3`" in verdicts(1)
    assert "higher" in verdicts(3)


def test_a_stored_report_of_version_3_opens_whole():
    path = ROOT / "tests/formats/results_v3.json"
    report = tm.Report.load(path)
    report.save("again")
    assert (tm.Report.load("again").rows(), Page("again").n_figures > 0) == (report.rows(), True)
    assert all(one.conditions and one.halves and one.halves_by_step for one in report.measurements)
    test = tm.compare(report, key="glue/radius")["hidden"]
    assert (test.paired, test.covers) == (True, "examples and draws")

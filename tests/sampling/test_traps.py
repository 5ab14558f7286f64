"""Samples that give a plausible wrong number, and repeats."""

import numpy as np
import pytest
import torch
from torch import nn

import torchmanifold as tm
from tests.support import QUICK, Spy, blobs, callback, fit, loader, our_warnings

CONTROLLED = {"glue": {"shuffle_control": True, "n_draws": 40}, "hebbian": {}}


def measured(features, labels, analyses=QUICK, **options):
    with our_warnings() as messages:
        report = tm.probe(nn.Identity(), [(features, labels)], "output", analyses, **options)
    return report, [message for message in messages if "hebbian:" not in message]


def test_unequal_classes_are_marked_and_can_be_balanced():
    labels = torch.arange(6).repeat_interleave(torch.tensor([50, 50, 20, 8, 4, 4]))
    features = torch.randn(len(labels), 200) + 0.3 * torch.randn(6, 200)[labels]
    report, (message,) = measured(features, labels, {**QUICK, "spectrum": {}, "neighbors": {}})
    assert "from 4 to 50 points" in message
    assert "`balanced=True`" in message
    assert report.measurements[0].marks == {"glue": ["unequal classes"], "spectrum": ["unequal classes"]}
    assert "unequal classes" in report.table("glue/capacity")

    balanced, messages = measured(features, labels, balanced=True)
    assert (messages, balanced.measurements[0].marks) == ([], {})
    assert balanced.measurements[0].values == measured(features, labels, samples_per_class=4)[0].measurements[0].values


@pytest.mark.parametrize("rounding", [0, 1e-7])
def test_rows_that_come_twice_count_once(rounding):
    features, labels = torch.randn(100, 150), torch.arange(100) % 4
    once, _ = measured(features, labels, CONTROLLED)
    again = features * (1 + rounding * torch.randn(100, 150))
    twice, (message,) = measured(torch.cat([features, again]), labels.repeat(2), CONTROLLED)
    assert "duplicates" in message
    for key in ("glue/capacity", "glue/capacity_shuffled", "hebbian/simulated_error"):
        assert twice.value(key, "output") == pytest.approx(once.value(key, "output"), rel=0.02)

    metric = tm.ManifoldMetric(["neighbors"])
    metric.update(torch.cat([features, again]), labels.repeat(2))
    with pytest.warns(tm.ManifoldWarning, match="100 of 200 points are duplicates"):
        assert metric.compute()["neighbors/n_duplicates"] == 100


def test_a_code_of_few_distinct_points_keeps_its_repeats_and_is_marked():
    labels = torch.arange(80) % 4
    report, (message,) = measured(torch.randn(4, 30)[labels], labels, {"spy": Spy()})
    assert (report.value("spy/value", "output"), report.measurements[0].marks) == (80, {"spy": ["duplicate rows"]})
    assert "too few would be left" in message


def test_equal_rows_of_different_examples_are_no_duplicates():
    labels = torch.arange(400) % 4
    spikes = torch.poisson(torch.full((400, 4), 0.7))
    assert measured(spikes, labels, {"spy": Spy()}, samples_per_class=None)[1] == []
    assert measured(torch.randn(5000, 2), None, {"spy": Spy()}, max_samples=None)[1] == []
    with our_warnings() as messages:
        report = tm.probe(nn.Hardtanh(0, 1e-9), [(torch.randn(400, 3), labels)], "output", {"spy": Spy()})
    assert (report.value("spy/value", "output"), messages) == (200, [])


def test_repeats_are_the_measurements_of_successive_seeds():
    features, labels = blobs(900, n_classes=6, width=300)
    options = {"samples_per_class": 10, "max_classes": 4, "max_features": 100}
    tracker = tm.Tracker(nn.Identity(), "output", QUICK, repeats=3, seed=5, **options)
    with our_warnings() as messages:
        values = tracker.measure(list(zip(features.split(64), labels.split(64), strict=True)))
    alone = [measured(features, labels, seed=seed, **options)[0].measurements[0].values for seed in (5, 6, 7)]
    assert messages == []
    assert [one.values for one in tracker.report.measurements] == alone
    radii = [one["glue/radius"] for one in alone]
    assert values["glue/radius/output"] == pytest.approx(np.mean(radii))
    assert values["glue/radius_spread/output"] == pytest.approx(np.std(radii, ddof=1))


def test_repeats_of_the_same_examples_say_so():
    run = fit(one := callback(repeats=2), validation=loader(seed=1), max_epochs=1)
    assert "spread is no sampling error" in one.report.measurements[0].notes[0]
    assert run.callback_metrics["glue/capacity_spread/hidden"] > 0
    assert run.callback_metrics["glue/capacity/hidden"] == pytest.approx(one.report.value("glue/capacity", "hidden"))

"""The sentences and tables claim what was planted, and nothing that noise made."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchmanifold as tm
from tests.plots.support import planted
from tests.results.support import KEY, N, measured, report_of
from tests.support import blobs
from torchmanifold.report import Measurement
from torchmanifold.results import add, findings_of, summary


def test_a_run_in_which_nothing_changes_gets_no_claim():
    """Twenty layers are measured on fresh examples each time. Testing each at 5% would alarm in two runs of three."""
    random, claims = np.random.default_rng(4), []

    def sentences(gain):
        report = report_of(
            *(
                measured(5 + gain * epoch * (layer == 7) + random.normal(size=N), 0, f"l{layer}", epoch, sample_id="")
                for epoch in range(4)
                for layer in range(20)
            )
        )
        return " ".join(findings_of(report, "val").results)

    for _ in range(60):
        claims.append(sentences(0))
    assert sum(any(word in text for word in ("rose", "fell", "earlier", "highest")) for text in claims) <= 2
    assert "rose in l7 (" in sentences(1)


def test_a_noisy_network_that_does_not_learn_gets_no_claim():
    class Noisy(torch.nn.Module):
        def forward(self, x):
            return x + 0.3 * torch.from_numpy(random.normal(size=x.shape)).float()

    model = torch.nn.Sequential(*(Noisy() for _ in range(20)))
    tracker = tm.Tracker(model, [str(index) for index in range(20)], {"glue": {"n_draws": 60}})
    for epoch in range(3):
        random = np.random.default_rng(epoch)  # a measurement puts the generator back, so each needs its own
        tracker.measure([blobs(width=120)], epoch=epoch)
    assert len({value for _, value in tracker.report.history("glue/capacity", "0")}) == 3
    first, *others = findings_of(tracker.report, "val").results
    assert "no clear change in any layer" in first
    assert not any(word in " ".join(others) for word in ("rose", "fell", "earlier"))


def test_a_rise_that_turned_is_told():
    report = planted()
    add(report, [replace(one, epoch=3, step=30) for one in report.measurements[:2]])
    assert "better earlier than at the end in deep (epoch 2)" in report._repr_html_()


def test_the_terminal_table_has_errors_controls_and_the_direction():
    lines = summary(planted()).splitlines()
    assert lines[0].split()[-3:] == ["±", "shuffled", "change"]
    assert lines[1].endswith("within noise")
    assert " ".join(lines[2].split()) == "deep 0.250 0.500 0.750 0.010 0.0500 +0.500 ± 0.014, higher"
    assert lines[3:6] == ["change from epoch 0 to epoch 2", "higher is better", "± covers examples and draws"]


def glue_values(dimension, radius, utility):
    values = {"capacity": utility * (1 + radius**-2) / dimension, "dimension": dimension, "radius": radius}
    return {f"glue/{key}": value for key, value in (values | {"utility": utility}).items()}


def capacities(*geometries, error=0.001, noise=0.001):
    """A layer whose dimension, radius and utility are these, from the baseline on. Its halves have that `noise`."""
    report, random = tm.Report(), np.random.default_rng(0)
    for epoch, geometry in enumerate(geometries, start=-1):
        values = glue_values(*geometry) | {"glue/capacity_uncertainty": error}
        rows = [glue_values(*geometry * random.lognormal(0, noise, 3)) for _ in range(12)]
        halves = {key: [row[key] for row in rows] for key in rows[0]}
        add(report, [Measurement("a → b", "val", epoch, epoch, 0, values, halves=halves)])
    return report


@pytest.mark.parametrize(
    ("after", "verb", "driver"),
    [
        ((4, 0.5, 0.6), "rose", "a lower radius"),
        ((4.4, 1, 0.9), "rose", "a higher utility"),
        ((8, 0.9, 0.5), "fell", "a higher dimension"),
    ],
)
def test_the_factor_that_moved_capacity_is_named(after, verb, driver):
    sentence = findings_of(capacities((4, 1, 0.5), after), "val").results[0]
    assert sentence.startswith(f"GLUE capacity {verb} in a → b (0.250 to ")
    assert "from start to epoch 0" in sentence
    assert f"mostly through {driver}." in sentence
    assert "mostly" not in findings_of(capacities((4, 1, 0.5), after, noise=0.3), "val").results[0]


@pytest.mark.parametrize("after", [(3, 1, 0.666), (3, 0.85, 0.6)])
def test_no_factor_is_credited_that_ties_or_gave_less_than_half(after):
    sentence = findings_of(capacities((4, 1, 0.5), after), "val").results[0]
    assert "mostly" not in sentence
    assert "×1.33 from dimension" in sentence


@pytest.mark.parametrize(("utility", "words"), [(0.504, "no clear change"), (0.506, "rose")])
def test_a_change_below_one_percent_is_not_claimed_however_sure(utility, words):
    assert words in findings_of(capacities((4, 1, 0.5), (4, 1, utility), error=1e-6), "val").results[0]


def test_the_baseline_is_called_the_start():
    assert findings_of(capacities((4, 1, 0.5)), "val").results == [
        "GLUE capacity at the start is 0.250 ± 0.0010 in a → b."
    ]


@pytest.mark.parametrize(("gap", "is_near"), [(0.09, True), (0.11, False)])
def test_a_value_within_two_errors_of_the_shuffled_floor_is_doubted(gap, is_near):
    values = {KEY: 1 + gap, "toy/error": 0.03, f"{KEY}_shuffled": 1, "toy/error_shuffled": 0.04}
    doubts = findings_of(report_of(Measurement("layer", "val", 0, 0, 0, values)), "val").warnings
    assert any("within noise of its value for shuffled labels" in one for one in doubts) == is_near


def test_no_layer_is_called_the_best_by_a_marked_value():
    features, labels = tm.synthetic.gaussian_manifolds(n_classes=4)
    model = torch.nn.Sequential(torch.nn.Identity(), torch.nn.Softshrink(0.08), torch.nn.Softshrink(0.04))
    report = tm.probe(model, [(features, labels)], ["0", "1", "2"], ["glue"])
    assert "is highest in layer 0" in findings_of(report, "probe").results[0]
    report.measurements[0].marks["glue"] = ["depends on padding"]
    sentence = findings_of(report, "probe").results[0]
    assert "is highest in layer 1" in sentence and "leaving aside the marked layer 0" in sentence
    report.measurements[1].marks["glue"] = ["depends on padding"]
    assert "not ranked because values are marked" in findings_of(report, "probe").results[0]

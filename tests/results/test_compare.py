"""What `compare` puts on each side, and the values that it refuses to compare."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchmanifold as tm
from tests.results.support import KEY, N, measured, report_of
from tests.support import QUICK, ROOT, blobs, mlp
from torchmanifold import compare
from torchmanifold.results.statistics._uncertainty import _POINTS_PER_FREEDOM


def test_epochs_and_splits_of_one_report():
    data = np.random.default_rng(0).normal(size=N)
    report = report_of(*(measured(data + at, epoch=at) for at in range(3)), measured(data + 7, epoch=2, split="train"))
    for options, expected in [({}, 2), ({"epoch": (2, 1)}, -1), ({"split": ("val", "train")}, 5)]:
        assert compare(report, key=KEY, **options)["layer"].difference == pytest.approx(expected)
    for options, error, message in [
        ({"epoch": 1}, ValueError, "nothing to compare"),
        ({"epoch": (0, 9)}, KeyError, r"\[0, 1, 2\]"),
        ({"epoch": (0, 1, 2)}, ValueError, "a pair"),
        ({"b": "results"}, ValueError, "two reports"),
        ({"b": [1]}, ValueError, "Report.load"),
        ({"b": report_of(measured(data, layer="other"))}, ValueError, "no layer in common"),
    ]:
        with pytest.raises(error, match=message):
            compare(report, key=KEY, **options)


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"samples_per_class": 10}, "unequal points per class (30 and 10)"),
        ({"max_classes": 2}, "unequal numbers of classes (3 and 2)"),
        ({"pooling": {"hid*": "mean"}}, "unequal pooling (flatten and mean)"),
        ({"analyses": {"glue": {"n_draws": 12, "center": False}}}, "unequal center (True and False)"),
        ({"analyses": {"glue": {"n_draws": 24, "center": True}}}, None),
    ],
)
def test_values_that_do_not_compare_are_flagged(options, flag, recwarn):
    model = mlp()
    a, b = (tm.probe(model, [blobs()], ["hidden"], **{"analyses": QUICK} | given) for given in ({}, options))
    comparison = compare(a, b)
    assert comparison["hidden"].flags == ((flag,) if flag else ())
    assert sum("do not compare" in str(one.message) for one in recwarn) == bool(flag)
    if flag:
        assert comparison["hidden"].significant is None
        assert flag in str(comparison)


def test_inseparable_layers_and_marks_reach_the_comparison():
    one = measured(np.arange(N, dtype=float), marks={"toy": ["unequal classes"]})
    other = replace(one, values=one.values | {KEY: 99, "toy/separable_fraction": 0.5}, marks={})
    with pytest.warns(tm.ManifoldWarning, match="not linearly separable"):
        comparison = compare(report_of(one), report_of(other), KEY)
    assert comparison["layer"].significant is None
    for text in (str(comparison), comparison._repr_html_(), comparison.to_dataframe().loc["layer", "marks"]):
        assert "unequal classes" in text


def test_an_old_report_compares_by_its_draws():
    old = tm.Report.load(ROOT / "tests/formats/results_v1.json")
    one = compare(old, old)["hidden"]
    assert one.uncertainty == pytest.approx(math.sqrt(2) * old.value("glue/capacity_stderr", "hidden"))
    assert (one.covers, one.paired) == ("draws only", False)
    assert "draws only" in str(compare(old, old))
    assert compare(old, old, "glue/radius")["hidden"].significant is None


def test_every_layer_against_one():
    torch.manual_seed(0)
    model, batches = mlp(), [blobs()]
    report = tm.probe(model, batches, ["first", "relu", "hidden"], QUICK)
    comparison = tm.compare(report, against="relu")
    assert list(comparison) == ["first", "hidden"]
    as_outputs = [tm.probe(model[:depth], batches, "output", QUICK) for depth in (3, 5)]
    assert comparison["hidden"] == tm.compare(*as_outputs, alpha=0.05 / 2)["output"]
    with pytest.raises(ValueError, match="layers of one side"):
        tm.compare(report, report, against="relu")


def test_the_layers_share_the_chance_of_a_false_alarm():
    data = np.random.default_rng(0).normal(size=N)
    a, b = (report_of(*(measured(data, seed, f"l{layer}") for layer in range(5))) for seed in (0, 1))
    one = compare(a, b, KEY, alpha=0.1)["l0"]
    student = stats.t(N / _POINTS_PER_FREEDOM)  # scaled so that ±2 uncertainties stay a 95% interval
    assert one.threshold == pytest.approx(2 * one.uncertainty * student.isf(0.01) / student.isf(stats.norm.sf(2)))


def test_unequal_totals_are_flagged_where_there_are_no_classes():
    a, b = (report_of(measured(np.arange(50.0), sizes={"n_points": count})) for count in (30, 40))
    with pytest.warns(tm.ManifoldWarning, match=r"unequal numbers of points \(30 and 40\)"):
        compare(a, b, KEY)


def test_coverage_reaches_users_as_a_plain_string():
    data = np.random.default_rng(0).normal(size=N)
    report = report_of(measured(data), measured(2 * data, epoch=1))
    comparison = compare(report, key=KEY)
    for covers in (
        comparison["layer"].covers,
        comparison.to_dataframe()["covers"]["layer"],
        report.rows()[0]["covers"],
    ):
        assert (type(covers), covers) == (str, "examples and draws")

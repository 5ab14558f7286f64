"""Errors and comparisons, against simulations in which the truth is known."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchmanifold as tm
from tests.support import QUICK, ROOT, blobs, mlp
from torchmanifold import compare
from torchmanifold.analyses import Measure, measure_of
from torchmanifold.report import Measurement
from torchmanifold.results import add, findings_of, summary

KEY, BARE = "toy/mean", "toy/bare"
N, DRAWS = 40, 0.03
SIZES = {"n_points": N, "n_classes": 2, "smallest_class": N // 2, "largest_class": N // 2}


def paired(first, second):
    return np.std(np.subtract(first, second), ddof=1) / math.sqrt(N)


@pytest.fixture(autouse=True)
def _toy_analysis(monkeypatch):
    """The mean of N examples plus the noise of draws. `bare` is the same value with no error of its own."""
    toy = Measure("mean", "A mean.", better="higher", uncertainty="error", stderr="stderr", paired=paired)
    for module in ("_keys", "_uncertainty", "_findings"):
        monkeypatch.setattr(
            f"torchmanifold.results.{module}.measure_of", lambda key: toy if key == KEY else measure_of(key)
        )


def measured(data, seed=0, layer="layer", epoch=0, split="val", world=0, **fields):
    """The seed chooses the examples and the draws. Each `world` has other draws."""
    random = np.random.default_rng([seed, world])
    noise, rows = DRAWS * random.normal(), np.sort(random.choice(len(data), N, replace=False))
    sample = data[rows]
    error = math.hypot(sample.std(ddof=1) / math.sqrt(N), DRAWS)
    values = {KEY: sample.mean() + noise, "toy/error": error, "toy/stderr": DRAWS, BARE: sample.mean() + noise}
    own = {"sizes": SIZES | {"n_available": len(data)}, "effects": {KEY: sample}, "sample_id": str(hash(tuple(rows)))}
    return Measurement(layer, split, epoch, epoch, seed, values, **own | fields)


def report_of(*measurements, **settings):
    report = tm.Report(settings)
    add(report, list(measurements))
    return report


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


def test_only_repeats_cover_the_choice_of_classes():
    data, sizes = np.random.default_rng(0).normal(size=N), SIZES | {"n_available": N, "n_available_classes": 100}
    repeats = [measured(data + seed, seed, sizes=sizes, sample_id=str(seed)) for seed in range(4)]
    assert "not the choice of classes" in summary(report_of(repeats[0]))
    assert "choice of classes" not in summary(report_of(*repeats))
    assert report_of(*repeats).uncertainty(KEY, "layer") > stats.sem(range(4))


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

    random = np.random.default_rng(0)
    model = torch.nn.Sequential(*(Noisy() for _ in range(20)))
    tracker = tm.Tracker(model, [str(index) for index in range(20)], {"glue": {"n_draws": 60}})
    for epoch in range(3):
        tracker.measure([blobs(width=120)], epoch=epoch)
    assert len({value for _, value in tracker.report.history("glue/capacity", "0")}) == 3
    first, *others = findings_of(tracker.report, "val").results
    assert "no clear change in any layer" in first
    assert not any(word in " ".join(others) for word in ("rose", "fell", "earlier"))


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

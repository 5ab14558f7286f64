"""The papers' protocols: subsets of units, a chance level, and settings that make a recording separable."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchmanifold as tm
from tests.support import Spy, our_warnings
from torchmanifold import functional as F
from torchmanifold.cli import main
from torchmanifold.synthetic import gaussian_manifolds

pytestmark = pytest.mark.filterwarnings("ignore:.*linearly separable")


def recording(n_units, n_trials=20, signal=0.5, seed=0):
    random, labels = np.random.default_rng(seed), np.arange(5 * n_trials) % 5
    return signal * random.normal(size=(5, n_units))[labels] + random.normal(size=(len(labels), n_units)), labels


def analyze(data, analyses=("glue",), **options):
    return tm.analyze(*data, analyses if isinstance(analyses, dict) else list(analyses), progress=False, **options)


def page_of(report):
    report.save("out")
    return Path("out/report.html").read_text(encoding="utf-8")


def units_in(kept, features):
    return [int(np.abs(features - column[:, None]).sum(axis=0).argmin()) for column in np.asarray(kept).T]


def test_a_subset_is_of_real_units_the_same_at_every_epoch_and_another_in_each_repeat():
    (features, labels), spy = recording(300), Spy()
    tracker = tm.Tracker(nn.Identity(), "output", {"spy": spy}, max_units=40, repeats=2)
    for epoch in range(2):
        tracker.measure([(torch.tensor(features), torch.tensor(labels))], epoch)
    first, second, *later = (units_in(kept, features) for kept in spy.features if len(kept) == 100)  # not the halves
    assert later == [first, second] and len(set(first)) == 40 and len({*first, *second}) > 65
    np.testing.assert_array_equal(spy.features[0], features[:, first])

    metric = tm.ManifoldMetric({"spy": spy}, max_units=60)
    metric.update(features, labels)
    metric.compute()
    assert set(first) < set(units_in(spy.features[-1], features))


def test_the_subset_comes_before_the_projection():
    (features, labels), spy = recording(300), Spy()
    analyze((features, labels), {"spy": spy}, max_units=40)
    report = analyze((features, labels), {"spy": spy}, max_units=40, max_features=10)
    analyze((spy.features[0], labels), {"spy": spy}, max_features=10)
    np.testing.assert_allclose(spy.features[1], spy.features[2])
    assert [report.measurements[0].sizes[name] for name in ("n_features", "n_units")] == [300, 40]


def test_recordings_of_unequal_sizes_compare_on_equally_many_units():
    small, large, strong = recording(90), recording(400, seed=1), recording(400, signal=1.5)

    def compared(first, second, **options):
        return tm.compare(analyze(first, **options), analyze(second, **options))["features"]

    assert compared(small, large, max_units=100).flags == ("unequal numbers of units (90 and 100)",)
    assert compared(small, strong, max_units=80, repeats=5).significant
    single = compared(small, strong, max_units=80)
    assert (
        single.significant is None and "not the choice of units" in single.covers and "`repeats=5`" in single.flags[0]
    )
    assert "80 random units of 400" in page_of(analyze(large, max_units=80))


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [
        ("glue", {}, 0.1),
        ("glue", {"dichotomies": "pairwise"}, 0.1),
        ("glue", {"dichotomies": "random", "center": False}, 0.1),
        ("glue", {"bias": "free"}, 0.1),
        ("simulated", {"n_draws": 20}, 0.12),
        ("mean_field", {}, 0.15),
        ("sparse", {}, 0.15),
    ],
)
def test_the_chance_level_is_what_shuffled_labels_give(name, options, tolerance):
    data = recording(200)
    (plain,), (controlled,) = (
        analyze(data, {name: {**options, "shuffle_control": is_on}}).measurements for is_on in (False, True)
    )
    level = plain.details[f"{name}/chance"][0]
    assert level == pytest.approx(controlled.values[f"{name}/capacity_shuffled"], rel=tolerance)
    assert not any("shuffled" in key for key in plain.values) and f"{name}/chance" not in controlled.details


def test_the_page_and_the_plots_show_the_chance_level_by_default():
    report = analyze(recording(200, signal=0))
    page = page_of(report)
    assert "Shuffled labels give 0.1" in page and "within noise of its value for shuffled labels" in page
    for plot in (tm.plots.layers, tm.plots.epochs):
        legend = plot(tm.Report.load("out")).axes[0].get_legend()
        assert "shuffled labels" in [text.get_text().strip() for text in legend.get_texts()]


@pytest.mark.parametrize("repeats", [1, 3])
def test_an_inseparable_recording_is_told_the_settings_that_separate_it(repeats):
    data = recording(25, n_trials=120, signal=0.3)
    with our_warnings() as messages:
        report = analyze(data, repeats=repeats)
    (message,) = messages
    alone, in_pairs = map(int, re.findall(r"samples_per_class=(\d+)", message))
    assert f"samples_per_class={alone}" in page_of(report).partition("<details")[0]
    for size, dichotomies in [(alone, "one_vs_rest"), (in_pairs, "pairwise")]:
        for factor, is_inseparable in [(1, False), (2, True)]:
            again = analyze(
                data, {"glue": {"dichotomies": dichotomies}}, samples_per_class=factor * size, repeats=repeats
            )
            assert any(made.inseparable for made in again.measurements) == is_inseparable


def test_the_command_names_those_settings_as_flags(capsys):
    features, labels = recording(25, n_trials=120, signal=0.3)
    np.savez("trials.npz", features=features, labels=labels)
    main(["analyze", "trials.npz", "--analyses", "glue"])
    assert re.search(r"--options.glue.dichotomies=pairwise and --samples_per_class \d+", capsys.readouterr().err)


def test_sparse_capacity_is_marked_where_it_leaves_its_simulation():
    for radius, is_marked in [(0.6, False), (2.5, True)]:
        data = gaussian_manifolds(n_classes=10, n_points=30, n_features=400, radius=radius, dimension=20)
        (made,) = analyze(data, ["sparse"]).measurements
        ratio = made.values["sparse/capacity"] / F.simulated_capacity(*data, bias="free", n_draws=20).median_capacity
        assert (made.marks == {"sparse": ["radius too large"]}) == is_marked == (abs(ratio - 1) > 0.2)


@pytest.mark.filterwarnings("ignore:.*unequal")
@pytest.mark.parametrize(
    ("sizes", "name", "options"),
    [
        ([10, 90], "glue", {"dichotomies": "pairwise"}),
        ([4, 4, 60, 60], "glue", {"dichotomies": "pairwise"}),
        ([10] * 19 + [250], "glue", {}),
        ([4, 4, 4, 100], "mean_field", {}),
        ([4, 4, 4, 100], "sparse", {}),
    ],
)
def test_noise_reads_at_chance_however_unequal_the_classes(sizes, name, options):
    labels = np.arange(len(sizes)).repeat(sizes)
    (made,) = analyze((np.random.default_rng(0).normal(size=(len(labels), 500)), labels), {name: options}).measurements
    assert made.details[f"{name}/chance"][0] == pytest.approx(made.values[f"{name}/capacity"], rel=0.12)


def test_one_subset_decides_a_change_over_time_and_no_difference_between_recordings():
    (weak, labels), strong = recording(200), recording(200, signal=2)[0]
    assert tm.compare(*(analyze((x, labels), max_units=80) for x in (weak, strong)))["features"].significant is None
    tracker = tm.Tracker(nn.Identity(), "output", ["glue"], max_units=80)
    for epoch, features in enumerate([weak, strong]):
        tracker.measure([(torch.tensor(features), torch.tensor(labels))], epoch)
    assert "GLUE capacity rose" in page_of(tracker.report)

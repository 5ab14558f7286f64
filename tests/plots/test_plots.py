"""What the plots show, mostly on reports whose numbers are planted."""

import math
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import stats
from torch import nn

import torchmanifold as tm
from tests.plots.support import Page, planted
from tests.support import QUICK, blobs, callback, fit
from torchmanifold import plots
from torchmanifold.results import summary

pytestmark = pytest.mark.filterwarnings("ignore:.*linearly separable")


@pytest.fixture(scope="module")
def separable():
    fit(one := callback(["input", "relu", "hidden"], QUICK))
    return one.report


def band_at(axes, x):
    vertices = axes.collections[0].get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_plots_show_the_values(separable):
    expected = np.array(
        [[separable.value("glue/capacity", layer, epoch=at) for at in (0, 1)] for layer in separable.layers]
    )
    np.testing.assert_allclose(plots.heat_map(separable).axes[0].images[0].get_array(), expected)
    line, _, (bars,) = plots.layers(separable).axes[0].containers[1]
    np.testing.assert_allclose(line.get_ydata().astype(float), expected[:, 1])
    assert np.ptp(bars.get_segments()[2][:, 1]) == pytest.approx(
        2 * separable.value("glue/capacity_uncertainty", "hidden")
    )
    for across, change in [("layers", np.diff(np.log(expected[:, 1]))), ("epochs", np.diff(np.log(expected))[:, 0])]:
        parts = [[bar.get_width() for bar in bars] for bars in plots.drivers(separable, across).axes[0].containers]
        np.testing.assert_allclose(np.sum(parts, axis=0), change, atol=1e-12)


def test_pairwise_means_are_not_split():
    report = tm.probe(nn.Tanh(), [blobs()], ["input", "output"], {"glue": {"dichotomies": "pairwise", "n_draws": 10}})
    with pytest.raises(ValueError, match="no two separable layers"):
        plots.drivers(report)


def test_only_changes_beyond_their_error_are_split():
    for bars in plots.drivers(planted(), "epochs").axes[0].containers:
        assert [bar.get_visible() for bar in bars] == [False, True]


def test_seeds_are_a_mean_and_a_band_with_train_beside_validation():
    runs = [planted(gain, splits=("train", "val")) for gain in (0, 0.2, 0.7)]
    axes = plots.epochs(runs, layers="deep", band="spread").axes[0]
    for line, split, dashes in zip(axes.lines, ("val", "train"), ("-", "--"), strict=True):
        values = np.array([[value for _, value in run.history("glue/capacity", "deep", split=split)] for run in runs])
        np.testing.assert_allclose(line.get_ydata(), values.mean(axis=0))
        assert line.get_linestyle() == dashes
    assert np.ptp(band_at(axes, 2)) == pytest.approx(2 * values[:, 2].std(ddof=1))
    runs[0].measurements = runs[0].measurements[:-4]  # it stopped early
    assert list(plots.epochs(runs).axes[0].lines[0].get_xdata()) == [0, 1]


def test_plots_draw_into_given_axes_in_the_users_style():
    report = planted()
    style = {"axes.prop_cycle": matplotlib.cycler(color=["#112233", "#445566"]), "font.size": 17, "lines.linewidth": 4}
    with matplotlib.rc_context(style):
        for plot, argument in [
            *((plot, report) for plot in (plots.layers, plots.heat_map, plots.drivers)),
            (plots.differences, tm.compare(report)),
            (plots.epochs, report),
        ]:
            figure = Figure()
            other, axes = figure.subplots(1, 2)
            assert plot(argument, ax=axes) is figure
            assert (figure.axes, axes.has_data(), other.has_data()) == ([other, axes], True, False)
        assert [(to_hex(line.get_color()), line.get_lw()) for line in axes.lines] == [("#112233", 4), ("#445566", 4)]
        assert (axes.xaxis.label.get_size(), axes.spines["top"].get_visible()) == (17, True)
    with pytest.raises(ValueError, match="a matplotlib Axes"):
        plots.layers(report, ax=figure)


def test_values_by_time_step():
    curves = {"step": [0, 1, 4], "glue/capacity": [0.1, 0.2, 0.4], "glue/capacity_uncertainty": [0.01, 0.02, 0.03]}
    planted(by_step=curves).save("out")
    report = tm.Report.load("out")
    assert report.by_step("glue/capacity", "deep") == [(0, 0.1), (1, 0.2), (4, 0.4)]
    frame = report.to_dataframe().query("key == 'glue/capacity' and layer == 'deep' and epoch == 2")
    assert frame["time_step"].fillna(-1).tolist() == [-1, 0, 1, 4]
    assert frame["uncertainty"].tolist() == pytest.approx([0.01, 0.01, 0.02, 0.03])
    assert band_at(plots.steps(report).axes[0], 4) == pytest.approx((0.37, 0.43))
    assert "glue/capacity/steps" in Page("out").images
    assert "Within a trial, it rises in early from time step 0 to 4 (0.100 to 0.400" in Page("out").text
    assert "time step 4    0.400 ± 0.030" in summary(report)
    with pytest.raises(KeyError, match="per_step=True"):
        planted().by_step("glue/capacity", "deep")


def test_the_picture_of_classes_and_the_hardest_dichotomy():
    features, labels = blobs(120, n_classes=4)
    features[labels == 2] = features[labels != 2].mean(dim=0) + torch.randn(30, 24)
    names = [["ant", "bee", "amid", "elk"][label] for label in labels]
    report = tm.probe(nn.Identity(), [(features, names)], ["input", "output"], {"glue": {"n_draws": 80}})
    details = report.measurements[0].details
    points, rings = (one.get_offsets() for one in plots.classes(report, "input").axes[0].collections)
    np.testing.assert_allclose(points, details["glue/picture_points"])
    np.testing.assert_allclose(rings, points[np.array(details["glue/picture_anchor_weight"]) > 1 / 30])
    assert 4 <= len(rings) < 90
    assert plots.dichotomies(report).axes[0].get_legend().get_texts()[0].get_text() == " amid vs rest"
    with pytest.raises(KeyError, match="glue/dichotomies"):
        plots.dichotomies(
            tm.probe(nn.Identity(), [blobs()], "input", {"glue": QUICK["glue"] | {"dichotomies": "random"}})
        )


@pytest.mark.parametrize("twist", [0, 1])
def test_a_twist_lifts_the_conditions_out_of_the_plane(twist):
    factors = torch.tensor([[-1.0, -1], [-1, 1], [1, -1], [1, 1]]).repeat(60, 1)
    features = torch.cat([factors, twist * factors.prod(1, keepdim=True)], dim=1) + 0.1 * torch.randn(240, 3)
    report = tm.probe(nn.Identity(), [(features, None, factors)], "input", ["twist"], unpack=tuple)
    axes = plots.twist_space(report, "input").axes[0]
    corners = np.array([np.ravel(line.get_data_3d()) for line in axes.lines[1:8:2]])
    assert len(axes.lines) == 8 + 4  # the edges of a square
    np.testing.assert_equal(np.sign(corners[:, :2]), factors[:4].numpy())
    lift = corners[:, 2] @ factors[:4].prod(1).numpy() / np.abs(corners[:, 0]).sum()
    assert lift == pytest.approx(twist, abs=0.15)


def test_the_optimal_code_stands_beside_the_measured_terms():
    report = tm.probe(nn.Tanh(), [blobs()], ["input", "output"], ["hebbian"])
    optimum = report.value("hebbian/optimal_correlation", "input")
    assert plots.layers(report, "hebbian/correlation").axes[0].containers[1][0].get_ydata()[0] == optimum
    assert plots.epochs(report, "hebbian/correlation").axes[0].lines[-1].get_ydata()[0] == pytest.approx(
        optimum, abs=1e-6
    )


def test_the_bars_of_differences_are_95_percent_intervals():
    """Each planted value has an error of 0.01, and the two epochs are not paired."""
    (bars,) = plots.differences(tm.compare(planted())).axes[0].containers[0][2]
    expected = stats.norm.interval(0.95, loc=0.75 - 0.25, scale=math.hypot(0.01, 0.01))
    assert bars.get_segments()[1][:, 1] == pytest.approx(expected, abs=0.001)


def test_the_lines_of_drivers_are_the_error_of_log_capacity():
    report = planted()
    before, after = (report.value("glue/capacity", "early", epoch=epoch) for epoch in (0, 2))
    axes = plots.drivers(report, "epochs").axes[0]
    low, high = axes.collections[0].get_segments()[0][:, 0]
    assert (high - low) / 2 == pytest.approx(math.hypot(0.01 / before, 0.01 / after), rel=1e-3)
    assert axes.get_title() == "What changed capacity, epoch 0 → epoch 2"


def test_titles_say_when_error_bars_leave_something_out():
    whole, chosen = planted(), planted()
    chosen.measurements = [replace(one, sizes=one.sizes | {"n_available_classes": 9}) for one in chosen.measurements]
    for plot in (plots.layers, plots.epochs, plots.drivers, lambda report: plots.differences(tm.compare(report))):
        assert "errors" not in plot(whole).axes[0].get_title()
        assert "errors: examples and draws, not the choice of classes" in plot(chosen).axes[0].get_title()


def test_the_heat_map_names_the_baseline_and_counts_epochs_or_steps():
    report = planted()
    measured = report.measurements
    for epochs, unit, ticks in [
        ((-1, 0, 1), "epoch", ["start", "0", "1"]),
        ((-1, 0, 0), "step", ["start", "10", "20"]),
    ]:
        report.measurements = [replace(one, epoch=epochs[one.epoch]) for one in measured]
        axes = plots.heat_map(report).axes[0]
        assert (axes.get_xlabel(), [tick.get_text() for tick in axes.get_xticklabels()]) == (unit, ticks)

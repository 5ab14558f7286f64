"""What plots, tables and the page show, on reports whose numbers are planted."""

import io
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image
from torch import nn

import torchmanifold as tm
from tests.results.test_report import Page
from tests.support import QUICK, blobs
from torchmanifold import plots
from torchmanifold.cli import main
from torchmanifold.report import Measurement
from torchmanifold.results import add, add_metrics, summary

SIZES = {"n_points": 90, "n_classes": 3, "smallest_class": 30, "largest_class": 30, "n_available": 90}


def planted(gain=0.0, splits=("val",), **fields):
    """The dimension of `deep` falls with the epochs. That of `early` moves by less than its error."""
    report = tm.Report()
    for epoch in range(3):
        for split in splits:
            dimensions = {"early": 4 - 0.02 * epoch, "deep": 4 / (1 + epoch + gain + (split == "train"))}
            for layer, dimension in dimensions.items():
                values = {"capacity": 1 / dimension, "capacity_uncertainty": 0.01, "capacity_shuffled": 0.05}
                values |= {"dimension": dimension, "radius": 1.0, "utility": 0.5}
                values = {f"glue/{name}": value for name, value in values.items()}
                add(report, [Measurement(layer, split, epoch, 10 * epoch, 0, values, SIZES, **fields)])
        add_metrics(report, epoch, 10 * epoch, {"val_<b>accuracy": 0.5 + 0.1 * epoch})
    return report


def band_at(axes, x):
    vertices = axes.collections[0].get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_the_first_screen_says_what_happened():
    planted(splits=("train", "val")).save("out")
    first_screen = Page("out").text.split("What drove capacity")[0].replace("\xa0", " ")
    for sentence in [
        "GLUE capacity rose in deep (0.250 to 0.750 from epoch 0 to epoch 2, +0.500 ± 0.014)",
        "mostly through a lower dimension",
        "no clear change in early",
        "Shuffled labels give 0.0500",
        "on train is higher than on val in deep (+0.250 ± 0.014)",
        "val_<b>accuracy = 0.700",
    ]:
        assert sentence in first_screen
    assert list(Page("out").images)[:3] == ["glue/capacity/layers", "glue/capacity/epochs", "metrics/val_<b>accuracy"]
    assert "b" not in Page("out").tags


def test_a_rise_that_turned_is_told():
    report = planted()
    add(report, [replace(one, epoch=3, step=30) for one in report.measurements[:2]])
    assert "better earlier than at the end in deep (epoch 2)" in report._repr_html_()


def test_only_changes_beyond_their_error_are_split():
    for bars in plots.drivers(planted(), "epochs").axes[0].containers:
        assert [bar.get_visible() for bar in bars] == [False, True]


def test_the_terminal_table_has_errors_controls_and_the_direction():
    lines = summary(planted()).splitlines()
    assert lines[0].split()[-3:] == ["±", "shuffled", "change"]
    assert lines[1].endswith("within noise")
    assert " ".join(lines[2].split()) == "deep 0.250 0.500 0.750 0.010 0.0500 +0.500 ± 0.014, higher"
    assert lines[3:] == ["higher is better", "± covers examples and draws"]


def test_marks_show_wherever_the_value_does():
    report = planted(marks={"glue": ["unequal classes"]})
    report.save("out")
    texts = [report.table(), summary(report), Path("out/results.csv").read_text(), Page("out").text]
    texts += [report.to_dataframe()["marks"][0], str(tm.compare(report))]
    figures = [plot(report) for plot in (plots.layers, plots.epochs, plots.heat_map, plots.drivers)]
    texts += [figure.axes[0].get_title() for figure in [*figures, plots.differences(tm.compare(report))]]
    assert [text for text in texts if "unequal classes" not in text] == []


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


def test_the_command_compares_folders_of_training_seeds(capsys):
    for name, gain in {"plain": 0, "better": 2}.items():
        for seed in range(3):
            planted(gain + 0.02 * seed).save(f"{name}/seed{seed}", html=False)
    assert main(["report", "plain", "better", "--out", "out"]) == 0
    assert "training seeds, examples and draws" in capsys.readouterr().out
    assert "GLUE capacity in better is higher than in plain in deep (+0.500" in Page("out").text
    assert list(Page("out").images)[:3] == ["glue/capacity/layers", "glue/capacity/differences", "glue/capacity/epochs"]


def test_the_loggers_pictures_keep_their_names():
    report = planted()
    pages = [("layers", "heat_map")[index % 2] for index in range(8)]
    measures = np.repeat(["capacity", "dimension", "radius", "utility"], 2)
    expected = ["drivers/layers", "drivers/epochs", *(f"glue/{a}/{b}" for a, b in zip(measures, pages, strict=True))]
    assert [one.name for one in plots.released_pictures({"": report}, "val")] == expected
    overview, *others = plots.pictures({"": report}, "val")
    assert len(others) == 2
    assert Image.open(io.BytesIO(overview.png)).width == 3 * Image.open(io.BytesIO(overview.panels[0][1])).width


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

import csv
import io
import json
import math
import subprocess
import sys
import time
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchmanifold as tm
from tests.support import QUICK, ROOT, blobs, callback, fit
from torchmanifold import plots
from torchmanifold.analyses import measure_of
from torchmanifold.synthetic import mixed_selectivity

AWKWARD = ["<script>alert(1)</script>", "=1+1", "$x_$", "_hidden"]
pytestmark = pytest.mark.filterwarnings("ignore:.*linearly separable")


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.text, self.images = set(), "", {}
        self.n_figures = 0
        self.feed(Path(folder, "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.n_figures += tag == "figure"
        if tag == "img":
            self.images[dict(attributes)["alt"]] = dict(attributes)["src"]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def trained():
    """The layer `out` is too narrow to separate random labels."""
    features, _ = blobs()
    batches = torch.utils.data.DataLoader([(features, torch.arange(90) // 30)], None)
    fit(one := callback(["first", "relu", "hidden", "out"], None), validation=batches)
    return one.report


@pytest.fixture(scope="module")
def separable():
    fit(one := callback(["input", "relu", "hidden"], QUICK))
    return one.report


def test_saving_and_loading_keep_everything(trained):
    special = replace(
        trained.measurements[0], epoch=7, values={"a/nan": math.nan, "a/big": math.inf, "a/low": -math.inf}
    )
    report = tm.Report(trained.settings)
    report.measurements = [*trained.measurements, special]
    report.save("deep/folder", html=False)
    content = json.loads(Path("deep/folder/results.json").read_text(), parse_constant=lambda name: pytest.fail(name))
    assert (content["format_version"], content["settings"]["seed"]) == (2, 0)
    assert content["versions"]["torch"].startswith(torch.__version__.split("+")[0])
    assert content["measurements"][0]["sizes"]["n_points"] == 90
    loaded = tm.Report.load("deep/folder")
    np.testing.assert_equal([vars(one) for one in loaded.measurements], [vars(one) for one in report.measurements])
    with open("deep/folder/results.csv", newline="") as file:
        np.testing.assert_equal(
            [float(row["value"]) for row in csv.DictReader(file)], [row["value"] for row in report.rows()]
        )


def test_a_stored_report_of_version_1_opens_whole():
    report = tm.Report.load(ROOT / "tests/formats/results_v1.json")
    stored = json.loads((ROOT / "tests/formats/results_v1.json").read_text())
    assert report.value("glue/capacity", "hidden", epoch=0) == stored["measurements"][0]["values"]["glue/capacity"]
    report.save("again")
    assert json.loads(Path("again/results.json").read_text())["measurements"] == stored["measurements"]
    assert "alignment/hidden" in Page("again").images


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format": "torchmanifold-report", "format_version": 3}', "Upgrade"),
        ('{"format": "torchmanifold-report", "format_version": 1}', "damaged"),
        ("[1]", "not a torchmanifold report"),
        ('{"format"', "not valid JSON"),
    ],
)
def test_other_files_are_refused(content, message):
    Path("results.json").write_text(content)
    with pytest.raises(ValueError, match=message):
        tm.Report.load(".")


def test_a_kill_while_writing_leaves_complete_results():
    program = (
        f"import torchmanifold as tm\nreport = tm.Report.load({str(ROOT / 'tests/formats/results_v1.json')!r})\n"
        "report.measurements *= 100\nwhile True: report.save('out', html=False)"
    )
    with subprocess.Popen([sys.executable, "-c", program]) as process:
        while process.poll() is None and not (
            Path("out/results.csv").exists() and list(Path("out").glob(".results.json.*"))
        ):
            time.sleep(0.0001)
        process.kill()
    assert len(tm.Report.load("out").measurements) == 200


def test_lookups_name_what_exists(trained):
    for arguments, options, message in [
        (("glue/capacty", "hidden"), {}, "closest are 'glue/capacity'"),
        (("glue/capacity", "hiden"), {}, "closest are 'hidden'"),
        (("glue/capacity", "hidden"), {"epoch": 5}, r"\[0, 1\]"),
        (("glue/capacity", "hidden"), {"split": "test"}, "'val'"),
    ]:
        with pytest.raises(KeyError, match=message):
            trained.value(*arguments, **options)


def test_inseparable_layers_are_marked_everywhere(trained):
    assert {row["layer"] for row in trained.rows() if row["inseparable"]} >= {"out"}
    assert trained.table().splitlines()[4].split()[-1].endswith("*")
    assert "*" not in trained.table("hebbian/error")
    assert " inseparable" in [text.get_text() for text in plots.layers(trained).axes[0].get_legend().get_texts()]
    assert plots.heat_map(trained).axes[0].images[0].get_array().mask[3].all()


def test_plots_show_the_values(separable):
    expected = np.array(
        [[separable.value("glue/capacity", layer, epoch=at) for at in (0, 1)] for layer in separable.layers]
    )
    np.testing.assert_allclose(plots.heat_map(separable).axes[0].images[0].get_array(), expected)
    line, _, (bars,) = plots.layers(separable).axes[0].containers[-1]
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


def test_the_page_is_self_contained_and_explains_each_plot(trained):
    trained.save("out")
    page = Page("out")
    assert {
        "glue/capacity/layers",
        "glue/capacity/epochs",
        "multiscale/first",
        "drivers/epochs",
        "hebbian/curve",
    } <= set(page.images)
    assert all(source.startswith("data:image/png") for source in page.images.values())
    assert not page.tags & {"script", "link", "a", "iframe"}
    assert Path("out/report.html").read_text(encoding="utf-8").count("<figcaption>") == page.n_figures < 12
    assert measure_of("glue/radius").sentence in page.text
    assert "Not linearly separable" in page.text


def test_every_analysis_reaches_the_page():
    analyses = {
        "twist": {},
        "shattering": {"population_sizes": [5, 50]},
        "neighbors": {},
        "simulated": {"n_draws": 8},
        "own": lambda *_: 1,
    }
    tm.probe(nn.Identity(), [mixed_selectivity(16)], "input", analyses, unpack=tuple).save("out")
    assert set(Page("out").images) == {
        "twist/input",
        "twist_space/input",
        "shattering/population",
        "neighbors/decimation",
        "simulated/separability",
    }
    assert "Twist axes" in Page("out").text


def test_users_text_stays_text():
    model, (features, labels) = nn.Sequential(), blobs()
    for name in AWKWARD:
        model.add_module(name, nn.Linear(24, 24))
    report = tm.probe(model, [(features, [AWKWARD[one] for one in labels])], AWKWARD, QUICK)
    report.save("out")
    assert "script" not in Page("out").tags
    assert all(name in Page("out").text for name in AWKWARD)
    with open("out/results.csv", newline="") as file:
        assert {row["layer"] for row in csv.DictReader(file)} == {AWKWARD[0], "'=1+1", "$x_$", "_hidden"}
    assert tm.Report.load("out").layers == AWKWARD
    figure = plots.layers({"_run": report, "$a^$": report})
    figure.savefig(io.BytesIO())
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == [" _run", r" \$a^\$"]


def test_a_stored_report_of_version_2_opens_whole():
    path = ROOT / "tests/formats/results_v2.json"
    report, stored = tm.Report.load(path), json.loads(path.read_text())
    report.save("again")
    assert json.loads(Path("again/results.json").read_text()) == stored
    assert all(stored["measurements"][-1][name] for name in ("marks", "effects", "sample_id", "by_step"))
    assert {"glue/capacity/steps", "classes/hidden", "metrics/val_accuracy"} <= set(Page("again").images)
    change = tm.compare(report)["hidden"]
    assert (change.paired, change.covers) == (True, "examples and draws")
    assert change.uncertainty < report.uncertainty("glue/capacity", "hidden")

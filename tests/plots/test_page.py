"""What the page and the loggers' pictures show."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import torchmanifold as tm
from tests.plots.support import Page, planted
from tests.support import QUICK, blobs, callback, fit
from torchmanifold import plots
from torchmanifold.analyses import Glossary
from torchmanifold.cli import main
from torchmanifold.results import summary
from torchmanifold.synthetic import mixed_selectivity

pytestmark = pytest.mark.filterwarnings("ignore:.*linearly separable")
AWKWARD = ["<script>alert(1)</script>", "=1+1", "$x_$", "_hidden"]


def test_the_first_screen_says_what_happened():
    planted(splits=("train", "val")).save("out")
    first_screen = Page("out").text.split("What drove capacity")[0].replace("\xa0", " ")
    for sentence in [
        "GLUE capacity rose in deep (0.250 to 0.750 from epoch 0 to epoch 2, +0.500 ± 0.014)",
        "Effects on capacity: ×3.00 from dimension",
        "no clear change in early",
        "Shuffled labels give 0.0500",
        "on train is higher than on val in deep (+0.250 ± 0.014)",
        "val_<b>accuracy = 0.700",
    ]:
        assert sentence in first_screen
    assert list(Page("out").images)[:3] == ["glue/capacity/layers", "glue/capacity/epochs", "metrics/val_<b>accuracy"]
    assert "b" not in Page("out").tags


def test_the_page_is_self_contained_and_explains_each_plot():
    """The layer `out` is too narrow to separate random labels."""
    batches = torch.utils.data.DataLoader([(blobs()[0], torch.arange(90) // 30)], None)
    fit(one := callback(["first", "relu", "hidden", "out"], None), validation=batches)
    one.report.save("out")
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
    assert Glossary().measure("glue/radius").sentence in page.text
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
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()][:2] == [" _run", r" \$a^\$"]


def test_marks_show_wherever_the_value_does():
    report = planted(marks={"glue": ["unequal classes"]})
    report.save("out")
    texts = [report.table(), summary(report), Path("out/results.csv").read_text(), Page("out").text]
    texts += [report.to_dataframe()["marks"][0], str(tm.compare(report))]
    figures = [plot(report) for plot in (plots.layers, plots.epochs, plots.heat_map, plots.drivers)]
    texts += [figure.axes[0].get_title() for figure in [*figures, plots.differences(tm.compare(report))]]
    assert [text for text in texts if "unequal classes" not in text] == []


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

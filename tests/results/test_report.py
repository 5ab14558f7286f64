"""A report's lookups and its files."""

import ast
import csv
import json
import math
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmanifold as tm
from tests.plots.support import Page
from tests.support import ROOT, blobs, callback, fit
from torchmanifold import plots

pytestmark = pytest.mark.filterwarnings("ignore:.*linearly separable")


@pytest.fixture(scope="module")
def trained():
    """The layer `out` is too narrow to separate random labels."""
    features, _ = blobs()
    batches = torch.utils.data.DataLoader([(features, torch.arange(90) // 30)], None)
    fit(one := callback(["first", "relu", "hidden", "out"], None), validation=batches)
    return one.report


def test_saving_and_loading_keep_everything(trained):
    special = replace(
        trained.measurements[0], epoch=7, values={"a/nan": math.nan, "a/big": math.inf, "a/low": -math.inf}
    )
    report = tm.Report(trained.settings)
    report.measurements = [*trained.measurements, special]
    report.save("deep/folder", html=False)
    content = json.loads(Path("deep/folder/results.json").read_text(), parse_constant=lambda name: pytest.fail(name))
    assert (content["format_version"], content["settings"]["seed"]) == (3, 0)
    assert content["versions"]["torch"].startswith(torch.__version__.split("+")[0])
    assert content["measurements"][0]["sizes"]["n_points"] == 90
    loaded = tm.Report.load("deep/folder")
    np.testing.assert_equal([vars(one) for one in loaded.measurements], [vars(one) for one in report.measurements])
    with open("deep/folder/results.csv", newline="") as file:
        np.testing.assert_equal(
            [float(row["value"]) for row in csv.DictReader(file)], [row["value"] for row in report.rows()]
        )


def without_conditions(folder):
    """The content of a saved report, less what opening an older one adds."""
    content = json.loads(Path(folder, "results.json").read_text())
    assert all(one.pop("conditions") for one in content["measurements"])
    return content


def test_a_stored_report_of_version_1_opens_whole():
    report = tm.Report.load(ROOT / "tests/formats/results_v1.json")
    stored = json.loads((ROOT / "tests/formats/results_v1.json").read_text())
    assert report.value("glue/capacity", "hidden", epoch=0) == stored["measurements"][0]["values"]["glue/capacity"]
    report.save("again")
    assert without_conditions("again") == stored | {"format_version": 3, "metrics": []}
    assert "alignment/hidden" in Page("again").images


def test_a_stored_report_of_version_2_opens_whole():
    path = ROOT / "tests/formats/results_v2.json"
    report, stored = tm.Report.load(path), json.loads(path.read_text())
    report.save("again")
    assert without_conditions("again") == stored | {"format_version": 3}
    assert all(stored["measurements"][-1][name] for name in ("marks", "effects", "sample_id", "by_step"))
    assert {"glue/capacity/steps", "classes/hidden", "metrics/val_accuracy"} <= set(Page("again").images)
    change = tm.compare(report)["hidden"]
    assert (change.paired, change.covers) == (True, "examples and draws")
    assert change.uncertainty < report.uncertainty("glue/capacity", "hidden")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format": "torchmanifold-report", "format_version": 4}', "Upgrade"),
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


def test_imports_run_one_way_between_the_folders():
    floors = ["records", "statistics", "text", "_compare", "_groups", "_files", "__init__"]
    folder = ROOT / "torchmanifold/results"
    for path in folder.rglob("*.py"):
        own = floors.index(path.relative_to(folder).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchmanifold.results."):
                assert floors.index(node.module.split(".")[2]) <= own, f"{path.name} imports {node.module}"

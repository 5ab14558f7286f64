import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchmanifold as tm
from tests.integration.distributed_run import N_ROWS
from tests.support import QUICK, ROOT, Classifier, blobs, loader, mlp


def launch(*arguments):
    command = [sys.executable, str(ROOT / "tests/integration/distributed_run.py"), *arguments]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr[-3000:]


def read(name):
    return json.loads(Path(f"{name}.json").read_text())


def values(rows, key, **where):
    return [row["value"] for row in rows if row["key"] == key and where.items() <= row.items()]


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_ranks_give_the_result_of_one(strategy):
    launch("even", strategy)
    whole, sampled, own, later = read("reports")
    assert read("logged0") == read("logged1")
    assert read("logged0")["logits/total/value/output"] == read("logged0")["logits/total/value/out"]
    assert values(whole, "who/rank", split="val", epoch=1) == [0, 1, 0]
    assert set(values(whole, "who/n_points")) == {N_ROWS}
    assert [row["epoch"] for row in whole if row["key"] == "who/rank" and row["layer"] == "input"][:3] == [-1, 0, 1]
    assert tm.Report.load("out").rows() == whole
    in_the_foreground = [row for row in whole if row["split"] == "val" and row["epoch"] < 1]
    assert values(later, "glue/capacity", split="val") == pytest.approx(values(in_the_foreground, "glue/capacity"))
    assert tm.Report.load("later").rows() == later
    assert [read("alone0"), read("alone1")] == [46, 45]
    assert set(values(tm.Report.load("alone").rows(), "who/rank")) == {0}

    model = Classifier()
    model.load_state_dict(torch.load("weights.pt"))
    for rows, options in [(whole, {}), (sampled, {"samples_per_class": 10, "max_classes": 2})]:
        alone = tm.probe(model, loader(N_ROWS, 7, seed=1), ["input", "first", "hidden"], QUICK, **options)
        expected = values(alone.rows(), "glue/capacity")
        assert values(rows, "glue/capacity", split="val", epoch=1) == pytest.approx(expected, rel=1e-5)
        assert values(rows, "glue/capacity", split="test") == pytest.approx(expected, rel=1e-5)
    assert read("logged1")["sampled/glue/capacity/hidden"] == pytest.approx(expected[-1], rel=1e-5)
    assert values(own, "glue/capacity", split="test") == pytest.approx(values(whole, "glue/capacity")[-1:], rel=1e-5)


def test_uneven_replicated_and_empty_ranks_count_each_row_once():
    launch("uneven", "ddp")
    assert read("counts") == [[N_ROWS] * 6, [N_ROWS] * 2]


def test_the_metric_the_tracker_and_probe_without_a_trainer():
    launch("plain")
    metric = tm.ManifoldMetric(QUICK, samples_per_class=10)
    metric.update(*blobs(N_ROWS))
    assert read("metric0") == read("metric1")
    assert read("metric0")[:2] == pytest.approx([float(metric.compute()["glue/capacity"])] * 2)
    torch.manual_seed(0)
    model = Classifier().network
    model(blobs(N_ROWS)[0])
    plain = tm.probe(model, [blobs(N_ROWS)], "hidden", QUICK)
    assert read("metric0")[2] == pytest.approx(plain.value("glue/capacity", "hidden"), rel=1e-5)

    (same, shared), of_the_other = read("bytes0"), read("bytes1")
    assert max(same, *of_the_other) < 50_000
    assert 250_000 < shared < 600_000

    assert read("tracker0") == read("tracker1")
    torch.manual_seed(0)
    model = mlp()
    whole = tm.probe(model, loader(N_ROWS, seed=1), "hidden", QUICK, samples_per_class=None)
    assert read("tracker0")["accelerate"] == pytest.approx(whole.value("glue/capacity", "hidden"), rel=1e-5)
    model.norm = torch.nn.Identity()
    for name in ("ddp", "fsdp"):
        model.load_state_dict(torch.load(f"{name}0.pt"))
        alone = tm.probe(model, loader(N_ROWS, seed=1), "hidden", QUICK, samples_per_class=5)
        assert read("tracker0")[name] == pytest.approx(alone.value("glue/capacity", "hidden"), rel=1e-5)


def test_a_baseline_under_fsdp():
    launch("fsdp", "")
    history, alone = read("fsdp0")
    assert read("fsdp1")[0] == history
    assert [epoch for epoch, _ in history] == [-1, 0, 1]
    assert history[-1][1] == pytest.approx(alone, rel=1e-5)

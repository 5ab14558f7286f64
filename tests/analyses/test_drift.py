"""`drift` against `F.cka` of features that are taken by hand, in every way of running it."""

import json
import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import torchmanifold as tm
from tests import huggingface_support as hf
from tests.plots.support import Page
from tests.support import blobs, callback, fit, loader, our_warnings
from torchmanifold import functional as F
from torchmanifold import plots
from torchmanifold.cli import main
from torchmanifold.huggingface import ManifoldTrainerCallback

FIRST, PREVIOUS = "drift/cka_with_first", "drift/cka_with_previous"
INPUTS, LABELS = blobs()


def network():
    return nn.Sequential(nn.Linear(24, 30), nn.Tanh(), nn.Linear(30, 20), nn.Tanh())


@torch.no_grad()
def move(model):
    """Change the second layer only, and return its outputs."""
    model[2].weight += 0.2 * torch.randn_like(model[2].weight)
    return model(INPUTS)


def curve(report, key, layer="3"):
    return [value for _, value in report.history(key, layer)]


@pytest.mark.parametrize(
    ("batch", "options"),
    [(lambda rows: (INPUTS[rows], LABELS[rows]), {"background": True, "repeats": 3}), (lambda rows: INPUTS[rows], {})],
)
def test_it_is_the_cka_of_the_same_examples_in_any_order_and_through_a_resume(batch, options):
    model, outputs = network(), []
    tracker = tm.Tracker(model, ["1", "3"], ["drift"], **options)
    for epoch in range(4):
        outputs.append(move(model))
        tracker.measure([batch(torch.arange(90) if options else torch.randperm(90))], epoch)
        if epoch == 2:
            torch.save(tracker.state_dict(), "state.pt")
            tracker.finish()
            tracker = tm.Tracker(model, ["1", "3"], ["drift"], repeats=options.get("repeats", 1))
            tracker.load_state_dict(torch.load("state.pt", weights_only=True))
            tracker.measure([batch(torch.arange(90))], epoch)  # a resumed run may repeat its last evaluation

    report, steps = tracker.report, [float(F.cka(*pair)) for pair in pairwise(outputs)]
    assert curve(report, FIRST) == pytest.approx([float(F.cka(outputs[0], one)) for one in outputs], abs=1e-4)
    assert curve(report, PREVIOUS) == pytest.approx([math.nan, *steps], abs=1e-4, nan_ok=True)
    assert curve(report, FIRST, "1") == pytest.approx([1] * 4)
    assert {one.epoch for one in report.measurements if one.memory} == {3}
    if options:
        assert 0 < report.uncertainty(FIRST, "3") < 0.1


@pytest.mark.parametrize("has_labels", [True, False])
def test_other_examples_give_nan_and_say_so(has_labels):
    tracker = tm.Tracker(network(), "3", ["drift"])
    with our_warnings() as messages:
        for epoch, seed in enumerate([0, 1, 1, 0]):
            tracker.measure([blobs(seed=seed) if has_labels else blobs(seed=seed)[0]], epoch)
    assert ["examples differ" in message for message in messages] == [True]
    assert curve(tracker.report, FIRST) == pytest.approx([1, math.nan, math.nan, 1], nan_ok=True)
    assert curve(tracker.report, PREVIOUS) == pytest.approx([math.nan, math.nan, 1, math.nan], nan_ok=True)


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_a_failed_measurement_loses_no_memory_and_that_stays_small():
    model = network()
    tracker, weight, data = tm.Tracker(model, "3", ["drift"], samples_per_class=200), model[2].weight, [blobs(600)]
    for epoch, factor in enumerate([1, math.nan, 1, 1, 1]):
        model[2].weight = nn.Parameter(weight * factor)
        tracker.measure(data, epoch)
    assert curve(tracker.report, PREVIOUS)[1:] == pytest.approx([math.nan, 1, 1, 1], nan_ok=True)
    assert len(json.dumps(tracker.state_dict())) < 180_000


def test_the_first_measurement_stays_when_a_resumed_script_measures_its_baseline_again():
    model, outputs = network(), []
    tracker, without_baseline = (tm.Tracker(model, "3", ["drift"]) for _ in range(2))
    with our_warnings():
        for epoch in (-1, 0, 1, -1, 2):
            outputs.append(move(model))
            for one in [tracker, without_baseline][: 1 + (epoch >= 0)]:
                one.measure([INPUTS], epoch)
        (flag,) = tm.compare(tracker.report, without_baseline.report, FIRST)["3"].flags
    assert tracker.report.value(FIRST, "3") == pytest.approx(float(F.cka(outputs[0], outputs[-1])), abs=1e-4)
    assert flag == "unequal first measurements (epoch -1 and epoch 0)"


@pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")
def test_the_command_and_the_background_give_each_companion_an_error_bar():
    analyses = ["drift", "knn", "collapse", "margin", "spectrum"]
    np.savez("a.npz", features=INPUTS, labels=LABELS)
    main(["analyze", "a.npz", "--analyses", *analyses, "--repeats", "3", "--out", "out"])
    fit(ours := callback(["input"], analyses, repeats=3, background=True), validation=loader(), max_epochs=1)
    for key in ("knn/accuracy", "collapse/nc1", "collapse/nc2", "margin/mean", "spectrum/rankme", "spectrum/alpha"):
        assert ours.report.value(key, "input") == pytest.approx(tm.Report.load("out").value(key, "features"))
        assert ours.report.uncertainty(key, "input") > 0


def test_the_page_shows_the_cka_between_layers():
    model = network()
    report = tm.probe(model, [(INPUTS, LABELS)], ["1", "3"], ["drift"])
    report.save("out")
    assert "cka" in Page("out").images
    matrix = plots.cka(tm.Report.load("out")).axes[0].images[0].get_array()
    assert matrix[0, 1] == pytest.approx(float(F.cka(model[:2](INPUTS), model(INPUTS))), abs=1e-4)


def test_the_metric_says_that_it_has_no_earlier_measurement():
    metric = tm.ManifoldMetric(["drift"])
    metric.update(INPUTS)
    with pytest.warns(tm.ManifoldWarning, match="Use a Tracker or a callback"):
        assert metric.compute()[FIRST].isnan()


def test_lightning_compares_with_its_baseline_also_after_a_resume():
    options = {"analyses": ["drift"], "baseline": True}
    whole, resumed = callback(**options), callback(**options)
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    run = fit(whole, saver, validation=loader(seed=1), enable_checkpointing=True)
    fit(resumed, validation=loader(seed=1), ckpt_path="saved/epoch=0.ckpt")
    assert 0 < run.callback_metrics[f"{FIRST}/hidden"] < 1
    assert curve(resumed.report, FIRST, "hidden") == pytest.approx(curve(whole.report, FIRST, "hidden"), abs=0.02)


def test_hugging_face_logs_it():
    run = hf.trainer(ManifoldTrainerCallback([hf.LAYER], ["drift"], baseline=True, plots="never"))
    run.train()
    key = f"eval_{FIRST}/{hf.LAYER}"
    values = [entry[key] for entry in run.state.log_history if key in entry]
    assert values[0] == 1 > values[-1] > 0


def test_alignment_matrices_are_kept_for_each_time_step():
    steps = torch.stack([blobs(width=60)[0], blobs(width=60, seed=1)[0].flip(1).abs()], dim=1)
    tm.analyze(steps, LABELS, ["glue"], axes="point,time,feature", per_step=True).save("out")
    report = tm.Report.load("out")
    kept = report.measurements[0].details["glue/by_step/axis_alignment_matrix"]
    torch.testing.assert_close(
        torch.tensor(kept[1]).double(), F.glue(steps[:, 1], LABELS).axis_alignment_matrix, atol=1e-5, rtol=0
    )
    assert plots.alignment(report, "features", time_step=1).axes[1].images[0].get_array()[0, 1] == kept[1][0][1]
    assert "alignment/features, step 1" in Page("out").images
    with pytest.raises(KeyError, match="these have"):
        plots.alignment(report, "features", time_step=2)

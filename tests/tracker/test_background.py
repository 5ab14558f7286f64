"""`background=True` in a plain loop. The user's functions are closures, so the worker need not import this file."""

import copy
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
import torch
from torch import nn

import torchmanifold as tm
from tests.support import QUICK, ROOT, gated, loader, mlp, our_warnings, workers

LAYERS = ["first", "hidden"]


def capacities(report):
    return [one.values["glue/capacity"] for one in report.measurements]


def test_the_loop_goes_on_and_gets_the_values_of_the_foreground():
    model, release = mlp(), Path("release").absolute()
    options = {"repeats": 2, "samples_per_class": 12}
    plain = tm.Tracker(model, LAYERS, QUICK, **options)
    tracker = tm.Tracker(model, LAYERS, {**QUICK, "where": gated(release)}, "out", background=True, **options)
    expected = [plain.measure(loader(seed=epoch), epoch, 10 * epoch, prefix="a/") for epoch in range(2)]

    assert tracker.measure(loader(), 0, 0, metrics={"accuracy": 0.5}, prefix="a/") == {}
    assert tracker.collect() == tracker.report.measurements == []
    torch.save(tracker.state_dict(), "state.pt")
    threading.Timer(0.5, release.touch).start()
    for inputs, _ in tracker.watch(loader(seed=1), 1, 10, prefix="a/"):
        model.eval()(inputs)
    assert release.exists(), "the second measurement waits for the first"
    assert {one.epoch for one in tracker.report.measurements} >= {0}
    tracker.add_metrics({"accuracy": 0.7}, 1, 10)
    tracker.finish()

    collected = tracker.collect()
    assert [(epoch, step) for epoch, step, _ in collected] == [(0, 0), (1, 10)]
    for (_, _, values), of_the_foreground in zip(collected, expected, strict=True):
        assert {key: values[key] for key in of_the_foreground} == pytest.approx(of_the_foreground, rel=1e-9)
        assert values["a/where/value/hidden"] != os.getpid()
    assert tracker.latest == collected[-1][2]
    saved = tm.Report.load("out")
    assert (saved.rows(), saved.metrics) == (tracker.report.rows(), tracker.report.metrics)
    assert len(saved.metrics) == 2
    assert sorted(os.listdir("out")) == ["report.html", "results.csv", "results.json"]
    assert not workers()

    resumed = tm.Tracker(model, LAYERS, {**QUICK, "where": gated(release)}, **options)
    resumed.load_state_dict(torch.load("state.pt", weights_only=True))
    resumed.measure(loader(seed=1), 1, 10)
    assert capacities(resumed.report) == pytest.approx(capacities(plain.report), rel=1e-9)
    assert [one.sizes for one in resumed.report.measurements] == [one.sizes for one in plain.report.measurements]


def test_a_pass_reuses_the_memory_of_the_last_and_inherits_nothing_else():
    analyses = {"sum": lambda features, labels: float(features.square().sum())}
    plain, tracker = (tm.Tracker(nn.ReLU(), "output", analyses, background=one) for one in (False, True))
    session, expected, blocks = tracker._session, [], []
    shapes = [(90, 24), (30, 24), (120, 24), (60, 7), (60, 7), (60, 7)]
    for epoch, shape in enumerate(shapes):
        inputs = torch.randn(shape, dtype=torch.float64 if epoch == 4 else torch.float32)
        batches = [(inputs, torch.arange(len(inputs)) % 3)]
        expected.append(plain.measure(batches, epoch))
        tracker.measure(batches, epoch, split=f"task {epoch}")
        (samples,) = session.unfinished[0].samples.values()
        blocks.append(samples.whole.store._block)
        assert (blocks[-1].shape[1], blocks[-1].dtype) == (shape[1], inputs.numpy().dtype)
        tracker._poll(wait=True)
        assert len(session.engine.spare) == 1
    tracker.finish()
    for (_, _, values), of_the_foreground in zip(tracker.collect(), expected, strict=True):
        assert values == pytest.approx(of_the_foreground, rel=1e-9)
    assert blocks[0] is blocks[1] is blocks[2]
    assert not session.engine.spare


def test_splits_of_one_time_queue_while_data_loaders_are_forked():
    release = Path("release").absolute()
    tracker = tm.Tracker(mlp(), "hidden", {**QUICK, "where": gated(release)}, background=True)
    forked = loader(num_workers=2, persistent_workers=True)
    next(iter(forked))  # while the worker starts
    for split in ("train", "val"):
        tracker.measure(loader(), split=split)
    twin = copy.deepcopy(tracker)
    assert tracker.report.measurements == []
    release.touch()
    tracker.finish()
    assert [one.split for one in tracker.report.measurements] == ["train", "val"]
    with our_warnings() as messages:
        assert capacities(twin.report) == pytest.approx(capacities(tracker.report), rel=1e-9)
    assert not messages


def test_a_stored_state_with_samples_opens():
    tracker = tm.Tracker(None, None, QUICK)
    tracker.load_state_dict(torch.load(ROOT / "tests/formats/tracker_state_v2.pt", weights_only=True))
    (one,) = tracker.report.measurements
    assert (one.epoch, one.step, one.sizes["n_points"], one.by_step["step"]) == (3, 30, 12, [0, 1])
    assert one.values["glue/capacity"] == pytest.approx(0.27743947, rel=1e-6)
    assert one.details["glue/classes"] == ["a", "b"]


def test_a_worker_that_dies_costs_a_warning_and_no_measurement():
    fuse = Path("fuse").absolute()

    def crashes(features, labels):
        n_crashes = int(fuse.read_text())
        fuse.write_text(str(max(0, n_crashes - 1)))
        return os.kill(os.getpid(), signal.SIGKILL) if n_crashes else 1.0

    model = mlp()
    tracker = tm.Tracker(model, "hidden", {**QUICK, "own": crashes}, "memory://crashes", background=True, plots="never")
    for epoch, n_crashes in enumerate([1, 2]):
        fuse.write_text(str(n_crashes))
        with our_warnings() as messages:
            tracker.measure(loader(), epoch)
            while not tracker.collect():
                time.sleep(0.05)
        assert any("died" in message for message in messages)
    tracker.finish()
    expected = tm.probe(model, loader(), "hidden", QUICK).value("glue/capacity", "hidden")
    assert capacities(tm.Report.load("memory://crashes")) == pytest.approx([expected] * 2, rel=1e-9)
    # What killed two workers is not tried on the training process.
    assert dict(tracker.report.history("own/value", "hidden")) == pytest.approx({0: 1, 1: torch.nan}, nan_ok=True)


NOTEBOOK = """
import os, pathlib, time, torch, torchmanifold as tm
def never_ends(features, labels):
    print("this must not reach the answers")
    pathlib.Path("worker.tmp").write_text(str(os.getpid()))
    os.rename("worker.tmp", "worker")
    time.sleep(1000)
tracker = tm.Tracker(torch.nn.Linear(3, 3), "output", [never_ends], background=True)
tracker.measure([(torch.randn(9, 3), torch.arange(9) % 3)])
if os.fork() == 0:  # as a data loader, which holds the worker's pipe open
    pathlib.Path("fork").write_text(str(os.getpid()))
time.sleep(1000)
"""


@pytest.mark.skipif(os.name != "posix", reason="it forks")
def test_no_worker_outlives_a_killed_parent_that_has_no_file():
    parent = subprocess.Popen([sys.executable, "-"], stdin=subprocess.PIPE, env=os.environ | {"PYTHONPATH": str(ROOT)})
    try:
        parent.stdin.write(NOTEBOOK.encode())
        parent.stdin.close()
        while not Path("worker").exists():
            assert parent.poll() is None
            time.sleep(0.05)
        worker = psutil.Process(int(Path("worker").read_text()))
    finally:
        parent.kill()
        parent.wait()
    deadline = time.monotonic() + 30
    while is_alive(worker) and time.monotonic() < deadline:
        time.sleep(0.05)
    os.kill(int(Path("fork").read_text()), signal.SIGKILL)
    assert not is_alive(worker)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_function_that_cannot_be_sent_is_refused_at_the_start():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be pickled"):
        tm.Tracker(mlp(), "hidden", {"own": lambda features, labels: lock.locked()}, background=True)
    assert not workers()


@pytest.mark.parametrize(("training", "measuring", "n_messages"), [(10, 3, 1), (100, 3, 0), (0.01, 0.1, 0)])
def test_a_run_that_spends_much_time_on_us_is_told_once(caplog, monkeypatch, training, measuring, n_messages):
    now = [0.0]
    monkeypatch.setattr("torchmanifold.tracker._overhead.monotonic", lambda: now[0])

    def slow(features, labels):
        now[0] += measuring
        return 0

    tracker = tm.Tracker(mlp(), "hidden", [slow])
    with caplog.at_level(logging.WARNING, "torchmanifold.overhead"):
        for epoch in range(6):
            now[0] += training
            tracker.measure(loader(), epoch)
            tracker.measure(loader(), epoch, split="train")
    assert caplog.text.count("`background=True`") == n_messages

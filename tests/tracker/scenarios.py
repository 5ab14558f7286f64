"""What a session must do with either engine, on one rank or on several.

`test_session.py` runs each scenario on one rank, and `tests/integration/ranks_run.py` on two.
"""

import io
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler

import torchmanifold as tm
from tests.support import QUICK, full_disk, loader, mlp, our_warnings, workers

LAYERS = ["first", "hidden"]


def is_first_rank():
    return not dist.is_initialized() or dist.get_rank() == 0


def own_share(seed=0):
    data = loader(seed=seed).dataset
    return DataLoader(data, 16, sampler=DistributedSampler(data, shuffle=False) if dist.is_initialized() else None)


def seeded_mlp():
    torch.manual_seed(0)
    return mlp()


def capacities(report):
    return [made.values["glue/capacity"] for made in report.measurements]


def values_are_those_of_one_process_and_survive_a_resume(background):
    model, options = seeded_mlp(), {"repeats": 2, "samples_per_class": 12}
    analyses = {**QUICK, "drift": {}}
    alone = tm.Tracker(model, LAYERS, analyses, distributed=False, **options)
    tracker = tm.Tracker(model, LAYERS, analyses, background=background, **options)
    for epoch in range(2):
        for split, seed in {"val": 0, "train": 1}.items():
            alone.measure(loader(seed=seed), epoch, split=split)
            values = tracker.measure(own_share(seed), epoch, split=split, prefix="a/")
            assert bool(values) != background
        model.hidden.weight.data[:, :20] *= 0.5
    torch.save(tracker.state_dict(), file := io.BytesIO())
    tracker.finish()
    assert [epoch for epoch, _, _ in tracker.collect()] == [0, 0, 1, 1] * background
    assert not workers()

    resumed = tm.Tracker(None, LAYERS, analyses, **options)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for report in [tracker.report] + [resumed.report] * is_first_rank():
        for made, expected in zip(report.measurements, alone.report.measurements, strict=True):
            for name in ("layer", "split", "epoch", "seed", "sizes"):
                assert getattr(made, name) == getattr(expected, name)
            assert made.values == pytest.approx(expected.values, rel=1e-3, abs=1e-6, nan_ok=True)
    assert tracker.latest["a/glue/capacity/hidden"] == pytest.approx(alone.latest["glue/capacity/hidden"], rel=1e-4)


def the_files_catch_up_and_a_dead_layer_is_named_once(background):
    model, folder = seeded_mlp(), Path(f"catching up {background}")
    model.first.weight.data.zero_()
    tracker = tm.Tracker(model, ["input", "first"], QUICK, folder, plots="never", background=background)
    with our_warnings() as messages:
        tracker.measure(own_share(), 0)
        with full_disk():
            for epoch in (1, 2):
                tracker.measure(own_share(), epoch)
            tracker.finish()
        tracker.finish()
        if is_first_rank():
            assert capacities(tm.Report.load(folder)) == pytest.approx(capacities(tracker.report), nan_ok=True)
            shutil.rmtree(folder)
        tracker.add_metrics({"accuracy": 0.5}, 2)
    assert len(tracker.report.measurements) == 6
    if is_first_rank():
        assert sorted(os.listdir(folder)) == ["results.csv", "results.json"]
        assert tm.Report.load(folder).metrics == tracker.report.metrics
    causes = [sum(words in message for message in messages) for words in ("constant", "No space left")]
    assert causes == [is_first_rank()] * 2


def a_failing_function_costs_only_its_own_values(background):
    """In the background it kills the first worker. Only the first rank has one."""
    fuse, trainer = Path(f"fuse {background}").absolute(), os.getpid()

    def failing(features, labels):
        if os.getpid() != trainer and not fuse.exists():
            fuse.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        raise ValueError("It fails.")

    tracker = tm.Tracker(model := seeded_mlp(), LAYERS, {**QUICK, "own": failing}, background=background)
    with our_warnings() as messages:
        tracker.measure(own_share())
        assert is_first_rank() or not workers()
        tracker.finish()
    assert capacities(tracker.report) == pytest.approx(capacities(tm.probe(model, loader(), LAYERS, QUICK)), rel=1e-4)
    assert all("It fails." in made.notes[-1] for made in tracker.report.measurements)
    assert sum("worker died" in message for message in messages) == (background and is_first_rank())


SCENARIOS = [
    values_are_those_of_one_process_and_survive_a_resume,
    the_files_catch_up_and_a_dead_layer_is_named_once,
    a_failing_function_costs_only_its_own_values,
]

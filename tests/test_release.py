"""A program or a checkpoint from a release keeps working. Things may be added, and nothing may go or change."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger

import torchmanifold as tm
from tests import huggingface_support as hf
from tests import release
from tests.support import QUICK, ROOT, callback, fit, loader, mlp

RELEASES = ["0.1.0", "6bb0ec3", "315e508"]
PINS = [json.loads((ROOT / f"tests/formats/release_{name}.json").read_text()) for name in RELEASES]
OPEN_ENDED = ("VAR_POSITIONAL", "VAR_KEYWORD")
pytestmark = pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")


def pinned(part):
    """The name and the entry of everything that any release promised in that part."""
    entries = [(key, entry) for pin in PINS for key, entry in pin.items() if key.startswith(f"{part} ")]
    assert entries
    return [(key.removeprefix(f"{part} "), entry) for key, entry in entries]


def breaks(old, new):
    """The parameters that would make a call to the old signature fail, or mean something else."""
    positional = [one for one in old if one[1].startswith("POSITIONAL")]
    moved = [one for one, now in zip(positional, new, strict=False) if one != now]
    lost = [one for one in old if one not in new]
    required = [one for one in new if one not in old and one[2] is None and one[1] not in OPEN_ENDED]
    return moved + lost + required


def test_a_changed_signature_is_noticed():
    old = release.signature(lambda a, b=1, *, c=2: None)
    assert not breaks(old, release.signature(lambda a, b=1, d=0, *, e=0, c=2: None))
    for changed in (lambda a, d=0, b=1, *, c=2: 0, lambda a, b=1, *, c=3: 0, lambda a, b=1, *, c=2, d: 0):
        assert breaks(old, release.signature(changed))


def test_names_signatures_and_fields():
    now = release.names()
    for name, old in pinned("names"):
        new = now[name]
        assert old.get("value") == new.get("value"), name
        assert not breaks(old.get("call", []), new.get("call", [])), name
        assert set(old.get("fields", [])) <= set(new.get("fields", [])), name
        for member, signature in old.get("members", {}).items():
            assert not breaks(signature, new["members"][member]), f"{name}.{member}"


def test_flags_and_their_defaults():
    now = release.flags()
    for command, old in pinned("flags"):
        assert set(old["flags"]) <= set(now[command]["flags"])
        assert {name: now[command]["defaults"][name] for name in old["defaults"]} == old["defaults"]


@pytest.mark.parametrize("part", ["report_keys", "logged_keys"])
def test_keys(part):
    now = getattr(release, part)()
    for name, old in pinned(part):
        assert set(old) <= set(now[name]), name


def test_seeded_glue_values():
    now = release.glue_values()
    for name, old in pinned("glue_values"):
        assert old["glue/separable_fraction"] == 1
        assert {key: now[name][key] for key in old} == pytest.approx(old, rel=1e-6), name


def test_seeded_values_of_every_analysis_and_way_in():
    now = release.seeded_values()
    for name, old in pinned("seeded_values"):
        for key, value in old.items():
            # A mode or a quantile of many fits moves when rounding lets one more fit pass a filter.
            tolerance = 0.02 if "fci/" in key else 1e-3
            close = pytest.approx(value, rel=tolerance, abs=1e-6, nan_ok=True) if isinstance(value, float) else value
            assert now[name][key] == close, f"{name}: {key}"


def stored_states(owner):
    return [state for name, state in pinned("stored_states") if name == owner]


@pytest.mark.parametrize("state", stored_states("Tracker"))
def test_a_released_tracker_state_continues(state):
    tracker = tm.Tracker(mlp(), ["hidden"], QUICK)
    tracker.load_state_dict(state)
    tracker.measure(loader(), epoch=1)
    assert [one.epoch for one in tracker.report.measurements] == [0, 1]
    assert tracker.report.measurements[0].values == json.loads(state["report"])["measurements"][0]["values"]
    assert tracker.report.metrics[0]["values"] == {"accuracy": 0.5}


@pytest.mark.parametrize("states", stored_states("Hugging Face"))
def test_a_released_hugging_face_state_continues(states):
    (stored,) = states.values()
    hf.trainer(num_train_epochs=1, save_strategy="epoch").train()
    path = Path("run/checkpoint-3/trainer_state.json")
    trainer_state = json.loads(path.read_text())
    trainer_state["stateful_callbacks"] |= states
    path.write_text(json.dumps(trainer_state))

    one = hf.callback(samples_per_class=12)
    hf.trainer(one).train(resume_from_checkpoint=str(path.parent))
    assert [measurement.epoch for measurement in one.report.measurements] == [0, 1]
    assert one.report.measurements[0].values == json.loads(stored["report"])["measurements"][0]["values"]


@pytest.mark.parametrize("name", RELEASES)
def test_a_released_checkpoint_resumes(name):
    one, checkpoint = release.checkpointed_callback(), ROOT / f"tests/formats/release_{name}.ckpt"
    stored = json.loads(torch.load(checkpoint, weights_only=True)["callbacks"][one.state_key]["report"])
    fit(one, ckpt_path=checkpoint, max_epochs=3)
    assert [epoch for epoch, _ in one.report.history("glue/capacity", "hidden")] == [-1, 0, 1, 2]
    for old, new in zip(stored["measurements"], one.report.measurements, strict=False):
        assert (old["layer"], old["step"], old["values"], old["sizes"]) == (new.layer, new.step, new.values, new.sizes)


def test_the_unfinished_samples_of_a_released_tracker_state_give_what_its_worker_gave():
    pin = torch.load(ROOT / "tests/formats/release_315e508_unfinished.pt", weights_only=True)
    assert (pin["state"]["version"], len(pin["state"]["jobs"])) == (2, 2)
    tracker = release.unfinished_tracker()
    tracker.load_state_dict(pin["state"])
    for (*time, values), (*then, expected) in zip(tracker.collect(), pin["collected"], strict=True):
        assert time == then
        assert {key: values[key] for key in expected} == pytest.approx(expected, rel=1e-3, abs=1e-6, nan_ok=True)


def test_the_unfinished_sample_of_a_released_checkpoint_is_logged_at_its_step():
    one, checkpoint = callback(samples_per_class=8), ROOT / "tests/formats/release_315e508_unfinished.ckpt"
    assert torch.load(checkpoint, weights_only=True)["callbacks"][one.state_key]["version"] == 2
    fit(one, ckpt_path=checkpoint, logger=(table := CSVLogger("table")))
    logged = pd.read_csv(table.experiment.metrics_file_path).dropna(subset="glue/capacity/hidden")
    assert logged["step"].tolist() == [5, 11]
    history = [value for _, value in one.report.history("glue/capacity", "hidden")]
    assert logged["glue/capacity/hidden"].tolist() == pytest.approx(history)

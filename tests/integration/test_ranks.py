"""Processes stay in step, and a failure on one either costs one measurement or stops them all with its cause."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT
from tests.tracker.scenarios import SCENARIOS

pytestmark = pytest.mark.xdist_group("ranks")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """What each of the two processes found. One launch serves all the tests, since it takes seconds to start."""
    folder = tmp_path_factory.mktemp("ranks")
    command = [sys.executable, str(ROOT / "tests/integration/ranks_run.py"), str(folder)]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True, timeout=500
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return [json.loads((folder / f"rank{rank}.json").read_text()) for rank in (0, 1)]


def test_every_scenario_of_a_session_holds_with_both_engines(ranks):
    assert [found["scenarios"] for found in ranks] == [len(SCENARIOS)] * 2


def test_fsdp1_trains_alike_and_gives_the_plain_value(ranks):
    for found in ranks:
        for name, (has_the_same_weights, ratio) in found["fsdp1"].items():
            assert has_the_same_weights, name
            assert ratio == pytest.approx(1, rel=0.05 if name == "mixed precision" else 1e-4), name


def test_a_forward_that_gathers_works_with_unlike_batches(ranks):
    watched, measured, n_uneven_points, messages = ranks[0]["gathering"]
    assert ranks[1]["gathering"][:3] == [watched, measured, n_uneven_points]
    assert watched == pytest.approx(measured)
    assert (n_uneven_points, messages) == (60, [])


def test_the_hugging_face_trainer_on_two_processes(ranks):
    has_the_same_weights, n_processes, values, logged, alone = ranks[0]["huggingface"]
    assert ranks[1]["huggingface"] == ranks[0]["huggingface"]
    assert has_the_same_weights and n_processes == 2
    assert logged == values and len(values) == 3
    assert values[-1] == pytest.approx(alone, rel=1e-4)


def test_a_failure_that_leaves_nobody_waiting_costs_one_measurement(ranks):
    for found in ranks:
        for name, ((before, failed, after), _) in found["recovering"].items():
            assert before == after == "a value", name
            assert failed.startswith("NaN") and "The true cause." in failed, name


@pytest.mark.parametrize(
    "name", ["a sharded model", "before the exchange", "a loader that exchanges", "the first measurement"]
)
def test_any_other_stops_every_process_with_the_true_error(ranks, name):
    for found in ranks:
        (*before, last), seconds = found[name]
        assert set(before) <= {"a value"}
        assert last.startswith("raised") and "The true cause." in last
        assert seconds < 100  # the group's timeout did not do it

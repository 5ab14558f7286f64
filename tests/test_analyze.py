"""`analyze` in Python: its options, and what reaches the analyses."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch

import torchmanifold as tm
from tests.support import QUICK, Spy, blobs
from torchmanifold._errors import OptionError

FEATURES, LABELS = (part.numpy() for part in blobs(12, width=4))
WORKING = {"repeats": 2, "plots": "never", "select": lambda x: 2 * x, "forward": lambda model, batch: model(batch[0])}
pytestmark = pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")


def test_every_other_option_of_the_tracker_is_refused_by_name():
    names = inspect.signature(tm.Tracker.__init__).parameters.keys() - inspect.signature(tm.analyze).parameters.keys()
    assert {"model", "layers", "output_dir", "unpack", "batch_dim", "distributed"} <= names
    for name in names - WORKING.keys():
        with pytest.raises(OptionError, match=f"`analyze` has no option '{name}'"):
            tm.analyze("absent.csv", **{name: None})


@pytest.mark.parametrize(
    ("name", "fix"),
    [("output_dir", r"`\.save\(folder\)`"), ("batch_dim", "`axes`"), ("windw", "are 'window'"), ("sed", "are 'seed'")],
)
def test_a_refused_option_comes_with_the_fix(name, fix):
    with pytest.raises(OptionError, match=fix):
        tm.analyze(FEATURES, LABELS, **{name: "out"})
    assert not Path("out").exists()


def test_the_options_that_are_passed_on_take_effect():
    spy = Spy()
    report = tm.analyze(FEATURES, LABELS, {"spy": spy}, **WORKING, seed=5, sync_on_compute=False)
    assert [one.seed for one in report.measurements] == [5, 6]
    np.testing.assert_array_equal(spy.features[0], 2 * FEATURES)


def test_each_step_gets_every_trial_of_unequal_classes():
    spy, trials = Spy(), np.random.default_rng(0).normal(size=(12, 3, 5))
    tm.analyze(trials, np.repeat([0, 1], [4, 8]), {"spy": spy}, axes="point,time,feature", per_step=True)
    for step in range(3):
        assert any(np.array_equal(seen, trials[:, step]) for seen in spy.features)


def test_silent_steps_are_points_too():
    spy, trials = Spy(), np.random.default_rng(0).poisson(1, size=(6, 6, 6)).astype(float)
    trials[::2, 4:] = 0
    tm.analyze(trials, np.arange(6) % 2, {"spy": spy}, axes="point,time,feature", pooling="steps")
    np.testing.assert_array_equal(spy.features[0], trials.reshape(36, 6))


def test_a_sparse_matrix_is_sampled_without_becoming_dense():
    random, shape = np.random.default_rng(0), (400, 100_000)
    places = (np.arange(400).repeat(20), random.integers(shape[1], size=8000))
    matrix = scipy.sparse.csr_matrix((np.ones(8000), places), shape)
    matrix.toarray = None
    sizes = tm.analyze(matrix, np.arange(400) % 2, QUICK, samples_per_class=5, max_features=50).measurements[0].sizes
    assert (sizes["n_points"], sizes["n_features"]) == (10, 100_000)


def test_an_analysis_that_runs_out_of_memory_names_the_options_that_sample():
    for allocate in (lambda *_: torch.empty(2**57), lambda *_: np.empty(2**57)):
        (note,) = tm.analyze(FEATURES, LABELS, {"large": allocate}).measurements[0].notes
        assert note.startswith("NaN for large. There is not enough memory. Analyse a sample, with `samples_per_class`")


@pytest.mark.parametrize("pooling", ["mean", "flatten", "steps", "last"])
def test_per_step_follows_one_rule_for_a_model_and_for_a_recording(pooling):
    trials, labels = torch.randn(24, 3, 8), torch.arange(24) % 3
    options = {"analyses": ["knn"], "per_step": True, "pooling": pooling}
    ways = [
        lambda: tm.probe(torch.nn.Identity(), [(trials, labels)], "output", **options),
        lambda: tm.analyze(trials, labels, axes="point,time,feature", **options),
        lambda: tm.analyze(trials, labels, **options),
    ]
    if pooling == "last":
        for way in ways:
            with pytest.raises(OptionError, match="needs `pooling='steps'`"):
                way()
        return
    probed, named, guessed = (way().measurements[0] for way in ways)
    assert probed.by_step["knn/accuracy"] == named.by_step["knn/accuracy"] == guessed.by_step["knn/accuracy"]
    assert any("second axis is taken as time" in note for note in guessed.notes)

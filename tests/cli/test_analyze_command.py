import os
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch

import torchmanifold as tm
from tests.support import QUICK, ROOT, blobs, full_disk, our_warnings
from torchmanifold import functional as F
from torchmanifold.cli import main
from torchmanifold.cli._messages import in_flags

FEATURES, LABELS = (part.numpy() for part in blobs(12, width=4))
GLUE = "--analyses glue --options.glue.n_draws=12"
pytestmark = pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")


@pytest.fixture(autouse=True)
def _without_pages(monkeypatch, request):
    if "page" not in request.node.name:
        monkeypatch.setattr("torchmanifold.plots.write_page", lambda *_: None)


def analyze(flags):
    assert main(["analyze", *flags.split(), "--out", "out"]) == 0
    return tm.Report.load("out")


def capacity(features, labels):
    return pytest.approx(float(F.glue(features, labels, n_draws=12).capacity))


@pytest.mark.parametrize("kind", ["npz", "named npz", "npy", "npy and text", "pt", "pt pair", "tsv"])
def test_every_format_gives_the_functions_result(kind, capsys):
    features, labels = blobs(180, width=30)
    np.savez("a.npz", features=features, labels=labels)
    np.savez("b.npz", rates=features.reshape(180, 5, 6), stimulus=labels.numpy().astype(str))
    np.save("x.npy", features)
    np.save("y.npy", labels)
    np.savetxt("y.txt", labels)
    torch.save({"features": features, "labels": labels}, "a.pt")
    torch.save((features, labels), "b.pt")
    np.savetxt("a.tsv", np.c_[labels, features], delimiter="\t", header="\t".join(["label", *map(str, range(30))]))
    flags = {
        "npz": "a.npz",
        "named npz": "b.npz --features rates --labels stimulus",
        "npy": "x.npy --labels y.npy",
        "npy and text": "x.npy --labels y.txt",
        "pt": "a.pt",
        "pt pair": "b.pt",
        "tsv": "a.tsv",
    }[kind]
    report = analyze(f"{flags} --analyses glue,fci --options.glue.n_draws=12")
    assert report.value("glue/capacity", "features") == capacity(features, labels)
    printed = capsys.readouterr().out
    assert printed.startswith("Read 180 points with 30 features and 3 classes from ")
    assert "glue/capacity" in printed


def test_what_was_read_is_printed_stored_and_on_the_page(capsys):
    features, labels = blobs(36, width=30)
    frame = pd.DataFrame(features.double().numpy()).add_prefix("n").assign(trial=range(36), angle=22.5 * labels.numpy())
    frame.to_csv("a.csv", index=False)
    report = analyze(f"a.csv --labels angle {GLUE}")
    assert report.value("glue/capacity", "features") == capacity(features, labels)
    assert report.measurements[0].details["glue/classes"] == [0, 22.5, 45]

    summary, printed = report.settings["data"]["summary"], capsys.readouterr()
    assert "Features: the columns 'n0' to 'n29'" in summary
    assert summary in printed.out
    assert "--ignore confirms that, and --features names the features" in printed.err
    assert any("'trial' is left out" in note for note in report.measurements[0].notes)
    assert "Read 36 points with 30 features" in Path("out/report.html").read_text(encoding="utf-8")
    assert sorted(os.listdir("out")) == ["report.html", "results.csv", "results.json"]


def test_python_and_the_command_agree():
    cube = np.random.default_rng(0).poisson(5, size=(40, 3, 8, 6))
    np.save("cube.npy", cube)
    report = tm.analyze(cube, None, QUICK, axes="feature,class,point,time", window=(1, 4))
    expected = capacity(cube[..., 1:4].mean(axis=3).reshape(40, 24).T, np.arange(3).repeat(8))
    assert report.value("glue/capacity", "features") == expected
    by_command = analyze(f"cube.npy --axes feature,class,point,time --window 1 4 {GLUE}")
    assert by_command.value("glue/capacity", "features") == expected


def test_each_step_is_analysed_with_every_trial(capsys):
    trials, labels = np.random.default_rng(0).normal(size=(24, 9, 40)), np.arange(24) % 3
    trials[:, 5:] += 3 * np.eye(3, 40)[labels][:, None]
    np.savez("a.npz", features=trials, labels=labels)
    (one,) = analyze(f"a.npz --axes point,time,feature --window 3 9 --bin_size 2 --per_step {GLUE}").measurements
    assert one.by_step["step"] == [3, 5, 7]
    assert f"time step 7    {one.by_step['glue/capacity'][2]:#.3g}" in capsys.readouterr().out
    assert one.by_step["glue/capacity"] == [capacity(trials[:, at : at + 2].mean(axis=1), labels) for at in (3, 5, 7)]


def test_the_flags_of_the_sample():
    features, _ = blobs(40, width=30)
    np.savez("a.npz", features=features, labels=np.repeat([-1, 22.5, 45, 90], [4, 8, 12, 16]))
    for flags, classes, n_points in [
        ("--ignore_index -1", [22.5, 45, 90], 36),
        ("--classes 22.5,90 --balanced", [22.5, 90], 16),
        ("--classes 45 90", [45, 90], 28),
        ("--classes frequent --max_classes 2", [45, 90], 28),
        ("--min_samples_per_class 9", [45, 90], 28),
    ]:
        (one,) = analyze(f"a.npz {flags} {GLUE}").measurements
        assert (one.details["glue/classes"], one.sizes["n_points"]) == (classes, n_points)
    repeated = analyze(f"a.npz --samples_per_class 4 --repeats 3 {GLUE}").measurements
    assert [(one.seed, one.sizes["n_available"]) for one in repeated] == [(0, 40), (1, 40), (2, 40)]


def test_messages_name_the_options_of_their_interface(capsys):
    with our_warnings() as messages:
        tm.analyze(blobs(60)[0])
    assert any("`labels=` or `latents=`" in message for message in messages)
    np.save("a.npy", blobs(60)[0])
    notes = analyze("a.npy").measurements[0].notes
    assert any("--labels or --latents" in note for note in notes)
    assert "`" not in capsys.readouterr().err
    assert not any("--labels" in note for note in analyze("a.npy --labels none").measurements[0].notes)

    message = "`pooling='mean'`, `balanced=True`, `header=False`, `ignore=['a b', 3]`, `max_classes`, `n_draws`"
    expected = "--pooling mean, --balanced, --header false, --ignore 'a b' 3, --max_classes, `n_draws`"
    assert in_flags(message, ["pooling", "balanced", "header", "ignore", "max_classes"]) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux refuses such an allocation for certain.")
def test_a_file_beyond_memory_names_the_options_that_sample(capsys):
    with h5py.File("large.h5", "w") as file:
        file.create_dataset("features", (2**30, 2**27), "f4", chunks=(1, 1024))
    assert main(["analyze", "large.h5"]) == 1
    assert "not enough memory. Analyse a sample, with --samples_per_class" in capsys.readouterr().err


class Payload:
    def __reduce__(self):
        return Path("executed").touch, ()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("missing.npz", "no file missing.npz"),
        ("transposed.npz", "(4, 12) and (12,). Transpose"),
        ("gaps.npz", "row 2, column 1"),
        ("one_class.npz --analyses glue", "one class"),
        ("large.npz --analyses glue", "limit is 20,000 points"),
        ("good.npz --analyses glu", "closest are 'glue'"),
        ("good.npz --analyses twist", "needs latents"),
        ("good.npz --features x", "it has features, labels"),
        ("good.npz --options.glue.n_draw=3", "no option 'n_draw'"),
        ("good.npz --sample 3 --bogus", "--help"),
        ("good.npz --out good.npz", "Choose another --out"),
        ("good.npz --labels y.npy", "no file y.npy"),
        ("good.npz --out trained", "results of a training run"),
        ("good.npz --classes 0 7", "--classes names '7', which is no label"),
        ("good.npz --per_step", "--per_step need an axis of time, as in --axes point,time,feature"),
        ("pickled.pkl", "never run"),
        ("cut.npz", "damaged"),
        ("pickled.npz", "never run"),
        ("pickled.npy", "never run"),
        ("pickled.pt", "never run"),
        ("raw.pt", "plain tensors"),
    ],
)
def test_mistakes_end_with_one_line(flags, message, capsys):
    gaps = FEATURES.copy()
    gaps[2, 1] = np.nan
    for name, parts in {
        "good": (FEATURES, LABELS),
        "transposed": (FEATURES.T, LABELS),
        "gaps": (gaps, LABELS),
        "one_class": (FEATURES, 0 * LABELS),
        "large": blobs(20_001, width=12),
        "pickled": (FEATURES, np.array([Payload()])),
    }.items():
        np.savez(name, features=parts[0], labels=parts[1])
    tm.Report.load(ROOT / "tests/formats/results_v1.json").save("trained", html=False)
    Path("cut.npz").write_bytes(Path("good.npz").read_bytes()[:300])
    np.save("pickled.npy", np.array([Payload()]))
    torch.save({"features": Payload()}, "pickled.pt")
    Path("raw.pt").write_bytes(pickle.dumps(Payload()))
    Path("pickled.pkl").write_bytes(pickle.dumps(Payload()))
    assert main(["analyze", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("executed").exists()
    assert not Path("torchmanifold-results").exists()


def test_the_values_are_printed_even_if_they_cannot_be_saved(capsys):
    np.savez("a.npz", features=FEATURES, labels=LABELS)
    with full_disk():
        assert main(f"analyze a.npz {GLUE} --out crowded".split()) == 1
    printed = capsys.readouterr()
    assert "glue/capacity" in printed.out
    assert "could not be saved to crowded: No space left" in printed.err

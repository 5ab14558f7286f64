"""No writer loses a file that it did not write, here or at a URL."""

import uuid
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import torchmanifold as tm
from tests.support import QUICK, ROOT, blobs, loader, mlp, our_warnings
from torchmanifold.cli import main

NAMES = ["results.json", "results.csv", "report.html"]
pytestmark = pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")


def report(seed=0):
    return tm.analyze(*blobs(seed=seed), QUICK, progress=False)


def recording():
    features, labels = blobs(30)
    rows = [[*map(str, row), f"class {label}"] for row, label in zip(features.tolist(), labels.tolist(), strict=True)]
    return "\n".join(",".join(row) for row in [[*(f"unit{index}" for index in range(24)), "label"], *rows])


def compare_two(folder):
    for seed in (0, 1):
        report(seed).save(f"run{seed}", html=False)
    assert main(["report", "run0", "run1", "--out", folder]) == 0


WRITERS = {
    "save": lambda folder: report().save(folder),
    "tracker": lambda folder: tm.Tracker(mlp(), "hidden", QUICK, folder).measure(loader()),
    "analyze": lambda folder: main(["analyze", f"{folder}/results.csv", "--out", folder, "--analyses", "glue"]),
    "comparison": compare_two,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_someone_elses_files_stay_where_they_are(writer):
    theirs = {"results.json": '{"accuracy": 0.9}', "results.csv": recording(), "report.html": "<h1>Mine</h1>"}
    Path("out").mkdir()
    for name, text in theirs.items():
        Path("out", name).write_text(text)
    WRITERS[writer]("out")
    assert {name: Path("out", name).read_text() for name in NAMES} == theirs
    assert "glue/capacity" in Path("out/results.torchmanifold.csv").read_text()
    assert "torchmanifold report" in Path("out/report.torchmanifold.html").read_text()
    assert writer == "comparison" or "glue/capacity" in tm.Report.load("out").keys


def test_a_file_that_appears_during_the_run_stays_too():
    tracker = tm.Tracker(mlp(), "hidden", QUICK, "out", plots="never")
    tracker.measure(loader(), epoch=0)
    Path("out/results.json").write_text("[]")
    with our_warnings() as messages:
        for epoch in (1, 2):
            tracker.measure(loader(), epoch)
    assert Path("out/results.json").read_text() == "[]"
    assert tm.Report.load("out").rows() == tracker.report.rows()
    assert len(messages) == 1 and "results.torchmanifold.json" in messages[0]


def test_another_runs_results_are_kept_whenever_they_come():
    tracker, other = tm.Tracker(mlp(), "hidden", QUICK, "out", plots="never"), report()
    tracker.measure(loader(), epoch=0)
    first_epoch = tracker.report.rows()
    other.save("out", html=False)
    other.save("out", html=False)
    for epoch in (1, 2):
        tracker.measure(loader(), epoch)
    kept = [tm.Report.load(path).rows() for path in sorted(Path("out").glob("results.*.json"))]
    assert kept == [first_epoch, other.rows()]


@pytest.mark.parametrize("version", [1, 2])
def test_a_releases_report_is_known_as_ours(version):
    Path("out").mkdir()
    Path("out/results.json").write_bytes((ROOT / f"tests/formats/results_v{version}.json").read_bytes())
    tm.Report.load("out").save("out", html=False)
    assert sorted(path.name for path in Path("out").iterdir()) == ["results.csv", "results.json"]


def test_a_command_does_not_replace_its_input_even_if_we_wrote_it(capsys):
    report().save("out", html=False)
    before = Path("out/results.csv").read_bytes()
    assert main(["analyze", "out/results.csv", "--out", "out"]) == 1
    assert "its results would replace it" in capsys.readouterr().err
    assert Path("out/results.csv").read_bytes() == before


@pytest.mark.parametrize("url", ["memory://", "memory://{name}/a[1]/", "file:{here}/a", "file://{here}/a"])
def test_a_url_means_what_it_does_to_fsspec(url):
    url, saved = url.format(name=uuid.uuid4().hex, here=Path.cwd()), report()
    saved.save(url, html=False)
    files, path = fsspec.url_to_fs(url)
    assert tm.Report.load(url).rows() == saved.rows()
    assert {one.name for one in Path().iterdir()} <= {"a"}
    for name in NAMES[:2]:
        files.rm_file(f"{path.rstrip('/')}/{name}")


def test_a_remote_write_that_breaks_off_leaves_the_old_file(monkeypatch):
    def break_off(files, path, content, **_):
        whole_write(files, path, content[:50])
        raise OSError("The connection was lost.")

    url, saved, whole_write = f"memory://{uuid.uuid4().hex}", report(), MemoryFileSystem.pipe_file
    saved.save(url, html=False)
    monkeypatch.setattr(MemoryFileSystem, "pipe_file", break_off)
    with pytest.raises(OSError, match="connection"):
        saved.save(url, html=False)
    assert tm.Report.load(url).rows() == saved.rows()
    assert len(fsspec.filesystem("memory").ls(url)) == 2

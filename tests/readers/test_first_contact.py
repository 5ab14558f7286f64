"""A new user's first file gives its value, or one message with the true cause."""

import bz2
import gzip
import time
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse

import torchmanifold as tm
from tests.plots.support import Page
from tests.readers.test_recordings import LABELS, NAMES, RATES, assert_holds, load
from tests.support import QUICK, blobs, our_warnings
from torchmanifold import plots
from torchmanifold.cli import main


@pytest.mark.parametrize("encoding", ["csr_matrix", "csc_matrix"])
def test_anndata(encoding):
    matrix = getattr(scipy.sparse, encoding)(RATES)
    with h5py.File("cells.h5ad", "w") as file:
        file.create_group("X").attrs.update({"encoding-type": encoding, "shape": RATES.shape})
        for name in ("data", "indices", "indptr"):
            file[f"X/{name}"] = getattr(matrix, name)
        for name, codes in {"kind": LABELS, "partly": np.r_[-1, LABELS[1:]]}.items():
            file[f"obs/{name}/codes"], file[f"obs/{name}/categories"] = codes, NAMES[::8].astype(object)
            file[f"obs/{name}"].attrs["encoding-type"] = "categorical"
        file["obs/count/values"], file["obs/count/mask"] = LABELS, np.arange(24) == 0
        file["obs/count"].attrs["encoding-type"] = "nullable-integer"

    assert_holds(load("cells.h5ad", "obs/kind"), labels=NAMES)
    assert_holds(load("cells.h5ad", "obs/kind/codes", features="X"))
    assert_holds(load("cells.h5ad", "obs/partly", drop_missing=True), RATES[1:], NAMES[1:])
    assert_holds(load("cells.h5ad", "obs/count", drop_missing=True), RATES[1:], LABELS[1:])
    with pytest.raises(ValueError, match="The latents hold NaN or missing values, in 1 of 24"):
        load("cells.h5ad", "obs/kind", latents=["obs/count", "obs/kind/codes"])
    with pytest.raises(ValueError, match=r"X \(24 × 10\).*obs/kind \(24, categories\)"):
        load("cells.h5ad")


def test_other_layouts_of_anndata():
    matrix, columns = scipy.sparse.csr_matrix(RATES), list("jihgfedcba")
    with h5py.File("old.h5ad", "w") as file:
        file.create_group("X").attrs.update(h5sparse_format="csr", h5sparse_shape=RATES.shape)
        for name in ("data", "indices", "indptr"):
            file[f"X/{name}"] = getattr(matrix, name)
        file["obs/kind"], file["obs/__categories/kind"] = np.r_[-1, LABELS[1:]], NAMES[::8].astype(object)
        file["obs/kind"].attrs["categories"] = file["obs/__categories/kind"].ref
        file["obs/none/codes"], file["obs/none/categories"] = np.full(24, -1), np.empty(0)
        file["obs/none"].attrs["encoding-type"] = "categorical"
        for name, column in zip(["_index", *columns], [np.arange(24), *RATES.T], strict=True):
            file[f"obsm/frame/{name}"] = column
        file["obsm/frame"].attrs.update({"encoding-type": "dataframe", "column-order": columns})

    for features in ("X", "obsm/frame"):
        assert_holds(load("old.h5ad", "obs/kind", features=features, drop_missing=True), RATES[1:], NAMES[1:])
    with pytest.raises(ValueError, match="missing values, in 24 of 24"):
        load("old.h5ad", "obs/none")
    in_memory = SimpleNamespace(X=matrix, obs=pd.DataFrame({"kind": pd.Categorical(NAMES)}), obsm={}, layers={})
    assert_holds(load(in_memory, "obs/kind"), labels=NAMES)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.arff", b"% a comment\n\n@RELATION a\n@attribute x numeric\n@data\n1\n", "an ARFF file"),
        ("a.nii", bytes(344) + b"n+1\0" + bytes(99), "a NIfTI image"),
        ("a.nii.gz", gzip.compress(bytes(344) + b"n+1\0"), "a NIfTI image"),
        ("a.rds", gzip.compress(b"X\n\0\0\0\3"), "a file of R"),
        ("a.arff.bz2", bz2.compress(b"@relation a\n"), "an ARFF file"),
        ("a.h5ad.gz", gzip.compress(b"\x89HDF\r\n\x1a\n"), "unpack it first"),
        ("a.json.gz", gzip.compress(b'{"x": 1, "class": 2}\n'), "a JSON file"),
        ("a.dta", b"\x72\2\1\0" + bytes(99), "a file of Stata"),
        ("a.txt", b"1 1:0.5 4:2 7:1e-3\n", "an svmlight file"),
        ("a.csv", b"<!DOCTYPE html>\n<html>", "a web page"),
        *((name, b"version https://git-lfs.github.com/spec/v1\n", "Git LFS") for name in ("a.csv", "a.npy", "a.mat")),
        ("a.h5", b"/annex/objects/MD5E-s1--0.h5\n", "git-annex"),
    ],
    ids=range(14),
)
def test_a_format_that_is_not_read_is_named(name, content, words):
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=words):
        tm.analyze(name, "class")


@pytest.mark.parametrize("error", ["#DIV/0!", "#SPILL!"])
def test_an_error_in_a_workbook_is_quoted(error):
    book = openpyxl.Workbook()
    for row in [
        ["n1", "n2", "label"],
        [error, 1, "a"],
        *[[index % 5, index % 3, "ab"[index % 2]] for index in range(9)],
    ]:
        book.active.append(row)
    book.save("a.xlsx")
    with pytest.raises(ValueError, match=f"'{error}' in row 2, column 'n1', which stands for a missing"):
        load("a.xlsx")


def test_a_continuous_label_gets_one_message(capsys):
    features, times = blobs(60)[0].numpy(), 0.3 + 0.01 * (np.arange(60) % 31)
    with pytest.raises(ValueError, match=r"31 distinct values among 60. Bin a continuous"):
        tm.analyze(features, times, ["glue"])
    with pytest.raises(ValueError, match="Bin a continuous"):
        tm.analyze(features, times, latents=features[:, 0])
    assert not capsys.readouterr().out
    assert "hebbian/error" in tm.analyze(features, times, ["hebbian"]).keys
    assert "no labels" in capsys.readouterr().out


def test_class_names_in_any_script_stay_readable():
    features, labels = blobs(n_classes=4, width=60)
    report = tm.analyze(features, np.array(["émeu", "שלום", "चेहरा", "顔"])[labels], QUICK)
    report.save("out")
    assert "Classes: #1 émeu, #2 שלום, #3 चेहरा, #4 顔" in Page("out").text
    ticks = plots.alignment(report, "features").axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["émeu", "#2", "#3", "#4"]


def test_no_message_about_a_file_speaks_of_a_model():
    features, labels = (one.numpy() for one in blobs(width=2))
    with our_warnings() as messages:
        tm.analyze(np.r_[features, features[:30]], np.r_[np.roll(labels, 1), np.roll(labels, 1)[:30]] // 2, QUICK)
        tm.analyze(np.random.default_rng(0).normal(size=(90, 2)), labels, QUICK)
        tm.analyze(np.ones((90, 2)), labels, QUICK)
    text = " ".join(messages).lower()
    assert all(cause in text for cause in ("duplicates", "separable", "constant"))
    assert not any(word in text for word in ("layer", "worker", "batch"))


def test_no_bar_goes_into_a_redirected_log(capsys, monkeypatch):
    pd.DataFrame(RATES).add_prefix("n").assign(label=LABELS).to_csv("a.csv", index=False)
    evaluate = tm.analyses.evaluate
    monkeypatch.setattr(
        "torchmanifold.tracker.engine._analysing.evaluate", lambda *given: time.sleep(1.2) or evaluate(*given)
    )
    main(["analyze", "a.csv", "--analyses", "spectrum"])
    assert "\r" not in "".join(capsys.readouterr())

"""Flags and config files, and that each flag of `analyze` arrives."""

import inspect
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

import torchmanifold as tm
from torchmanifold.analyses import ANALYSES
from torchmanifold.cli import main
from torchmanifold.cli._parser import parse


def test_help_imports_no_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchmanifold", "probe", "--help"], capture_output=True, text=True
    )
    assert "--list_layers" in done.stdout
    assert not {"torch", "numpy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize("words", ["analyze --analyses list", "probe --analyses=list"])
def test_the_analyses_are_listed(words, capsys):
    assert main(words.split()) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(ANALYSES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_configs_in_other_encodings(encoding):
    Path("a.yaml").write_text("# für Mäuse\nlabels: Größe\nseed: 3\nclasses: [22.5, a]\n", encoding=encoding)
    flags = parse(["analyze", "a.csv", "--seed", "4", "--config=a.yaml"])[1]
    assert (flags.labels, flags.seed, flags.classes) == ("Größe", 4, [22.5, "a"])
    Path("a.yaml").write_text("# für Mäuse\nlabels: Größe\n", encoding="cp1252")
    with pytest.raises(ValueError, match=r"Line 2 of a.yaml is not UTF-8"):
        parse(["analyze", "a.csv", "--config", "a.yaml"])


def test_each_argument_of_analyze_gets_its_flag():
    flags = parse(["analyze", "a.csv"])[1].as_dict()
    names = inspect.signature(tm.analyze).parameters.keys() - {"data", "labels", "analyses", "progress", "options"}
    with mock.patch("torchmanifold.cli._analyze.analyze") as called, mock.patch("torchmanifold.cli._analyze.finish"):
        assert main(["analyze", "a.csv"]) == 0
    assert {name: called.call_args.kwargs[name] for name in names} == {name: flags[name] for name in names}

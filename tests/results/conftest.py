import pytest

from tests.results.support import paired
from torchmanifold.analyses import ANALYSES, Analysis, Measure, _table
from torchmanifold.analyses._entry import Takes


@pytest.fixture(autouse=True)
def _toy_analysis(monkeypatch):
    """Put the analysis of `support.py` into the table."""
    mean = Measure("mean", "A mean.", better="higher", uncertainty="error", stderr="stderr", paired=paired)
    monkeypatch.setitem(ANALYSES, "toy", Analysis("toy", "Toy", lambda: None, Takes.LABELS, (mean,)))
    monkeypatch.setitem(_table._MEASURES, "toy/mean", mean)
    monkeypatch.setattr(_table, "RESERVED", (*_table.RESERVED, "toy"))

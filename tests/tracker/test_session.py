"""The scenarios on one rank, and the names of splits."""

import pytest

from tests.tracker.scenarios import SCENARIOS
from torchmanifold.tracker import Split


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_on_one_rank(scenario, background):
    scenario(background)


@pytest.mark.parametrize(
    ("text", "split"),
    [("val", ("val", "", None)), ("run 12:val/news/a", ("val", "news/a", 12)), ("task:1", ("task:1", "", None))],
)
def test_a_split_is_read_and_written_back(text, split):
    assert Split.parse(text) == split
    assert str(Split(*split)) == text

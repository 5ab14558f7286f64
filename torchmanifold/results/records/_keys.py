"""How keys relate to one another. What a key means is for the `Glossary` to say."""

from torchmanifold.analyses import Glossary
from torchmanifold.results.records._lists import grouped

_YARDSTICK = "linear_probe/accuracy"


def analysis_of(key: str) -> str:
    """`"glue"` for `"glue/capacity"`."""
    return key.partition("/")[0]


def by_analysis(keys: list[str]) -> dict[str, list[str]]:
    """The keys, grouped under the names of their analyses."""
    return grouped((analysis_of(key), key) for key in keys)


def headlines(keys: list[str]) -> list[str]:
    """The first of `keys` for each analysis."""
    return [own[0] for own in by_analysis(keys).values()]


def optimum_of(key: str) -> str:
    """The key under which an analysis gives the optimal code's value of a measure, if it gives one."""
    return key.replace("/", "/optimal_", 1)


def yardstick_in(keys: list[str], glossary: Glossary) -> list[str]:
    """The key of the built-in linear probe's accuracy if it is among `keys` and does not lead them, or else no key.

    High capacity is not high accuracy, so the accuracy is shown beside the leading measure.
    """
    return [key for key in keys[1:] if key == _YARDSTICK and glossary.entry(analysis_of(key))]

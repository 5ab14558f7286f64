"""Testing whether two values differ by more than noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchmanifold.results.records._lists import distinct
from torchmanifold.results.records._lookup import Layers
from torchmanifold.results.statistics._estimates import estimate
from torchmanifold.results.statistics._likeness import flags_of, unequal_widths
from torchmanifold.results.statistics._uncertainty import (
    UNKNOWN,
    Coverage,
    Repeats,
    error_of_difference,
    own_freedom_of,
)

_ROUNDING = 1e-6
"""Features in float32 move a value by about this share, for example with the batch size. No less is significant."""


@dataclass(frozen=True)
class Difference:
    """The tested difference between two values, `a` and `b`. `compare` gives one for each layer."""

    a: float
    """The value of the first side."""
    b: float
    """The value of the second side."""
    difference: float
    """`b - a`."""
    uncertainty: float
    """±2 of it is a 95% interval: one standard deviation, widened where it rests on few seeds. NaN if unknown."""
    covers: str
    """What the uncertainty covers, such as `"examples and draws"` or `"draws only"`."""
    paired: bool
    """Whether both sides had the same examples and draws, whose errors then largely cancel."""
    threshold: float
    """The size of difference that noise alone rarely reaches, given how many layers were compared."""
    significant: bool | None
    """Whether it exceeds `threshold`. None if the reports cannot tell: the values do not compare, they have no
    uncertainty, or the difference exceeds one that leaves out the examples."""
    flags: tuple[str, ...]
    """Why the values do not compare, such as unequal numbers of classes or an inseparable layer."""
    marks: tuple[str, ...]
    """Other reasons to doubt either value, such as "unequal classes"."""


def difference_of(
    a: Sequence[Repeats],
    b: Sequence[Repeats],
    key: str,
    chance: float,
    matched: bool = False,
) -> tuple[Difference, Coverage | None]:
    """Test one layer's difference. Also return what its error covers, or None if no error is known.

    Args:
        a: the layer's repeats in each run of the first side.
        b: the layer's repeats in each run of the second side.
        chance: the chance of a false alarm in this one test.
        matched: whether both sides hold the same runs.
    """
    first, second = estimate(a, key), estimate(b, key)
    change = second.value - first.value
    error = error_of_difference(a, b, key, matched) if math.isfinite(change) else UNKNOWN
    flags = flags_of(a, b, key)
    if first.inseparable or second.inseparable:
        flags.append("not linearly separable")

    own_freedom = min(own_freedom_of(one) for repeats in (*a, *b) for one in repeats)
    threshold = max(error.reach(chance, own_freedom), _ROUNDING * abs(first.value)) if error.is_known else math.nan
    significant: bool | None = bool(abs(change) > threshold)
    # One subset stands for its layer over time. Between layers or recordings, the luck of the draw is in the gap.
    is_one_subset = matched and len({made.layer for repeats in (*a, *b) for made in repeats}) == 1
    if significant and error.coverage.lacks_units and not is_one_subset:
        flags.append("each side has one random subset of units; measure with `repeats=5`")
    if flags or not error.is_known or (significant and not error.coverage.examples):
        significant = None
    test = Difference(
        a=first.value,
        b=second.value,
        difference=change,
        uncertainty=error.size,
        covers=error.covers,
        paired=error.is_paired and error.is_known,
        threshold=threshold,
        significant=significant,
        flags=tuple(flags),
        marks=tuple(distinct([*first.marks, *second.marks, *unequal_widths(first.widths + second.widths)])),
    )
    return test, error.coverage if error.is_known else None


def differences_by_layer(
    a: list[Layers], b: list[Layers], key: str, alpha: float, matched: bool = False
) -> tuple[dict[str, Difference], list[Coverage]]:
    """Test every layer that all the runs of both sides have. Also return the coverage of each error that is known.

    The layers share the chance `alpha` of a false alarm (Bonferroni).
    """
    layers, tests, coverages = shared_layers([*a, *b]), {}, []
    for layer in layers:
        first, second = [run[layer] for run in a], [run[layer] for run in b]
        tests[layer], coverage = difference_of(first, second, key, alpha / len(layers), matched)
        coverages += [coverage] if coverage else []
    return tests, coverages


def shared_layers(runs: list[Layers]) -> list[str]:
    """The layers that all the runs have, in the order of the first."""
    return [layer for layer in runs[0] if all(layer in run for run in runs)]


def relative_size(test: Difference) -> float:
    """The size of a difference relative to its two values, for finding the layer that moved most."""
    return abs(test.difference) / (abs(test.a) + abs(test.b) or 1)

"""Testing whether two values differ by more than noise, and finding the reasons why they may not compare at all."""

import inspect
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from torchmanifold.results.records._keys import analysis_of
from torchmanifold.results.records._lists import distinct
from torchmanifold.results.records._lookup import Layers
from torchmanifold.results.records._plain import plain
from torchmanifold.results.records._records import Records, glossary_of
from torchmanifold.results.statistics._estimates import estimate
from torchmanifold.results.statistics._uncertainty import UNKNOWN, Coverage, Repeats, error_of_difference

_ROUNDING = 1e-6
"""Features in float32 move a value by about this share, for example with the batch size. No less is significant."""
_EFFORT = ("n_draws", "n_tasks", "n_centers", "solver", "seed", "shuffle_control")
"""Options that change how closely a value is measured, and not what is measured."""


@dataclass(frozen=True)
class Difference:
    """The tested difference between two values, `a` and `b`. `compare` gives one for each layer."""

    a: float
    b: float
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
    flags: Sequence[str] = (),
) -> tuple[Difference, Coverage | None]:
    """Test one layer's difference. Also return what its error covers, or None if no error is known.

    Args:
        a: the layer's repeats in each run of the first side.
        b: the layer's repeats in each run of the second side.
        chance: the chance of a false alarm in this one test.
        matched: whether both sides hold the same runs.
        flags: reasons why the values do not compare, besides those that the measurements show.
    """
    first, second = estimate(a, key), estimate(b, key)
    change = second.value - first.value
    error = error_of_difference(a, b, key, matched) if math.isfinite(change) else UNKNOWN
    flags = [*_unequal_samples([*a, *b]), *flags]
    if first.inseparable or second.inseparable:
        flags.append("not linearly separable")

    threshold = max(error.reach(chance), _ROUNDING * abs(first.value)) if error.is_known else math.nan
    significant: bool | None = bool(abs(change) > threshold)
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
        marks=tuple(distinct(first.marks + second.marks)),
    )
    return test, error.coverage if error.is_known else None


def differences_by_layer(
    a: list[Layers], b: list[Layers], key: str, alpha: float, matched: bool = False, reports: Sequence[Records] = ()
) -> tuple[dict[str, Difference], list[Coverage]]:
    """Test every layer that all the runs of both sides have. Also return the coverage of each error that is known.

    The layers share the chance `alpha` of a false alarm (Bonferroni). Unequal settings of the `reports` become flags.
    """
    layers, unequal_options = shared_layers([*a, *b]), _unequal_options(reports, analysis_of(key))
    tests, coverages = {}, []
    for layer in layers:
        poolings = [_pooling(one.settings["pooling"], layer) for one in reports if "pooling" in one.settings]
        flags = _unequal("pooling", poolings) + unequal_options
        first, second = [run[layer] for run in a], [run[layer] for run in b]
        tests[layer], coverage = difference_of(first, second, key, alpha / len(layers), matched, flags)
        coverages += [coverage] if coverage else []
    return tests, coverages


def shared_layers(runs: list[Layers]) -> list[str]:
    """The layers that all the runs have, in the order of the first."""
    return [layer for layer in runs[0] if all(layer in run for run in runs)]


def relative_size(test: Difference) -> float:
    """The size of a difference relative to its two values, for finding the layer that moved most."""
    return abs(test.difference) / (abs(test.a) + abs(test.b) or 1)


def span(counts: Sequence[int]) -> str:
    """The range of the counts, such as "20 to 30", or "30" if they are all equal."""
    return " to ".join(map(str, distinct([min(counts), max(counts)])))


def _unequal(name: str, values: Iterable[str]) -> list[str]:
    """A flag that lists the values if they are not all equal, and else no flag."""
    found = distinct(values)
    return [f"unequal {name} ({' and '.join(found)})"] if len(found) > 1 else []


def _unequal_samples(runs: list[Repeats]) -> list[str]:
    """Flags for samples of unequal size. Runs are compared by ranges, since repeats may choose other classes."""
    classes, per_class, points = [], [], []
    for repeats in runs:
        samples = [one.sizes for one in repeats if "n_points" in one.sizes]
        if samples and all("largest_class" in sizes for sizes in samples):
            classes.append(span([sizes["n_classes"] for sizes in samples]))
            per_class.append(span([sizes[end] for sizes in samples for end in ("smallest_class", "largest_class")]))
        if samples:
            points.append(span([sizes["n_points"] for sizes in samples]))
    flags = _unequal("numbers of classes", classes) + _unequal("points per class", per_class)
    return flags or _unequal("numbers of points", points)  # unequal classes already explain unequal totals


def _pooling(setting: Any, layer: str) -> str:
    """The pooling that a report's setting gives the layer. The setting is one pooling, or maps patterns to poolings."""
    if not isinstance(setting, Mapping):
        return str(setting)
    matches = (value for pattern, value in setting.items() if layer == pattern or fnmatchcase(layer, pattern))
    return str(next(matches, "flatten"))


def _unequal_options(reports: Sequence[Records], analysis: str) -> list[str]:
    """Flags for the ways in which these reports measured different things under the name of one analysis."""
    entries = [glossary_of(report).entry(analysis) for report in reports]
    built_in = next(iter(entries), None)
    if not (built_in and all(entries)):
        return _unequal("functions", ("the built-in" if entry else "your own" for entry in entries))
    # The defaults are filled in, since a default that is spelled out is no difference.
    parameters = inspect.signature(built_in.function).parameters.values()
    defaults = {one.name: plain(one.default) for one in parameters if one.kind is one.KEYWORD_ONLY}
    options = [{**defaults, **_given_options(report, analysis)} for report in reports]
    names = distinct(name for given in options for name in given if name not in _EFFORT)
    return [flag for name in names for flag in _unequal(name, (repr(given.get(name)) for given in options))]


def _given_options(report: Records, analysis: str) -> Mapping[str, Any]:
    stored = report.settings.get("analyses")
    given = stored.get(analysis) if isinstance(stored, Mapping) else None
    return given if isinstance(given, Mapping) else {}

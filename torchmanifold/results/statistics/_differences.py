"""The difference between two estimates, and whether it is more than noise."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from torchmanifold.analyses import ANALYSES
from torchmanifold.results._keys import analysis_of
from torchmanifold.results._plain import plain
from torchmanifold.results._records import Records, distinct
from torchmanifold.results.statistics._estimates import estimate
from torchmanifold.results.statistics._uncertainty import Repeats, of_difference

_ROUNDING = 1e-6
"""Features in float32 move a value by about this share, for example with the batch size."""
_EFFORT = ("n_draws", "n_tasks", "n_centers", "solver", "seed", "shuffle_control")
"""Options that change how closely a value is measured, and not what is measured."""


@dataclass(frozen=True)
class Difference:
    """One layer's entry in the result of `compare`."""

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
    *,
    is_matched: bool = False,
    flags: Sequence[str] = (),
) -> Difference:
    """`a` and `b` hold one layer's repeats for each run. `chance` is that of a false alarm in this one test."""
    first, second = estimate(a, key), estimate(b, key)
    error = of_difference(a, b, key, is_matched)
    change = second.value - first.value
    flags = [*_unequal_samples([*a, *b]), *flags]
    if first.inseparable or second.inseparable:
        flags.append("not linearly separable")

    is_known = bool(error.parts) and math.isfinite(change)
    threshold = max(error.reach(chance), _ROUNDING * abs(first.value)) if is_known else math.nan
    significant: bool | None = bool(abs(change) > threshold)
    if flags or not is_known or (significant and not error.has_examples):
        significant = None
    return Difference(
        a=first.value,
        b=second.value,
        difference=change,
        uncertainty=error.size if is_known else math.nan,
        covers=error.covers if is_known else "",
        paired=error.is_paired and is_known,
        threshold=threshold,
        significant=significant,
        flags=tuple(flags),
        marks=tuple(distinct(first.marks + second.marks)),
    )


def is_partial(test: Difference) -> bool:
    """Whether it has an uncertainty that leaves out the examples or the choice of classes."""
    return bool(test.covers) and not test.covers.endswith("examples and draws")


def unequal_settings(reports: Sequence[Records], key: str, layer: str) -> list[str]:
    """The ways in which these reports measured different things under one key."""
    flags = []
    poolings = distinct(
        _pooling(report.settings["pooling"], layer) for report in reports if "pooling" in report.settings
    )
    if len(poolings) > 1:
        flags.append(f"unequal pooling ({' and '.join(poolings)})")
    options = [_options(report, analysis_of(key)) for report in reports]
    for name in distinct(name for given in options for name in given if name not in _EFFORT):
        values = distinct(repr(given.get(name)) for given in options)
        if len(values) > 1:
            flags.append(f"unequal {name} ({' and '.join(values)})")
    return flags


def span(counts: Sequence[int]) -> str:
    return " to ".join(map(str, distinct([min(counts), max(counts)])))


def _unequal_samples(runs: list[Repeats]) -> list[str]:
    """A run's repeats may choose classes of different sizes, so runs are compared by their ranges."""
    found: dict[str, list[str]] = {}
    for repeats in runs:
        samples = [one.sizes for one in repeats if "n_points" in one.sizes]
        if samples and all("largest_class" in sizes for sizes in samples):
            found.setdefault("numbers of classes", []).append(span([sizes["n_classes"] for sizes in samples]))
            counts = [sizes[end] for sizes in samples for end in ("smallest_class", "largest_class")]
            found.setdefault("points per class", []).append(span(counts))
        if samples:
            found.setdefault("numbers of points", []).append(span([sizes["n_points"] for sizes in samples]))
    flags = [
        f"unequal {name} ({' and '.join(distinct(spans))})" for name, spans in found.items() if len(set(spans)) > 1
    ]
    # Unequal classes explain unequal totals.
    return [flag for flag in flags if "numbers of points" not in flag] or flags


def _pooling(setting: Any, layer: str) -> str:
    if not isinstance(setting, Mapping):
        return str(setting)
    matches = (value for pattern, value in setting.items() if layer == pattern or fnmatchcase(layer, pattern))
    return str(next(matches, "flatten"))


def _options(report: Records, analysis: str) -> dict[str, Any]:
    """With the defaults filled in, since a default that is spelled out is no difference."""
    stored = report.settings.get("analyses")
    given = stored.get(analysis) if isinstance(stored, Mapping) else None
    if analysis not in ANALYSES:
        return {}
    parameters = inspect.signature(ANALYSES[analysis].function).parameters.values()
    defaults = {one.name: plain(one.default) for one in parameters if one.kind is one.KEYWORD_ONLY}
    return {**defaults, **given} if isinstance(given, Mapping) else defaults

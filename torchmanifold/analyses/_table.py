"""The table of built-in analyses, and `Glossary`, which says what a logged key such as `"glue/capacity"` means."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torchmanifold.analyses import _capacity, _dimension, _drift, _readouts
from torchmanifold.analyses._entry import Analysis, Measure
from torchmanifold.analyses._measurement import Measurement

_ENTRIES = (*_capacity.ENTRIES, *_readouts.ENTRIES, *_dimension.ENTRIES, _drift.DRIFT)
ANALYSES = {entry.name: entry for entry in _ENTRIES}
DEFAULT_ANALYSES = ("glue", "hebbian", "local_fci")
RESERVED = (
    *("glue", "mean_field", "sparse", "simulated", "hebbian", "shattering", "twist"),
    *("local_fci", "fci", "spectrum", "neighbors"),
)
"""The names that a user's function may not have. Never extend this: a function that is named like a later analysis
must keep working, and takes that analysis's place."""

_MEASURES = {f"{entry.name}/{measure.name}": measure for entry in ANALYSES.values() for measure in entry.measures}


@dataclass(frozen=True)
class Glossary:
    """What the keys of some results mean.

    A key's name alone cannot say that: `"linear_probe/accuracy"` comes either from the built-in analysis, or from a
    user's function of the same name. The table describes the first. Nothing is known about the second, so each of its
    values is a main measure, with no direction and no uncertainty.
    """

    replaced: frozenset[str] = frozenset()
    """The names of the built-in analyses whose place a user's function has taken."""
    has_classes: bool = False
    """Whether the samples had class labels."""

    @classmethod
    def of(cls, *runs: Iterable[Measurement]) -> "Glossary":
        """Work out which analyses were replaced in any of these runs, from the last measurement of each key."""
        replaced, has_classes = set(), False
        for measurements in runs:
            last: dict[str, Measurement] = {}
            for one in measurements:
                last |= dict.fromkeys(one.values, one)
                has_classes = has_classes or "n_classes" in one.sizes
            holders = ((key.partition("/")[0], one) for key, one in last.items())
            replaced |= {name for name, one in holders if name in ANALYSES and not _is_built_in(ANALYSES[name], one)}
        return cls(frozenset(replaced), has_classes)

    def entry(self, name: str) -> Analysis | None:
        """The table's entry for the analysis `name`, or None if that is a user's function."""
        return None if name in self.replaced else ANALYSES.get(name)

    def title(self, name: str) -> str:
        """The heading for the analysis `name`. A user's function goes by its name."""
        entry = self.entry(name)
        return entry.title if entry else name

    def measure(self, key: str) -> Measure:
        """The description of a key such as `"glue/capacity"`."""
        analysis, _, name = key.partition("/")
        if not self.entry(analysis):
            return Measure(name, "A value from your own function.")
        return _MEASURES.get(key) or Measure(name)

    def main_keys(self, keys: list[str]) -> list[str]:
        """Those of `keys` that are worth a plot: the built-in ones in the table's order, and then the user's."""
        built_in = []
        for entry in filter(None, map(self.entry, ANALYSES)):
            in_order = sorted(entry.measures, key=lambda one: not (self.has_classes and one.leads_on_classes))
            built_in += [key for one in in_order if (key := f"{entry.name}/{one.name}") in keys]
        return [key for key in dict.fromkeys(built_in + keys) if self.measure(key).sentence]


def owner_condition(name: str, is_built_in: bool) -> dict[str, str]:
    """The entry of `Measurement.conditions` that says whose function gave the values of the analysis `name`."""
    return {f"{name}/functions": "the built-in" if is_built_in else "your own"}


def built_in_measure(key: str, one: Measurement) -> Measure | None:
    """The table's description of `key`, unless a user's function gave it in this measurement."""
    return _MEASURES[key] if key in _MEASURES and _is_built_in(ANALYSES[key.partition("/")[0]], one) else None


def _is_built_in(entry: Analysis, one: Measurement) -> bool:
    """Whether the values under the entry's name are its own.

    Reports before version 3 do not record that. There the built-in gave details or effects, or NaN under all its keys.
    """
    ((condition, built_in),) = owner_condition(entry.name, True).items()
    if entry.name in RESERVED or condition in one.conditions:
        return one.conditions.get(condition, built_in) == built_in
    prefix = f"{entry.name}/"
    has_failed = all(
        prefix + measure.name in one.values and math.isnan(one.values[prefix + measure.name])
        for measure in entry.measures
    )
    return has_failed or any(key.startswith(prefix) for key in (*one.details, *one.effects))

"""The table of built-in analyses, and `Glossary`, which says what a logged key such as `"glue/capacity"` means."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from torchmanifold.analyses import _capacity, _dimension, _readouts
from torchmanifold.analyses._entry import Analysis, Measure
from torchmanifold.analyses._measurement import SHUFFLED, Measurement

ANALYSES = {entry.name: entry for entry in (*_capacity.ENTRIES, *_readouts.ENTRIES, *_dimension.ENTRIES)}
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
        """Work out which analyses were replaced in any of these runs. Each run's measurements must include its latest.

        No stored format records this, so it is read from the last measurement that holds each key.
        """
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


def built_in_measure(key: str, values: Mapping[str, float]) -> Measure | None:
    """The table's description of `key`, unless the other keys of `values` show that a user's function gave it.

    Unlike `Glossary.of`, this needs only the values of one measurement, of any epoch.
    """
    name = key.partition("/")[0]
    return _MEASURES[key] if key in _MEASURES and _has_built_in_keys(ANALYSES[name], values) else None


def _has_built_in_keys(entry: Analysis, values: Mapping[str, float]) -> bool:
    """An analysis whose name is not reserved always gives all its measures, if only as NaN, and no other."""
    if entry.name in RESERVED:
        return True
    prefix = f"{entry.name}/"
    given = {key.removesuffix(SHUFFLED) for key in values if key.startswith(prefix)}
    return given == {prefix + measure.name for measure in entry.measures}


def _is_built_in(entry: Analysis, latest: Measurement) -> bool:
    """A user's function may give the same keys, but no details or effects. The built-in does, or has failed."""
    prefix = f"{entry.name}/"
    if entry.name in RESERVED or any(key.startswith(prefix) for key in (*latest.details, *latest.effects)):
        return True
    has_failed = all(math.isnan(value) for key, value in latest.values.items() if key.startswith(prefix))
    return _has_built_in_keys(entry, latest.values) and (has_failed or not entry.details)

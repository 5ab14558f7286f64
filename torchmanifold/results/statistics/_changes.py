"""Changes within one report, and what drove them: log capacity = log utility + log(1 + radius⁻²) − log dimension."""

import math
from dataclasses import dataclass
from itertools import pairwise

from torchmanifold.results._records import Records, by_time, distinct, time_names
from torchmanifold.results.statistics._differences import Difference, difference_of
from torchmanifold.results.statistics._uncertainty import Repeats, mean_of

CAPACITY = "glue/capacity"
FACTORS = ("dimension", "radius", "utility")
ALPHA = 0.01
"""The chance of a false claim among all the layers. Nobody asked for these tests, so it is stricter than usual."""
_NEGLIGIBLE = 0.01
"""Pairing can resolve relative changes below this, which are not worth a sentence."""


@dataclass(frozen=True)
class Change:
    layer: str
    name: str
    test: Difference
    parts: tuple[float, ...]
    """Each factor's share of the change in log capacity, in the order of `FACTORS`; empty if it does not split."""

    @property
    def exceeds_error(self) -> bool:
        """Whatever that error covers."""
        test = self.test
        return not test.flags and abs(test.difference) > max(test.threshold, _NEGLIGIBLE * abs(test.a))

    @property
    def is_real(self) -> bool:
        return bool(self.test.significant) and self.exceeds_error

    @property
    def driver(self) -> str:
        """Such as "a lower radius"."""
        if not self.parts:
            return ""
        sign = 1 if self.test.difference > 0 else -1
        factor = FACTORS[max(range(len(FACTORS)), key=lambda index: sign * self.parts[index])]
        return f"a {'higher' if (factor == 'utility') == (sign > 0) else 'lower'} {factor}"

    def sentence(self) -> str:
        effects = ", ".join(f"{name} ×{math.exp(part):.2f}" for name, part in zip(FACTORS, self.parts, strict=True))
        verb = "rose" if self.test.difference > 0 else "fell"
        return (
            f"{self.name}: capacity {verb} ×{math.exp(sum(self.parts)):.2f}, mostly through {self.driver}. "
            f"Effects on capacity: {effects}."
        )


def across_layers(report: Records, split: str | None, key: str = CAPACITY) -> list[Change]:
    """Between successive separable layers, at the latest time."""
    *_, latest = by_time(report, split).values()
    sound = [layer for layer, repeats in latest.items() if is_sound(repeats, key)]
    return [
        change_of(second, f"{first} → {second}", latest[first], latest[second], key, len(sound) - 1)
        for first, second in pairwise(sound)
    ]


def across_time(report: Records, split: str | None, key: str = CAPACITY) -> list[Change]:
    """For each layer, between the first and the last time that it was separable."""
    histories, changes = sound_histories(report, split, key), []
    for layer, history in histories.items():
        (start, before), (end, after) = history[0], history[-1]
        changes.append(change_of(layer, f"{layer}, {start} → {end}", before, after, key, len(histories)))
    return changes


def sound_histories(report: Records, split: str | None, key: str) -> dict[str, list[tuple[str, Repeats]]]:
    """For each layer that has two or more, the named times with a value that can be compared."""
    times = by_time(report, split)
    named = list(zip(time_names(list(times)), times.values(), strict=True))
    histories: dict[str, list[tuple[str, Repeats]]] = {
        layer: [(name, layers[layer]) for name, layers in named if is_sound(layers.get(layer, []), key)]
        for layer in distinct(layer for layers in times.values() for layer in layers)
    }
    return {layer: history for layer, history in histories.items() if len(history) > 1}


def is_sound(repeats: Repeats, key: str) -> bool:
    return math.isfinite(mean_of(repeats, key)) and not any(one.misleads(key) for one in repeats)


def change_of(layer: str, name: str, before: Repeats, after: Repeats, key: str, n_tests: int) -> Change:
    test = difference_of([before], [after], key, ALPHA / n_tests)
    old, new = _terms(before), _terms(after)
    if key != CAPACITY or not (old and new):
        return Change(layer, name, test, ())
    return Change(layer, name, test, tuple(second - first for first, second in zip(old, new, strict=True)))


def _terms(repeats: Repeats) -> list[float]:
    """Mean log terms; none where the identity fails, as it does for means over pairs of classes."""
    rows = []
    for one in repeats:
        capacity, dimension, radius, utility = (
            one.values.get(f"glue/{name}", math.nan) for name in ("capacity", *FACTORS)
        )
        if not all(0 < value < math.inf for value in (capacity, dimension, radius, utility)):
            return []
        rows.append([-math.log(dimension), math.log1p(radius**-2), math.log(utility)])
        if abs(sum(rows[-1]) - math.log(capacity)) > 1e-6:
            return []
    return [sum(column) / len(rows) for column in zip(*rows, strict=True)]

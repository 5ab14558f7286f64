"""The changes that a report looks for unasked: over time, from layer to layer, and within a trial.

A change in GLUE capacity is also split among its three factors, by the identity

    log capacity = log utility + log(1 + radius⁻²) − log dimension
"""

import math
from dataclasses import dataclass
from itertools import pairwise

from torchmanifold.results.records._lists import distinct
from torchmanifold.results.records._lookup import Layers, at_epoch, by_time, time_names
from torchmanifold.results.records._measurement import repeats_by_step
from torchmanifold.results.records._records import Records
from torchmanifold.results.statistics._differences import Difference, difference_of
from torchmanifold.results.statistics._uncertainty import Coverage, Repeats, mean_of

CAPACITY = "glue/capacity"
FACTORS = {"dimension": -1, "radius": -1, "utility": 1}
"""The factors of capacity, each with the way that capacity goes when the factor grows."""
ALPHA = 0.01
"""The chance of a false claim among all the layers. Nobody asked for these tests, so it is stricter than usual."""
_NEGLIGIBLE = 0.01
"""A paired test can detect relative changes below this, but they are not worth a sentence."""


@dataclass(frozen=True)
class Change:
    """A tested difference between two times, two time steps or two layers of one run."""

    layer: str
    """The layer that changed. It is empty for a change from one layer to another."""
    ends: tuple[str, str]
    """The names of the two times, time steps or layers."""
    test: Difference
    coverage: Coverage | None
    """What the test's error covers. It is None if no error is known."""
    parts: tuple[float, ...]
    """What each of `FACTORS` added to log capacity. It is empty for other keys, and where the identity fails."""

    @property
    def name(self) -> str:
        """Such as "conv2, epoch 0 → epoch 5", or "conv1 → conv2"."""
        return ", ".join(filter(None, [self.layer, " → ".join(self.ends)]))

    @property
    def exceeds_error(self) -> bool:
        """Whether the values compare and differ by over 1% and over the threshold, whatever the error covers."""
        test = self.test
        return not test.flags and abs(test.difference) > max(test.threshold, _NEGLIGIBLE * abs(test.a))

    @property
    def is_real(self) -> bool:
        """Whether a sentence may claim it: it is significant, and not negligible."""
        return bool(self.test.significant) and self.exceeds_error

    @property
    def is_decided(self) -> bool:
        """Whether the report can tell it from noise, one way or the other. Equal values need no error bar for that."""
        return self.test.significant is not None or (self.test.difference == 0 and not self.test.flags)


def is_sound(repeats: Repeats, key: str) -> bool:
    """Whether the value is finite, and does not come from a layer whose classes are inseparable."""
    return math.isfinite(mean_of(repeats, key)) and not any(one.misleads(key) for one in repeats)


def change_of(layer: str, ends: tuple[str, str], before: Repeats, after: Repeats, key: str, n_tests: int) -> Change:
    """Test one change. It is one of `n_tests`, which share the chance `ALPHA` of a false claim."""
    test, coverage = difference_of([before], [after], key, ALPHA / n_tests)
    old, new = _log_factors(before), _log_factors(after)
    parts = [second - first for first, second in zip(old, new, strict=True)] if key == CAPACITY and old and new else []
    return Change(layer, ends, test, coverage, tuple(parts))


def across_layers(report: Records, split: str | None, key: str = CAPACITY) -> list[Change]:
    """The change from each layer with a sound value to the next, at the latest time."""
    latest = at_epoch(report, None, split)[1]
    pairs = list(pairwise(layer for layer, repeats in latest.items() if is_sound(repeats, key)))
    return [change_of("", (first, second), latest[first], latest[second], key, len(pairs)) for first, second in pairs]


def across_time(report: Records, split: str | None, key: str = CAPACITY) -> list[Change]:
    """Each layer's change from the first to the last time at which its value was sound."""
    histories, changes = _sound_histories(report, split, key), []
    for layer, history in histories.items():
        (start, before), (end, after) = history[0], history[-1]
        changes.append(change_of(layer, (start, end), before, after, key, len(histories)))
    return changes


def since_the_best(report: Records, split: str, key: str, better: str) -> list[Change]:
    """The change from the best time to the last, for each layer whose best time is neither its first nor its last."""
    histories, changes = _sound_histories(report, split, key), []
    n_tests = sum(map(len, histories.values()))  # the best time is picked from all of them
    for layer, history in histories.items():
        means = [mean_of(repeats, key) for _, repeats in history]
        best = means.index(max(means) if better == "higher" else min(means))
        if 0 < best < len(history) - 1:
            (start, before), (end, after) = history[best], history[-1]
            changes.append(change_of(layer, (start, end), before, after, key, n_tests))
    return changes


def across_time_steps(layers: Layers, key: str) -> list[Change]:
    """Each layer's change between the time steps with its lowest and its highest value, from the earlier of the two."""
    changes = []
    for layer, repeats in layers.items():
        at = repeats_by_step(repeats)
        means = {step: mean_of(at[step], key) for step in at if is_sound(at[step], key)}
        if len(means) > 1:
            first, last = sorted(pick(means, key=means.__getitem__) for pick in (min, max))
            n_tests = math.comb(len(means), 2) * len(layers)  # the two steps are picked from all pairs
            changes.append(change_of(layer, (f"{first:g}", f"{last:g}"), at[first], at[last], key, n_tests))
    return changes


def _sound_histories(report: Records, split: str | None, key: str) -> dict[str, list[tuple[str, Repeats]]]:
    """The name and the repeats of every time with a sound value, for each layer that has at least two such times."""
    times = by_time(report, split)
    named = list(zip(time_names(list(times)), times.values(), strict=True))
    histories: dict[str, list[tuple[str, Repeats]]] = {
        layer: [(name, layers[layer]) for name, layers in named if is_sound(layers.get(layer, []), key)]
        for layer in distinct(layer for layers in times.values() for layer in layers)
    }
    return {layer: history for layer, history in histories.items() if len(history) > 1}


def _log_factors(repeats: Repeats) -> list[float]:
    """The identity's three terms in the order of `FACTORS`, averaged over the repeats.

    The list is empty where the identity fails, as it does for means over pairs of classes.
    """
    rows = []
    for one in repeats:
        values = [one.values.get(f"glue/{name}", math.nan) for name in ("capacity", *FACTORS)]
        if not all(0 < value < math.inf for value in values):
            return []
        capacity, dimension, radius, utility = values
        rows.append([-math.log(dimension), math.log1p(radius**-2), math.log(utility)])
        if abs(sum(rows[-1]) - math.log(capacity)) > 1e-6:
            return []
    return [sum(column) / len(rows) for column in zip(*rows, strict=True)]

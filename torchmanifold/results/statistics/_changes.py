"""The changes that a report looks for unasked: over time, from layer to layer, and within a trial.

A change in GLUE capacity is also split among its three factors, by the identity

    log capacity = log utility + log(1 + radius⁻²) − log dimension
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple

from torchmanifold.analyses import Measurement
from torchmanifold.results.records._lists import distinct
from torchmanifold.results.records._lookup import Layers, at_epoch, by_time, time_names
from torchmanifold.results.records._measurement import repeats_by_step
from torchmanifold.results.records._records import Records
from torchmanifold.results.statistics._differences import Difference, difference_of
from torchmanifold.results.statistics._likeness import flags_of
from torchmanifold.results.statistics._uncertainty import Coverage, Repeats, mean_of

CAPACITY = "glue/capacity"
FACTORS = {"dimension": -1, "radius": -1, "utility": 1}
"""The factors of capacity, each with the way that capacity goes when the factor grows."""
_KEYS, _LEAD = (CAPACITY, *(f"glue/{name}" for name in FACTORS)), "glue/lead"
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
    widths: tuple[int, ...] = ()
    """The numbers of features at its ends. If they differ, that alone shifts the `parts` among the factors."""
    driver: str | None = None
    """The factor that gave over half of a real change and more than either other, both beyond their errors."""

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
    test, coverage = difference_of([before], [after], key, ALPHA / n_tests, matched=True)
    old, new = _log_factors(before), _log_factors(after)
    parts = [second - first for first, second in zip(old, new, strict=True)] if key == CAPACITY and old and new else []
    widths = distinct(one.sizes.get("n_analyzed_features", 0) for one in (*before, *after))
    change = Change(layer, ends, test, coverage, tuple(parts), tuple(widths))
    if not (change.is_real and parts) or len(widths) > 1:
        return change
    return replace(change, driver=_driver(before, after, parts, ALPHA / n_tests))


def leading_layers(layers: Layers, key: str, sign: int) -> list[str]:
    """The layer with the highest value (`sign` 1) or the lowest (−1), and all that do not clearly differ from it."""
    first = max(layers, key=lambda layer: sign * mean_of(layers[layer], key))
    n_pairs = math.comb(len(layers), 2)  # which layers come first was not known beforehand

    def differs(layer: str) -> bool:
        return layer != first and change_of("", (first, layer), layers[first], layers[layer], key, n_pairs).is_real

    return [layer for layer in layers if not differs(layer)]


class Turn(NamedTuple):
    """A layer that is separable at its last time but not at its first, or the reverse."""

    layer: str
    is_separable: bool
    ends: tuple[str, str]
    """The names of its first time, and of the time since when it has been as it is now."""
    flags: list[str]
    """How the measurements at those times are unlike, which may be all that turned."""


def turns_in_separability(report: Records, split: str | None, key: str) -> list[Turn]:
    """Each layer's `Turn`, if it has one."""
    turns = []
    for layer, history in _histories(report, split).items():
        known = [(time, repeats) for time, repeats in history if math.isfinite(mean_of(repeats, key))]
        starts = [next(run) for _, run in groupby(known, key=lambda pair: is_sound(pair[1], key))]
        if len(starts) % 2 == 0 and starts:
            (start, first), (since, later) = starts[0], starts[-1]
            turns.append(Turn(layer, is_sound(later, key), (start, since), flags_of([first], [later], key)))
    return turns


def unlike_layers(layers: Layers, key: str) -> dict[str, list[str]]:
    """The flags of each layer that does not compare with most of the others, as one of tokens among pooled ones."""
    against = [{name: flags_of([one], [other], key) for name, other in layers.items()} for one in layers.values()]
    flagged = [{name: flags for name, flags in by_layer.items() if flags} for by_layer in against]
    return min(flagged, key=len, default={})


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


def _histories(report: Records, split: str | None) -> dict[str, list[tuple[str, Repeats]]]:
    """For each layer, the name and the repeats of every time that it was measured."""
    times = by_time(report, split)
    named = list(zip(time_names(list(times)), times.values(), strict=True))
    return {
        layer: [(name, layers[layer]) for name, layers in named if layer in layers]
        for layer in distinct(layer for layers in times.values() for layer in layers)
    }


def _sound_histories(report: Records, split: str | None, key: str) -> dict[str, list[tuple[str, Repeats]]]:
    """`_histories` with only the times of sound values, for each layer that has at least two such times."""
    histories = {
        layer: [(name, repeats) for name, repeats in history if is_sound(repeats, key)]
        for layer, history in _histories(report, split).items()
    }
    return {layer: history for layer, history in histories.items() if len(history) > 1}


def _log_factors(repeats: Repeats) -> list[float]:
    """The identity's three terms, averaged over the repeats. The list is empty where the identity fails."""
    rows = [_terms([one.values.get(key, math.nan) for key in _KEYS]) for one in repeats]
    means = [sum(column) / len(rows) for column in zip(*rows, strict=True)]
    return means if math.isfinite(sum(means)) else []


def _terms(values: Sequence[float]) -> list[float]:
    """The identity's terms in the order of `FACTORS`, from the values of `_KEYS`.

    They are NaN where the identity fails, as it does for means over pairs of classes.
    """
    if all(0 < value < math.inf for value in values):
        capacity, dimension, radius, utility = values
        terms = [-math.log(dimension), math.log1p(radius**-2), math.log(utility)]
        if abs(sum(terms) - math.log(capacity)) < 1e-5:
            return terms
    return [math.nan] * len(FACTORS)


def _driver(before: Repeats, after: Repeats, parts: list[float], chance: float) -> str | None:
    """`Change.driver`. Only repeats give the factors an error, so without them there is none."""
    sign = math.copysign(1, sum(parts))
    lead = max(range(len(parts)), key=lambda index: sign * parts[index])
    others = [index for index in range(len(parts)) if index != lead]
    for rivals in ([others[0]], [others[1]], others):
        first, second = ([_lead_over(one, lead, rivals) for one in side] for side in (before, after))
        test, _ = difference_of([first], [second], _LEAD, chance)
        if not (test.significant and sign * test.difference > 0):
            return None
    return list(FACTORS)[lead]


def _lead_over(one: Measurement, lead: int, rivals: list[int]) -> Measurement:
    """The measurement with one value, `_LEAD`: the identity's term number `lead`, less those of the `rivals`."""

    def margin(values: Sequence[float]) -> float:
        terms = _terms(values)
        return terms[lead] - sum(terms[index] for index in rivals)

    halves = [margin(values) for values in zip(*(one.halves.get(key, ()) for key in _KEYS), strict=False)]
    return replace(one, values={_LEAD: margin([one.values[key] for key in _KEYS])}, halves={_LEAD: halves})

"""The one place that decides the error of a value or of a difference, and what that error covers.

A measurement's variance has a part from its examples and a part from its random draws. Two samples that each hold a
share f of the same data have f of the examples' variance in common. That common part does not show in the spread of
their values, and does not shrink when they are averaged, so it is kept track of and added whole.

A "spread" is here the variance among several values: of repeats, of training seeds, or of random halves of a sample.
The halves stand in for repeats that share most of their examples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations, product
from statistics import NormalDist
from typing import TypeAlias

from torchmanifold.analyses import SHUFFLED, Measurement, built_in_measure
from torchmanifold.results.records._keys import analysis_of

Repeats: TypeAlias = Sequence[Measurement]
"""Measurements of one layer at one time of one run, with different seeds."""

_BEYOND_TWO_SIGMA = 2 * NormalDist().cdf(-2)
MOST_OVERLAP = 0.5
"""If samples share more of their examples than this, their spread holds too little of the examples' variance to use."""
_POINTS_PER_FREEDOM = 8
"""A jackknife's variance rests on the few points near the boundaries, and has about one degree of freedom for so many
points. This was set by the simulation in `benchmarks/false_claims.py`."""


@dataclass(frozen=True)
class Coverage:
    """The sources of noise that an error bar includes, besides the random draws. Its `str` is the phrase for users."""

    examples: bool = False
    """Whether it includes the choice of examples."""
    training: bool = False
    """Whether it includes the training seed."""
    lacks_classes: bool = False
    """Whether the sample's classes were chosen among more, and it leaves that choice out."""
    lacks_units: bool = False
    """The same for its units."""
    shares_examples: bool = False
    """Whether it leaves the examples out because it is the spread of repeats that share most of them."""

    @property
    def is_partial(self) -> bool:
        """Whether measuring the same network on fresh data would scatter more than the error bar says."""
        return self.lacks_classes or self.lacks_units or not self.examples

    def __str__(self) -> str:
        if self.examples:
            text = "training seeds, examples and draws" if self.training else "examples and draws"
            lacking = " or ".join(["classes"] * self.lacks_classes + ["units"] * self.lacks_units)
            return f"{text}, not the choice of {lacking}" if lacking else text
        text = "training seeds and draws only" if self.training else "draws only"
        return f"{text} (the repeats share their examples)" if self.shares_examples else text


@dataclass(frozen=True)
class Uncertainty:
    """The error of a value or of a difference. One without `parts` is unknown."""

    parts: tuple[tuple[float, float], ...] = ()
    """Variances that add up, each with its degrees of freedom. Those are finite if it was estimated from a spread."""
    coverage: Coverage = Coverage()
    common: float = 0.0
    """The variance that any other sample of the same data has in common with this one."""
    is_paired: bool = False
    """Whether it is the error of a difference between two measurements of the same examples and draws."""

    @property
    def is_known(self) -> bool:
        return bool(self.parts)

    @property
    def covers(self) -> str:
        """The coverage as a phrase for users. It is empty if the error is unknown."""
        return str(self.coverage) if self.is_known else ""

    @property
    def variance(self) -> float:
        return sum(variance for variance, _ in self.parts)

    @property
    def size(self) -> float:
        """One standard deviation, widened where it rests on few values, so that ±2 of it always covers 95%."""
        return self.reach(_BEYOND_TWO_SIGMA) / 2

    def reach(self, chance: float, own_freedom: float = math.inf) -> float:
        """The distance that noise alone exceeds with this chance, either way. Spreads use Student's t.

        An analysis's own variance is right for a 95% interval. But it too was estimated, with `own_freedom`
        degrees of freedom, so rarer chances lie further out than a normal distribution's.
        """
        if not self.is_known:
            return math.nan
        known = sum(variance for variance, freedom in self.parts if freedom == math.inf)
        spreads = [(variance, freedom) for variance, freedom in self.parts if freedom < math.inf and variance > 0]
        in_the_tail = 2 * _quantile(chance, own_freedom) / _quantile(_BEYOND_TWO_SIGMA, own_freedom)
        squared = max(_quantile(chance, math.inf), in_the_tail) ** 2 * known
        if spreads:
            # Welch's degrees of freedom, among the spreads only: a large known part must not make the
            # spread of two values look well estimated.
            total = sum(variance for variance, _ in spreads)
            freedom = 1 / sum((variance / total) ** 2 / freedom for variance, freedom in spreads)
            squared += _quantile(chance, freedom) ** 2 * total
        return math.sqrt(squared)


UNKNOWN = Uncertainty()


def mean_of(repeats: Repeats, key: str) -> float:
    """The mean value over the repeats. It is NaN if there are none, or if one lacks the key."""
    return _mean(_values(repeats, key))


def error_of_repeats(repeats: Repeats, key: str) -> Uncertainty:
    """The error of the mean over one run's repeats."""
    suffix = SHUFFLED if key.endswith(SHUFFLED) else ""
    measure = built_in_measure(key.removesuffix(suffix), repeats[0])
    names = (measure.uncertainty, measure.stderr) if measure else (None, None)
    halves = _halves(repeats, key)
    if len(repeats) < 2 and not any(names) and not halves:
        return UNKNOWN
    total, draws = (
        _mean_square(_values(repeats, f"{analysis_of(key)}/{name}{suffix}")) if name else math.nan for name in names
    )
    return _error_of_mean(_values(repeats, key), total, draws, halves, repeats)


def error_of_runs(runs: Sequence[Repeats], key: str) -> Uncertainty:
    """The error of the mean over training seeds: their spread, plus the error that all the runs have in common."""
    own = [error_of_repeats(repeats, key) for repeats in runs]
    if len(runs) == 1:
        return own[0]
    values = [mean_of(repeats, key) for repeats in runs]
    if not all(error.is_known for error in own):
        return _error_from_spread([values], [runs])
    apart = _mean([_unshared_variance(first, second, key) for first, second in combinations(runs, 2)]) / 2
    common = _mean([error.variance for error in own]) - apart
    return _with_training(own, common, [(max(_spread(values), apart) / len(runs), len(runs) - 1)])


def error_of_difference(a: Sequence[Repeats], b: Sequence[Repeats], key: str, is_matched: bool = False) -> Uncertainty:
    """The error of the difference between the means of two lists of runs.

    If `is_matched`, both lists hold the same runs, for example at two epochs, and each is compared with itself.
    """
    if len(a) == len(b) == 1:
        return _error_between(a[0], b[0], key)
    values = [[mean_of(repeats, key) for repeats in side] for side in (a, b)]
    if is_matched:
        changes = [after - before for before, after in zip(*values, strict=True)]
        own = [_error_between(before, after, key) for before, after in zip(a, b, strict=True)]
        if not all(error.is_known for error in own):
            return _error_from_spread([changes], [a])
        # The runs may all have the same examples, so a run's own error is not divided among them.
        return _with_training(own, _mean([error.variance for error in own]), [(_spread(changes) / len(a), len(a) - 1)])

    across = [_error_between(first, second, key) for first, second in product(a, b)]
    if not all(error.is_known for error in across):
        return _error_from_spread(values, [a, b])
    # What differs between the runs of a side shows in their spread, and averages out. The rest does not.
    apart = [_noise_within(side, key) for side in (a, b)]
    common = _mean([error.variance for error in across]) - sum(apart)
    return _with_training(across, common, _spread_parts(values, apart))


def _error_of_mean(
    values: list[float], total: float, draws: float, halves: list[float], repeats: Repeats, is_paired: bool = False
) -> Uncertainty:
    """The error of the mean of `values`, one from each of the `repeats`.

    `total` is the variance of one value as its analysis gives it, and `draws` is the part of that from the random
    draws. Either may be NaN. The error comes from the first that will do of: `total`, the spread of `values` if the
    repeats had examples of their own, the spread of the values of `halves`, that of `values` anyway, and `draws`.
    """
    if not math.isfinite(_mean(values)):
        return UNKNOWN
    n, spread, overlap = len(values), _spread(values), _overlap(repeats)
    has_classes, has_units = has_chosen_classes(repeats[0]), any("n_units" in made.sizes for made in repeats)
    coverage = Coverage(examples=True, lacks_classes=has_classes and n == 1, lacks_units=has_units and n == 1)
    if math.isfinite(total):
        examples = max(total - draws, 0) if math.isfinite(draws) else total
        common = examples * (1 if overlap is None else overlap)
        # Only the spread shows the choice of classes, of units and of the projection.
        own = max(total - common, spread) / n
        freedom = n - 1 if (has_classes or has_units) and n > 1 else math.inf
        parts = ((common, math.inf), (own, freedom))
        return Uncertainty(parts, coverage, common)
    if spread > 0 and overlap is not None and overlap <= MOST_OVERLAP:
        common = spread * overlap / (1 - overlap)
        return Uncertainty(((spread / n + common, n - 1),), Coverage(examples=True), common)
    halves = [value for value in halves if math.isfinite(value)]
    freedom = min(len(halves), repeats[0].sizes.get("n_examples", math.inf)) - 1  # a few subjects allow few halves
    if _spread(halves) > 0 and freedom > 0:
        variance = _spread(halves)
        if is_paired:
            # Most of a paired error is from the draws. `spread` is their variance in one repeat, and the mean has
            # 1 / n of it. Few repeats show it poorly, so at most half is taken off.
            variance = max(variance - spread * (1 - 1 / n), variance / 2)
        return Uncertainty(((variance, freedom),), coverage, max(variance - spread / n, 0))
    if spread > 0:
        return Uncertainty(((spread / n, n - 1),), Coverage(shares_examples=overlap is not None))
    return Uncertainty(((draws / n, math.inf),)) if math.isfinite(draws) else UNKNOWN


def _error_between(a: Repeats, b: Repeats, key: str) -> Uncertainty:
    """The error of the difference between two runs: paired if it can be, and else their errors added in quadrature."""
    paired = _paired_error(a, b, key)
    if paired.is_known:
        return paired
    first, second = error_of_repeats(a, key), error_of_repeats(b, key)
    if not (first.is_known and second.is_known):
        return UNKNOWN
    return Uncertainty(first.parts + second.parts, _least_coverage([first, second]))


def _paired_error(a: Repeats, b: Repeats, key: str) -> Uncertainty:
    """The error of the difference between two runs with the same seeds and samples. It is unknown for any others."""
    first_samples, second_samples = (sorted((one.seed, one.sample_id) for one in side) for side in (a, b))
    if first_samples != second_samples or not all(one.sample_id for one in a):
        return UNKNOWN
    pairs = list(zip(sorted(a, key=lambda one: one.seed), sorted(b, key=lambda one: one.seed), strict=True))
    total, measure = math.nan, built_in_measure(key, a[0])
    if measure and measure.paired and all(key in one.effects for one in (*a, *b)):
        total = _mean_square([measure.paired(first.effects[key], second.effects[key]) for first, second in pairs])
    changes = [mean_of([second], key) - mean_of([first], key) for first, second in pairs]
    are_same_halves = all(len(first.halves.get(key, ())) == len(second.halves.get(key, ())) for first, second in pairs)
    halves = zip(*(_halves(side, key) for side in zip(*pairs, strict=True)), strict=True) if are_same_halves else ()
    error = _error_of_mean(changes, total, math.nan, [after - before for before, after in halves], a, is_paired=True)
    if not error.coverage.examples and all(error_of_repeats(side, key).coverage.examples for side in (a, b)):
        return UNKNOWN  # the sum in quadrature covers more
    return replace(error, is_paired=True)


def _noise_within(runs: Sequence[Repeats], key: str) -> float:
    """The variance that measuring adds to the spread of these runs."""
    variances = []
    for first, second in combinations(runs, 2):
        paired = _paired_error(first, second, key)
        variances.append(paired.variance if paired.is_known else _unshared_variance(first, second, key))
    return _mean(variances) / 2 if variances else 0.0


def _unshared_variance(a: Repeats, b: Repeats, key: str) -> float:
    """The part of two runs' summed variances that is surely independent. Runs that share a seed may have none."""
    if {one.seed for one in a} & {one.seed for one in b}:
        return 0.0
    first, second = error_of_repeats(a, key), error_of_repeats(b, key)
    return first.variance - first.common + second.variance - second.common


def _error_from_spread(values: list[list[float]], sides: list[Sequence[Repeats]]) -> Uncertainty:
    """The error from the spread of runs that have no error of their own. Both arguments have a list for each side.

    It covers the examples only if every run had a sample of its own, and the samples overlap by at most half.
    """
    parts = _spread_parts(values, [0.0] * len(values))
    if not sum(variance for variance, _ in parts) > 0:
        return UNKNOWN
    samples = [[one for repeats in side for one in repeats] for side in sides]
    overlap = max(1.0 if one is None else one for one in map(_overlap, samples))
    if overlap > MOST_OVERLAP or any(len({one.sample_id for one in side}) < max(len(side), 2) for side in samples):
        return Uncertainty(tuple(parts), Coverage(training=True))
    widened = [
        (variance * (1 + len(side) * overlap / (1 - overlap)), freedom)
        for (variance, freedom), side in zip(parts, sides, strict=True)
    ]
    return Uncertainty(tuple(widened), Coverage(examples=True, training=True))


def _spread_parts(values: list[list[float]], floors: list[float]) -> list[tuple[float, float]]:
    """The variance of each side's mean with its degrees of freedom, from its spread or its floor if that is larger.

    A side with one run has no spread, and is taken to vary as the runs of the other side do.
    """
    parts = []
    has_lone_run = any(len(side) == 1 for side in values)
    for side, floor in zip(values, floors, strict=True):
        if len(side) > 1:
            spread = _spread(side)
            variance = max(spread, floor) / len(side)
            parts.append((variance + spread if has_lone_run else variance, len(side) - 1.0))
    return parts


def _with_training(errors: list[Uncertainty], common: float, spreads: list[tuple[float, float]]) -> Uncertainty:
    """Add the `spreads` over training seeds to the variance that the runs' own `errors` have in `common`."""
    freedom = min(freedom for error in errors for _, freedom in error.parts)
    coverage, is_paired = replace(_least_coverage(errors), training=True), all(error.is_paired for error in errors)
    return Uncertainty(((max(common, 0), freedom), *spreads), coverage, is_paired=is_paired)


def _least_coverage(errors: list[Uncertainty]) -> Coverage:
    """What a sum of these errors covers, which is only what each of them does."""
    return Coverage(
        examples=all(error.coverage.examples for error in errors),
        lacks_classes=any(error.coverage.lacks_classes for error in errors),
        lacks_units=any(error.coverage.lacks_units for error in errors),
        shares_examples=any(error.coverage.shares_examples for error in errors),
    )


def own_freedom_of(one: Measurement) -> float:
    """About the degrees of freedom of a variance that an analysis estimates from this one sample."""
    by_points = one.sizes.get("n_points", math.inf) / _POINTS_PER_FREEDOM
    return max(min(by_points, one.sizes.get("n_examples", math.inf) - 1), 2)


def share_most_examples(repeats: Repeats) -> bool:
    """Whether repeats like these overlap so much that their spread leaves out most of the error from the examples."""
    return (_overlap(repeats) or 0) > MOST_OVERLAP


def _overlap(repeats: Repeats) -> float | None:
    """The share of one sample's examples that another has too. None where the report does not say."""
    one = repeats[0]
    if len(repeats) > 1 and one.sample_id and all(other.sample_id == one.sample_id for other in repeats):
        return 1.0
    if not one.sizes.get("n_available") or "n_points" not in one.sizes:
        return None
    if one.sizes.get("n_examples", math.inf) < one.sizes["n_points"]:
        # Other tokens of the same sentences are no fresh examples.
        return one.sizes["n_examples"] / one.sizes.get("n_available_examples", one.sizes["n_examples"])
    return min(one.sizes["n_points"] / one.sizes["n_available"], 1) * _class_share(one)


def has_chosen_classes(one: Measurement) -> bool:
    """Whether the sample's classes were chosen at random among more."""
    return _class_share(one) < 1


def _class_share(one: Measurement) -> float:
    """The share of the data's classes that are in the sample."""
    chosen = one.sizes.get("n_classes", 1)
    return chosen / max(one.sizes.get("n_available_classes", chosen), chosen)


def _halves(repeats: Repeats, key: str) -> list[float]:
    """The values of all the repeats' random halves, brought to the scale of the whole sample's.

    A dimension reads lower on half of the points, and then also scatters less. A value within four deviations
    of 0 has no such scale. The limits on the ratio were chosen with `benchmarks/halves.py`.
    """
    halves = [value for one in repeats for value in one.halves.get(key, ())]
    finite = [value for value in halves if math.isfinite(value)]
    if not abs(_mean(finite)) > 4 * math.sqrt(_spread(finite)):
        return halves
    ratio = min(max(mean_of(repeats, key) / _mean(finite), 2 / 3), 3 / 2)
    return [ratio * value for value in halves]


def _values(repeats: Repeats, key: str) -> list[float]:
    return [one.values.get(key, math.nan) for one in repeats]


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values) if values else math.nan


def _mean_square(values: Sequence[float]) -> float:
    return _mean([value * value for value in values])


def _spread(values: Sequence[float]) -> float:
    """The unbiased variance of the values. It is 0 for one value, and for values that differ only by rounding."""
    if len(values) < 2 or math.isclose(min(values), max(values), rel_tol=1e-9):
        return 0.0
    mean = _mean(values)
    return _mean_square([value - mean for value in values]) * len(values) / (len(values) - 1)


@lru_cache(maxsize=256)
def _quantile(chance: float, freedom: float) -> float:
    """The number of standard deviations that Student's t exceeds with this chance, in either direction."""
    if freedom == math.inf:
        return -NormalDist().inv_cdf(chance / 2)
    from scipy.special import stdtrit  # slow to import

    return -float(stdtrit(freedom, chance / 2))

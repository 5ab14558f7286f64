"""The one place that decides a value's error, and what that error covers.

A sample's error has a part from its examples and a part from its random draws. Samples that hold a share f of the same
data have f of the examples' variance in common. No spread over them shows that part, and no mean over them removes it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations, product
from statistics import NormalDist
from typing import TypeAlias

from torchmanifold.analyses import Measurement, measure_of
from torchmanifold.results._keys import error_keys

Repeats: TypeAlias = Sequence[Measurement]
"""Measurements of one layer at one time of one run, with different seeds."""

_BEYOND_TWO_SIGMA = 2 * NormalDist().cdf(-2)
_MOST_OVERLAP = 0.5
SHARED_EXAMPLES = (
    "The repeats share most of their examples, because the data set is little larger than the sample. Their spread "
    "is then mostly that of the draws and projections, and is no sampling error. Use more data or a smaller "
    "`samples_per_class`, or read the values' own uncertainties."
)
"""Beyond this, too little of the examples' variance is left in a spread to scale it up."""


@dataclass(frozen=True)
class Uncertainty:
    """Of a value or of a difference. The default is an unknown one."""

    parts: tuple[tuple[float, float], ...] = ()
    """Variances that add up, each with its degrees of freedom: finite where it comes from a spread."""
    common: float = 0.0
    """The variance that any other sample of the same data has in common with this one."""
    has_examples: bool = False
    has_training: bool = False
    lacks_classes: bool = False
    is_overlapping: bool = False
    """Whether it is the spread of repeats that share their examples."""
    is_paired: bool = False

    @property
    def variance(self) -> float:
        return sum(variance for variance, _ in self.parts)

    @property
    def size(self) -> float:
        """One standard deviation, widened where it rests on few values, so that ±2 of it always covers 95%."""
        return self.reach(_BEYOND_TWO_SIGMA) / 2

    def reach(self, chance: float) -> float:
        """The distance that noise alone exceeds with this chance."""
        if not self.parts:
            return math.nan
        known = sum(variance for variance, freedom in self.parts if freedom == math.inf)
        spreads = [(variance, freedom) for variance, freedom in self.parts if freedom < math.inf and variance > 0]
        squared = _quantile(chance, math.inf) ** 2 * known
        if spreads:
            # Welch's degrees of freedom, among the spreads only: a known part must not vouch for a spread of two.
            total = sum(variance for variance, _ in spreads)
            freedom = 1 / sum((variance / total) ** 2 / freedom for variance, freedom in spreads)
            squared += _quantile(chance, freedom) ** 2 * total
        return math.sqrt(squared)

    @property
    def covers(self) -> str:
        if not self.parts:
            return ""
        if self.has_examples:
            text = "training seeds, examples and draws" if self.has_training else "examples and draws"
        else:
            text = "training seeds and draws only" if self.has_training else "draws only"
        if self.is_overlapping:
            text += " (the repeats share their examples)"
        if self.lacks_classes and self.has_examples:
            text += ", not the choice of classes"
        return text


UNKNOWN = Uncertainty()


def mean_of(repeats: Repeats, key: str) -> float:
    return _mean([one.values.get(key, math.nan) for one in repeats])


def of_value(repeats: Repeats, key: str) -> Uncertainty:
    """Of the mean over repeats: from the analysis's own uncertainty, else their spread, else the draws' error."""
    uncertainty_key, stderr_key = error_keys(key)
    if len(repeats) < 2 and not (uncertainty_key or stderr_key):
        return UNKNOWN
    values, totals, draws = (
        [one.values.get(name, math.nan) for one in repeats] for name in (key, uncertainty_key, stderr_key)
    )
    return _of_mean(values, _mean_square(totals), _mean_square(draws), repeats)


def of_runs(runs: Sequence[Repeats], key: str) -> Uncertainty:
    """Of the mean over training seeds."""
    own = [of_value(repeats, key) for repeats in runs]
    if len(runs) == 1:
        return own[0]
    values = [mean_of(repeats, key) for repeats in runs]
    if not all(error.parts for error in own):
        return _of_bare_runs([values], [runs])
    apart = _mean([_apart(runs[i], runs[j], own[i], own[j]) for i, j in combinations(range(len(runs)), 2)]) / 2
    common = _mean([error.variance for error in own]) - apart
    return _with_training(own, common, [(max(_spread(values), apart) / len(runs), len(runs) - 1)])


def of_difference(a: Sequence[Repeats], b: Sequence[Repeats], key: str, is_matched: bool = False) -> Uncertainty:
    """Of the difference between the means of two sets of runs. If `is_matched`, both are the same runs."""
    if len(a) == len(b) == 1:
        return _between(a[0], b[0], key)
    values = [[mean_of(repeats, key) for repeats in side] for side in (a, b)]
    if is_matched:
        changes = [after - before for before, after in zip(*values, strict=True)]
        own = [_between(before, after, key) for before, after in zip(a, b, strict=True)]
        if not all(error.parts for error in own):
            return _of_bare_runs([changes], [a])
        # The runs may all have the same examples, so a run's own error is not divided among them.
        return _with_training(own, _mean([error.variance for error in own]), [(_spread(changes) / len(a), len(a) - 1)])

    across = [_between(first, second, key) for first, second in product(a, b)]
    if not all(error.parts for error in across):
        return _of_bare_runs(values, [a, b])
    # What differs between the runs of a side shows in their spread, and averages out. The rest does not.
    apart = [_within(side, key) for side in (a, b)]
    common = _mean([error.variance for error in across]) - sum(apart)
    return _with_training(across, common, _spread_parts(values, apart))


def _of_mean(values: list[float], total: float, draws: float, repeats: Repeats) -> Uncertainty:
    """`total` and `draws` are the variances of one of the `values`, or NaN where its analysis gives none."""
    if not math.isfinite(_mean(values)):
        return UNKNOWN
    n, spread, overlap = len(values), _spread(values), _overlap(repeats)
    has_chosen_classes = _class_share(repeats[0]) < 1
    if math.isfinite(total):
        examples = max(total - draws, 0) if math.isfinite(draws) else total
        common = examples * (1 if overlap is None else overlap)
        # Only the spread shows the choice of classes and of the projection.
        own = max(total - common, spread) / n
        freedom = n - 1 if has_chosen_classes and n > 1 else math.inf
        parts = ((common, math.inf), (own, freedom))
        return Uncertainty(parts, common, has_examples=True, lacks_classes=has_chosen_classes and n == 1)
    if spread > 0 and overlap is not None and overlap <= _MOST_OVERLAP:
        common = spread * overlap / (1 - overlap)
        return Uncertainty(((spread / n + common, n - 1),), common, has_examples=True)
    if spread > 0:
        return Uncertainty(((spread / n, n - 1),), is_overlapping=overlap is not None)
    return Uncertainty(((draws / n, math.inf),)) if math.isfinite(draws) else UNKNOWN


def _between(a: Repeats, b: Repeats, key: str) -> Uncertainty:
    """Of the difference between two runs."""
    paired = _paired(a, b, key)
    if paired.parts:
        return paired
    first, second = of_value(a, key), of_value(b, key)
    if not (first.parts and second.parts):
        return UNKNOWN
    return _covering([first, second], first.parts + second.parts)


def _paired(a: Repeats, b: Repeats, key: str) -> Uncertainty:
    if not _have_same_samples(a, b):
        return UNKNOWN
    pairs = list(zip(sorted(a, key=lambda one: one.seed), sorted(b, key=lambda one: one.seed), strict=True))
    total, paired = math.nan, measure_of(key).paired
    if paired and all(key in one.effects for one in (*a, *b)):
        total = _mean_square([paired(first.effects[key], second.effects[key]) for first, second in pairs])
    changes = [mean_of([second], key) - mean_of([first], key) for first, second in pairs]
    error = _of_mean(changes, total, math.nan, a)
    if not error.has_examples and of_value(a, key).has_examples and of_value(b, key).has_examples:
        return UNKNOWN  # the sum in quadrature covers more
    return replace(error, is_paired=True)


def _within(runs: Sequence[Repeats], key: str) -> float:
    """The variance that measuring adds to the spread of these runs."""
    variances = []
    for first, second in combinations(runs, 2):
        paired = _paired(first, second, key)
        unpaired = _apart(first, second, of_value(first, key), of_value(second, key))
        variances.append(paired.variance if paired.parts else unpaired)
    return _mean(variances) / 2 if variances else 0.0


def _apart(a: Repeats, b: Repeats, first: Uncertainty, second: Uncertainty) -> float:
    """The variance that two runs' errors surely do not have in common."""
    if {one.seed for one in a} & {one.seed for one in b}:
        return 0.0
    return first.variance - first.common + second.variance - second.common


def _of_bare_runs(values: list[list[float]], sides: list[Sequence[Repeats]]) -> Uncertainty:
    """Of runs that have no error of their own: their spread covers the examples only if each had its own."""
    parts = _spread_parts(values, [0.0] * len(values))
    if not sum(variance for variance, _ in parts) > 0:
        return UNKNOWN
    samples = [[one for repeats in side for one in repeats] for side in sides]
    overlaps = [_overlap(side) for side in samples]
    overlap = max(1.0 if one is None else one for one in overlaps)
    if overlap > _MOST_OVERLAP or any(len({one.sample_id for one in side}) < max(len(side), 2) for side in samples):
        return Uncertainty(tuple(parts), has_training=True)
    widened = [
        (variance * (1 + len(side) * overlap / (1 - overlap)), freedom)
        for (variance, freedom), side in zip(parts, sides, strict=True)
    ]
    return Uncertainty(tuple(widened), has_examples=True, has_training=True)


def _spread_parts(values: list[list[float]], floors: list[float]) -> list[tuple[float, float]]:
    """What each side's spread adds to the variance. A lone run is taken to vary as the other side's runs do."""
    parts = []
    has_lone_run = any(len(side) == 1 for side in values)
    for side, floor in zip(values, floors, strict=True):
        if len(side) > 1:
            spread = _spread(side)
            variance = max(spread, floor) / len(side)
            parts.append((variance + spread if has_lone_run else variance, len(side) - 1.0))
    return parts


def _with_training(errors: list[Uncertainty], common: float, spreads: list[tuple[float, float]]) -> Uncertainty:
    freedom = min(freedom for error in errors for _, freedom in error.parts)
    covering = _covering(errors, ((max(common, 0), freedom), *spreads))
    return replace(covering, has_training=True, is_paired=all(error.is_paired for error in errors))


def _covering(errors: list[Uncertainty], parts: tuple[tuple[float, float], ...]) -> Uncertainty:
    """`parts`, which cover only what all of `errors` do."""
    return Uncertainty(
        parts,
        has_examples=all(error.has_examples for error in errors),
        lacks_classes=any(error.lacks_classes for error in errors),
        is_overlapping=any(error.is_overlapping for error in errors),
    )


def _have_same_samples(a: Repeats, b: Repeats) -> bool:
    first, second = (sorted((one.seed, one.sample_id) for one in side) for side in (a, b))
    return first == second and all(one.sample_id for one in a)


def share_most_examples(repeats: Repeats) -> bool:
    """Whether their spread leaves out most of the error from the examples."""
    return len(repeats) > 1 and (_overlap(repeats) or 0) > _MOST_OVERLAP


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


def _class_share(one: Measurement) -> float:
    chosen = one.sizes.get("n_classes", 1)
    return chosen / max(one.sizes.get("n_available_classes", chosen), chosen)


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values) if values else math.nan


def _mean_square(values: Sequence[float]) -> float:
    return _mean([value * value for value in values])


def _spread(values: Sequence[float]) -> float:
    """Their variance; 0 for one value, and for values that differ only by rounding."""
    if len(values) < 2 or math.isclose(min(values), max(values), rel_tol=1e-9):
        return 0.0
    mean = _mean(values)
    return _mean_square([value - mean for value in values]) * len(values) / (len(values) - 1)


@lru_cache(maxsize=256)
def _quantile(chance: float, freedom: float) -> float:
    if freedom == math.inf:
        return -NormalDist().inv_cdf(chance / 2)
    from scipy.special import stdtrit  # slow to import

    return -float(stdtrit(freedom, chance / 2))

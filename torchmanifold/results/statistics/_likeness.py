"""The reasons why two values do not compare, or compare only with care: the sides were not measured alike."""

from collections.abc import Iterable, Sequence

from torchmanifold.analyses import Measurement
from torchmanifold.results.records._conditions import OF_THE_LAYER
from torchmanifold.results.records._keys import analysis_of
from torchmanifold.results.records._lists import distinct
from torchmanifold.results.statistics._uncertainty import Repeats, has_chosen_classes

_EXAMPLES_RATIO = 1.1  # tokens or frames that are drawn alike come from nearly, but not quite, as many examples


def flags_of(a: Sequence[Repeats], b: Sequence[Repeats], key: str) -> list[str]:
    """The ways in which the values of `key` on two sides are unlike. Each side has the repeats of each of its runs."""
    first, second = ([one for repeats in side for one in repeats] for side in (a, b))
    of_the_sample = _unequal_samples([*a, *b]) or _other_classes(first, second)
    return [
        *of_the_sample,
        *_unequal_units([*first, *second]),
        *_unequal_conditions([*first, *second], analysis_of(key)),
    ]


def unequal_widths(widths: Iterable[int]) -> list[str]:
    """A mark for geometry that is compared across these numbers of features, unless they are all equal."""
    found = set(widths)
    return [f"unequal widths bias this; max_features={min(found)} evens them"] if len(found) > 1 else []


def span(counts: Sequence[int]) -> str:
    """The range of the counts, such as "20 to 30", or "30" if they are all equal."""
    return " to ".join(map(str, distinct([min(counts), max(counts)])))


def _unequal(name: str, values: Iterable[str]) -> list[str]:
    """A flag that lists the values if they are not all equal, and else no flag."""
    found = distinct(values)
    return [f"unequal {name} ({' and '.join(found)})"] if len(found) > 1 else []


def _unequal_samples(runs: list[Repeats]) -> list[str]:
    """Flags for samples of unequal size. Runs are compared by ranges, since repeats may choose other classes."""
    classes, per_class, points, examples = [], [], [], []
    for repeats in runs:
        samples = [one.sizes for one in repeats if "n_points" in one.sizes]
        if samples and all("largest_class" in sizes for sizes in samples):
            classes.append(span([sizes["n_classes"] for sizes in samples]))
            per_class.append(span([sizes[end] for sizes in samples for end in ("smallest_class", "largest_class")]))
        if samples:
            points.append(span([sizes["n_points"] for sizes in samples]))
            examples.append(sum(sizes.get("n_examples", sizes["n_points"]) for sizes in samples) / len(samples))
    flags = _unequal("numbers of classes", classes) + _unequal("points per class", per_class)
    flags = flags or _unequal("numbers of points", points)  # unequal classes already explain unequal totals
    if not flags and examples and max(examples) > _EXAMPLES_RATIO * min(examples):
        return [f"the points come from unequal numbers of examples ({min(examples):.0f} and {max(examples):.0f})"]
    return flags


def _unequal_units(measurements: list[Measurement]) -> list[str]:
    """A flag if a subset of units stands against another number of them. Whole layers of any width compare."""
    if not any("n_units" in made.sizes for made in measurements):
        return []
    return _unequal("numbers of units", (str(count) for count in map(_n_units, measurements) if count))


def _n_units(measurement: Measurement) -> int | None:
    return measurement.sizes.get("n_units", measurement.sizes.get("n_features"))


def _other_classes(first: list[Measurement], second: list[Measurement]) -> list[str]:
    """A flag if the sides hold different classes, unless each has several choices, whose spread is in the error."""
    if all("classes" in one.conditions for one in (*first, *second)):
        choices = [{one.conditions["classes"] for one in side} for side in (first, second)]
    else:  # an older report shows only whether its seed chose them
        choices = [{str(one.seed) if has_chosen_classes(one) else "all" for one in side} for side in (first, second)]
    if choices[0] == choices[1] or min(map(len, choices)) > 1:
        return []
    if not any(map(has_chosen_classes, (*first, *second))):
        return ["different classes; if only their labels differ, give both sides the same ones"]
    return ["different classes; give both sides the same `seed` and `classes`, or measure with `repeats=3`"]


def _unequal_conditions(measurements: list[Measurement], analysis: str) -> list[str]:
    """A flag for each condition that concerns the analysis, and differs among the measurements that record it."""
    ignored = ["classes"]
    if len({one.layer for one in measurements}) > 1:
        ignored += OF_THE_LAYER
    analysed = [one.sizes.get("n_analyzed_features") for one in measurements]
    if len(set(analysed)) == 1 or analysed == list(map(_n_units, measurements)):
        ignored.append("max_features")  # the limits differ without effect
    flags = []
    for condition in distinct(name for one in measurements for name in one.conditions if name not in ignored):
        owner, _, name = condition.rpartition("/")
        if owner in ("", analysis):
            flags += _unequal(name, (one.conditions[condition] for one in measurements if condition in one.conditions))
    return flags

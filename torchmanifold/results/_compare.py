"""`compare`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from torchmanifold._errors import OptionError, check_number, warn
from torchmanifold.results._keys import direction_of
from torchmanifold.results._records import Layers, Records, at_epoch, by_time, distinct, main_keys, require, time_names
from torchmanifold.results.statistics._changes import ALPHA
from torchmanifold.results.statistics._differences import Difference, difference_of, unequal_settings
from torchmanifold.results.statistics._estimates import Runs, as_runs
from torchmanifold.results.text._cells import FootnotedTable, cell, listed, with_error

if TYPE_CHECKING:
    from pandas import DataFrame


class Comparison(Mapping[str, Difference]):
    """The result of `compare`: a `Difference` for each layer. It prints as a table.

    Attributes:
        key: the measure.
        names: of the two sides.
        notes: what holds for the whole comparison.
    """

    def __init__(self, key: str, names: tuple[str, str], layers: dict[str, Difference], notes: list[str]) -> None:
        self.key, self.names, self.notes = key, names, notes
        self._layers = layers

    def __getitem__(self, layer: str) -> Difference:
        require("layer on both sides", layer, list(self._layers))
        return self._layers[layer]

    def __iter__(self) -> Iterator[str]:
        return iter(self._layers)

    def __len__(self) -> int:
        return len(self._layers)

    def to_dataframe(self) -> "DataFrame":
        """A row for each layer, and a column for each field of `Difference`."""
        from pandas import DataFrame  # slow to import

        rows = [
            {"layer": layer, **asdict(one), "flags": "; ".join(one.flags), "marks": "; ".join(one.marks)}
            for layer, one in self.items()
        ]
        return DataFrame(rows).set_index("layer")

    def __repr__(self) -> str:
        return table_of(self).text()

    def _repr_html_(self) -> str:
        return table_of(self).html()


def compare(
    a: Runs,
    b: Runs | None = None,
    key: str = "glue/capacity",
    *,
    epoch: int | tuple[int | None, int | None] | None = None,
    split: str | tuple[str | None, str | None] | None = None,
    against: str | None = None,
    alpha: float = 0.05,
) -> Comparison:
    """Each layer's difference `b - a`, its uncertainty, and whether it is more than noise.

    Differences are paired where both sides have the same examples and seed. Values that do not compare, because of
    unequal samples, pooling or options or an inseparable layer, get `flags` and a warning.

    Args:
        a: a report, or a list with a report for each training seed.
        b: likewise. Leave it out to compare two epochs or splits of `a`; by default its first and last measurement.
        key: the measure.
        epoch: one for both sides, or a pair. By default the latest.
        split: one for both sides, or a pair. By default the validation split.
        against: a layer. With one side, compare each of its other layers with this one.
        alpha: the chance that noise alone makes any of the layers `significant`.
    """
    if isinstance(b, str):
        raise OptionError("Expected two reports and then `key`. With one report, write `compare(report, key=...)`.")
    if not isinstance(key, str):
        raise OptionError(f"Expected `key` to name one measure for both sides, such as 'glue/capacity', got {key!r}.")
    if against is not None and (b is not None or isinstance(epoch, list | tuple) or isinstance(split, list | tuple)):
        raise OptionError("`against` compares the layers of one side, so give one report or list, epoch and split.")
    check_number("alpha", alpha, above=0, most=0.5)
    comparison = comparison_of(a, b, key, alpha, epoch=epoch, split=split, against=against)
    for flag in distinct(flag for one in comparison.values() for flag in one.flags):
        layers = [repr(layer) for layer, one in comparison.items() if flag in one.flags]
        warn(f"The values of {listed(layers)} do not compare: {flag}.")
    return comparison


def comparison_of(
    a: Runs,
    b: Runs | None,
    key: str,
    alpha: float,
    *,
    epoch: Any = None,
    split: Any = None,
    against: str | None = None,
    names: tuple[str, str] | None = None,
) -> Comparison:
    """`compare`, without its warnings."""
    runs_a = as_runs(a, "a")
    runs_b = runs_a if b is None else as_runs(b, "b")
    epochs, splits = _for_both("epoch", epoch), _for_both("split", split)
    for run in (*runs_a, *runs_b):
        require("key", key, run.keys)
    is_matched = list(map(id, runs_a)) == list(map(id, runs_b))

    times_b, side_b = _side(runs_b, epochs[1], splits[1])
    if against is not None:
        side_a, side_b = _against_one_layer(side_b, against)
        times_a, names = times_b, (against, "layer")
    elif b is None and epochs[0] == epochs[1] and splits[0] == splits[1]:
        times_a, side_a = _first_side(runs_a, splits[0], epoch)
    else:
        times_a, side_a = _side(runs_a, epochs[0], splits[0])

    everywhere = [*side_a, *side_b]
    layers = [layer for layer in side_a[0] if all(layer in measured for measured in everywhere)]
    if not layers:
        raise ValueError(
            f"The reports have no layer in common: one has {listed(list(side_a[0]))}, and the other "
            f"{listed(list(side_b[0]))}. Layers are matched by name."
        )
    differences = {
        layer: difference_of(
            [measured[layer] for measured in side_a],
            [measured[layer] for measured in side_b],
            key,
            alpha / len(layers),
            is_matched=is_matched,
            flags=unequal_settings([*runs_a, *runs_b], key, layer),
        )
        for layer in layers
    }

    notes = []
    left_out = distinct(layer for measured in everywhere for layer in measured if layer not in layers)
    if left_out:
        notes.append(f"Left out, because not every run has them: {listed(left_out)}.")
    if not is_matched and len(runs_a) == len(runs_b) == 1:
        notes.append("This compares two networks. Another training seed may differ as much: give several of each.")
    is_about_time = is_matched and splits[0] == splits[1]
    if not is_about_time and len(distinct(filter(None, times_a + times_b))) > 1:
        notes.append(f"These were measured at different times: {listed(distinct(filter(None, times_a + times_b)))}.")
    if names is None and is_matched and splits[0] != splits[1]:
        names = (splits[0] or runs_a[0].splits[0], splits[1] or runs_b[0].splits[0])
    elif names is None and is_matched:
        names = (listed(distinct(times_a)) or "a", listed(distinct(times_b)) or "b")
    return Comparison(key, names or ("a", "b"), differences, notes)


def compared_keys(groups: Mapping[str, Sequence[Records]]) -> list[str]:
    """The main measures that every run has."""
    first, *others = (main_keys(run, None) for runs in groups.values() for run in runs)
    return [key for key in first if all(key in keys for keys in others)]


def against_the_first(groups: Mapping[str, Sequence[Records]], key: str) -> list[Comparison]:
    """One comparison for each further name that shares a layer with the first. They share one chance of error."""
    (reference, first), *others = groups.items()

    def layers(runs: Sequence[Records]) -> set[str]:
        return set.intersection(*(set(at_epoch(run, None, None)[1]) for run in runs))

    return [
        comparison_of(first, runs, key, ALPHA / len(others), names=(reference, name))
        for name, runs in others
        if layers([*first, *runs])
    ]


def verdict(one: Difference) -> str:
    if one.flags:
        return "do not compare"
    if one.significant:
        return "higher" if one.difference > 0 else "lower"
    if one.significant is None:
        return "cannot tell" if math.isfinite(one.difference) else "no value"
    return "within noise"


def table_of(comparison: Comparison) -> FootnotedTable:
    table = FootnotedTable([[comparison.key, "difference", "", *comparison.names]])
    for layer, one in comparison.items():
        table.cover(f"{one.covers}; paired" if one.paired else one.covers, layer)
        change = with_error(one.difference, one.uncertainty, signed=True) + table.symbols([*one.flags, *one.marks])
        table.rows.append([layer, change, verdict(one), cell(one.a), cell(one.b)])
    order = f"difference = {' − '.join(reversed(comparison.names))}"
    table.notes.append("; ".join(filter(None, [order, direction_of(comparison.key)])))
    if not any(one.covers for one in comparison.values()):
        table.notes.append("No error is known for this measure. Repeats, or several training seeds, give one.")
    table.notes += comparison.notes
    return table


def _for_both(option: str, given: Any) -> tuple[Any, Any]:
    if not isinstance(given, list | tuple):
        return given, given
    if len(given) != 2:
        raise OptionError(f"Expected `{option}` to be one value, or a pair with one for each side, got {given!r}.")
    return given[0], given[1]


def _side(runs: Sequence[Records], epoch: int | None, split: str | None) -> tuple[list[str], list[Layers]]:
    found = [at_epoch(run, epoch, split) for run in runs]
    return [name for name, _ in found], [layers for _, layers in found]


def _against_one_layer(side: list[Layers], reference: str) -> tuple[list[Layers], list[Layers]]:
    """Layers are matched by name, so on the first side the reference takes each name in turn."""
    for measured in side:
        require("layer", reference, list(measured))
        if len(measured) == 1:
            raise ValueError(f"The report has no layer but {reference!r} to compare with it.")
    others = [{layer: repeats for layer, repeats in measured.items() if layer != reference} for measured in side]
    return [dict.fromkeys(layers, measured[reference]) for layers, measured in zip(others, side, strict=True)], others


def _first_side(runs: Sequence[Records], split: str | None, epoch: Any) -> tuple[list[str], list[Layers]]:
    timelines = [by_time(run, split) for run in runs]
    if epoch is not None or any(len(times) < 2 for times in timelines):
        raise ValueError(
            "There is nothing to compare this measurement with. Give a second report, two epochs as in "
            "`epoch=(0, 5)`, or two splits as in `split=('train', 'val')`."
        )
    return [time_names(list(times))[0] for times in timelines], [next(iter(times.values())) for times in timelines]

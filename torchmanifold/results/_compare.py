"""`compare`, which picks the two sides that a user means and tests each layer, and the `Comparison` that it returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

from torchmanifold._errors import OptionError, check_number, warn
from torchmanifold.analyses import Glossary
from torchmanifold.results.records._lists import distinct, grouped
from torchmanifold.results.records._lookup import Layers, at_epoch, by_time, require, time_names
from torchmanifold.results.records._records import Records, Runs, as_runs, glossary_of
from torchmanifold.results.statistics._differences import Difference, differences_by_layer
from torchmanifold.results.statistics._uncertainty import Coverage
from torchmanifold.results.text._cells import FootnotedTable, cell, listed
from torchmanifold.results.text._phrases import direction_of, is_open, signed, verdict, why_open

if TYPE_CHECKING:
    from pandas import DataFrame


class Comparison(Mapping[str, Difference]):
    """The result of `compare`: a `Difference` for each layer. It prints as a table.

    Index it by a layer's name, as in `comparison["hidden"].significant`. `compare` has an example.

    Attributes:
        key: the measure.
        names: the names of the two sides.
        notes: what holds for the whole comparison.
    """

    def __init__(self, key: str, names: tuple[str, str], layers: dict[str, Difference], notes: list[str]) -> None:
        self.key, self.names, self.notes = key, names, notes
        self._layers = layers
        # Tables, sentences and plots read these, which `comparison_of` fills in.
        self._glossary = Glossary()
        self._coverages: list[Coverage] = []
        self._is_repeated = False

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
    unlike samples or options or an inseparable layer, get `flags` and a warning.

    Args:
        a: a report, or a list with a report for each training seed.
        b: the second side, in the same form. Leave it out to compare two epochs or splits of `a`, by default its
            first and its last measurement.
        key: the measure.
        epoch: one for both sides, or a pair. By default the latest.
        split: one for both sides, or a pair. By default the validation split.
        against: a layer. With one side, compare each of its other layers with this one.
        alpha: the chance that noise alone makes any of the layers `significant`.

    Returns:
        A `Difference` for each layer, in a mapping that prints as a table.

    >>> import torchmanifold as tm
    >>> large, small = (tm.synthetic.gaussian_manifolds(radius=one) for one in (2, 0.5))
    >>> a, b = (tm.analyze(*data, ["glue"], progress=False) for data in (large, small))
    >>> compare(a, b)["features"].significant
    True
    """
    if isinstance(b, str):
        raise OptionError("Expected two reports and then `key`. With one report, write `compare(report, key=...)`.")
    if not isinstance(key, str):
        raise OptionError(f"Expected `key` to name one measure for both sides, such as 'glue/capacity', got {key!r}.")
    if against is not None and (b is not None or isinstance(epoch, list | tuple) or isinstance(split, list | tuple)):
        raise OptionError("`against` compares the layers of one side, so give one report or list, epoch and split.")
    check_number("alpha", alpha, above=0, most=0.5)
    comparison = comparison_of(a, b, key, alpha, epoch=epoch, split=split, against=against)
    for flag, layers in grouped((flag, repr(layer)) for layer, one in comparison.items() for flag in one.flags).items():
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
    """Do the work of `compare`, without checking its options and without its warnings. `names` names the sides."""
    runs_a = as_runs(a, "a")
    runs_b = runs_a if b is None else as_runs(b, "b")
    runs, epochs, splits = [*runs_a, *runs_b], _for_both("epoch", epoch), _for_both("split", split)
    for run in runs:
        require("key", key, run.keys)
    is_matched, is_one_split = list(map(id, runs_a)) == list(map(id, runs_b)), splits[0] == splits[1]

    second = _side(runs_b, epochs[1], splits[1])
    if against is not None:
        first, second = _against_one_layer(second, against)
        names = (against, "layer")
    elif b is None and epochs[0] == epochs[1] and is_one_split:
        first = _first_measurements(runs_a, splits[0], epoch)
    else:
        first = _side(runs_a, epochs[0], splits[0])

    tests, coverages = differences_by_layer(first.runs, second.runs, key, alpha, is_matched)
    if not tests:
        raise ValueError(
            f"The reports have no layer in common: one has {listed(list(first.runs[0]))}, and the other "
            f"{listed(list(second.runs[0]))}. Layers are matched by name."
        )
    if names is None:
        names = _names_within(runs_a[0], first, second, splits) if is_matched else ("a", "b")
    notes = _notes(first, second, list(tests), is_matched, is_one_split)
    alike = [layer for layer, one in tests.items() if len(one.flags) == 1]  # but for one side being inseparable
    for name, side, other in [(names[0], first, second), (names[1], second, first)]:
        only = [layer for layer in alike if other.is_inseparable(layer, key) and not side.is_inseparable(layer, key)]
        notes += [f"Separable only for {name}: {listed(only)}."] if only and against is None else []
    comparison = Comparison(key, names, tests, notes)
    comparison._glossary, comparison._coverages = glossary_of(*runs), coverages
    comparison._is_repeated = all(len(repeats) > 1 for run in first.runs + second.runs for repeats in run.values())
    return comparison


def table_of(comparison: Comparison) -> FootnotedTable:
    """The table that a comparison prints as: each layer's difference, the verdict on it, and its two values."""
    table = FootnotedTable([[comparison.key, "difference", "", *comparison.names]])
    for layer, one in comparison.items():
        table.cover(f"{one.covers}; paired" if one.paired else one.covers, layer)
        change = signed(one) + table.symbols([*one.flags, *one.marks])
        table.rows.append([layer, change, verdict(one), cell(one.a), cell(one.b)])
    order = f"difference = {' − '.join(reversed(comparison.names))}"
    table.notes.append("; ".join(filter(None, [order, direction_of(comparison.key, comparison._glossary)])))
    if any(is_open(one) for one in comparison.values()):
        table.notes.append(why_open(comparison._is_repeated))
    table.notes += comparison.notes
    return table


class _Side(NamedTuple):
    """One side of a comparison: for each of its runs, the name of a time and what was measured then."""

    times: list[str]
    runs: list[Layers]

    def is_inseparable(self, layer: str, key: str) -> bool:
        return any(one.misleads(key) for run in self.runs for one in run[layer])


def _for_both(option: str, given: Any) -> tuple[Any, Any]:
    """An option's value for each side. The user gives a pair, or one value for both."""
    if not isinstance(given, list | tuple):
        return given, given
    if len(given) != 2:
        raise OptionError(f"Expected `{option}` to be one value, or a pair with one for each side, got {given!r}.")
    return given[0], given[1]


def _side(runs: Sequence[Records], epoch: int | None, split: str | None) -> _Side:
    found = [at_epoch(run, epoch, split) for run in runs]
    return _Side([name for name, _ in found], [layers for _, layers in found])


def _against_one_layer(side: _Side, reference: str) -> tuple[_Side, _Side]:
    """Split a side into the `reference` layer and the others. Layers match by name, so it takes each of their names."""
    references, others = [], []
    for layers in side.runs:
        require("layer", reference, list(layers))
        if len(layers) == 1:
            raise ValueError(f"The report has no layer but {reference!r} to compare with it.")
        others.append({layer: repeats for layer, repeats in layers.items() if layer != reference})
        references.append(dict.fromkeys(others[-1], layers[reference]))
    return _Side(side.times, references), _Side(side.times, others)


def _first_measurements(runs: Sequence[Records], split: str | None, epoch: Any) -> _Side:
    """The first side where the user gave none: what each run measured first."""
    lines = [by_time(run, split) for run in runs]
    if epoch is not None or any(len(times) < 2 for times in lines):
        raise ValueError(
            "There is nothing to compare this measurement with. Give a second report, two epochs as in "
            "`epoch=(0, 5)`, or two splits as in `split=('train', 'val')`."
        )
    return _Side([time_names(list(times))[0] for times in lines], [next(iter(times.values())) for times in lines])


def _names_within(run: Records, first: _Side, second: _Side, splits: tuple[Any, Any]) -> tuple[str, str]:
    """Name two sides that hold the same runs: by their splits if those differ, and else by their times."""
    if splits[0] != splits[1]:
        return splits[0] or run.splits[0], splits[1] or run.splits[0]
    return listed(distinct(first.times)) or "a", listed(distinct(second.times)) or "b"


def _notes(first: _Side, second: _Side, compared: list[str], is_matched: bool, is_one_split: bool) -> list[str]:
    """What a reader should know about the whole comparison."""
    notes = []
    left_out = distinct(layer for layers in first.runs + second.runs for layer in layers if layer not in compared)
    if left_out:
        notes.append(f"Left out, because not every run has them: {listed(left_out)}.")
    if not is_matched and len(first.runs) == len(second.runs) == 1:
        notes.append("This compares two networks. Another training seed may differ as much: give several of each.")
    times = distinct(filter(None, first.times + second.times))
    if len(times) > 1 and not (is_matched and is_one_split):  # otherwise the times are what is being compared
        notes.append(f"These were measured at different times: {listed(times)}.")
    return notes

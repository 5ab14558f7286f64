"""Comparing named groups of runs, as `torchmanifold report A B` does. The first group is the reference."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from torchmanifold.results._compare import Comparison, comparison_of
from torchmanifold.results.records._lists import distinct, grouped
from torchmanifold.results.records._lookup import at_epoch, main_keys
from torchmanifold.results.records._records import Records
from torchmanifold.results.statistics._changes import ALPHA
from torchmanifold.results.statistics._differences import shared_layers
from torchmanifold.results.text._cells import explained
from torchmanifold.results.text._findings import Findings
from torchmanifold.results.text._phrases import describe_differences, name_of, named_layers

Groups: TypeAlias = Mapping[str, Sequence[Records]]
"""Under each name, a run for each training seed."""


def runs_of(groups: Groups) -> list[Records]:
    """The runs of all the groups."""
    return [run for runs in groups.values() for run in runs]


def compared_keys(groups: Groups) -> list[str]:
    """The main keys that every run has."""
    first, *others = (main_keys(run, None) for run in runs_of(groups))
    return [key for key in first if all(key in keys for keys in others)]


def against_the_first(groups: Groups, key: str) -> list[Comparison]:
    """Compare the first group with each other one that shares a layer with it. The tests share the chance `ALPHA`."""
    (reference, first), *others = groups.items()
    return [
        comparison_of(first, runs, key, ALPHA / len(others), names=(reference, name))
        for name, runs in others
        if shared_layers([at_epoch(run, None, None)[1] for run in (*first, *runs)])
    ]


def findings_of_groups(groups: Groups, comparisons: Sequence[Comparison]) -> Findings:
    """The sentences on the `comparisons` that `against_the_first` gave for these groups."""
    results, doubts = [], []
    for comparison in comparisons:
        name, (reference, other) = name_of(comparison.key, comparison._glossary), comparison.names
        results.append(
            describe_differences(comparison, f"{name} in {other}", f"in {reference}", comparison._is_repeated)
        )
        for flag, layers in grouped((flag, layer) for layer, one in comparison.items() for flag in one.flags).items():
            doubts.append(f"{reference} and {other} do not compare in {named_layers(layers)}: {flag}.")
        for mark, layers in grouped((mark, layer) for layer, one in comparison.items() for mark in one.marks).items():
            doubts.append(f"{name} of {named_layers(layers)}: {explained(mark)}")
        doubts += [f"The error bars cover {coverage}." for coverage in comparison._coverages if coverage.is_partial]
        doubts += comparison.notes
    if len(groups) == 1:
        results.append("These are the means of several training seeds. Give a second folder to compare.")
    elif len(comparisons) < len(groups) - 1:
        results.append(f"Runs that share no layer name or no measure with {next(iter(groups))} are not tested.")
    return Findings(results, distinct(doubts))

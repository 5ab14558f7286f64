"""Choosing the columns of a table that are the features, the labels and the latents."""

from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from torchmanifold._arrays import LABEL_NAMES, describes_the_trial
from torchmanifold._errors import closest, warn
from torchmanifold.readers._common import ReadOptions, SourceArrays, labels_with_gaps, names_in, quoted
from torchmanifold.readers._suspects import NUMBERS_THE_ROWS, counter_columns, in_families, odd_names, suspect_columns
from torchmanifold.readers.tables._long import pivot, refuse_long_table
from torchmanifold.readers.tables._table import Table, as_text

_LABEL_LIKE = ("class", "classes", "target", "targets", "category", "condition")
_REMARK_NAMES = ("note", "notes", "remark", "remarks", "comment", "comments")


def columns_named(table: Table, patterns: list[str], option: str) -> list[int]:
    """Return the columns that match the names or globs which the user gave for `option`. An exact name wins."""
    found: list[int] = []
    for pattern in patterns:
        exact = [column for column, name in enumerate(table.names) if name == pattern]
        alike = [column for column, name in enumerate(table.names) if fnmatchcase(name.lower(), pattern.lower())]
        if not exact and not alike and f"{pattern}1" in table.names:  # a column of vectors, which was spread out
            alike = [column for column, name in enumerate(table.names) if name.removeprefix(pattern).isdigit()]
        if not exact and not alike:
            raise ValueError(
                f"{table.source} has no column {pattern!r} for `{option}`; the closest are "
                f"{closest(pattern, table.names)}."
            )
        found += exact or alike
    return list(dict.fromkeys(found))


def from_table(table: Table, options: ReadOptions, given: dict[str, Any], needs_labels: bool) -> SourceArrays:
    """Read the labels, latents and groups from their columns, and the features from those that remain.

    `given` holds those that come from outside the table. `needs_labels` is as in `read_recording`.
    """
    found = SourceArrays(table.source, None, given.get("labels"), given.get("latents"), given.get("groups"))
    found.is_table = True
    axis_columns = [columns_named(table, [name], "axes")[0] for name in options.axis_columns]
    axes = list(zip(options.roles, axis_columns, strict=False))
    taken = {column for column, name in enumerate(table.names) if name.lower() in LABEL_NAMES}
    taken.update(axis_columns, columns_named(table, names_in(options.ignore), "ignore"))

    label_column = None if "labels" in given else _label_column(table, options, axes)
    if label_column is not None:
        found.labels = table.labels(label_column, options.drop_missing)
        found.origins["labels"] = _described(table, [label_column])
        taken.add(label_column)
    if options.latents is not None and "latents" not in given:
        columns = columns_named(table, names_in(options.latents), "latents")
        found.latents = table.numbers(columns, options.drop_missing)
        found.origins["latents"] = _described(table, columns)
        taken.update(columns)

    if options.groups is not None and "groups" not in given:
        column, *others = columns_named(table, [str(options.groups)], "groups")
        if others:
            raise ValueError(f"Expected `groups` to name one column, got {_described(table, [column, *others])}.")
        found.groups = table.labels(column, options.drop_missing)
        found.origins["groups"] = _described(table, [column])
        taken.add(column)
    columns = [column for column in _feature_candidates(table, options) if column not in taken]
    if not options.roles and (options.features is None or len(columns) == 1):
        refuse_long_table(table, label_column, taken)
    if found.labels is None and options.labels is None:
        _refuse_unnamed_labels(table, needs_labels)
    _read_features(table, columns, found, options)
    if axes:
        pivot(table, found, axes)
    return found


def _feature_candidates(table: Table, options: ReadOptions) -> list[int]:
    """Return the columns that `features` names, or else all but those of a data frame's index."""
    if options.features is None:
        return list(range(len(table.names) - table.n_index_columns))
    return columns_named(table, names_in(options.features), "features")


def _read_features(table: Table, columns: list[int], found: SourceArrays, options: ReadOptions) -> None:
    """Put the columns' numbers into `found`. Unless the user named them, only those of measurements are used.

    The rows are known to be points if `axes` is given, or if the header has names and not numbers.
    """
    if options.features is None:
        columns = _read_measurements(table, columns, found, options.drop_missing)
    else:
        found.features = table.numbers(columns, options.drop_missing)
    if not columns:
        raise ValueError(f"{table.source} has no column of features. Name them with `features`.")
    found.origins["features"] = _described(table, columns)
    if options.roles or (table.has_header and not any(table.names[column].isdigit() for column in columns)):
        found.roles = ["point", "feature"]


def _label_column(table: Table, options: ReadOptions, axes: list[tuple[str, int]]) -> int | None:
    """Return the column that `labels` names, or else the class in `axes`, or else the column named label."""
    if options.labels == "none":
        return None
    if options.labels is not None:
        columns = columns_named(table, [str(options.labels)], "labels")
    else:
        columns = [column for role, column in axes if role == "class"]
        columns = columns or [column for column, name in enumerate(table.names) if name.lower() in LABEL_NAMES]
    if len(columns) > 1:
        raise ValueError(f"{table.source} has {len(columns)} label columns. Rename all but one.")
    return columns[0] if columns else None


def _refuse_unnamed_labels(table: Table, needs_labels: bool) -> None:
    """Raise for a table without labels, if they are needed or a column is named like them. Say where they may be."""
    if not needs_labels and not any(name.lower() in _LABEL_LIKE for name in table.names):
        return
    odd = [repr(name) for name, belongs in zip(table.names, in_families(table.names), strict=True) if not belongs]
    if any(as_text(cell).lower() in LABEL_NAMES for cell in [*table.frame[0], *table.row_names]):
        hint = "a row has that name, and `axes='feature,point'` makes the rows the features"
    elif not table.has_header:
        hint = "it has no header, so its columns go by their numbers"
    elif odd and len(odd) <= 12:
        hint = f"it has {', '.join(odd)}"
    else:
        hint = f"the closest are {closest('label', table.names)}"
    raise ValueError(f"{table.source} has no column named 'label'; {hint}. Pass `labels='COLUMN'`, or `labels='none'`.")


def _read_measurements(table: Table, columns: list[int], found: SourceArrays, allow_gaps: bool) -> list[int]:
    """Put the columns of measurements into `found`, and return them. Warn of the others, and list them in `found`."""
    is_raster = all(table.kinds[column] == "b" for column in columns if not describes_the_trial(table.names[column]))
    reasons = {column: _why_no_feature(table, column, is_raster) for column in columns}
    columns = [column for column in columns if not reasons[column]]
    values = table.numbers(columns, allow_gaps)

    has_labels = found.labels is not None and np.size(found.labels) == len(values)  # a misfit is refused later
    labels = pd.factorize(labels_with_gaps(found.labels))[0] if has_labels else None
    is_member = in_families([table.names[column] for column in columns]) & table.has_header
    for place, reason in (suspect_columns(values, labels) | counter_columns(values, labels)).items():
        # One of n1, n2 and n3 is meant as a neuron, whatever it does.
        if is_member[place] and reason != NUMBERS_THE_ROWS:
            name = table.names[columns[place]]
            warn(f"The column {name!r} counts as a feature, but {reason}. If it is none, pass `ignore={name!r}`.")
        else:
            reasons[columns[place]] = reason

    kept = [place for place, column in enumerate(columns) if not reasons[column]]
    if odd := odd_names([table.names[columns[place]] for place in kept])[:10]:
        warn(
            f"Columns that are named unlike the others count as features too: {quoted(odd)}. "
            f"Leave them out with `ignore={odd!r}`, or confirm them with `features='*'`."
        )
    _warn_of_left_out_columns(table, reasons)
    found.left_out = [table.names[column] for column in reasons if reasons[column]]
    found.features = values if len(kept) == len(columns) else values[:, kept]
    return [columns[place] for place in kept]


def _why_no_feature(table: Table, column: int, is_raster: bool) -> str | None:
    """Return the reason why a column's name or type rules it out, or None.

    True and False count as measurements only with `is_raster`, when all columns of measurements hold them, as spikes
    do.
    """
    name = table.names[column]
    if name.lower() in _REMARK_NAMES:
        return "holds remarks"
    if not (table.holds_numbers(column) or (is_raster and table.kinds[column] == "b")):
        return "holds no numbers"
    if describes_the_trial(name):
        return "is named like a fact about the trial"
    if not name and column == 0 and table.is_numeric(column) and (table.frame[0] % 1 == 0).all():
        return "has no name, as an index has none"
    return None


def _warn_of_left_out_columns(table: Table, reasons: dict[int, str | None]) -> None:
    for reason in dict.fromkeys(filter(None, reasons.values())):
        names = [table.names[column] for column in reasons if reasons[column] == reason]
        subject = "The column {} is left out: it" if len(names) == 1 else "The columns {} are left out: each"
        warn(f"{subject.format(quoted(names))} {reason}. `ignore` confirms that, and `features` names the features.")


def _described(table: Table, columns: list[int]) -> str:
    """Name the columns in a few words, for the summary of what was read."""
    names = [repr(table.names[column]) for column in columns]
    if len(names) == 1:
        return f"the column {names[0]}"
    return f"the columns {', '.join(names)}" if len(names) <= 4 else f"the columns {names[0]} to {names[-1]}"

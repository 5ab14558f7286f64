"""Which columns of a table are the features, the labels and the latents."""

from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from torchmanifold._arrays import LABEL_NAMES, keeps_the_books
from torchmanifold._errors import closest, warn
from torchmanifold._labels import split_missing
from torchmanifold.readers._request import Found, ReadOptions, names_in
from torchmanifold.readers.tables._long import pivot, refuse_long
from torchmanifold.readers.tables._suspects import NUMBERS_THE_ROWS, counters, in_families, odd_names, suspects_by_value
from torchmanifold.readers.tables._table import Table, as_text

_LABEL_LIKE = ("class", "classes", "target", "targets", "category", "condition")
_REMARK_NAMES = ("note", "notes", "remark", "remarks", "comment", "comments")


def columns_named(table: Table, patterns: list[str], option: str) -> list[int]:
    found: list[int] = []
    for pattern in patterns:
        exact = [column for column, name in enumerate(table.names) if name == pattern]
        alike = [column for column, name in enumerate(table.names) if fnmatchcase(name.lower(), pattern.lower())]
        if not exact and not alike:
            raise ValueError(
                f"{table.source} has no column {pattern!r} for `{option}`; the closest are "
                f"{closest(pattern, table.names)}."
            )
        found += exact or alike
    return list(dict.fromkeys(found))


def from_table(table: Table, request: ReadOptions, given: dict[str, Any], needs_labels: bool) -> Found:
    """`given` holds the labels and latents that come from elsewhere."""
    found = Found(table.source, None, given.get("labels"), given.get("latents"), is_table=True)
    axes = [(axis.role, columns_named(table, [axis.column], "axes")[0]) for axis in request.named_axes if axis.column]
    taken = {column for _, column in axes}
    taken |= {column for column, name in enumerate(table.names) if name.lower() in LABEL_NAMES}
    taken |= set(columns_named(table, names_in(request.ignore), "ignore"))

    label_column = None if "labels" in given else _label_column(table, request, axes)
    if label_column is not None:
        found.labels = table.labels(label_column, request.drop_missing)
        found.origins["labels"] = _described(table, [label_column])
        taken.add(label_column)
    if request.latents is not None and "latents" not in given:
        columns = columns_named(table, names_in(request.latents), "latents")
        found.latents = table.numbers(columns, request.drop_missing)
        found.origins["latents"] = _described(table, columns)
        taken |= set(columns)

    if request.features is None:
        columns = [column for column in range(len(table.names) - table.n_index_columns) if column not in taken]
    else:
        columns = columns_named(table, names_in(request.features), "features")
        columns = [column for column in columns if column not in taken]
    if not request.named_axes and (request.features is None or len(columns) == 1):
        refuse_long(table, label_column, taken)
    if found.labels is None and request.labels is None:
        _refuse_unnamed_labels(table, needs_labels)

    if request.features is None:
        columns, found.features = _measurements(table, columns, found, request.drop_missing)
    elif columns:
        found.features = table.numbers(columns, request.drop_missing)
    if not columns:
        raise ValueError(f"{table.source} has no column of features. Name them with `features`.")
    found.origins["features"] = _described(table, columns)

    if axes:
        pivot(table, found, axes)
    elif request.named_axes or (table.has_header and not any(table.names[column].isdigit() for column in columns)):
        found.roles = ["point", "feature"]
    return found


def _label_column(table: Table, request: ReadOptions, axes: list[tuple[str, int]]) -> int | None:
    if request.labels == "none":
        return None
    if request.labels is not None:
        columns = columns_named(table, [str(request.labels)], "labels")
    else:
        columns = [column for role, column in axes if role == "class"]
        columns = columns or [column for column, name in enumerate(table.names) if name.lower() in LABEL_NAMES]
    if len(columns) > 1:
        raise ValueError(f"{table.source} has {len(columns)} label columns. Rename all but one.")
    return columns[0] if columns else None


def _refuse_unnamed_labels(table: Table, needs_labels: bool) -> None:
    if not needs_labels and not any(name.lower() in _LABEL_LIKE for name in table.names):
        return
    is_odd = ~in_families(table.names)
    odd = [repr(name) for name, is_named_apart in zip(table.names, is_odd, strict=True) if is_named_apart]
    if any(as_text(cell).lower() in LABEL_NAMES for cell in [*table.frame[0], *table.row_names]):
        hint = "a row has that name, and `axes='feature,point'` makes the rows the features"
    elif not table.has_header:
        hint = "it has no header, so its columns go by their numbers"
    elif odd and len(odd) <= 12:
        hint = f"it has {', '.join(odd)}"
    else:
        hint = f"the closest are {closest('label', table.names)}"
    raise ValueError(f"{table.source} has no column named 'label'; {hint}. Pass `labels='COLUMN'`, or `labels='none'`.")


def _measurements(table: Table, columns: list[int], found: Found, allow_gaps: bool) -> tuple[list[int], np.ndarray]:
    """The columns that are features, with their numbers. The others are left out, with a warning."""
    is_raster = all(table.kinds[column] == "b" for column in columns if not keeps_the_books(table.names[column]))
    reasons = {column: _why_no_feature(table, column, is_raster) for column in columns}
    columns = [column for column in columns if not reasons[column]]
    values = table.numbers(columns, allow_gaps)

    labels = _class_numbers(found.labels, len(values))
    is_member = in_families([table.names[column] for column in columns]) & table.has_header
    for place, reason in (suspects_by_value(values, labels) | counters(values, labels)).items():
        # One of n1, n2 and n3 is meant as a neuron, whatever it does.
        if is_member[place] and reason != NUMBERS_THE_ROWS:
            name = table.names[columns[place]]
            warn(f"The column {name!r} counts as a feature, but {reason}. If it is none, pass `ignore={name!r}`.")
        else:
            reasons[columns[place]] = reason

    kept = [place for place, column in enumerate(columns) if not reasons[column]]
    _warn_of_odd_names(odd_names([table.names[columns[place]] for place in kept]))
    for reason in dict.fromkeys(filter(None, reasons.values())):
        _warn_of_leaving_out([table.names[column] for column in reasons if reasons[column] == reason], reason)
    found.left_out = [table.names[column] for column in reasons if reasons[column]]
    return [columns[place] for place in kept], values if len(kept) == len(columns) else values[:, kept]


def _why_no_feature(table: Table, column: int, is_raster: bool) -> str | None:
    """What a column's name and type say. Only in a raster are True and False measurements."""
    name = table.names[column]
    if name.lower() in _REMARK_NAMES:
        return "holds remarks"
    if not (table.holds_numbers(column) or (is_raster and table.kinds[column] == "b")):
        return "holds no numbers"
    if keeps_the_books(name):
        return "is named like a fact about the trial"
    if not name and column == 0 and table.is_numeric(column) and (table.frame[0] % 1 == 0).all():
        return "has no name, as an index has none"
    return None


def _warn_of_leaving_out(names: list[str], reason: str) -> None:
    listed = ", ".join(map(repr, names[:10])) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
    subject = f"The column {listed} is left out: it" if len(names) == 1 else f"The columns {listed} are left out: each"
    warn(f"{subject} {reason}. `ignore` confirms that, and `features` names the features.")


def _class_numbers(labels: Any, n_rows: int) -> np.ndarray | None:
    """Missing labels get a number of their own. Labels that do not fit are refused later."""
    if labels is None or np.size(labels) != n_rows:
        return None
    present, missing = split_missing(labels)
    numbers = np.full(n_rows, -1)
    numbers[~missing] = pd.factorize(present)[0]
    return numbers


def _warn_of_odd_names(odd: list[str]) -> None:
    if odd:
        warn(
            f"Columns that are named unlike the others count as features too: {', '.join(map(repr, odd[:10]))}. "
            f"Leave them out with `ignore={odd[:10]!r}`, or confirm them with `features='*'`."
        )


def _described(table: Table, columns: list[int]) -> str:
    names = [repr(table.names[column]) for column in columns]
    if len(names) == 1:
        return f"the column {names[0]}"
    return f"the columns {', '.join(names)}" if len(names) <= 4 else f"the columns {names[0]} to {names[-1]}"

"""Recognising and reshaping long tables, which have one row for each point and feature, or point and time step.

A *key* is a column that says which point, feature or time step a row belongs to.
"""

import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from torchmanifold._arrays import describes_the_trial
from torchmanifold.readers._common import SourceArrays, labels_with_gaps
from torchmanifold.readers.tables._table import Table, as_text

_MOST_COLUMNS = 12
_FEATURE_NAME = re.compile(
    r"(neuron|unit|cell|channel|voxel|roi|feature|variable|cluster|electrode|gene)[ _.]?(id|no|number|index|name)?"
)
_TIME_NAME = re.compile(r"(time|t|bin|step|frame)([ _.].*)?")


def refuse_long_table(table: Table, label_column: int | None, taken: set[int]) -> None:
    """Raise if the table looks long, and suggest the `axes` for it. The columns in `taken` have another use.

    Read as one point per row, a long table would have the neuron's number and its count as its two features. So every
    two or three columns that could be keys are tried.
    """
    columns = [column for column in table.frame if column not in taken]
    if len(columns) > _MOST_COLUMNS:
        return
    keys = [column for column in columns if _could_be_axis(table, column)]
    measured = [column for column in columns if table.holds_numbers(column)]
    measured = [column for column in measured if not describes_the_trial(table.names[column])]
    for chosen in (*combinations(keys, 2), *combinations(keys, 3)):
        rest = [column for column in measured if column not in chosen]
        feature = _feature_axis(table, chosen, len(rest), label_column)
        if feature is not None:
            axes = ",".join(f"{_role(table, column, feature)}={table.names[column]}" for column in chosen)
            raise ValueError(
                f"{table.source} looks like a long table, with one row for each "
                f"{' and '.join(repr(table.names[column]) for column in chosen)}. If so, pass `axes={axes!r}` and "
                f"`features={table.names[rest[-1]]!r}`. If each row is a point, pass `axes='point,feature'`."
            )


def _feature_axis(table: Table, keys: tuple[int, ...], n_value_columns: int, label_column: int | None) -> int | None:
    """Return the key that names the features if `keys` make the table a long one, and else None.

    A key with a name such as "neuron" is strong evidence, so the table may then have up to three columns of values, and
    lack more rows. Trials may be numbered anew in each class, so the labels are tried as one more key.
    """
    named = [column for column in keys if _FEATURE_NAME.fullmatch(table.names[column].lower())]
    if not 1 <= n_value_columns <= (3 if named else 1):
        return None
    feature = named[0] if named else next((one for one in keys if not table.holds_numbers(one)), keys[-1])
    key_sets = [[*keys]] if label_column is None else [[*keys], [*keys, label_column]]
    return feature if any(_are_crossed(table, one, feature, 0.3 if named else 0.9) for one in key_sets) else None


def _could_be_axis(table: Table, column: int) -> bool:
    """Return whether a column could be a key: its values repeat, and are text, whole numbers or times."""
    cells = table.frame[column].dropna()
    is_discrete = not table.is_numeric(column) or (cells % 1 == 0).all() or _TIME_NAME.fullmatch(table.names[column])
    return bool(is_discrete) and 2 <= cells.nunique() <= len(table.frame) // 2


def _are_crossed(table: Table, columns: list[int], feature: int, least: float) -> bool:
    """Return whether the columns tell all rows apart, and the share `least` of all point-feature pairs has a row."""
    if table.frame.duplicated(columns).any():
        return False
    n_points = len(table.frame.drop_duplicates([column for column in columns if column != feature]))
    return len(table.frame) >= max(12, least * n_points * table.frame[feature].nunique())


def _role(table: Table, column: int, feature: int) -> str:
    if column == feature:
        return "feature"
    return "time" if _TIME_NAME.fullmatch(table.names[column].lower()) else "point"


def pivot(table: Table, found: SourceArrays, axes: list[tuple[str, int]]) -> None:
    """Reshape `found` from one entry per row to one per point. `axes` holds the role and the column of each key.

    The features become `(points, features)` or `(points, steps, features)`, with NaN for combinations that have no row.
    """
    keys: dict[str, list[np.ndarray]] = {"point": [], "time": [], "feature": []}
    for role, column in axes:
        keys["point" if role == "class" else role].append(_key(table, column, is_ordered=role == "time"))
    if not any(role == "point" for role, _ in axes):
        raise ValueError("Expected `axes` to name the column that tells the points apart, as in point=trial.")
    keys["point"] += _keys_of_targets(table, found)

    no_key = [np.zeros(len(table.frame))]
    places = [table.frame.groupby(keys[role] or no_key, sort=role == "time").ngroup().to_numpy() for role in keys]
    shape = tuple(int(place.max()) + 1 for place in places)
    repeated = pd.Series(np.ravel_multi_index(places, shape)).duplicated().to_numpy()
    if repeated.any():
        names = " and ".join(repr(table.names[column]) for _, column in axes)
        raise ValueError(
            f"Row {table.frame.index[repeated.argmax()]} of {table.source} has the same {names} as an earlier row. "
            "Add the column that tells them apart to `axes`, as in point=session or time=bin."
        )

    values = np.full((*shape, found.features.shape[1]), np.nan)
    values[tuple(places)] = found.features
    firsts = np.unique(places[0], return_index=True)[1]
    found.labels = None if found.labels is None else found.labels[firsts]
    found.groups = None if found.groups is None else found.groups[firsts]
    found.latents = None if found.latents is None else _per_point(found.latents, places[0], firsts)
    found.features = values.reshape(*shape[:2], -1) if keys["time"] else values.reshape(shape[0], -1)
    found.roles = ["point", "time", "feature"] if keys["time"] else ["point", "feature"]
    by_column = ", ".join(f"{role} by {table.names[column]!r}" for role, column in axes)
    found.origins["features"] += f" of a long table ({by_column})"
    found.gap_hint = "A combination that has no row is missing too: if it means zero, add its row."


def _keys_of_targets(table: Table, found: SourceArrays) -> list[np.ndarray]:
    """Check that the targets have an entry for each row, and return the labels and the groups as further keys.

    They are keys because trials may be numbered anew in each class and group.
    """
    keys = []
    for name in ("labels", "latents", "groups"):
        values = getattr(found, name)
        if values is not None and name not in found.origins and len(values) != len(table.frame):
            raise ValueError(f"Expected the `{name}` of a long table to be in its columns, or one for each row.")
        if values is not None and name != "latents":
            setattr(found, name, labels_with_gaps(values, name))
            keys.append(pd.factorize(getattr(found, name))[0])
    return keys


def _key(table: Table, column: int, is_ordered: bool) -> np.ndarray:
    """Number a column's distinct values: by size if it `is_ordered` and holds numbers, else by first appearance."""
    if is_ordered and table.holds_numbers(column):
        return np.unique(table.numbers([column], allow_gaps=False)[:, 0], return_inverse=True)[1]
    codes, cells = table.distinct(column)
    texts = np.array([*map(as_text, cells), ""], object)[codes]
    if (texts == "").any():
        raise ValueError(
            f"{table.source} has an empty cell in row {table.frame.index[(texts == '').argmax()]}, column "
            f"{table.names[column]!r}. Fill it in, or remove the row."
        )
    return pd.factorize(texts)[0]


def _per_point(latents: Any, point_of: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Return the latents of each point's first row, after checking that its other rows agree."""
    latents = np.asarray(latents, float)
    if not np.array_equal(latents, latents[firsts][point_of], equal_nan=True):
        raise ValueError("Expected the `latents` to be the same in all rows of a point.")
    return latents[firsts]

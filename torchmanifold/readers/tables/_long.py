"""Long tables, which have one row for each point and feature, or for each point and time step."""

import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from torchmanifold._arrays import keeps_the_books
from torchmanifold._labels import split_missing
from torchmanifold.readers._request import Found
from torchmanifold.readers.tables._table import Table, as_text

_MOST_COLUMNS = 12
_FEATURE_NAME = re.compile(
    r"(neuron|unit|cell|channel|voxel|roi|feature|variable|cluster|electrode|gene)[ _.]?(id|no|number|index|name)?"
)
_TIME_NAME = re.compile(r"(time|t|bin|step|frame)([ _.].*)?")


def refuse_long(table: Table, label_column: int | None, taken: set[int]) -> None:
    """Read by rows, a long table would have the neuron's number and its count as its two features."""
    columns = [column for column in table.frame if column not in taken]
    if len(columns) > _MOST_COLUMNS:
        return
    n_distinct = {column: table.frame[column].nunique() for column in columns}
    keys = [column for column in columns if 2 <= n_distinct[column] <= len(table.frame) // 2]
    keys = [column for column in keys if _is_discrete(table, column) or _TIME_NAME.fullmatch(table.names[column])]
    # Trials may be numbered through the table, or anew in each class.
    within: list[list[int]] = [[]] if label_column is None else [[], [label_column]]

    for size in (2, 3):
        for chosen in combinations(keys, size):
            rest = [column for column in columns if column not in chosen and table.holds_numbers(column)]
            rest = [column for column in rest if not keeps_the_books(table.names[column])]
            named = [column for column in chosen if _FEATURE_NAME.fullmatch(table.names[column].lower())]
            if not (1 <= len(rest) <= (3 if named else 1)):
                continue
            feature = named[0] if named else next((one for one in chosen if not table.holds_numbers(one)), chosen[-1])
            if any(_are_crossed(table, [*chosen, *extra], feature, least=0.3 if named else 0.9) for extra in within):
                axes = ",".join(f"{_role(table, column, feature)}={table.names[column]}" for column in chosen)
                raise ValueError(
                    f"{table.source} looks like a long table, with one row for each "
                    f"{' and '.join(repr(table.names[column]) for column in chosen)}. If so, pass `axes={axes!r}` and "
                    f"`features={table.names[rest[-1]]!r}`. If each row is a point, pass `axes='point,feature'`."
                )


def _is_discrete(table: Table, column: int) -> bool:
    return not table.is_numeric(column) or bool((table.frame[column].dropna() % 1 == 0).all())


def _are_crossed(table: Table, columns: list[int], feature: int, least: float) -> bool:
    """Whether the columns tell all rows apart, and at least the share `least` of their combinations is there."""
    if table.frame.duplicated(columns).any():
        return False
    n_points = len(table.frame.drop_duplicates([column for column in columns if column != feature]))
    return len(table.frame) >= max(12, least * n_points * table.frame[feature].nunique())


def _role(table: Table, column: int, feature: int) -> str:
    if column == feature:
        return "feature"
    return "time" if _TIME_NAME.fullmatch(table.names[column].lower()) else "point"


def pivot(table: Table, found: Found, axes: list[tuple[str, int]]) -> None:
    """Turn what was found, row by row, into one array of points, time steps and features."""
    keys: dict[str, list[np.ndarray]] = {"point": [], "time": [], "feature": []}
    for role, column in axes:
        keys["point" if role == "class" else role].append(_key(table, column, is_ordered=role == "time"))
    if not any(role == "point" for role, _ in axes):
        raise ValueError("Expected `axes` to name the column that tells the points apart, as in point=trial.")
    for name in ("labels", "latents"):
        values = getattr(found, name)
        if values is not None and name not in found.origins and len(values) != len(table.frame):
            raise ValueError(f"Expected the `{name}` of a long table to be in its columns, or one for each row.")
    if found.labels is not None:
        present, missing = split_missing(found.labels)
        found.labels = np.full(len(missing), None, object)
        found.labels[~missing] = present
        keys["point"].append(pd.factorize(found.labels)[0])  # trials may be numbered anew in each class

    places = [_combined(keys[role], len(table.frame), role == "time") for role in ("point", "time", "feature")]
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
    found.latents = None if found.latents is None else _per_point(found.latents, places[0], firsts)
    found.features = values.reshape(*shape[:2], -1) if keys["time"] else values.reshape(shape[0], -1)
    found.roles = ["point", "time", "feature"] if keys["time"] else ["point", "feature"]
    by_column = ", ".join(f"{role} by {table.names[column]!r}" for role, column in axes)
    found.origins["features"] += f" of a long table ({by_column})"
    found.gap_hint = "A combination that has no row is missing too: if it means zero, add its row."


def _key(table: Table, column: int, is_ordered: bool) -> np.ndarray:
    """A number for each distinct value: in the order of their sizes for time, and else as they first come."""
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


def _combined(keys: list[np.ndarray], n_rows: int, is_ordered: bool) -> np.ndarray:
    if is_ordered and keys:
        return keys[0]
    combined = np.zeros(n_rows, np.int64)
    for key in keys:
        combined = pd.factorize(combined * (key.max() + 2) + key + 1)[0]
    return combined


def _per_point(latents: Any, point_of: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    latents = np.asarray(latents, float)
    if not np.array_equal(latents, latents[firsts][point_of], equal_nan=True):
        raise ValueError("Expected the `latents` to be the same in all rows of a point.")
    return latents[firsts]

"""What the steps of reading share: the user's options, the arrays found in the source, and small helpers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchmanifold._errors import OptionError, check_choice, check_count, check_switch
from torchmanifold._labels import split_missing
from torchmanifold.capture import pooling_for_per_step

_ROLES = ("point", "feature", "class", "time")


@dataclass
class ReadOptions:
    """The options of `analyze` that concern reading, checked before any file is opened.

    Attributes:
        roles: the role that `axes` gives each axis, or an empty list without `axes`.
        axis_columns: for a long table, the column that `axes` gives each of those axes. Otherwise empty.
    """

    features: str | Sequence[str] | None = None
    labels: Any = None
    latents: Any = None
    groups: Any = None
    ignore: str | int | Sequence[str | int] | None = None
    axes: str | Sequence[str] | None = None
    pooling: str = "mean"
    window: Sequence[int] | None = None
    bin_size: int = 1
    per_step: bool = False
    drop_missing: bool = False
    header: bool | None = None
    sheet: str | None = None
    decimal: str | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        self.pooling = pooling_for_per_step(self.pooling, self.per_step)
        check_choice("decimal", self.decimal, ("point", "comma", None))
        check_choice("pooling", self.pooling, ("mean", "flatten", "last", "steps"))
        check_count("bin_size", self.bin_size)
        check_switch("drop_missing", self.drop_missing)
        if self.header is not None:
            check_switch("header", self.header)
        if not isinstance(self.sheet, str | None):
            raise OptionError(f"Expected `sheet` to be the name of a sheet, got {self.sheet!r}.")
        if self.window is not None:
            if not isinstance(self.window, Sequence) or len(self.window) != 2:
                raise OptionError(f"Expected `window` to be a first step and an end, got {self.window!r}.")
            check_count("window", self.window[0], least=0)
            check_count("window", self.window[1], least=self.window[0] + 1)
        self.roles, self.axis_columns = _parse_axes(self.axes)

    @property
    def uses_time(self) -> bool:
        """Whether an option asks for an axis of time. Either default pooling also goes with data that have none."""
        return self.window is not None or self.bin_size > 1 or self.pooling not in ("mean", "flatten")


@dataclass
class SourceArrays:
    """The features, labels, latents and groups as the source holds them, before their axes are arranged."""

    source: str
    """What messages call the source, such as its file's name."""
    features: Any
    labels: Any = None
    latents: Any = None
    groups: Any = None
    roles: list[str] = field(default_factory=list)
    """The role of each axis of the features, or an empty list if they must be guessed."""
    origins: dict[str, str] = field(default_factory=dict)
    """For "features", "labels", "latents" and "groups", words that say where in the source they are."""
    left_out: list[str] = field(default_factory=list)
    """The names of the columns or arrays that were left out of the features, for the summary."""
    ignored: list[str] = field(default_factory=list)
    """What is left of the option `ignore`: the numbers of the features to remove once the axes are arranged."""
    is_table: bool = False
    gap_hint: str = ""
    """A sentence to add to errors about missing values, if the reading itself can create such values."""


def names_in(given: Any) -> list[str]:
    """Return an option that takes None, one name or several as a list of strings."""
    if given is None:
        return []
    return [str(name) for name in ([given] if isinstance(given, str | int) else given)]


def quoted(names: list[str]) -> str:
    """List the first ten names for a message, and count the rest."""
    return ", ".join(map(repr, names[:10])) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def labels_with_gaps(labels: Any, name: str = "labels") -> np.ndarray:
    """Return the labels as a vector, with None in place of each missing one."""
    present, missing = split_missing(labels, name)
    if not missing.any():
        return present
    vector = np.full(len(missing), None, object)
    vector[~missing] = present
    return vector


def _parse_axes(axes: str | Sequence[str] | None) -> tuple[list[str], list[str]]:
    """Return the roles that `axes` names, and their columns if it has the form `point=trial,feature=neuron`."""
    roles, columns = [], []
    for word in filter(str.strip, ",".join(names_in(axes)).split(",")):
        role, _, column = (part.strip() for part in word.partition("="))
        role = {"points": "point", "features": "feature", "classes": "class"}.get(role.lower(), role.lower())
        if role not in _ROLES:
            raise OptionError(
                f"Expected `axes` to name each axis as one of {', '.join(_ROLES)}, got {role!r}. Trials and frames are "
                "points; neurons and voxels are features; conditions are classes."
            )
        roles.append(role)
        columns.append(column)
    if any(columns) and not all(columns):
        raise OptionError("Expected `axes` to give a column for every axis, as in point=trial, or for none.")
    if roles.count("time") > 1:
        raise OptionError("Expected `axes` to name at most one axis of time.")
    return roles, columns if any(columns) else []

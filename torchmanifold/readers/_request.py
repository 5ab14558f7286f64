"""What the user says about the data, and what was found in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchmanifold._errors import OptionError, check_choice, check_count, check_switch

ROLES = ("point", "feature", "class", "time")
POOLINGS = ("mean", "flatten", "last", "steps")


@dataclass(frozen=True)
class Axis:
    role: str
    column: str | None = None
    """In a long table, the column whose values run along this axis."""


@dataclass(frozen=True)
class ReadOptions:
    """The options of `analyze` that concern reading."""

    features: str | Sequence[str] | None = None
    labels: Any = None
    latents: Any = None
    ignore: str | int | Sequence[str | int] | None = None
    axes: str | Sequence[str] | None = None
    pooling: str = "mean"
    window: Sequence[int] | None = None
    bin_size: int = 1
    drop_missing: bool = False
    header: bool | None = None
    sheet: str | None = None
    decimal: str | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, ("point", "comma", None))
        check_choice("pooling", self.pooling, POOLINGS)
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
        has_time = "time" in [axis.role for axis in self.named_axes]
        if not has_time and (self.window is not None or self.bin_size > 1 or self.pooling not in ("mean", "flatten")):
            raise OptionError(
                "`window`, `bin_size`, `pooling` and `per_step` need an axis of time, as in "
                "`axes='point,time,feature'`."
            )

    @property
    def named_axes(self) -> list[Axis]:
        return parse_axes(self.axes)


@dataclass
class Found:
    """Arrays as the source holds them, before their axes are arranged."""

    source: str
    features: Any
    labels: Any = None
    latents: Any = None
    roles: list[str] | None = None
    """Of the features' axes, if they are known."""
    origins: dict[str, str] = field(default_factory=dict)
    """Where in the source the features, the labels and the latents are."""
    left_out: list[str] = field(default_factory=list)
    """The names of columns, or of arrays."""
    ignored: list[str] = field(default_factory=list)
    """The numbers of an array's features that are still to be left out."""
    is_table: bool = False
    gap_hint: str = ""
    """Why values may be missing that the user never left empty."""


def names_in(given: Any) -> list[str]:
    if given is None:
        return []
    return [str(name) for name in ([given] if isinstance(given, str | int) else given)]


def parse_axes(axes: str | Sequence[str] | None) -> list[Axis]:
    parsed = []
    for word in (word for given in names_in(axes) for word in given.split(",") if word.strip()):
        role, _, column = (part.strip() for part in word.partition("="))
        role = {"points": "point", "features": "feature", "classes": "class"}.get(role.lower(), role.lower())
        if role not in ROLES:
            raise OptionError(
                f"Expected `axes` to name each axis as one of {', '.join(ROLES)}, got {role!r}. Trials and frames are "
                "points; neurons and voxels are features; conditions are classes."
            )
        parsed.append(Axis(role, column or None))
    if len({axis.column is None for axis in parsed}) > 1:
        raise OptionError("Expected `axes` to give a column for every axis, as in point=trial, or for none.")
    if [axis.role for axis in parsed].count("time") > 1:
        raise OptionError("Expected `axes` to name at most one axis of time.")
    return parsed

"""What all plots share: their axes, colours, names and legends. Sizes and colours follow the user's style."""

import textwrap
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator, ScalarFormatter

from torchmanifold.analyses import MARKS, Glossary
from torchmanifold.results import Coverage, Estimate, direction_of, distinct, unequal_widths

RED = "#d62728"
GREY = "0.55"
_MOST_COLORS = 6
"""More lines than this are told apart by their order, along a colour map."""


class Sheet(Figure):
    """A figure of our own, whose legends may stand outside the axes. pyplot does not track it."""


class Tile(Figure):
    """The figure of one small panel of the page. Its legend and warnings are stored on it, for the page to draw."""

    legend_entries: dict[str, Any] | None = None
    warnings: Sequence[str] = ()
    """The lines that go under its title."""


def canvas(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """The user's axes and their figure, or else a new figure of this size in inches."""
    figure, (axes,) = panels(None if ax is None else [ax], width, height, 1)
    return figure, axes


def panels(given: Any, width: float, height: float, count: int, **options: Any) -> tuple[Figure, list[Axes]]:
    """The user's axes and their figure, or a new row of `count` axes."""
    if given is None:
        sheet = Sheet(figsize=(width, height), layout="constrained")
        return sheet, list(sheet.subplots(1, count, squeeze=False, **options)[0])
    axes = list(np.ravel(given))
    if len(axes) != count or not all(isinstance(one, Axes) for one in axes):
        wanted = "a matplotlib Axes" if count == 1 else f"{count} matplotlib Axes, one for each panel"
        raise ValueError(f"Expected `ax` to be {wanted}, got {len(axes)} of type {type(axes[0]).__name__}.")
    return axes[0].figure.figure, axes  # the root of a subfigure


def ink() -> Any:
    """The colour of text in the current style."""
    return rcParams["text.color"]


def shades(count: int) -> list[Any]:
    """Colours for things in an order, from light to dark."""
    return list(colormaps[rcParams["image.cmap"]](np.linspace(0.88, 0.05, count) if count > 1 else [0.25]))


def colors(count: int) -> list[Any]:
    """Colours for `count` lines: the style's own if they are few, and else `shades`."""
    cycle = rcParams["axes.prop_cycle"].by_key().get("color", [])
    return cycle[:count] if count <= min(len(cycle), _MOST_COLORS) else shades(count)


def spaced(items: Sequence[Any], most: int) -> list[Any]:
    """At most `most` of the items, evenly spaced. The last is always among them."""
    places = np.linspace(len(items) - 1, 0, min(most, len(items))).round().astype(int)
    return [items[place] for place in sorted(places)]


def text(name: str, longest: int = 40) -> str:
    """A user's text, kept from being read as mathematics, and short enough to leave room for the plot."""
    name = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(name) > longest:
        name = f"{name[: longest // 3]}…{name[longest // 3 + 1 - longest :]}"
    if rcParams["text.usetex"]:
        return "".join(f"\\{letter}" if letter in "$_%&#{}" else letter for letter in name.replace("\\", "/"))
    return name.replace("$", r"\$")


def class_names(labels: Sequence[Any]) -> list[str]:
    """The labels as names in a plot. One that the style's fonts cannot draw is numbered instead, from "#1"."""
    families = rcParams["font.family"]
    known = {code for family in families for code in get_font(findfont(FontProperties(family=[family]))).get_charmap()}

    def can_be_drawn(letter: str) -> bool:
        runs_leftwards = unicodedata.bidirectional(letter) in ("R", "AL")  # matplotlib would draw it backwards
        return not letter.isprintable() or (ord(letter) in known and not runs_leftwards)

    return [str(one) if all(map(can_be_drawn, str(one))) else f"#{place}" for place, one in enumerate(labels, 1)]


def shortened(names: list[str]) -> list[str]:
    """If the names are long, replace the start that most of them share, such as "encoder.layers.", with "…"."""
    starts = Counter(name[: index + 1] for name in names for index, letter in enumerate(name[:-1]) if letter in "./")
    shared = [start for start, count in starts.items() if count > max(1, len(names) / 2)]
    if not shared or max(map(len, names)) <= 12:
        return names
    start = max(shared, key=len)
    return [f"…{name.removeprefix(start)}" if name.startswith(start) else name for name in names]


def set_title(axes: Axes, title: str, warnings: Iterable[str] = ()) -> None:
    """Set the title, and put the reasons to doubt the values under it, where a crop of the figure keeps them."""
    lines = [text(line, 60) for line in textwrap.wrap("; ".join(distinct(warnings)), 56)]
    if isinstance(axes.figure, Tile):
        axes.figure.warnings, lines = lines, []
    axes.set_title("\n".join([text(title, 60), *lines]))


def warnings_about(marks: Iterable[str], coverages: Iterable[Coverage] = ()) -> list[str]:
    """The warnings for `set_title`: each mark with its meaning, and what the error bars cover if that is not all."""
    meanings = [f"† {mark}: {MARKS[mark].meaning}" if mark in MARKS else f"† {mark}" for mark in marks]
    return meanings + [f"errors: {one}" for one in coverages if one.is_partial]


def title_measure(axes: Axes, key: str, glossary: Glossary, shown: Sequence[Estimate], has_errors: bool = True) -> None:
    """Title a plot with its key, the way that is better, and the warnings about the estimates that it shows."""
    coverages = [one.error.coverage for one in shown if has_errors and one.error.is_known]
    title = f"{key} ({direction_of(key, glossary)})" if direction_of(key, glossary) else key
    widths = unequal_widths(width for one in shown for width in one.widths)
    set_title(axes, title, warnings_about((mark for one in shown for mark in one.marks), coverages) + widths)


def along_layers(ax: Axes | None, names: list[str], width: float, ylabel: str) -> tuple[Figure, Axes]:
    """A `canvas` whose x axis names the layers, at the places 0, 1, …. It grows from `width` with their number."""
    figure, axes = canvas(ax, width + 0.1 * len(names), 3.0 + label_height(names))
    name_ticks(axes, "x", names)
    axes.set(xlim=(-0.5, len(names) - 0.5), ylabel=ylabel)
    return figure, axes


def _is_crowded(names: list[str]) -> bool:
    """Whether the names are too long to stand side by side under an axis."""
    return len(names) * (max(map(len, names)) + 1) > 44


def label_height(names: list[str]) -> float:
    """The extra inches that these names need as tick labels."""
    return 0.05 * min(40, max(map(len, names))) if _is_crowded(names) else 0


def name_ticks(axes: Axes, axis: str, names: list[str], most: int = 40, longest: int = 40) -> None:
    """Label the places 0, 1, … of the axis "x" or "y" with at most `most` of the names, cut to `longest` letters."""
    if isinstance(axes.figure, Tile):
        names = shortened(names)
        most, longest = min(most, 20 if axis == "y" else 12), min(longest, 26 if axis == "y" else 16)
    places = range(len(names) - 1, -1, len(names) // -most)[::-1]  # the last one is always named
    shown = [text(names[place], longest) for place in places]
    if axis == "y":
        axes.set_yticks(places, shown, fontsize="small")
    elif _is_crowded(shown):
        axes.set_xticks(places, shown, fontsize="small", rotation=40, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(places, shown, fontsize="small")


def count_along_x(axes: Axes, unit: str) -> None:
    """Give the x axis whole-numbered ticks and the label `unit`. Epoch −1, before training, is called "start"."""
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    if unit == "epoch":
        axes.xaxis.set_major_formatter(lambda place, _: "start" if place == -1 else f"{place:g}" if place >= 0 else "")
    axes.set_xlabel(unit)


def log_x(axes: Axes) -> None:
    """Make the x axis logarithmic, with plain numbers as its ticks."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=12))
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_minor_formatter(NullFormatter())


def color_bar(axes: Axes, image: Any, label: str = "") -> None:
    """Add a colour bar as an inset, which moves with its axes and takes no room from a user's other panels."""
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), ticks=MaxNLocator(4), label=label)


def legend(axes: Axes, entries: dict[str, Any]) -> None:
    """Add a legend of the entries that have a name: beside a figure of our own, and inside a user's axes."""
    shown = {name: handle for name, handle in entries.items() if name and handle is not None}
    if not shown:
        return
    if isinstance(axes.figure, Tile):
        axes.figure.legend_entries = shown
        return
    # The space keeps matplotlib from hiding a name that starts with an underscore.
    names = [f" {text(name, 32)}" for name in shown]
    if isinstance(axes.figure, Sheet):
        axes.legend(shown.values(), names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    else:
        axes.legend(shown.values(), names)


def dot(color: Any, **style: Any) -> Line2D:
    """A dot that stands only in a legend."""
    return Line2D([], [], ls="none", marker="o", color=color, **style)


def some_lines(lines: dict[str, Any], axes: Axes) -> dict[str, Any]:
    """An even choice of the lines for a legend. Many lines follow a colour map, so a few names are enough."""
    return {name: lines[name] for name in spaced(list(lines), 6 if isinstance(axes.figure, Tile) else 12)}


def finite(values: Any) -> np.ndarray:
    """The values with NaN in place of infinities, so that plots leave a gap there."""
    return np.where(np.isfinite(values), values, np.nan)

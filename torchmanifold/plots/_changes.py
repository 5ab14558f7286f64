"""Plots of tested differences: those that `compare` finds, and changes in capacity split among their factors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from torchmanifold._errors import check_choice
from torchmanifold.plots import _canvas
from torchmanifold.results import (
    FACTORS,
    Change,
    Comparison,
    Records,
    across_layers,
    across_time,
    distinct,
    unequal_widths,
    words_of,
)


def split_changes(report: Records, across: str, split: str | None) -> list[Change]:
    """The changes in GLUE capacity, `across` "layers" or "epochs", that can be split among its factors."""
    return [change for change in (across_layers if across == "layers" else across_time)(report, split) if change.parts]


def drivers(report: Records, across: str = "layers", *, split: str | None = None, ax: Axes | None = None) -> Figure:
    """The exact split of changes in log capacity, `across` successive `"layers"` or each layer's `"epochs"`.

    A change that does not exceed its uncertainty gets no bars. Lines are ±1 uncertainty.

    The parts are those of log capacity = log utility + log(1 + radius⁻²) − log dimension.

    Args:
        report: a `Report`.
        across: `"layers"` or `"epochs"`.
        split: by default the validation split.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = drivers(report, "epochs")  # doctest: +SKIP
    """
    check_choice("across", across, ("layers", "epochs"))
    changes = split_changes(report, across, split)
    if not changes:
        raise ValueError(f"The report holds no two separable {across} with GLUE values to compare.")
    parts, rows = np.array([change.parts for change in changes]), np.arange(len(changes))
    figure, axes = _canvas.canvas(ax, 8, 1.8 + 0.3 * len(changes))
    entries: dict[str, Any] = {}
    for index, factor in enumerate(FACTORS):
        earlier = parts[:, :index]
        start = (earlier * (earlier * parts[:, [index]] > 0)).sum(axis=1)
        bars = axes.barh(rows, parts[:, index], 0.65, start, color=f"C{index}")
        for bar, change in zip(bars, changes, strict=True):
            bar.set_visible(change.exceeds_error)
        entries[factor] = Patch(color=f"C{index}")

    totals, is_clear = parts.sum(axis=1), np.array([change.exceeds_error for change in changes])
    errors = np.array([change.test.uncertainty / np.sqrt(change.test.a * change.test.b) for change in changes])
    axes.hlines(rows, totals - errors, totals + errors, color=_canvas.ink(), lw=1)
    for name, chosen, face in [("capacity", is_clear, None), ("no clear change", ~is_clear, "none")]:
        if chosen.any():
            (entries[name],) = axes.plot(totals[chosen], rows[chosen], "D", color=_canvas.ink(), mfc=face, ms=5)
    axes.axvline(0, color=_canvas.ink(), lw=0.8)
    axes.use_sticky_edges = False

    names, title = _row_names(changes, across, is_small=isinstance(figure, _canvas.Tile))
    _canvas.name_ticks(axes, "y", names, most=60, longest=70)
    axes.set(xlabel="change in log capacity", ylim=(len(changes) - 0.4, -0.6))
    marks = [mark for change in changes for mark in change.test.marks]
    warnings = _canvas.warnings_about(marks, [one.coverage for one in changes if one.coverage])
    warnings += unequal_widths(width for change in changes if len(change.widths) > 1 for width in change.widths)
    _canvas.set_title(axes, title, warnings)
    _canvas.legend(axes, entries)
    return figure


def _row_names(changes: list[Change], across: str, is_small: bool) -> tuple[list[str], str]:
    """The name of each row of `drivers`, and its title. A period that all the rows share moves to the title."""
    if across == "epochs" and len({change.ends for change in changes}) == 1:
        return [change.layer for change in changes], f"What changed capacity, {' → '.join(changes[0].ends)}"
    names = [f"→ {change.ends[1]}" if across == "layers" and is_small else change.name for change in changes]
    return names, f"What changed capacity across {across}"


def differences(comparisons: Comparison | Sequence[Comparison], *, ax: Axes | None = None) -> Figure:
    """The result of `compare`, or several, by layer. Bars are 95% intervals, and significant points are filled.

    Args:
        comparisons: one result of `compare`, or a list of them.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = differences(tm.compare(report))  # doctest: +SKIP
    """
    shown = [comparisons] if isinstance(comparisons, Comparison) else list(comparisons)
    if not shown or not all(isinstance(one, Comparison) for one in shown):
        raise ValueError("Expected the result of `compare`, or a list of them.")
    names = distinct(layer for comparison in shown for layer in comparison)
    figure, axes = _canvas.along_layers(ax, names, 5.8, f"difference in {_canvas.text(words_of(shown[0].key))}")
    entries: dict[str, Any] = {}
    signs: dict[str, Any] = {}
    # The first colour is the reference's, as in `layers`.
    for index, (comparison, color) in enumerate(zip(shown, _canvas.colors(len(shown) + 1)[1:], strict=True)):
        x = np.array([names.index(layer) for layer in comparison]) + 0.5 * ((index + 0.5) / len(shown) - 0.5)
        tests = list(comparison.values())
        y = _canvas.finite([one.difference for one in tests])
        reach = np.nan_to_num([2 * one.uncertainty for one in tests])
        label = " − ".join(reversed(comparison.names))
        entries[label] = axes.errorbar(x, y, reach, color=color, ls="none", marker="o", ms=5, mfc="none")
        real = np.array([bool(one.significant) for one in tests])
        flagged = np.array([bool(one.flags) for one in tests])
        if real.any():
            axes.plot(x[real], y[real], "o", color=color, ms=5)
            signs["significant"] = _canvas.dot(_canvas.ink(), ms=5)
        if flagged.any():
            (signs["do not compare"],) = axes.plot(x[flagged], y[flagged], "x", color=_canvas.RED, ms=8)
    axes.axhline(0, color=_canvas.ink(), lw=0.8)
    marks = [mark for comparison in shown for one in comparison.values() for mark in one.marks]
    warnings = _canvas.warnings_about(marks, [coverage for comparison in shown for coverage in comparison._coverages])
    _canvas.set_title(axes, f"{shown[0].key}, 95% interval", warnings)
    _canvas.legend(axes, entries | signs)
    return figure

"""Plots of one measure, or of one of the run's own metrics, against layers, epochs or time steps."""

from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchmanifold import results
from torchmanifold._errors import check_choice
from torchmanifold.plots import _canvas
from torchmanifold.results import Estimate, Grid, Groups, Records, Runs, distinct, latest_estimates, require, runs_of

Reports: TypeAlias = Runs | Mapping[str, Runs]
"""A report, a list with one for each training seed, or a dict of either by name."""
_Grids: TypeAlias = dict[tuple[str, str], Grid]
"""The values to draw for each name of a group and each split."""

_MOST_TIMES = 5
_MOST_MARKERS = 12
_OPTIMAL = "optimal code"
_DASHES = ("-", "--", ":", "-.")


def layers(reports: Reports, key: str = "glue/capacity", *, split: str | None = None, ax: Axes | None = None) -> Figure:
    """One measure across layers: at up to five times of one report, or at the end of each named report.

    Error bars are ±1 uncertainty. The latest values for shuffled labels and for the optimal code are drawn in grey,
    where the report has them.

    Args:
        reports: a report, a list with one for each training seed, or a dict of either by name.
        key: the measure.
        split: by default the validation split.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = layers(report, "glue/capacity")  # doctest: +SKIP
    """
    groups = _groups(reports, key)
    if isinstance(reports, Mapping):
        colored = zip(groups.items(), _canvas.colors(len(groups)), strict=True)
        lines = [(name, latest_estimates(runs, key, split), color, "-") for (name, runs), color in colored]
    else:
        grid = results.grid_of(reports, key, split)
        is_small = isinstance(getattr(ax, "figure", None), _canvas.Tile)
        rows = _canvas.spaced(range(len(grid.times)), 3 if is_small else _MOST_TIMES)
        times = [(grid.times[row], dict(zip(grid.layers, grid.cells[row], strict=True))) for row in rows]
        lines = [(*time, color, "-") for time, color in zip(times, _canvas.shades(len(rows)), strict=True)]
    n_measured = len(lines)
    references = [("shuffled labels", key + results.SHUFFLED, "--"), (_OPTIMAL, results.optimum_of(key), ":")]
    for runs, (name, reference, dashes) in product(groups.values(), references):
        if all(results.has_key(run.measurements, reference) for run in runs):
            lines.append((name, latest_estimates(runs, reference, split), _canvas.GREY, dashes))

    names = distinct(layer for _, cells, *_ in lines for layer in cells)
    figure, axes = _canvas.along_layers(ax, names, 5.4, _canvas.text(results.words_of(key)))
    entries: dict[str, Any] = {}
    signs: dict[str, Any] = {}
    for index, (name, cells, color, dashes) in enumerate(lines):
        x, shown = np.array([names.index(layer) for layer in cells]), list(cells.values())
        errors = np.nan_to_num([one.error.size for one in shown])
        entries[name] = axes.errorbar(x, _sound(shown), errors, color=color, ls=dashes, marker="o", ms=3.5)
        signs |= _mark(axes, x, shown, color, is_control=index >= n_measured)
    shown = [one for _, cells, *_ in lines for one in cells.values()]
    _canvas.title_measure(axes, key, results.glossary_of(*runs_of(groups)), shown)
    _canvas.legend(axes, entries | signs)
    return figure


def epochs(
    reports: Reports,
    key: str = "glue/capacity",
    *,
    layers: str | Sequence[str] | None = None,
    split: str | Sequence[str] | None = None,
    band: str | None = "uncertainty",
    ax: Axes | None = None,
) -> Figure:
    """One measure against the epoch. A list of reports, one for each training seed, gives their mean and a band.

    Args:
        reports: a report, a list with one for each training seed, or a dict of either by name.
        key: the measure.
        layers: by default all of one report, and the last separable one of a dict of reports.
        split: one or several, told apart by their dashes. By default validation, with `"train"` if there is one.
        band: `"uncertainty"` of the mean, `"spread"` for the standard deviation over training seeds, or None.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = epochs({"plain": first, "augmented": second}, layers="hidden")  # doctest: +SKIP
    """
    groups, only = _groups(reports, key), [layers] if isinstance(layers, str) else layers
    for layer in only or ():
        require("layer", layer, [known for run in runs_of(groups) for known in run.layers])
    grids: _Grids = {}
    optima, optimum = [], results.optimum_of(key)
    for name, runs in groups.items():
        splits = _splits(runs[0], split)
        grids |= {(name, one): results.grid_of(runs, key, one, only) for one in splits}
        if optimum in runs[0].keys:
            optima += [one.value for one in latest_estimates(runs[:1], optimum, splits[0]).values()]
    if len({grid.unit for grid in grids.values()}) > 1:
        raise ValueError("Some of these curves count epochs and others steps. Draw them with one call each.")
    chances = [latest_estimates(runs, key + results.SHUFFLED, _splits(runs[0], split)[0]) for runs in groups.values()]
    return _curves(groups, grids, key, layers, band, ax, optima, chances)


def steps(
    reports: Reports,
    key: str = "glue/capacity",
    *,
    layers: str | Sequence[str] | None = None,
    epoch: int | None = None,
    split: str | Sequence[str] | None = None,
    band: str | None = "uncertainty",
    ax: Axes | None = None,
) -> Figure:
    """One measure against the time step within a trial, from `per_step=True`.

    Args:
        reports, key, layers, split, band, ax: as in `epochs`.
        epoch: by default the latest.

    >>> figure = steps(report, "glue/capacity")  # doctest: +SKIP
    """
    groups, grids = _groups(reports, None), {}
    for name, runs in groups.items():
        for one in _splits(runs[0], split):
            grids[name, one] = results.step_grid_of([results.at_epoch(run, epoch, one)[1] for run in runs], key)
    return _curves(groups, grids, key, layers, band, ax)


def metric(reports: Reports, name: str, *, ax: Axes | None = None) -> Figure:
    """One of the run's own metrics against the epoch, with a line for each training seed.

    Args:
        reports: a report, a list with one for each training seed, or a dict of either by name.
        name: the name under which the run logged it.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = metric(report, "val_accuracy")  # doctest: +SKIP
    """
    groups = _groups(reports, None)
    require("metric", name, metric_names(runs_of(groups)))
    figure, axes = _canvas.canvas(ax, 6, 3.4)
    logged = {}
    for run in runs_of(groups):
        by_time = {(entry["epoch"], entry["step"]): entry for entry in run.metrics if name in entry["values"]}
        logged[id(run)] = [by_time[time] for time in results.in_order(by_time)]
    timelines = [[(one["epoch"], one["step"]) for one in entries] for entries in logged.values()]
    unit, lines = "epoch" if all(map(results.counts_epochs, timelines)) else "step", {}
    for (group, runs), color in zip(groups.items(), _canvas.colors(len(groups)), strict=True):
        for run in runs:
            x = [entry[unit] or 0 for entry in logged[id(run)]]
            y = _canvas.finite([entry["values"][name] for entry in logged[id(run)]])
            (lines[group],) = axes.plot(x, y, color=color if group else _canvas.ink(), marker=_marker(x), ms=3)
    _canvas.count_along_x(axes, unit)
    _canvas.set_title(axes, name)
    _canvas.legend(axes, lines)
    return figure


def metric_names(runs: Sequence[Records]) -> list[str]:
    """The names of the metrics that the runs themselves logged."""
    return distinct(name for run in runs for entry in run.metrics for name in entry["values"])


def can_overlay(groups: Groups) -> bool:
    """Whether `epochs` can draw a curve for every group and split, all on one axis of epochs or of steps."""
    units = set()
    for runs in groups.values():
        splits = _splits(runs[0], None)
        if not all(split in run.splits for run in runs for split in splits):
            return False
        timelines = [list(results.by_time(run, split)) for run in runs for split in splits]
        by_epoch = all(map(results.counts_epochs, timelines))
        shared = set.intersection(*({epoch if by_epoch else step for epoch, step in times} for times in timelines))
        if len(shared) < 2:
            return False
        units |= set(map(results.counts_epochs, timelines))
    return len(units) == 1


def heat_map(report: Runs, key: str = "glue/capacity", *, split: str | None = None, ax: Axes | None = None) -> Figure:
    """One measure by layer and epoch. Inseparable cells are crossed, and left out of the colour scale.

    Args:
        report: a report, or a list with one for each training seed.
        key: the measure.
        split: by default the validation split.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = heat_map(report, "local_fci/median")  # doctest: +SKIP
    """
    grid = results.grid_of(report, key, split)
    columns = [grid.column(layer) for layer in grid.layers]
    values = np.array([_sound(column) for column in columns])
    figure, axes = _canvas.canvas(ax, 5.2 + _canvas.label_height(grid.layers), max(3.2, 1.3 + 0.2 * len(grid.layers)))
    colors = colormaps[rcParams["image.cmap"]].with_extremes(bad="0.92")
    image = axes.imshow(values, aspect="auto", cmap=colors, interpolation="nearest")
    y, x = np.nonzero([[one.inseparable for one in column] for column in columns])
    is_drawn = np.isin(x, _canvas.spaced(range(len(grid.times)), 25))
    axes.plot(x[is_drawn], y[is_drawn], "x", color=_canvas.RED, ms=5)
    _canvas.color_bar(axes, image)
    _canvas.name_ticks(axes, "y", grid.layers, most=60)
    _canvas.name_ticks(axes, "x", grid.ticks, most=8)
    shown = [one for row in grid.cells for one in row]
    _canvas.title_measure(axes, key, results.glossary_of(*results.as_runs(report)), shown, has_errors=False)
    axes.set_xlabel(grid.unit)
    return figure


def _groups(reports: Reports, key: str | None) -> dict[str, list[Records]]:
    """Turn any form of `reports` into lists of runs by name. With a `key`, leave out the groups where no run has it."""
    named = reports if isinstance(reports, Mapping) else {"": reports}
    groups = {str(name): results.as_runs(runs) for name, runs in named.items()}
    if key is None:
        return groups
    require("key", key, [known for run in runs_of(groups) for known in run.keys])
    return {name: runs for name, runs in groups.items() if any(key in run.keys for run in runs)}


def _splits(report: Records, given: str | Sequence[str] | None) -> list[str]:
    """The splits to draw: those given, or else the report's first split and "train"."""
    if given is None:
        return distinct([report.splits[0], *(split for split in report.splits if split == "train")])
    return [given] if isinstance(given, str) else list(given)


def _curves(
    groups: Groups,
    grids: _Grids,
    key: str,
    layers: Any,
    band: str | None,
    ax: Any,
    optima: Sequence[float] = (),
    chances: Sequence[Mapping[str, Estimate]] = (),
) -> Figure:
    """Draw `epochs` or `steps`: a colour for each group and layer, dashes for each split, a level for each optimum.

    `chances` has each group's latest values for shuffled labels, whose range is shaded.
    """
    check_choice("band", band, ("uncertainty", "spread", None))
    names, splits = (distinct(column) for column in zip(*grids, strict=True))
    chosen = _chosen_layers(list(grids.values()), layers, is_one=len(names) > 1)
    pairs = [(name, layer) for name in names for layer in chosen]
    color_of = dict(zip(pairs, _canvas.colors(len(pairs)), strict=True))
    dashes_of = dict(zip(splits, cycle(_DASHES)))
    figure, axes = _canvas.canvas(ax, 6.4, 3.6)
    lines: dict[str, Any] = {}
    signs: dict[str, Any] = {}
    shown: list[Estimate] = []
    for (name, split), grid in grids.items():
        for layer in (layer for layer in chosen if layer in grid.layers):
            x, column, color = np.array(grid.places), grid.column(layer), color_of[name, layer]
            y = _sound(column)
            label = ", ".join(filter(None, [name, layer if len(chosen) > 1 or not name else ""]))
            (line,) = axes.plot(x, y, color=color, ls=dashes_of[split], marker=_marker(x), ms=3, label=label)
            lines.setdefault(label, line)
            reach = np.array([_half_band(one, band) for one in column])
            if np.isfinite(reach).any():
                axes.fill_between(x, y - reach, y + reach, color=color, alpha=0.2, linewidth=0)
            signs |= _mark(axes, x, column, color)
            shown += column
    for optimum in distinct(round(value, 6) for value in optima if np.isfinite(value)):
        signs[_OPTIMAL] = axes.axhline(optimum, color=_canvas.GREY, ls=":")
    floors = [found[layer] for found in chances for layer in chosen if layer in found]
    levels = [floor.value for floor in floors]
    if np.isfinite(levels).any():
        span, fill = (np.nanmin(levels), np.nanmax(levels)), to_rgba(_canvas.GREY, 0.2)
        name = "shuffled labels" + ", not all separable" * any(floor.inseparable for floor in floors)
        signs[name] = axes.axhspan(*span, facecolor=fill, edgecolor=_canvas.GREY, ls="--", zorder=0)

    _canvas.count_along_x(axes, next(iter(grids.values())).unit)
    _canvas.title_measure(axes, key, results.glossary_of(*runs_of(groups)), shown, has_errors=band == "uncertainty")
    if len(chosen) == 1 and names != [""]:
        axes.set_title(f"{_canvas.text(chosen[0], 20)}: {axes.get_title()}")
    axes.set_ylabel(_canvas.text(results.words_of(key)))
    styles = {split: Line2D([], [], color=_canvas.ink(), ls=dashes) for split, dashes in dashes_of.items()}
    _canvas.legend(axes, _canvas.some_lines(lines, axes) | (styles if len(splits) > 1 else {}) | signs)
    return figure


def _chosen_layers(grids: list[Grid], given: str | Sequence[str] | None, is_one: bool) -> list[str]:
    """The layers to draw: those given, or else all, or with `is_one` the last that is separable in every grid."""
    known = distinct(layer for grid in grids for layer in grid.layers)
    if given is not None:
        chosen = [given] if isinstance(given, str) else list(given)
        for layer in chosen:
            require("layer", layer, known)
        return chosen
    if not is_one:
        return known
    shared = [layer for layer in known if all(layer in grid.layers for grid in grids)]
    sound = [layer for layer in shared if not any(grid.column(layer)[-1].inseparable for grid in grids)]
    return (sound or shared)[-1:] or distinct(grid.layers[-1] for grid in grids)


def _half_band(one: Estimate, band: str | None) -> float:
    """How far the band reaches on each side of the estimate, or NaN for no band."""
    if band == "spread" and len(one.run_values) > 1:
        return float(np.std(one.run_values, ddof=1))
    return one.error.size if band == "uncertainty" else np.nan


def _sound(shown: Sequence[Estimate]) -> np.ndarray:
    """The values, with NaN for inseparable ones. Those are drawn apart, so that they do not read as a trend."""
    return _canvas.finite([np.nan if one.inseparable else one.value for one in shown])


def _marker(x: Any) -> str | None:
    return "o" if len(x) <= _MOST_MARKERS else None


def _mark(axes: Axes, x: np.ndarray, shown: Sequence[Estimate], color: Any, is_control: bool = False) -> dict[str, Any]:
    """Cross the inseparable values and ring the marked ones, and return the legend's entries for those signs.

    If all the values are marked, none is ringed: the title is enough.
    """
    y, signs = _canvas.finite([one.value for one in shown]), {}
    crossed = _canvas.spaced([index for index, one in enumerate(shown) if one.inseparable], 2 * _MOST_MARKERS)
    if crossed:
        axes.plot(x[crossed], y[crossed], "o", color=color, ms=3.5)
        name, cross = ("inseparable control", color) if is_control else ("inseparable", _canvas.RED)
        (signs[name],) = axes.plot(x[crossed], y[crossed], "x", color=cross, ms=7)
    marked = [index for index, one in enumerate(shown) if one.marks]
    if 0 < len(marked) < len(shown):
        ringed = _canvas.spaced(marked, 2 * _MOST_MARKERS)
        (signs["†"],) = axes.plot(x[ringed], y[ringed], "o", color=_canvas.RED, markerfacecolor="none", ms=8)
    return signs

"""Plots of the matrices and curves that a report keeps for each layer's latest measurement."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchmanifold.analyses import ANALYSES, cka_between
from torchmanifold.plots import _canvas
from torchmanifold.results import Measurement, Records, latest_of, marks_of, require, split_by_step

_ALIGNMENTS = {"signed_center": "centre with centre", "axis": "axis with axis", "center_axis": "centre (row) with axis"}


def alignment(
    report: Records, layer: str, *, split: str | None = None, ax: Any = None, time_step: int | None = None
) -> Figure:
    """GLUE's three alignment matrices of a layer, as last measured: the cosines between each two classes.

    Args:
        report: a `Report`.
        layer: its name.
        split: by default the validation split.
        ax: three axes to draw into.
        time_step: show that step within a trial, from `per_step=True`.

    >>> figure = alignment(report, "hidden")  # doctest: +SKIP
    """
    one = latest_with(report, layer, "glue/classes" if time_step is None else "glue/by_step/classes", split)
    if time_step is not None:
        steps = steps_with_alignments(one)
        if time_step not in steps:
            raise KeyError(f"The time step {time_step!r} has no alignments; these have: {list(steps)}.")
        one = steps[time_step]
    classes = _canvas.class_names(one.details["glue/classes"])
    figure, panels = _canvas.panels(ax, 11.5, 3.5 + _canvas.label_height(classes), 3)
    for axes, name in zip(panels, _ALIGNMENTS, strict=True):
        alignment_matrix(axes, one, name)
    return figure


def steps_with_alignments(one: Measurement) -> dict[float, Measurement]:
    """What was measured at each time step that has alignment matrices, with the step in its layer's name."""
    steps = split_by_step(one).items()
    return {step: replace(at, layer=f"{at.layer}, step {step:g}") for step, at in steps if "glue/classes" in at.details}


def cka(report: Records, *, split: str | None = None, ax: Axes | None = None) -> Figure:
    """The linear CKA between every two layers, as last measured. The report needs the analysis `drift`.

    Args:
        report: a `Report`.
        split: by default the validation split.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = cka(report)  # doctest: +SKIP
    """
    latest = [one for one in latest_of(report, split).values() if one.memory]
    if not latest:
        raise KeyError("CKA between layers needs the analysis 'drift', which was not asked for, or failed.")
    names = [one.layer for one in latest]
    figure, axes = _canvas.canvas(ax, 4.8 + _canvas.label_height(names), 3.6 + _canvas.label_height(names))
    matrix = [[cka_between(first, second) for second in latest] for first in latest]
    colors = colormaps[rcParams["image.cmap"]].with_extremes(bad="0.85")
    _canvas.color_bar(axes, axes.imshow(matrix, cmap=colors, vmin=0, vmax=1, aspect="auto", interpolation="nearest"))
    for axis in "xy":
        _canvas.name_ticks(axes, axis, names)
    _canvas.set_title(axes, "CKA between layers", warnings_of(latest, "drift"))
    return figure


def alignment_matrix(axes: Axes, one: Measurement, name: str) -> None:
    """Draw one matrix of classes by classes. `name` is "signed_center", "axis" or "center_axis"."""
    classes = _canvas.class_names(one.details["glue/classes"])
    matrix = np.array(one.details[f"glue/{name}_alignment_matrix"], dtype=float)
    if name != "center_axis":
        np.fill_diagonal(matrix, np.nan)  # always 1, which would use up the colour scale
    is_signed, reach = name == "signed_center", np.nanmax(np.abs(matrix), initial=1e-6)
    colors = colormaps["RdBu_r" if is_signed else rcParams["image.cmap"]].with_extremes(bad="0.85")
    image = axes.imshow(
        matrix, cmap=colors, vmin=-reach if is_signed else 0, vmax=reach, aspect="auto", interpolation="nearest"
    )
    _canvas.color_bar(axes, image)
    for axis in "xy":
        _canvas.name_ticks(axes, axis, classes, most=12, longest=14)
    title_layer(axes, one, "glue", _ALIGNMENTS[name])


def multiscale(report: Records, layer: str, *, split: str | None = None, ax: Any = None) -> Figure:
    """Every local FCI fit of a layer against its neighbourhood size, and the histogram of those kept.

    Args:
        report: a `Report`.
        layer: its name.
        split: by default the validation split.
        ax: two axes to draw into, or one for the fits alone.

    >>> figure = multiscale(report, "hidden")  # doctest: +SKIP
    """
    one = latest_with(report, layer, "local_fci/local_kept", split)
    size, dimension = (np.ravel(one.details[f"local_fci/local_{name}"]) for name in ("size", "dimension"))
    kept = np.ravel(one.details["local_fci/local_kept"]).astype(bool)
    count = 1 if isinstance(ax, Axes) else 2
    figure, (scatter, *beside) = _canvas.panels(ax, 8.5, 3.3, count, sharey=True, width_ratios=[3, 1])
    # Fits of one size are spread out a little, so that they do not hide each other.
    spread = size * 1.1 ** np.sin(np.arange(len(size)) * 2.4)
    entries = {}
    for name, chosen, color in [("curved or poor fit", ~kept, "0.75"), ("kept", kept, "C0")]:
        (entries[name],) = scatter.plot(spread[chosen], dimension[chosen], "o", ms=2.5, mew=0, color=color)
    for name, key, dashes in [("median", "local_fci/median", "-"), ("mode", "local_fci/dimension", "--")]:
        if np.isfinite(one.values.get(key, np.nan)):
            for axes in (scatter, *beside):
                line = axes.axhline(one.values[key], color=_canvas.ink(), lw=1, ls=dashes)
            entries[f"{name} {one.values[key]:.3g}"] = line
    top = 1.1 * max(np.nanpercentile(dimension, 99), dimension[kept].max(initial=1))
    scatter.set(xlabel="points in the neighbourhood", ylabel="local dimension", ylim=(0, top))
    _canvas.log_x(scatter)
    title_layer(scatter, one, "local_fci", "local dimension")
    for histogram in beside:
        histogram.hist(dimension[kept], bins=30, orientation="horizontal", color="C0", histtype="stepfilled")
        histogram.set(xlabel="kept fits", ylim=(0, top))
    _canvas.legend([scatter, *beside][-1], entries)
    return figure


def hebbian(report: Records, *, split: str | None = None, ax: Axes | None = None) -> Figure:
    """The Hebbian error of every layer against the number of training points.

    Args:
        report: a `Report`.
        split: by default the validation split.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = hebbian(report)  # doctest: +SKIP
    """
    figure, axes, lines = _curves(report, "hebbian/curve_n_train", "hebbian/curve_error", split, ax)
    latest = latest_of(report, split)
    for layer, line in lines.items():
        details = latest[layer].details
        sizes = details["hebbian/curve_n_train"]
        axes.plot(sizes, details["hebbian/curve_simulated_error"], "o", color=line.get_color(), ms=3.5)
    (best,) = axes.plot(sizes, details["hebbian/curve_optimal_error"], ":", color=_canvas.ink())
    (dots,) = axes.plot([], [], "o", color=_canvas.ink(), ms=3.5)
    axes.set(xlabel="training points", ylabel="error")
    _canvas.set_title(axes, "Hebbian error: formula (lines) and simulation", warnings_of(latest.values(), "hebbian"))
    _canvas.legend(axes, {**_canvas.some_lines(lines, axes), "simulated": dots, "optimal code": best})
    return figure


def curves(report: Records, x_key: str, y_key: str, *, split: str | None = None, ax: Axes | None = None) -> Figure:
    """One of the latest details against another, with a line for each layer."""
    figure, axes, lines = _curves(report, x_key, y_key, split, ax)
    axes.set_xlabel(_canvas.text(x_key))
    _canvas.set_title(axes, y_key, warnings_of(latest_of(report, split).values(), y_key))
    _canvas.legend(axes, _canvas.some_lines(lines, axes))
    return figure


def twist(report: Records, layer: str, *, split: str | None = None, ax: Any = None) -> Figure:
    """The held-out accuracy of a layer's twist axes, the angles between them and, over time steps, their emergence.

    Args:
        report: a `Report`.
        layer: its name.
        split: by default the validation split.
        ax: two axes to draw into, or three where there are time steps.

    >>> figure = twist(report, "hidden")  # doctest: +SKIP
    """
    one = latest_with(report, layer, "twist/axes", split)
    parts = twist_panels(one)
    figure, panels = _canvas.panels(ax, 4.4 * len(parts), 3.4, len(parts))
    for axes, draw in zip(panels, parts, strict=True):
        draw(axes, one)
    return figure


def twist_panels(one: Measurement) -> list[Any]:
    """The functions that draw the panels of `twist`. Each takes an axes and the measurement."""
    has_steps = len(one.details.get("twist/steps", ())) > 1
    return [_twist_accuracy, _twist_angles, _twist_emergence] if has_steps else [_twist_accuracy, _twist_angles]


def _twist_names(one: Measurement) -> list[str]:
    """The name of each twist axis, such as "0·2" for the product of the factors 0 and 2."""
    return ["·".join(map(str, factors)) for factors in one.details["twist/axes"]]


def latest_with(report: Records, layer: str, key: str, split: str | None) -> Measurement:
    """The layer's latest measurement, which must hold the detail `key`."""
    latest = latest_of(report, split)
    require("layer", layer, list(latest))
    if key not in latest[layer].details:
        raise KeyError(f"The layer {layer!r} has no {key!r}: its analysis was not asked for, or it failed.")
    return latest[layer]


def layers_with(latest: dict[str, Measurement], detail: str) -> list[str]:
    """The layers whose measurement holds more than one entry of the detail, which is enough to draw."""
    return [layer for layer, one in latest.items() if len(one.details.get(detail, ())) > 1]


def listed_curves(latest: dict[str, Measurement]) -> Iterator[tuple[str, str, str, tuple[str, str]]]:
    """The curves in the table of analyses that can be drawn: their analysis, name, caption, and keys of x and y."""
    for name, analysis in ANALYSES.items():
        for curve in analysis.curves:
            if layers_with(latest, f"{name}/{curve.y}"):
                yield name, f"{name}/{curve.name}", curve.sentence, (f"{name}/{curve.x}", f"{name}/{curve.y}")


def warnings_of(measurements: Iterable[Measurement], key: str) -> list[str]:
    """The marks that these measurements have for `key`, as warnings for a title."""
    return _canvas.warnings_about(mark for one in measurements for mark in marks_of(one, key))


def title_layer(axes: Axes, one: Measurement, analysis: str, subject: str) -> None:
    """Title a plot of one layer with its name, the `subject`, and the warnings about that analysis of it."""
    inseparable = ["inseparable: this geometry is arbitrary"] if one.misleads(analysis) else []
    name = one.layer if len(one.layer) <= 24 else f"…{one.layer[-23:]}"
    _canvas.set_title(axes, f"{name}: {subject}", [*inseparable, *warnings_of([one], analysis)])


def _twist_accuracy(axes: Axes, one: Measurement) -> None:
    names, colors = _twist_names(one), ["C0" if is_so else "0.75" for is_so in one.details["twist/significant"]]
    axes.bar(range(len(names)), one.details["twist/accuracy"], color=colors)
    axes.plot(one.details["twist/threshold"], "_", color=_canvas.ink(), ms=14)
    axes.set(ylim=(0, 1.02), ylabel="held-out accuracy", xlabel="factors multiplied")
    _canvas.name_ticks(axes, "x", names, most=16)
    title_layer(axes, one, "twist", "twist axes")


def _twist_angles(axes: Axes, one: Measurement) -> None:
    image = axes.imshow(one.details["twist/angles"], cmap="RdBu", vmin=0, vmax=180, aspect="auto")
    _canvas.color_bar(axes, image, "degrees")
    for axis in "xy":
        _canvas.name_ticks(axes, axis, _twist_names(one), most=16)
    title_layer(axes, one, "twist", "angles between axes")


def _twist_emergence(axes: Axes, one: Measurement) -> None:
    names, over_time = _twist_names(one), one.details["twist/accuracy_over_time"]
    rows = range(len(names))
    image = axes.pcolormesh(one.details["twist/steps"], rows, np.transpose(over_time), vmin=0.5, vmax=1)
    axes.plot(one.details["twist/emergence"], rows, "o", color=_canvas.RED, markeredgecolor="white")
    if "twist/emergence_low" in one.details:
        # An interval with no upper end runs past the last step.
        high = np.nan_to_num(one.details["twist/emergence_high"], nan=max(one.details["twist/steps"]) + 0.5)
        axes.hlines(rows, one.details["twist/emergence_low"], high, color=_canvas.RED, lw=2)
    blank = " (blank: too few points)" if np.isnan(over_time).any() else ""
    axes.set(xlabel=f"time step{blank}", ylim=(len(names) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _canvas.name_ticks(axes, "y", names, most=16)
    _canvas.color_bar(axes, image, "held-out accuracy")
    title_layer(axes, one, "twist", "emergence, 95% interval" if "twist/emergence_low" in one.details else "emergence")


def _curves(report: Records, x_key: str, y_key: str, split: str | None, ax: Any) -> tuple[Figure, Axes, dict[str, Any]]:
    """Draw one detail against another on a logarithmic x axis. Also return each layer's line."""
    latest = latest_of(report, split)
    require("detail", y_key, [key for one in latest.values() for key in one.details])
    found = {layer: one.details for layer, one in latest.items() if y_key in one.details}
    figure, axes = _canvas.canvas(ax, 7.5, 3.6)
    lines = {}
    for (layer, details), color in zip(found.items(), _canvas.colors(len(found)), strict=True):
        (lines[layer],) = axes.plot(details[x_key], details[y_key], color=color)
    _canvas.log_x(axes)
    return figure, axes, lines

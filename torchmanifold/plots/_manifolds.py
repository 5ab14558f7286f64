"""Pictures of the manifolds themselves, and of each dichotomy: each way in which GLUE split the classes in two."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmanifold.plots import _canvas
from torchmanifold.plots._details import latest_with, title_layer, warnings_of
from torchmanifold.results import Measurement, Records, latest_of, require, words_of

_MOST_NAMED_DICHOTOMIES = 4


def classes(report: Records, layer: str, *, split: str | None = None, ax: Axes | None = None) -> Figure:
    """Up to ten of a layer's classes on their first two principal components, as last measured.

    A ring marks an anchor point, and its area is the point's share of its class's anchors.

    Args:
        report: a `Report`.
        layer: its name.
        split: by default the validation split.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = classes(report, "hidden")  # doctest: +SKIP
    """
    one = latest_with(report, layer, "glue/picture_points", split)
    points, weight = np.array(one.details["glue/picture_points"]), np.array(one.details["glue/picture_anchor_weight"])
    shown, place = np.unique(one.details["glue/picture_class"], return_inverse=True)
    palette = _palette(len(shown))
    figure, axes = _canvas.canvas(ax, 5.6, 4.2)
    x, y = points.T
    axes.scatter(x, y, s=11, c=[palette[index] for index in place], linewidths=0)
    # Nearly every point is an anchor in some draw. Those that carry more than an even share are marked.
    even_share = one.sizes.get("n_classes", 1) / one.sizes.get("n_points", len(points))
    anchors = np.flatnonzero(weight > even_share)
    area = 10 + 60 * weight[anchors] / weight.max()
    axes.scatter(x[anchors], y[anchors], s=area, facecolors="none", edgecolors=_canvas.ink(), linewidths=0.45)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xticks=[], yticks=[], xlabel="first principal component", ylabel="second")
    title_layer(axes, one, "glue", "classes and anchors")

    names = _canvas.class_names(one.details["glue/classes"])
    entries = {names[index]: _canvas.dot(color, ms=4) for index, color in zip(shown, palette, strict=True)}
    _canvas.legend(axes, {**entries, "anchor point": _canvas.dot(_canvas.ink(), mfc="none", mew=0.6)})
    return figure


def dichotomies(
    report: Records, key: str = "glue/capacity", *, split: str | None = None, ax: Axes | None = None
) -> Figure:
    """A GLUE measure across layers, with a line for each dichotomy. The hardest and the easiest are named.

    Hard and easy are by capacity in the last separable layer, whatever the `key`, so that panels show why.

    Args:
        report: a `Report`.
        key: capacity, radius, dimension or an alignment of `glue`.
        split: by default the validation split.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = dichotomies(report, "glue/radius")  # doctest: +SKIP
    """
    latest = latest_of(report, split)
    details = [name for one in latest.values() for name in one.details]
    require("detail", "glue/dichotomies", details)
    require("detail", by_dichotomy(key), details)
    found = [one for one in latest.values() if by_dichotomy(key) in one.details]
    last = ([one for one in found if not one.misleads(key)] or found)[-1]
    # A layer may have lost a class, and then has other dichotomies.
    found = [one for one in found if _dichotomy_names(one) == _dichotomy_names(last)]

    values = _canvas.finite([one.details[by_dichotomy(key)] for one in found])
    order, names = np.argsort(last.details["glue/dichotomy_capacity"]), _dichotomy_names(last)
    if len(found) == 1:  # no line to follow, so there is room to name each
        figure, axes = _canvas.canvas(ax, 5.6, 1.4 + 0.2 * min(len(names), 30))
        axes.plot(values[0, order], range(len(order)), "o", ms=4)
        _canvas.name_ticks(axes, "y", [names[index] for index in order], most=30)
        axes.set(xlabel=words_of(key), ylim=(len(order) - 0.5, -0.5))
        title_layer(axes, last, "glue", f"{words_of(key)} of each dichotomy")
        return figure

    is_crossed = np.array([one.misleads(key) for one in found])
    sound, x = np.where(is_crossed[:, None], np.nan, values), np.arange(len(found))
    figure, axes = _canvas.along_layers(ax, [one.layer for one in found], 5.6, words_of(key))
    axes.plot(x, sound, color="0.75", lw=0.8, marker="o", ms=2.5)
    named = order if len(order) <= _MOST_NAMED_DICHOTOMIES else [*order[: _MOST_NAMED_DICHOTOMIES - 1], order[-1]]
    entries: dict[str, Any] = {}
    for index, color in zip(named, _canvas.colors(len(named)), strict=True):
        (entries[names[index]],) = axes.plot(x, sound[:, index], color=color, marker="o", ms=3.5)
    if is_crossed.any():
        entries["inseparable"], *_ = axes.plot(x[is_crossed], values[is_crossed], "x", color=_canvas.RED, ms=5)
    _canvas.set_title(axes, f"{key} of each dichotomy", warnings_of(found, key))
    _canvas.legend(axes, entries)
    return figure


def by_dichotomy(key: str) -> str:
    """The detail that holds a measure's value for each dichotomy."""
    return key.replace("/", "/dichotomy_")


def twist_space(
    report: Records, layer: str, factors: Sequence[int] = (0, 1), *, split: str | None = None, ax: Any = None
) -> Figure:
    """A layer's conditions in three dimensions: on the axes of two factors, and of their product.

    A flat code keeps the conditions in a plane, and a twist lifts opposite corners out of it. Lines join conditions
    that differ in one factor. `ax` must have `projection="3d"`.

    Args:
        report: a `Report`.
        layer: its name.
        factors: the numbers of the two factors, from 0.
        split: by default the validation split.
        ax: the axes to draw into. By default a new figure is made.

    >>> figure = twist_space(report, "hidden", (0, 2))  # doctest: +SKIP
    """
    one = latest_with(report, layer, "twist/picture_means", split)
    known = [tuple(axis) for axis in one.details["twist/axes"]]
    wanted = [*((factor,) for factor in factors), tuple(sorted(factors))]
    if len(factors) != 2 or any(axis not in known for axis in wanted):
        pairs = [axis for axis in known if len(axis) == 2]
        raise ValueError(f"Expected `factors` to be a pair whose product was measured, {pairs}, got {factors!r}.")
    columns = [known.index(axis) for axis in wanted]
    means, points = (np.array(one.details[f"twist/picture_{name}"])[:, columns] for name in ("means", "points"))
    signs, condition_of = (np.array(one.details[f"twist/picture_{name}"]) for name in ("factors", "condition"))

    figure, (axes,) = _canvas.panels(None if ax is None else [ax], 5.8, 4.4, 1, subplot_kw={"projection": "3d"})
    if axes.name != "3d":
        raise ValueError("Expected `ax` to have three dimensions. Make it with `add_subplot(projection='3d')`.")
    space: Any = axes
    corner_of = 2 * (signs[:, factors[0]] > 0) + (signs[:, factors[1]] > 0)
    entries = {}
    for corner, (name, color) in enumerate(zip(["− −", "− +", "+ −", "+ +"], _palette(4), strict=True)):
        space.plot(*points[corner_of[condition_of] == corner].T, "o", color=color, ms=2.5, mew=0, alpha=0.5)
        (entries[name],) = space.plot(*means[corner_of == corner].T, "o", color=color, mec=_canvas.ink(), zorder=3)
    for first, second in combinations(range(len(means)), 2):
        if (signs[first] != signs[second]).sum() == 1:
            space.plot(*means[[first, second]].T, color=_canvas.ink(), lw=0.7)
    # One scale for all three, or noise on the third axis would look like a twist.
    reach = np.abs(np.concatenate([means, points])).max()
    space.set(xlim=(-reach, reach), ylim=(-reach, reach), zlim=(-reach, reach), xticks=[], yticks=[], zticks=[])
    space.set_box_aspect((1, 1, 1))
    space.view_init(elev=18, azim=-62)
    space.set_xlabel(f"factor {factors[0]}", labelpad=-12)
    space.set_ylabel(f"factor {factors[1]}", labelpad=-12)
    space.set_zlabel("their product", labelpad=-12)
    title_layer(axes, one, "twist", "conditions on the twist axes")
    _canvas.legend(axes, entries)
    return figure


def _dichotomy_names(one: Measurement) -> list[str]:
    """The name of each dichotomy, such as "cat vs rest". Its smaller side comes first."""
    labels = np.array(_canvas.class_names(one.details["glue/classes"]))
    names = []
    for signs in np.array(one.details["glue/dichotomies"]):
        fewer, more = sorted([labels[signs > 0], labels[signs < 0]], key=len)
        is_against_rest = len(more) > 1 and len(fewer) + len(more) == len(labels)
        names.append(f"{', '.join(fewer)} vs {'rest' if is_against_rest else ', '.join(more)}")
    return names


def _palette(count: int) -> list[Any]:
    """Colours for things that have no order: the style's own if it has enough, and else matplotlib's usual ten."""
    cycle = rcParams["axes.prop_cycle"].by_key().get("color", [])
    return cycle[:count] if count <= len(cycle) else [colormaps["tab10"](index % 10) for index in range(count)]

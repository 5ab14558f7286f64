"""The page's few figures, each of small panels."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from torchmanifold.analyses import ANALYSES, measure_of
from torchmanifold.plots import _canvas, _changes, _details, _guide, _manifolds, _measures
from torchmanifold.plots._rendering import Panel, Picture, printing
from torchmanifold.results import (
    YARDSTICK,
    Records,
    Runs,
    against_the_first,
    analysis_of,
    as_runs,
    by_time,
    compared_keys,
    distinct,
    latest_of,
    main_keys,
)

OVERVIEW = "overview"
_MOST_OVERVIEW_PANELS = 4
_MOST_LINES = 6


_Figure = tuple[str, str, str, list[Panel]]
"""A section of the page, a name, a sentence and the panels."""


def pictures(reports: Mapping[str, Runs], split: str | None, only_overview: bool = False) -> list[Picture]:
    """Of one report, or of several side by side. The first is the overview, if there is anything to draw."""
    groups = {name: as_runs(runs) for name, runs in reports.items()}
    runs = [run for group in groups.values() for run in group]
    figures = _of_one(runs[0], split or runs[0].splits[0]) if len(runs) == 1 else _of_several(groups)
    with printing() as printer:
        return [
            Picture(section, name, sentence, printer.panels(panels))
            for section, name, sentence, panels in figures
            if panels and (section == OVERVIEW or not only_overview)
        ]


def _panel(name: str, plot: Callable[..., Any], *arguments: Any, rows: int = 0, **options: Any) -> Panel:
    return Panel(name, lambda axes: plot(*arguments, ax=axes, **options), rows)


def _of_one(report: Records, split: str) -> Iterator[_Figure]:
    keys, latest = main_keys(report, split), latest_of(report, split)
    is_timed, is_layered = len(by_time(report, split)) > 1, len(latest) > 1
    # The validation split is drawn with the training split beside it.
    is_main = split == report.splits[0]
    splits = None if is_main and _measures.can_overlay({"": [report]}) else split
    stepped = [key for key in keys if any(key in one.by_step for one in latest.values())]

    # More lines than this cannot be told apart. The panels by layer, the heat map and the tables have every layer.
    is_deep = len(latest) > _MOST_LINES
    separable = [layer for layer, one in latest.items() if not one.inseparable]
    lines = _canvas.spaced(separable if len(separable) > 1 else list(latest), _MOST_LINES) if is_deep else None
    guide = f"{_guide.ERRORS} {_guide.SOME_LAYERS}" if is_deep and is_timed else _guide.ERRORS

    def by_layer(key: str) -> Panel:
        return _panel(f"{key}/layers", _measures.layers, report, key, split=split)

    def by_epoch(key: str) -> Panel:
        return _panel(f"{key}/epochs", _measures.epochs, report, key, layers=lines, split=splits)

    def by_step(key: str) -> Panel:
        return _panel(f"{key}/steps", _measures.steps, report, key, split=split)

    def by_either(keys: list[str]) -> list[Panel]:
        if is_timed:
            return [by_epoch(key) for key in keys]
        return [by_layer(key) for key in keys] if is_layered else []  # one number is better read from the table

    metrics = [_panel(f"metrics/{name}", _measures.metric, report, name) for name in _measures.metric_names([report])]
    metrics = metrics if is_timed and is_main else []
    overview = [by_layer(key) for key in keys[:1] if is_timed and is_layered] + by_either(keys[:1])
    overview += [by_step(key) for key in stepped[:1]] + by_either([key for key in keys[1:] if key == YARDSTICK])
    n_metrics = max(_MOST_OVERVIEW_PANELS - len(overview), 1)
    if keys:
        yield OVERVIEW, OVERVIEW, f"{measure_of(keys[0]).sentence} {guide}", overview + metrics[:n_metrics]
    yield "metrics", "metrics", _guide.METRICS, metrics[n_metrics:][:9]

    drivers = []
    for across in ("epochs", "layers"):
        n_changes = len(_changes.split_changes(report, across, split))
        if n_changes:
            drivers.append(_panel(f"drivers/{across}", _changes.drivers, report, across, split=split, rows=n_changes))
    yield "drivers", "drivers", _guide.DRIVERS, drivers

    shown = {panel.name for panel in overview}
    for analysis in distinct(map(analysis_of, keys)):
        own = [key for key in keys if analysis_of(key) == analysis]
        panels = by_either(own) + [by_step(key) for key in own if key in stepped]
        if is_timed and is_deep and keys[0] in own:
            panels.append(_panel("heat_map", _measures.heat_map, report, keys[0], split=split, rows=len(latest)))
        yield analysis, f"{analysis}/measures", guide, [one for one in panels if one.name not in shown]
    yield from _of_details(report, split)


def _of_details(report: Records, split: str) -> Iterator[_Figure]:
    latest = latest_of(report, split)

    def having(detail: str, most: int = 1) -> list[str]:
        """The layers to draw, down to the last. Those whose geometry means nothing are a last resort."""
        found = [layer for layer, one in latest.items() if len(one.details.get(detail, ())) > 1]
        sound = [layer for layer in found if not latest[layer].misleads(detail)]
        return _canvas.spaced(sound or found, most)

    def each_layer(plot: Callable[..., Any], detail: str, most: int) -> list[Panel]:
        return [_panel(f"{plot.__name__}/{layer}", plot, report, layer, split=split) for layer in having(detail, most)]

    matrices = [
        Panel(f"alignment/{layer}", partial(_details.alignment_matrix, one=latest[layer], name="signed_center"))
        for layer in having("glue/classes")
    ]
    clouds = each_layer(_manifolds.classes, "glue/picture_points", 2)
    yield "glue", "glue/classes", f"{_guide.CLASSES if clouds else ''} {_guide.ALIGNMENT}".strip(), clouds + matrices
    keys = [key for key in ("glue/capacity", "glue/dimension", "glue/radius") if having(_manifolds.by_dichotomy(key))]
    panels = [_panel(f"{key}/dichotomies", _manifolds.dichotomies, report, key, split=split) for key in keys]
    yield "glue", "glue/dichotomies", _guide.DICHOTOMIES, panels
    if having("hebbian/curve_error"):
        curve = _panel("hebbian/curve", _details.hebbian, report, split=split)
        yield "hebbian", "hebbian/curves", _guide.HEBBIAN, [curve]
    yield "local_fci", "local_fci/fits", _guide.MULTISCALE, each_layer(_details.multiscale, "local_fci/local_kept", 2)
    spaces = [
        replace(panel, projection="3d")
        for panel in each_layer(_manifolds.twist_space, "twist/picture_means", 3)
        if any([0, 1] in one.details.get("twist/axes", ()) for one in latest.values())
    ]
    yield "twist", "twist/space", _guide.TWIST_SPACE, spaces
    twists = [
        Panel(f"twist/{layer}", partial(draw, one=latest[layer]))
        for layer in having("twist/axes", 2)
        for draw in _details.twist_panels(latest[layer])
    ]
    yield "twist", "twist/axes", _guide.TWIST, twists
    for name, analysis in ANALYSES.items():
        for one in analysis.curves:
            x, y = f"{name}/{one.x}", f"{name}/{one.y}"
            if having(y):
                panel = _panel(f"{name}/{one.name}", _details.curves, report, x, y, split=split)
                yield name, f"{name}/{one.name}_curves", one.sentence, [panel]


def _of_several(groups: dict[str, list[Records]]) -> Iterator[_Figure]:
    runs = [run for group in groups.values() for run in group]
    shared = compared_keys(groups)
    keys = distinct([*shared, *(key for run in runs for key in main_keys(run, None))])

    def by_layer(key: str) -> Panel:
        having = {name: group for name, group in groups.items() if all(key in run.keys for run in group)}
        return _panel(f"{key}/layers", _measures.layers, having, key)

    overview = []
    if shared:
        overview.append(by_layer(shared[0]))
        comparisons = against_the_first(groups, shared[0])
        if comparisons:
            overview.append(_panel(f"{shared[0]}/differences", _changes.differences, comparisons))
        if _measures.can_overlay(groups):
            overview.append(_panel(f"{shared[0]}/epochs", _measures.epochs, groups, shared[0]))
            metrics = _measures.metric_names(runs)[:1]
            overview += [_panel(f"metrics/{name}", _measures.metric, groups, name) for name in metrics]
        yield OVERVIEW, OVERVIEW, f"{measure_of(shared[0]).sentence} {_guide.ERRORS}", overview
    drawn = [key for key in keys if any(all(key in run.keys for run in group) for group in groups.values())]
    for analysis in distinct(map(analysis_of, drawn)):
        own = [key for key in drawn if analysis_of(key) == analysis and key not in shared[:1]]
        yield analysis, f"{analysis}/measures", _guide.ERRORS, [by_layer(key) for key in own]

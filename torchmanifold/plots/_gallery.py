"""Which pictures the page shows for a report, or for a comparison of several, and which panels each one holds."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from torchmanifold import results
from torchmanifold.plots import _canvas, _captions, _changes, _details, _manifolds, _measures
from torchmanifold.plots._rendering import Panel, Picture, printing
from torchmanifold.results import Groups, Records, Runs, by_analysis

OVERVIEW = "overview"
"""The section, and the name, of the picture on the page's first screen."""
_MOST_OVERVIEW_PANELS, _MOST_METRICS = 4, 9
_MOST_LINES = 6
"""More curves than this cannot be told apart. The panels by layer, the heat map and the tables have every layer."""

_Plan = tuple[str, str, str, list[Panel]]
"""A picture before it is drawn: its section of the page, its name, its caption and its panels, of which there may be
none."""


def pictures(reports: Mapping[str, Runs], split: str | None, only_overview: bool = False) -> list[Picture]:
    """Draw the page's pictures for one split of one report, or for several reports side by side.

    The first is the overview, if there is anything to draw.
    """
    groups = {name: results.as_runs(runs) for name, runs in reports.items()}
    run, *others = results.runs_of(groups)
    plans = _plan_comparison(groups) if others else _OneRun(run, split or run.splits[0]).plans()
    with printing() as printer:
        return [
            Picture(section, name, sentence, printer.panels(panels))
            for section, name, sentence, panels in plans
            if panels and (section == OVERVIEW or not only_overview)
        ]


def _panel(name: str, plot: Callable[..., Any], *arguments: Any, rows: int = 0, **options: Any) -> Panel:
    """A panel that calls a public plot with these arguments when it is drawn."""
    return Panel(name, lambda axes: plot(*arguments, ax=axes, **options), rows)


class _OneRun:
    """Chooses the pictures for one split of one report. They depend on how many times and layers it holds."""

    def __init__(self, report: Records, split: str) -> None:
        self.report, self.split, self.glossary = report, split, results.glossary_of(report)
        self.keys, self.latest = results.main_keys(report, split), results.latest_of(report, split)
        self.is_timed, self.is_main = len(results.by_time(report, split)) > 1, split == report.splits[0]
        self.is_thinned = self.is_timed and len(self.latest) > _MOST_LINES
        self.caption = f"{_captions.ERRORS} {_captions.SOME_LAYERS}" if self.is_thinned else _captions.ERRORS

    def plans(self) -> Iterator[_Plan]:
        names = _measures.metric_names([self.report]) if self.is_timed and self.is_main else []
        metrics = [_panel(f"metrics/{name}", _measures.metric, self.report, name) for name in names]
        overview = self._overview()
        n_metrics = max(_MOST_OVERVIEW_PANELS - len(overview), 1)
        if self.keys:
            caption = f"{self.glossary.measure(self.keys[0]).sentence} {self.caption}"
            yield OVERVIEW, OVERVIEW, caption, overview + metrics[:n_metrics]
        yield "metrics", "metrics", _captions.METRICS, metrics[n_metrics:][:_MOST_METRICS]
        yield "drivers", "drivers", _captions.DRIVERS, [*self._drivers("epochs"), *self._drivers("layers")]

        shown = {panel.name for panel in overview}
        for analysis, keys in by_analysis(self.keys).items():
            panels = self._trends(keys) + self._by_step(keys)
            if self.is_thinned and self.keys[0] in keys:
                panels.append(self._panel("heat_map", _measures.heat_map, self.keys[0], rows=len(self.latest)))
            yield analysis, f"{analysis}/measures", self.caption, [one for one in panels if one.name not in shown]
        yield from self._glue_details()
        yield from self._other_details()

    def _panel(self, name: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Panel:
        return _panel(name, plot, self.report, *arguments, **{"split": self.split, **options})

    def _overview(self) -> list[Panel]:
        """The leading measure by layer and by epoch, the first measure by time step, and the linear probe."""
        panels = (self._by_layer(self.keys[:1]) if self.is_timed else []) + self._trends(self.keys[:1])
        return panels + self._by_step(self.keys)[:1] + self._trends(results.yardstick_in(self.keys, self.glossary))

    def _by_layer(self, keys: list[str]) -> list[Panel]:
        """A report of one layer gets no such panel, since one number is better read from the table."""
        return [self._panel(f"{key}/layers", _measures.layers, key) for key in keys if len(self.latest) > 1]

    def _by_step(self, keys: list[str]) -> list[Panel]:
        stepped = [key for key in keys if any(key in one.by_step for one in self.latest.values())]
        return [self._panel(f"{key}/steps", _measures.steps, key) for key in stepped]

    def _trends(self, keys: list[str]) -> list[Panel]:
        """A panel for each key: against the epoch if the report has several times, and else against the layers."""
        if not self.is_timed:
            return self._by_layer(keys)
        separable = [layer for layer, one in self.latest.items() if not one.inseparable]
        some = _canvas.spaced(separable if len(separable) > 1 else list(self.latest), _MOST_LINES)
        # Without a split, `epochs` draws the validation split with the training split beside it.
        split = None if self.is_main and _measures.can_overlay({"": [self.report]}) else self.split
        layers = some if self.is_thinned else None
        return [self._panel(f"{key}/epochs", _measures.epochs, key, layers=layers, split=split) for key in keys]

    def _drivers(self, across: str) -> list[Panel]:
        count = len(_changes.split_changes(self.report, across, self.split))
        return [self._panel(f"drivers/{across}", _changes.drivers, across, rows=count)] if count else []

    def _layers_with(self, detail: str, most: int = 1) -> list[str]:
        """Up to `most` evenly spaced layers that hold the detail. Inseparable ones are skipped if others remain."""
        found = _details.layers_with(self.latest, detail)
        return _canvas.spaced([layer for layer in found if not self.latest[layer].misleads(detail)] or found, most)

    def _each_layer(self, plot: Callable[..., Any], detail: str, most: int) -> list[Panel]:
        return [self._panel(f"{plot.__name__}/{layer}", plot, layer) for layer in self._layers_with(detail, most)]

    def _glue_details(self) -> Iterator[_Plan]:
        panels = self._each_layer(_manifolds.classes, "glue/picture_points", 2)
        caption = f"{_captions.CLASSES} {_captions.ALIGNMENT}" if panels else _captions.ALIGNMENT
        for layer in self._layers_with("glue/classes"):
            draw = partial(_details.alignment_matrix, one=self.latest[layer], name="signed_center")
            panels.append(Panel(f"alignment/{layer}", draw))
        yield "glue", "glue/classes", caption, panels
        for layer in self._layers_with("glue/by_step/classes"):
            steps = _canvas.spaced(list(_details.steps_with_alignments(self.latest[layer]).values()), 3)
            draw = partial(_details.alignment_matrix, name="signed_center")
            yield (
                "glue",
                "glue/steps",
                _captions.ALIGNMENT,
                [Panel(f"alignment/{at.layer}", partial(draw, one=at)) for at in steps],
            )

        keys = ("glue/capacity", "glue/dimension", "glue/radius")
        held = [key for key in keys if self._layers_with(_manifolds.by_dichotomy(key))]
        panels = [self._panel(f"{key}/dichotomies", _manifolds.dichotomies, key) for key in held]
        yield "glue", "glue/dichotomies", _captions.DICHOTOMIES, panels

    def _other_details(self) -> Iterator[_Plan]:
        if sum(bool(one.memory) for one in self.latest.values()) > 1:
            yield "drift", "drift/layers", _captions.CKA, [self._panel("cka", _details.cka, rows=len(self.latest))]
        if self._layers_with("hebbian/curve_error"):
            yield "hebbian", "hebbian/curves", _captions.HEBBIAN, [self._panel("hebbian/curve", _details.hebbian)]
        fits = self._each_layer(_details.multiscale, "local_fci/local_kept", 2)
        yield "local_fci", "local_fci/fits", _captions.MULTISCALE, fits
        if any([0, 1] in one.details.get("twist/axes", ()) for one in self.latest.values()):
            spaces = self._each_layer(_manifolds.twist_space, "twist/picture_means", 3)
            yield "twist", "twist/space", _captions.TWIST_SPACE, [replace(panel, projection="3d") for panel in spaces]
        twists = [
            Panel(f"twist/{layer}", partial(draw, one=self.latest[layer]))
            for layer in self._layers_with("twist/axes", 2)
            for draw in _details.twist_panels(self.latest[layer])
        ]
        yield "twist", "twist/axes", _captions.TWIST, twists
        for analysis, name, caption, keys in _details.listed_curves(self.latest):
            yield analysis, f"{name}_curves", caption, [self._panel(name, _details.curves, *keys)]


def _plan_comparison(groups: Groups) -> Iterator[_Plan]:
    """The overview shows the first key that all runs have. Each other key gets a panel with the groups that have it."""
    runs, shared = results.runs_of(groups), results.compared_keys(groups)
    by_layer = {}
    for key in results.distinct([*shared, *(key for run in runs for key in results.main_keys(run, None))]):
        having = {name: group for name, group in groups.items() if all(key in run.keys for run in group)}
        if having:
            by_layer[key] = _panel(f"{key}/layers", _measures.layers, having, key)
    if shared:
        caption = f"{results.glossary_of(*runs).measure(shared[0]).sentence} {_captions.ERRORS}"
        yield OVERVIEW, OVERVIEW, caption, [by_layer[shared[0]], *_differences_and_curves(groups, shared[0])]
    for analysis, keys in by_analysis(list(by_layer)).items():
        panels = [by_layer[key] for key in keys if key not in shared[:1]]
        yield analysis, f"{analysis}/measures", _captions.ERRORS, panels


def _differences_and_curves(groups: Groups, key: str) -> Iterator[Panel]:
    """The tested differences in `key` and, if the groups fit on one axis of time, `key` and a metric over training."""
    comparisons = results.against_the_first(groups, key)
    if comparisons:
        yield _panel(f"{key}/differences", _changes.differences, comparisons)
    if _measures.can_overlay(groups):
        yield _panel(f"{key}/epochs", _measures.epochs, groups, key)
        for name in _measures.metric_names(results.runs_of(groups))[:1]:
            yield _panel(f"metrics/{name}", _measures.metric, groups, name)

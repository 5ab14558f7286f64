"""The pictures whose names are logged keys: one for each measure, and for each layer's details."""

from collections.abc import Iterator, Mapping

from matplotlib.figure import Figure

from torchmanifold.analyses import ANALYSES, measure_of
from torchmanifold.plots import _changes, _details, _guide, _measures
from torchmanifold.plots._rendering import Picture, printing
from torchmanifold.results import Records, analysis_of, by_time, latest_of, main_keys


def released_pictures(reports: Mapping[str, Records], split: str | None) -> list[Picture]:
    """Of one report. There are dozens, so the page has its own few, from `pictures`."""
    (report,) = reports.values()
    with printing() as printer:
        return [
            Picture(section, name, sentence, ((name, printer.sheet(figure)),))
            for section, name, sentence, figure in _figures(report, split)
        ]


def _figures(report: Records, split: str | None) -> Iterator[tuple[str, str, str, Figure]]:
    latest, is_timed = latest_of(report, split), len(by_time(report, split)) > 1
    for across in ("layers", "epochs"):
        if _changes.split_changes(report, across, split):
            yield "drivers", f"drivers/{across}", _guide.DRIVERS, _changes.drivers(report, across, split=split)
    if is_timed or len(latest) > 1:  # one number is better read from the table
        for key in main_keys(report, split):
            section = analysis_of(key)
            yield section, f"{key}/layers", measure_of(key).sentence, _measures.layers(report, key, split=split)
            if is_timed:
                yield section, f"{key}/heat_map", _guide.HEAT_MAP, _measures.heat_map(report, key, split=split)

    def having(detail: str) -> list[str]:
        return [layer for layer, one in latest.items() if len(one.details.get(detail, ())) > 1]

    if having("hebbian/curve_error"):
        yield "hebbian", "hebbian/curve", _guide.HEBBIAN, _details.hebbian(report, split=split)
    for name, analysis in ANALYSES.items():
        for curve in analysis.curves:
            if having(f"{name}/{curve.y}"):
                figure = _details.curves(report, f"{name}/{curve.x}", f"{name}/{curve.y}", split=split)
                yield name, f"{name}/{curve.name}", curve.sentence, figure
    per_layer = (
        ("glue/classes", _details.alignment, _guide.ALIGNMENT),
        ("local_fci/local_kept", _details.multiscale, _guide.MULTISCALE),
        ("twist/axes", _details.twist, _guide.TWIST),
    )
    for detail, plot, sentence in per_layer:
        for layer in having(detail):
            yield analysis_of(detail), f"{plot.__name__}/{layer}", sentence, plot(report, layer, split=split)

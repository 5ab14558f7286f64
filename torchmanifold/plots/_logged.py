"""The pictures that loggers get besides the overview. Their names are logged keys, so they never change."""

from collections.abc import Iterator, Mapping

from matplotlib.figure import Figure

from torchmanifold.plots import _captions, _changes, _details, _measures
from torchmanifold.plots._rendering import Picture, printing
from torchmanifold.results import Records, analysis_of, by_time, glossary_of, latest_of, main_keys


def released_pictures(reports: Mapping[str, Records], split: str | None) -> list[Picture]:
    """Draw a full-size figure for each main key and for each layer's details. `reports` holds one report.

    There are dozens, so the page has its own few, from `pictures`.
    """
    (report,) = reports.values()
    with printing() as printer:
        return [
            Picture(section, name, sentence, ((name, printer.sheet(figure)),))
            for section, name, sentence, figure in _figures(report, split)
        ]


def _figures(report: Records, split: str | None) -> Iterator[tuple[str, str, str, Figure]]:
    """Yield the section, the name, the caption and the figure of each picture."""
    latest, is_timed = latest_of(report, split), len(by_time(report, split)) > 1
    for across in ("layers", "epochs"):
        if _changes.split_changes(report, across, split):
            yield "drivers", f"drivers/{across}", _captions.DRIVERS, _changes.drivers(report, across, split=split)
    if is_timed or len(latest) > 1:  # one number is better read from the table
        for key in main_keys(report, split):
            section, caption = analysis_of(key), glossary_of(report).measure(key).sentence
            yield section, f"{key}/layers", caption, _measures.layers(report, key, split=split)
            if is_timed:
                yield section, f"{key}/heat_map", _captions.HEAT_MAP, _measures.heat_map(report, key, split=split)
    if _details.layers_with(latest, "hebbian/curve_error"):
        yield "hebbian", "hebbian/curve", _captions.HEBBIAN, _details.hebbian(report, split=split)
    for analysis, name, caption, keys in _details.listed_curves(latest):
        yield analysis, name, caption, _details.curves(report, *keys, split=split)
    per_layer = (
        ("glue/classes", _details.alignment, _captions.ALIGNMENT),
        ("local_fci/local_kept", _details.multiscale, _captions.MULTISCALE),
        ("twist/axes", _details.twist, _captions.TWIST),
    )
    for detail, plot, sentence in per_layer:
        for layer in _details.layers_with(latest, detail):
            yield analysis_of(detail), f"{plot.__name__}/{layer}", sentence, plot(report, layer, split=split)

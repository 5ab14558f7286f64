"""Every plot that a report supports, drawn once for the page and the loggers alike."""

import io
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import matplotlib.style
from matplotlib.figure import Figure

from torchmanifold.report import _guide, _plots
from torchmanifold.report._drivers import across_layers, across_time
from torchmanifold.report._report import Report


@dataclass(frozen=True)
class Picture:
    section: str
    name: str
    sentence: str
    png: bytes


def pictures(reports: Mapping[str, Report], split: str | None) -> list[Picture]:
    """Of one report, or of the ends of several."""
    # The user's style may ask for LaTeX, and their names for letters that the font lacks.
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figures = _of_one(next(iter(reports.values())), split) if len(reports) == 1 else _of_several(reports)
        return [Picture(section, name, sentence, _png(figure)) for section, name, sentence, figure in figures]


def plotted_keys(report: Report, split: str | None) -> dict[str, str]:
    """The keys worth a plot, with their sentences."""
    measured = (one for layers in report._by_time(split).values() for ones in layers.values() for one in ones)
    known = dict.fromkeys(key for one in measured for key, value in one.values.items() if math.isfinite(value))
    users = [key for key in known if key.partition("/")[0] not in _guide.BUILT_IN]
    built_in = {key: sentence for key, sentence in _guide.MEASURES.items() if key in known}
    return built_in | dict.fromkeys(users, _guide.USERS_MEASURE)


def _of_several(reports: Mapping[str, Report]) -> Iterator[tuple[str, str, str, Figure]]:
    keys = {key: text for report in reports.values() for key, text in plotted_keys(report, None).items()}
    for key, sentence in keys.items():
        yield key.partition("/")[0], f"{key}/layers", sentence, _plots.layers(reports, key)


def _of_one(report: Report, split: str | None) -> Iterator[tuple[str, str, str, Figure]]:
    latest, is_timed = report._latest(split), len(report._by_time(split)) > 1
    for across, changes in {"layers": across_layers, "epochs": across_time}.items():
        if changes(report, split):
            yield "drivers", f"drivers/{across}", _guide.DRIVERS, _plots.drivers(report, across, split=split)
    if is_timed or len(latest) > 1:  # one number is better read from the table
        for key, sentence in plotted_keys(report, split).items():
            section = key.partition("/")[0]
            yield section, f"{key}/layers", sentence, _plots.layers(report, key, split=split)
            if is_timed:
                yield section, f"{key}/heat_map", _guide.HEAT_MAP, _plots.heat_map(report, key, split=split)

    def having(detail: str) -> list[str]:
        return [layer for layer, one in latest.items() if len(one.details.get(detail, ())) > 1]

    if having("hebbian/curve_error"):
        yield "hebbian", "hebbian/curve", _guide.HEBBIAN, _plots.hebbian(report, split=split)
    for name, (x_key, y_key, sentence) in _guide.CURVES.items():
        if having(y_key):
            section = y_key.partition("/")[0]
            yield section, f"{section}/{name}", sentence, _plots.curves(report, x_key, y_key, split=split)
    per_layer = (
        ("glue/classes", _plots.alignment, _guide.ALIGNMENT),
        ("local_fci/local_kept", _plots.multiscale, _guide.MULTISCALE),
        ("twist/axes", _plots.twist, _guide.TWIST),
    )
    for detail, plot, sentence in per_layer:
        for layer in having(detail):
            yield f"layer/{layer}", f"{plot.__name__}/{layer}", sentence, plot(report, layer, split=split)


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    # Laying out once here spares savefig a second, full drawing.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine("none")
    figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
    return file.getvalue()

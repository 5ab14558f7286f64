"""Drawing plots into PNG files.

The layout is done here, by measuring each axes once, because matplotlib's own takes longer than the drawing.
"""

import gc
import io
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from PIL import Image

from torchmanifold.plots import _canvas

_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # spares the search for a free place
    "font.size": 9.5,
}
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "borderaxespad": 0}
_LEGEND |= {"handlelength": 1.5, "handletextpad": 0.1, "columnspacing": 0.9, "labelspacing": 0.3}
_TILE_SIZE = (4.0, 2.9)
"""In inches. At this size a panel is readable across a phone, and three fit a desktop."""
_TILE_DPI, _SHEET_DPI = 140, 100
_PAD = 0.06
_LINE = 0.165
"""The height of a line of small text, in inches."""
_MOSAIC_COLUMNS = 3


@dataclass(frozen=True)
class Picture:
    """One or more panels that are already drawn, with their caption."""

    section: str
    """The part of the page that it belongs to: an analysis's name, "overview", "drivers" or "metrics"."""
    name: str
    sentence: str
    """The caption."""
    panels: tuple[tuple[str, bytes], ...]
    """The name and the PNG of each panel. The page lets them flow to its width."""

    @cached_property
    def png(self) -> bytes:
        """All the panels in one image."""
        if len(self.panels) == 1:
            return self.panels[0][1]
        images = [Image.open(io.BytesIO(png)) for _, png in self.panels]
        width, height = max(image.width for image in images), max(image.height for image in images)
        columns = 2 if len(images) in (2, 4) else _MOSAIC_COLUMNS
        mosaic = Image.new("RGB", (columns * width, math.ceil(len(images) / columns) * height), "white")
        for index, image in enumerate(images):
            mosaic.paste(image, (index % columns * width, index // columns * height))
        return _encoded(mosaic)


@dataclass(frozen=True)
class Panel:
    """One small plot of the page, before it is drawn."""

    name: str
    draw: Callable[[Axes], Any]
    rows: int = 0
    """The number of names on its y axis. The panel grows taller to fit them."""
    projection: str | None = None


class Printer:
    """Turns panels and figures into PNG files. It keeps its renderers, which remember the sizes of texts."""

    def __init__(self) -> None:
        self._renderer = lru_cache(maxsize=4)(RendererAgg)

    def panels(self, panels: Iterable[Panel]) -> tuple[tuple[str, bytes], ...]:
        """Draw each panel, and return its name and its PNG. A legend that repeats the previous one is left out."""
        printed, last_legend = [], None
        for panel in panels:
            tile, top = _tile(panel)
            entries = tile.legend_entries or {}
            if entries:
                top -= _add_legend(tile, entries, top, is_shown=list(entries) != last_legend)
            last_legend = list(entries)
            printed.append((panel.name, self._png(tile, top)))
        return tuple(printed)

    def sheet(self, figure: Figure) -> bytes:
        """The PNG of a figure that a plot made for itself, which has one row of axes."""
        figure.set_layout_engine("none")
        figure.set_dpi(_SHEET_DPI)
        return self._png(figure, figure.get_figheight() - _PAD)

    def _png(self, figure: Figure, top: float) -> bytes:
        """Fit the axes below the height `top`, in inches, and draw the figure."""
        size = (round(figure.bbox.width), round(figure.bbox.height))
        renderer = self._renderer(*size, figure.dpi)
        renderer.clear()
        if figure.axes[0].name == "3d":
            figure.axes[0].set_position((0, 0, 1, top / figure.get_figheight()))
        else:
            _lay_out(figure, renderer, top)
        figure.draw(renderer)
        return _encoded(Image.frombuffer("RGBA", size, renderer.buffer_rgba()).convert("RGB"))


@contextmanager
def printing() -> Iterator[Printer]:
    """A `Printer` that draws in our own style, since the user's may ask for LaTeX.

    It does not warn about letters in the user's names that the font lacks.
    """
    was_collecting = gc.isenabled()
    gc.disable()  # a figure is thousands of objects, and each collection walks through all of torch's as well
    try:
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            yield Printer()
    finally:
        if was_collecting:
            gc.enable()


def _tile(panel: Panel) -> tuple[_canvas.Tile, float]:
    """Draw a panel with its title and its warnings. Also return the height that is left below those, in inches."""
    width, height = _TILE_SIZE[0], max(_TILE_SIZE[1], 1.3 + 0.15 * min(panel.rows, 20))
    tile = _canvas.Tile(figsize=(width, height), dpi=_TILE_DPI)
    axes = tile.add_axes((0.15, 0.2, 0.8, 0.6), projection=panel.projection)
    axes.locator_params(nbins=5)
    panel.draw(axes)
    title = axes.get_title()
    axes.set_title("")
    if axes.get_ylabel().replace(" ", "_") in title:  # the title already names the measure
        axes.set_ylabel("")

    top = height - _PAD
    tile.text(_PAD / width, top / height, title, va="top", size=9.5 if len(title) < 50 else 8.2)
    top -= 0.2
    if tile.warnings:
        tile.text(_PAD / width, top / height, "\n".join(tile.warnings), va="top", size="small", color=_canvas.RED)
        top -= 0.15 * len(tile.warnings)
    return tile, top


def _add_legend(tile: Figure, entries: dict[str, Any], top: float, is_shown: bool) -> float:
    """Put a legend below the height `top`, in as many columns as fit, and return its height in inches.

    One that is not shown keeps its room, so that neighbouring panels line up.
    """
    names = [f" {_canvas.text(name, 22 if len(entries) > 3 else 44)}" for name in _canvas.shortened(list(entries))]
    for columns in range(len(names), 0, -1):
        n_rows = math.ceil(len(names) / columns)
        # matplotlib fills the columns as evenly as this does.
        widths = [column.max() for column in np.array_split([len(name) for name in names], columns)]
        if sum(0.28 + 0.062 * width for width in widths) < _TILE_SIZE[0] - _PAD:
            break
    if is_shown:
        corner = (0, top / tile.get_figheight())
        tile.legend(list(entries.values()), names, loc="upper left", bbox_to_anchor=corner, ncols=columns, **_LEGEND)
    return _LINE * n_rows + 0.04


def _lay_out(figure: Figure, renderer: Any, top: float) -> None:
    """Share the figure's width among its axes, after what their labels need. `top` is in inches, the rest in pixels."""
    pad, row = _PAD * figure.dpi, figure.axes
    inner = [axes.bbox.frozen() for axes in row]
    outer = [
        axes.get_tightbbox(renderer, bbox_extra_artists=[*axes.child_axes, *filter(None, [axes.get_legend()])])
        for axes in row
    ]
    boxes = [(box, around) for box, around in zip(inner, outer, strict=True) if around is not None]
    bottom = pad + max(box.y0 - around.y0 for box, around in boxes)
    ceiling = top * figure.dpi - max(around.y1 - box.y1 for box, around in boxes)
    free = figure.bbox.width - sum(around.width - box.width + 3 * pad for box, around in boxes)
    scale = max(free, figure.bbox.width / 5) / sum(box.width for box in inner)
    left, height = pad, max(ceiling - bottom, figure.bbox.height / 5)
    for axes, (box, around) in zip(row, boxes, strict=True):
        left += box.x0 - around.x0
        width, size = scale * box.width, figure.bbox.size
        axes.set_position((left / size[0], bottom / size[1], width / size[0], height / size[1]))
        # The labels were just placed. Fixing them spares measuring every tick again.
        axes.xaxis.set_label_coords(0.5, (axes.xaxis.label.get_position()[1] - box.y0) / height)
        axes.yaxis.set_label_coords((axes.yaxis.label.get_position()[0] - box.x0) / width, 0.5)
        left += scale * box.width + around.x1 - box.x1 + 3 * pad


def _encoded(image: Image.Image) -> bytes:
    file = io.BytesIO()
    image.save(file, format="png", compress_level=3)
    return file.getvalue()

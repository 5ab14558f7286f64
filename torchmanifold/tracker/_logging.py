"""What loggers get: flat values, pictures, and one chart for each main measure with all its layers."""

import io
import math
import re
import statistics
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from torchmanifold.analyses import Glossary
from torchmanifold.report import Measurement, Report
from torchmanifold.results import SHUFFLED, analysis_of, by_time, main_keys


def flat_values(measurements: list[Measurement], only_main: bool = False) -> dict[str, float]:
    """Of one time and split, by `<key>/<layer>`. Repeats give their mean, and their standard deviation as `_spread`."""
    repeats: dict[tuple[str, str], list[float]] = {}
    glossary = Glossary.of(measurements)
    for one in measurements:
        for key in _main(list(one.values), glossary) if only_main else one.values:
            repeats.setdefault((key, one.layer), []).append(one.values[key])
    flat = {}
    for (key, layer), values in repeats.items():
        flat[f"{key}/{layer}"] = sum(values) / len(values)
        if len(values) > 1:
            flat[f"{key}_spread/{layer}"] = statistics.stdev(values) if math.isfinite(sum(values)) else math.nan
    return flat


def _main(keys: list[str], glossary: Glossary) -> list[str]:
    """The main measures, with their uncertainties and their controls."""
    chosen = []
    for key in glossary.main_keys(keys):
        chosen += [key, f"{analysis_of(key)}/{glossary.measure(key).uncertainty}", key + SHUFFLED]
    # Without it, a capacity that means nothing could not be told from one that does.
    chosen += [key for key in keys if key.endswith("/separable_fraction")]
    return [key for key in dict.fromkeys(chosen) if key in keys]


class LoggerViews:
    """Of one split of a report. `name` gives a key its prefix."""

    def __init__(self, report: Report, split: str, name: Callable[[str], str], only_main: bool) -> None:
        self._report, self._split, self._name, self._only_main = report, split, name, only_main

    def lay_out_tensorboard(self, writer: Any) -> None:
        """Its "Custom Scalars" tab. The patterns also take in the other splits and prefixes."""
        layout: dict[str, dict[str, Any]] = {}
        glossary = Glossary.of(self._report.measurements)
        for key in glossary.main_keys(self._report.keys):
            charts = layout.setdefault(glossary.title(analysis_of(key)), {})
            charts[key] = ["Multiline", [f"(.*[/_])?{re.escape(key)}/.*"]]
        writer.add_custom_scalars(layout)

    def draw_in_tensorboard(self, writer: Any, step: int) -> None:
        for name, (pixels, _) in self._pictures.items():
            writer.add_image(name, pixels, step, dataformats="HWC")

    def for_wandb(self) -> dict[str, Any]:
        """To be logged with no step of its own: W&B drops values whose step goes backwards."""
        import wandb

        views: dict[str, Any] = {
            name: [wandb.Image(pixels, caption=sentence)] for name, (pixels, sentence) in self._pictures.items()
        }
        times = by_time(self._report, self._split)
        epochs = [epoch for epoch, _ in times]
        by_epoch = len(set(epochs)) == len(epochs)
        places = epochs if by_epoch else [step for _, step in times]
        layers = [layer for layer in self._report.layers if all(layer in at for at in times.values())]
        for key in main_keys(self._report, self._split) if layers else ():
            curves = [[value for _, value in self._report.history(key, layer, split=self._split)] for layer in layers]
            chart = wandb.plot.line_series(places, curves, layers, key, xname="epoch" if by_epoch else "step")
            views[self._name(f"charts/{key}")] = chart
        return views

    @cached_property
    def _pictures(self) -> dict[str, tuple[np.ndarray, str]]:
        from PIL import Image

        from torchmanifold import plots  # matplotlib is slow to import

        reports = {"": self._report}
        drawn = plots.pictures(reports, self._split, only_overview=True)
        if not self._only_main:
            drawn += plots.released_pictures(reports, self._split)
        return {
            self._name(f"plots/{one.name}"): (np.asarray(Image.open(io.BytesIO(one.png)).convert("RGB")), one.sentence)
            for one in drawn
        }

"""What loggers get from a callback: flat values, pictures, and one chart for each main measure with all its layers."""

import io
import math
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from torchmanifold._errors import check_choice
from torchmanifold.analyses import Glossary
from torchmanifold.report import Measurement, Report
from torchmanifold.results import SHUFFLED, analysis_of, by_time, counts_epochs, main_keys
from torchmanifold.tracker._folder import harmlessly
from torchmanifold.tracker._recorder import Recorder


def flat_values(measurements: list[Measurement], only_main: bool = False) -> dict[str, float]:
    """The values of one time and split, under `<key>/<layer>`.

    Repeats give their mean, and their standard deviation under `<key>_spread/<layer>`.
    """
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


class RunLog:
    """Prepares a callback's values for its Trainer's loggers, and draws in TensorBoard and W&B.

    The callback itself only finds those loggers, and says how its Trainer names keys.
    """

    def __init__(self, recorder: Recorder, log_keys: str) -> None:
        check_choice("log_keys", log_keys, ("all", "main"))
        self.only_main = log_keys == "main"
        self._recorder = recorder
        self._logged: dict[str, list[str]] = {}
        self._undrawn_splits: set[str] = set()
        self._laid_out_folders: set[str] = set()

    def start_run(self) -> None:
        """Forget which keys were logged, since another run may have other layers."""
        self._logged = {}

    def values(self, measurements: list[Measurement]) -> dict[str, dict[str, float]]:
        """For each split of some new measurements, the values to log. `draw` then has pictures of those splits."""
        by_split = {}
        for split in dict.fromkeys(one.split for one in measurements):
            values = flat_values([one for one in measurements if one.split == split], self.only_main)
            # A user's function that fails has no keys, but a monitor must not see its last good value.
            by_split[split] = dict.fromkeys(self._logged.get(split, ()), math.nan) | values
            self._logged[split] = list(by_split[split])
        self._undrawn_splits |= by_split.keys()
        return by_split

    def lay_out(self, tensorboards: Iterable[Any]) -> None:
        """Set up the "Custom Scalars" tab of each TensorBoard writer that does not have it yet."""
        for writer in tensorboards:
            folder = str(getattr(writer, "log_dir", id(writer)))
            if folder not in self._laid_out_folders:
                self._laid_out_folders.add(folder)
                with harmlessly(self._recorder.warn, "TensorBoard's layout could not be written."):
                    writer.add_custom_scalars(_tensorboard_layout(self._recorder.report))

    def draw(
        self,
        step: int,
        name: Callable[[str, str], str],
        tensorboards: list[Any],
        wandb_logs: Sequence[Callable[[dict[str, Any]], Any]],
    ) -> None:
        """Send the loggers pictures of each split that has new measurements.

        Args:
            step: the training step that the pictures belong to.
            name: from one of our keys and its split to the key that loggers see.
            tensorboards: TensorBoard's writers.
            wandb_logs: functions that each log a dict to a W&B run.
        """
        splits, self._undrawn_splits = sorted(self._undrawn_splits), set()
        if self._recorder.plots == "never" or not (tensorboards or wandb_logs):
            return
        report = self._recorder.report
        for split in splits:
            with harmlessly(self._recorder.warn, "The plots could not be drawn."):
                pictures = _pictures(report, split, self.only_main)
                for writer in tensorboards:
                    for key, (pixels, _) in pictures.items():
                        writer.add_image(name(key, split), pixels, step, dataformats="HWC")
                for log in wandb_logs:
                    log({name(key, split): view for key, view in _wandb_views(report, split, pictures).items()})


def _tensorboard_layout(report: Report) -> dict[str, dict[str, Any]]:
    """A chart for each main measure. Its pattern takes in every layer, split and prefix."""
    layout: dict[str, dict[str, Any]] = {}
    glossary = Glossary.of(report.measurements)
    for key in glossary.main_keys(report.keys):
        charts = layout.setdefault(glossary.title(analysis_of(key)), {})
        charts[key] = ["Multiline", [f"(.*[/_])?{re.escape(key)}/.*"]]
    return layout


def _pictures(report: Report, split: str, only_overview: bool) -> dict[str, tuple[np.ndarray, str]]:
    """The pixels and the caption of each picture, by its key."""
    from PIL import Image

    from torchmanifold import plots  # matplotlib is slow to import

    drawn = plots.pictures({"": report}, split, only_overview=True)
    if not only_overview:
        drawn += plots.released_pictures({"": report}, split)
    return {
        f"plots/{one.name}": (np.asarray(Image.open(io.BytesIO(one.png)).convert("RGB")), one.sentence) for one in drawn
    }


def _wandb_views(report: Report, split: str, pictures: dict[str, tuple[np.ndarray, str]]) -> dict[str, Any]:
    """The pictures, and a chart of each main measure. They carry no step: W&B drops values whose step goes back."""
    import wandb

    views: dict[str, Any] = {key: [wandb.Image(pixels, caption=text)] for key, (pixels, text) in pictures.items()}
    times = by_time(report, split)
    epochs = [epoch for epoch, _ in times]
    by_epoch = counts_epochs(list(times))
    unit, places = ("epoch", epochs) if by_epoch else ("step", [step for _, step in times])
    layers = [layer for layer in report.layers if all(layer in at for at in times.values())]
    for key in main_keys(report, split) if layers else ():
        curves = [[value for _, value in report.history(key, layer, split=split)] for layer in layers]
        views[f"charts/{key}"] = wandb.plot.line_series(places, curves, layers, key, xname=unit)
    return views

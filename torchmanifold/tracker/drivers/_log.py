"""What loggers get from a callback: flat values, pictures, and one chart for each main measure with all its layers."""

import io
import math
import re
import statistics
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchmanifold._errors import check_choice
from torchmanifold.analyses import Glossary
from torchmanifold.report import Measurement, Report
from torchmanifold.results import SHUFFLED, analysis_of, by_time, counts_epochs, main_keys
from torchmanifold.tracker._journal import harmlessly
from torchmanifold.tracker._session import Session


def flat_values(measurements: list[Measurement], only_main: bool = False) -> dict[str, float]:
    """The values of one time and split, under `<key>/<layer>`.

    Repeats give their mean, and their standard deviation under `<key>_spread/<layer>`.
    """
    repeats: dict[tuple[str, str], list[float]] = {}
    glossary = Glossary.of(measurements)
    for made in measurements:
        for key in _main(list(made.values), glossary) if only_main else made.values:
            repeats.setdefault((key, made.layer), []).append(made.values[key])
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

    def __init__(self, session: Session, log_keys: str) -> None:
        check_choice("log_keys", log_keys, ("all", "main"))
        self.only_main = log_keys == "main"
        self._session = session
        self._logged: dict[str, list[str]] = {}
        self._undrawn_splits: set[str] = set()
        self._laid_out_folders: set[str] = set()
        self._unsent: list[tuple[Future[_Views], Callable[[_Views], None]]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_unsent": []}

    def start_run(self) -> None:
        """Forget which keys were logged, since another run may have other layers."""
        self._logged = {}

    def values(self, measurements: list[Measurement]) -> dict[str, dict[str, float]]:
        """For each split of some new measurements, the values to log. `draw` then has pictures of those splits."""
        by_split = {}
        for split in dict.fromkeys(made.split for made in measurements):
            values = flat_values([made for made in measurements if made.split == split], self.only_main)
            # A user's function that fails has no keys, but a monitor must not see its last good value.
            by_split[split] = dict.fromkeys(self._logged.get(split, ()), math.nan) | values
            self._logged[split] = list(by_split[split])
        self._undrawn_splits |= by_split.keys()
        return by_split

    def latest_values(self, history: list[Any]) -> dict[str, dict[str, float]]:
        """For each split, its last values in `history`. Monitors see those until there are new ones."""
        made = [entry for entry in history if isinstance(entry, Measurement)]
        last_steps = {entry.split: entry.step for entry in made}
        return {
            split: flat_values([entry for entry in made if (entry.split, entry.step) == (split, step)], self.only_main)
            for split, step in last_steps.items()
        }

    def lay_out(self, tensorboards: Iterable[Any]) -> None:
        """Set up the "Custom Scalars" tab of each TensorBoard writer that does not have it yet."""
        for writer in tensorboards:
            folder = str(getattr(writer, "log_dir", id(writer)))
            if folder not in self._laid_out_folders:
                self._laid_out_folders.add(folder)
                with harmlessly("TensorBoard's layout could not be written.", self._session.warn):
                    writer.add_custom_scalars(_tensorboard_layout(self._session.journal.report))

    def draw(
        self,
        step: int,
        name: Callable[..., str],
        tensorboards: list[Any],
        wandb_logs: Sequence[Callable[[dict[str, Any]], Any]],
    ) -> None:
        """Send the loggers pictures of each split that has new measurements.

        Args:
            step: the training step that the pictures belong to.
            name: from one of our keys and its `split` to the key that loggers see.
            tensorboards: TensorBoard's writers.
            wandb_logs: functions that each log a dict to a W&B run.
        """
        splits, self._undrawn_splits = sorted(self._undrawn_splits), set()
        if self._session.config.plots == "never" or not (tensorboards or wandb_logs):
            return
        for split in splits:
            views = self._session.view(partial(_views, split, self.only_main, bool(wandb_logs)))
            self._unsent.append((views, partial(_send, step, partial(name, split=split), tensorboards, wandb_logs)))
        self.send_pictures()

    def send_pictures(self) -> None:
        """Give the loggers the pictures that are ready. In the background, `draw` only orders them."""
        while self._unsent and self._unsent[0][0].done():
            views, send = self._unsent.pop(0)
            with harmlessly("The plots could not be drawn.", self._session.warn):
                send(views.result())


def _tensorboard_layout(report: Report) -> dict[str, dict[str, Any]]:
    """A chart for each main measure. Its pattern takes in every layer, split and prefix."""
    layout: dict[str, dict[str, Any]] = {}
    glossary = Glossary.of(report.measurements)
    for key in glossary.main_keys(report.keys):
        charts = layout.setdefault(glossary.title(analysis_of(key)), {})
        charts[key] = ["Multiline", [f"(.*[/_])?{re.escape(key)}/.*"]]
    return layout


class _Views(NamedTuple):
    """What loggers are shown of one split, in plain types."""

    pictures: dict[str, tuple[np.ndarray, str]]
    """The pixels and the caption of each, by its key."""
    charts: dict[str, dict[str, Any]]
    """For each main measure, the arguments of W&B's `line_series`."""


def _views(split: str, only_overview: bool, with_charts: bool, report: Report) -> _Views:
    from PIL import Image

    from torchmanifold import plots  # matplotlib is slow to import

    drawn = plots.pictures({"": report}, split, only_overview=True)
    if not only_overview:
        drawn += plots.released_pictures({"": report}, split)
    pixels = [np.asarray(Image.open(io.BytesIO(one.png)).convert("RGB")) for one in drawn]
    pictures = {f"plots/{one.name}": (image, one.sentence) for one, image in zip(drawn, pixels, strict=True)}
    return _Views(pictures, _charts(report, split) if with_charts else {})


def _charts(report: Report, split: str) -> dict[str, dict[str, Any]]:
    times, charts = by_time(report, split), {}
    unit, index = ("epoch", 0) if counts_epochs(list(times)) else ("step", 1)
    places = [time[index] for time in times]
    layers = [layer for layer in report.layers if all(layer in at for at in times.values())]
    for key in main_keys(report, split) if layers else ():
        curves = [[value for _, value in report.history(key, layer, split=split)] for layer in layers]
        charts[f"charts/{key}"] = {"xs": places, "ys": curves, "keys": layers, "title": key, "xname": unit}
    return charts


def _send(
    step: int, name: Callable[[str], str], tensorboards: list[Any], wandb_logs: Sequence[Any], views: _Views
) -> None:
    for writer in tensorboards:
        for key, (pixels, _) in views.pictures.items():
            writer.add_image(name(key), pixels, step, dataformats="HWC")
    for log in wandb_logs:  # with no step of W&B's own, since it drops values whose step goes back
        import wandb

        images = {key: [wandb.Image(pixels, caption=text)] for key, (pixels, text) in views.pictures.items()}
        charts = {key: wandb.plot.line_series(**chart) for key, chart in views.charts.items()}
        log({name(key): view for key, view in (images | charts).items()})

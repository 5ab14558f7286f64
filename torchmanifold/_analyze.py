"""Measuring features that are already there: a recording, or activations in a file."""

import math
import warnings
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmanifold._arrays import is_sparse
from torchmanifold._errors import ManifoldWarning, OptionError, check_switch, in_users_words, speaking
from torchmanifold._labels import find_classes
from torchmanifold._tensors import chunks
from torchmanifold.analyses import ANALYSES, DEFAULT_ANALYSES, Analyses
from torchmanifold.readers import ReadOptions, Recording, explaining_memory, read_recording, waiting, without_allocator
from torchmanifold.report import Report
from torchmanifold.tracker import Tracker

_LAYER = "features"
_NO_LIMITS = {"samples_per_class": None, "max_classes": None, "max_features": None, "max_samples": None}


def analyze(
    data: Any,
    labels: Any = None,
    analyses: Analyses | None = None,
    *,
    features: str | Sequence[str] | None = None,
    latents: Any = None,
    ignore: str | int | Sequence[str | int] | None = None,
    axes: str | Sequence[str] | None = None,
    pooling: str = "mean",
    window: tuple[int, int] | None = None,
    bin_size: int = 1,
    per_step: bool = False,
    drop_missing: bool = False,
    header: bool | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Report:
    """Analyse a recording, or features that you already have. The report's one layer is `"features"`.

    `report.settings["data"]["summary"]` says what was taken as points, features and labels.

    Args:
        data: the path of a table or of a file of arrays; or an array, a sparse matrix, a data frame, a mapping of
            arrays, or a list with one array per class.
        labels: the labels; or the column, the path in the file, or the other file that holds them; or `"none"`.
            By default the column `label` or the array `labels`.
        analyses: as in `ManifoldMetric`.
        features: the columns, or the path of the array, such as `"subject/rates/1"`. Globs match several.
        latents: like `labels`, for `hebbian` and `twist`.
        ignore: columns that are no features; for an array, their numbers from 0.
        axes: each axis of the features as `point`, `feature`, `class` or `time`, such as `"feature,class,point"`.
            For a long table, each with its column: `"point=trial,feature=neuron"`.
        pooling: what becomes of time: `"mean"`, `"last"`, `"flatten"` into features, or `"steps"` as points.
        window: the first time step to use, and the one after the last.
        bin_size: average so many successive steps into one.
        per_step: also analyse each step by itself, into `Measurement.by_step`. It implies `pooling="steps"`.
        drop_missing: drop the points that lack a value or a label, where they would be refused.
        header: whether a table has a header. By default its first rows decide.
        sheet: of a workbook that holds several tables.
        decimal: `"point"` or `"comma"`, where a table's numbers could be read either way.
        progress: print what was read, and show bars for work that takes over a second.
        options: `repeats`, `balanced`, `classes`, and those of `ManifoldMetric`. No limit is set by default.

    >>> rates = np.random.default_rng(0).poisson(5, size=(40, 3, 10))
    >>> report = analyze(rates, axes="feature,class,point", analyses=["spectrum"])  # doctest: +ELLIPSIS
    Read 30 points with 40 features and 3 classes from the data. ...
    """
    check_switch("per_step", per_step)
    if per_step and pooling not in ("mean", "steps"):
        raise OptionError(f"`per_step=True` analyses each step, so it does not go with `pooling={pooling!r}`.")
    request = ReadOptions(
        features=features,
        labels=labels,
        latents=latents,
        ignore=ignore,
        axes=axes,
        pooling="steps" if per_step else pooling,
        window=window,
        bin_size=bin_size,
        drop_missing=drop_missing,
        header=header,
        sheet=sheet,
        decimal=decimal,
        progress=progress,
    )
    if analyses is None and latents is None and isinstance(labels, str) and labels == "none":
        analyses = [name for name in DEFAULT_ANALYSES if ANALYSES[name].takes.name == "NOTHING"]
    outer = copy_context()  # the command puts these words into its own
    with speaking(lambda message: outer.copy().run(in_users_words, _in_own_words(message))), explaining_memory():
        options = {**_NO_LIMITS, **options, "per_step": per_step, "progress": progress}
        _tracker(analyses, request, options)  # mistakes in the options show before a long read
        with waiting("Reading", progress), _noting() as doubts:
            recording = read_recording(data, request, needs_labels=analyses is None)
        if progress:
            print(recording.account["summary"], flush=True)
        tracker = _tracker(analyses, request, _fitted(options, recording))
        with waiting("Analysing", progress):
            tracker.measure(_Batches(recording), epoch=None, split="probe")

    report = tracker.report
    report.settings = {**report.settings, "pooling": request.pooling, "data": recording.account}
    for measurement in report.measurements:
        measurement.notes.extend(doubts)
        if measurement.by_step and recording.steps is not None:
            steps = np.array(measurement.by_step["step"], int)
            measurement.by_step["step"] = recording.steps[steps].tolist()
    return report


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Our warnings are raised as usual, and also listed, so that the report can keep them."""
    notes: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ManifoldWarning)
            yield notes
    finally:
        notes += [str(one.message) for one in caught if one.category is ManifoldWarning]
        for one in caught:
            warnings.warn(one.message, stacklevel=4)


def _tracker(analyses: Analyses | None, request: ReadOptions, options: dict[str, Any]) -> Tracker:
    """Of a model whose one layer hands its input on."""
    model = nn.Sequential(OrderedDict({_LAYER: nn.Identity()}))
    pooling = "steps" if request.pooling == "steps" else "flatten"
    return Tracker(
        model, _LAYER, analyses, None, pooling=pooling, batch_dim=0, unpack=tuple, distributed=False, **options
    )


def _fitted(options: dict[str, Any], recording: Recording) -> dict[str, Any]:
    """The options that depend on the data."""
    options, labels = dict(options), recording.labels
    if options.get("classes") is not None and labels is None:
        raise OptionError("`classes` chooses among the labels, and there are none. Say where they are with `labels`.")
    if labels is not None and not isinstance(options.get("classes"), str | None):
        options["classes"] = find_classes(list(options["classes"]), labels)
    if options["per_step"]:
        # Each step gets every trial. All steps together would be too many points, so as many are drawn from them.
        if labels is None:
            options["max_samples"] = options["max_samples"] or recording.features.shape[0]
        else:
            largest = int(np.unique(labels, return_counts=True)[1].max())
            least = options.get("min_samples_per_class", 2)
            options["samples_per_class"] = options["samples_per_class"] or max(largest, least)
    return options


def _in_own_words(message: str) -> str:
    message = message.replace("The batches hold", "The data hold").replace("If they do hold labels", "If there are")
    return without_allocator(message).replace("`unpack=`", "`labels=` or `latents=`")


class _Batches:
    """A few rows at a time, so that a sparse or mapped array never has to fit in memory as a whole."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        shape = recording.features.shape
        self._slices = list(chunks(shape[0], math.prod(shape[1:])))

    def __len__(self) -> int:
        return len(self._slices)

    def __iter__(self) -> Iterator[tuple[torch.Tensor, np.ndarray | None, np.ndarray | None]]:
        features, labels, latents = self._recording.features, self._recording.labels, self._recording.latents
        for rows in self._slices:
            block = features[rows].toarray() if is_sparse(features) else features[rows]
            yield (
                torch.from_numpy(np.array(block, np.float64, order="C")),
                None if labels is None else labels[rows],
                None if latents is None else latents[rows],
            )

"""`analyze`, which measures features that already exist: a recording, or activations in a file.

`readers` turns the data into points and labels. These fill a sample as a layer's outputs do, and a session analyses it.
"""

import inspect
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from torchmanifold._arrays import dense
from torchmanifold._errors import OptionError, closest, collecting_notes, progress_bar, respelled, speaking, warn
from torchmanifold._labels import find_classes
from torchmanifold._tensors import chunks
from torchmanifold.analyses import ANALYSES, DEFAULT_ANALYSES, Analyses, Takes, make_plan
from torchmanifold.capture import POOLINGS, ArrangedOutput, candidates_of, for_layer, main_tensor, read_batch
from torchmanifold.readers import ReadOptions, Recording, explaining_memory, read_recording, waiting
from torchmanifold.report import Report
from torchmanifold.sampling import SampleOptions
from torchmanifold.tracker import WITHOUT_EFFECT, Address, Config, DeclaredLoader, Sampler, Session

_LAYER = "features"
_NO_LIMITS = {"samples_per_class": None, "max_classes": None, "max_features": None, "max_samples": None}
_PASSED_ON = (*SampleOptions.__dataclass_fields__, "repeats", "plots", "select", "forward")
"""The names in `**options` that mean what they do for the Tracker."""
_INSTEAD = {
    "output_dir": "Call `.save(folder)` on the report that is returned.",
    "model": "To measure a model, use `torchmanifold.probe`.",
    "layers": "Choose an array or columns with `features`. For a model's layers, use `torchmanifold.probe`.",
    "unpack": "Say where the parts of the data are with `features`, `labels` and `latents`.",
    "batch_dim": "Say which axis holds the points with `axes`, as in `axes='feature,point'`.",
    "distributed": "It always runs in this process alone, so leave the option out.",
}
"""What to do in place of each option of the Tracker that makes no sense without a model or a training run."""


def analyze(
    data: Any,
    labels: Any = None,
    analyses: Analyses | None = None,
    *,
    features: str | Sequence[str] | None = None,
    latents: Any = None,
    groups: Any = None,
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
        groups: like `labels`, the subject, session or image that each point comes from, where points share one.
            Error bars then count groups, and readouts hold whole groups out.
        ignore: columns that are no features; for an array, their numbers from 0.
        axes: each axis of the features as `point`, `feature`, `class` or `time`, such as `"feature,class,point"`.
            For a long table, each with its column: `"point=trial,feature=neuron"`.
        pooling: what becomes of time: `"mean"`, `"last"`, `"flatten"` into features, or `"steps"` as points.
        window: the first time step to use, and the one after the last.
        bin_size: average so many successive steps into one.
        per_step: also analyse each step by itself, into `Measurement.by_step`. It implies `pooling="steps"`.
        drop_missing: drop the points that lack a value or a label, where they would be refused.
        header: whether a table has a header. By default its first rows decide.
        sheet: the name of the sheet to read, in a workbook that holds several tables.
        decimal: `"point"` or `"comma"`, where a table's numbers could be read either way.
        progress: print what was read, and show bars for work that takes over a second.
        options: `repeats`, and the options of the sample as in `ManifoldMetric`, such as `samples_per_class`,
            `classes` and `seed`. No limit is set by default. To write files, call `save` on the report.

    >>> rates = np.random.default_rng(0).poisson(5, size=(40, 3, 10))
    >>> report = analyze(rates, axes="feature,class,point", analyses=["spectrum"])  # doctest: +ELLIPSIS
    Read 30 points with 40 features and 3 classes from the data. ...
    """
    read_options = ReadOptions(
        features=features,
        labels=labels,
        latents=latents,
        groups=groups,
        ignore=ignore,
        axes=axes,
        pooling=pooling,
        per_step=per_step,
        window=window,
        bin_size=bin_size,
        drop_missing=drop_missing,
        header=header,
        sheet=sheet,
        decimal=decimal,
        progress=progress,
    )
    if analyses is None and latents is None and isinstance(labels, str) and labels == "none":
        analyses = [name for name in DEFAULT_ANALYSES if ANALYSES[name].takes is Takes.NOTHING]
    with speaking(_in_analyzes_words, layers="", in_models="", more_features="more features"), explaining_memory():
        options = {**_NO_LIMITS, **_checked_options(options), "per_step": per_step}
        _config(analyses, read_options, options)  # mistakes in the options show before a long read
        with waiting("Reading", progress), _collecting_warnings() as of_reading:
            recording = read_recording(data, read_options, analyses is None, _use_of_fractions(analyses, options))
        if progress:
            print(recording.account["summary"], flush=True)
        session = Session(_config(analyses, read_options, _fitted_to_data(options, recording)))
        with waiting("Analysing", progress):
            bar = partial(progress_bar, "Repeats", is_wanted=progress)
            session.submit(
                [_sampled(recording, session)], None, None, Address(), progress=bar, refuse=True, advise=True
            )

    report = session.journal.report
    report.settings = {**report.settings, "pooling": read_options.pooling, "data": recording.account}
    for measurement in report.measurements:
        measurement.notes.extend(of_reading)
        measurement.conditions["pooling"] = read_options.pooling
        if recording.steps is not None:
            n_bins = 1 if read_options.pooling == "steps" else len(recording.steps)
            measurement.conditions["numbers of time steps in a point"] = str(n_bins * bin_size)
        if measurement.by_step and recording.steps is not None:
            steps = np.array(measurement.by_step["step"], int)
            measurement.by_step["step"] = recording.steps[steps].tolist()
    return report


def _use_of_fractions(analyses: Analyses | None, options: dict[str, Any]) -> str:
    """What `read_recording` does with labels that are a continuous measurement."""
    if options.get("classes") is not None:
        return "classes"
    plan = make_plan(analyses)
    needs_classes = not plan.is_default and any(one.analysis.takes is Takes.LABELS for one in plan.requests)
    return "error" if needs_classes else "latents"


def _checked_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options to pass on to `Config`. Raise an `OptionError` for a name that `analyze` does not take."""
    for name in options:
        if name not in (*_PASSED_ON, *WITHOUT_EFFECT):
            known = {*inspect.signature(analyze).parameters, *_PASSED_ON} - {"options"}
            fix = _INSTEAD.get(name, f"The closest are {closest(name, known)}.")
            raise OptionError(f"`analyze` has no option {name!r}. {fix}")
    return {name: value for name, value in options.items() if name in _PASSED_ON}


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that holds the messages of our warnings once the block ends. They are raised then."""
    messages: list[str] = []
    try:
        with collecting_notes() as notes:
            yield messages
    finally:
        for note in notes:
            messages.append(str(note))
            warn(note)


def _config(analyses: Analyses | None, read_options: ReadOptions, options: dict[str, Any]) -> Config:
    """The config for one layer. The readers have pooled over time already, unless the steps are points."""
    pooling = "steps" if POOLINGS[read_options.pooling].positions else "flatten"
    named = {"layers": _LAYER, "analyses": analyses, "pooling": pooling, "batch_dim": 0, "unpack": tuple}
    of_the_sample = {name: value for name, value in options.items() if name in SampleOptions.__dataclass_fields__}
    return Config.of(named | options, distributed=False, **of_the_sample)


def _fitted_to_data(options: dict[str, Any], recording: Recording) -> dict[str, Any]:
    """Return `options` with the values that depend on the data: the classes named, and the limits for `per_step`."""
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


def _in_analyzes_words(message: str) -> str:
    return respelled(message, lambda name, _: "`labels=` or `latents=`" if name == "unpack" else None)


def _sampled(recording: Recording, session: Session) -> Sampler:
    """Fill the sample. A few rows are copied at a time, so sparse or mapped arrays can exceed memory."""
    config, shape = session.config, recording.features.shape
    sampler = Sampler(config, session.ranks, DeclaredLoader((), recording.groups), "probe", layers=[_LAYER])
    for rows in chunks(shape[0], math.prod(shape[1:])):
        features = torch.from_numpy(np.array(dense(recording.features[rows]), np.float64, order="C"))
        targets = (None if values is None else values[rows] for values in (recording.labels, recording.latents))
        batch = read_batch((features, *targets), config.capture)
        wanted = sampler.open_batch(batch)
        sampler.samples.admit(batch.fingerprints(0))
        output = ArrangedOutput(_as_the_user_asks(batch.raw, config))
        sampler.commit(
            {_LAYER: sampler.samples.stage(_LAYER, candidates_of(output, POOLINGS[config.pooling], wanted, batch))}
        )
    return sampler


def _as_the_user_asks(raw: tuple[Any, ...], config: Config) -> torch.Tensor:
    """A batch's features, after the options `forward` and `select`. The "model" that `forward` gets does nothing."""
    given = [raw[0]]

    def model(features: torch.Tensor) -> torch.Tensor:
        given.append(features)
        return features

    if config.forward is not None:
        config.forward(model, raw)
    select = for_layer(config.select, _LAYER)
    return main_tensor(select(given[-1]) if select else given[-1])[0]

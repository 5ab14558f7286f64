"""Running analyses on a sample. What goes wrong becomes NaN and a note, never an exception."""

import inspect
import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import ManifoldWarning, TooLargeError, cause_of, describe, in_users_words
from torchmanifold._tensors import FeatureMatrix, Random
from torchmanifold.analyses._entry import FROM_SAMPLE, Analysis, AnalysisInput, Takes
from torchmanifold.analyses._plan import AnalysisPlan, AnalysisRequest
from torchmanifold.sampling import LayerSamples, SampleArrays, as_arrays

_SHUFFLED = "_shuffled"
_NO_LABELS = (
    "The batches hold no class labels, so only analyses that need none are run. If they do hold labels, say where "
    "with `unpack=`."
)
_ONLY_LATENTS = (
    "The batches hold no class labels, but numbers that serve as latents. Analyses that need classes are left out. "
    "If there are classes, say where with `unpack=`."
)


@dataclass
class Outcome:
    """The fields of a `Measurement` that come from analysing one sample."""

    values: dict[str, float] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    details: dict[str, list[Any]] = field(default_factory=dict)
    marks: dict[str, list[str]] = field(default_factory=dict)
    effects: dict[str, Any] = field(default_factory=dict)
    sample_id: str = ""
    by_step: dict[str, list[float]] = field(default_factory=dict)


def evaluate(samples: LayerSamples, plan: AnalysisPlan, device: torch.device, refuse: bool = False) -> Outcome:
    """With `refuse`, a sample beyond a size limit is an error."""
    seed = samples.whole.limits.seed
    table = as_arrays(samples.whole, samples.has_own_labels)
    if not samples.is_timed:
        table.steps = None
    outcome = _evaluate_table(table, plan, device, seed, refuse)

    steps = sorted(samples.by_step)
    at_steps = [
        _evaluate_table(as_arrays(samples.by_step[step], samples.has_own_labels), plan, device, seed, refuse)
        for step in steps
    ]
    if steps:
        _add_steps(outcome, steps, at_steps)
    outcome.notes = list(dict.fromkeys(map(in_users_words, outcome.notes)))
    return outcome


def failed(plan: AnalysisPlan, cause: str) -> Outcome:
    """The outcome of a layer that could not be sampled."""
    outcome = Outcome(notes=[in_users_words(f"All values are NaN. {cause}")])
    for request in plan.requests:
        for suffix in _suffixes(request):
            outcome.values.update(_unknown(request.analysis, suffix))
    return outcome


def _add_steps(outcome: Outcome, steps: list[int], at_steps: list[Outcome]) -> None:
    keys = dict.fromkeys(key for one in at_steps for key in one.values)
    outcome.by_step = {"step": list(steps)}
    outcome.by_step |= {key: [one.values.get(key, math.nan) for one in at_steps] for key in keys}

    known = {cause_of(note) for note in outcome.notes}
    by_cause: dict[str, list[tuple[int, str]]] = {}
    for step, one in zip(steps, at_steps, strict=True):
        for note in one.notes:
            by_cause.setdefault(cause_of(note), []).append((step, note))
    for cause, places in by_cause.items():
        if cause not in known:
            first_step, note = places[0]
            outcome.notes.append(f"At {len(places)} of {len(steps)} time steps, first at step {first_step}: {note}")
    if len({one.sizes.get("n_points") for one in at_steps}) > 1:
        outcome.notes.append(
            "The time steps have different numbers of points, because trials differ in length. Capacity depends on "
            "that number, so compare only steps that all trials reach."
        )
    outcome.by_step["n_points"] = [one.sizes.get("n_points", 0) for one in at_steps]


def _evaluate_table(table: SampleArrays, plan: AnalysisPlan, device: torch.device, seed: int, refuse: bool) -> Outcome:
    outcome = failed(plan, table.problem) if table.problem else Outcome()
    outcome.sizes, outcome.sample_id, outcome.notes = table.sizes, table.sample_id, table.notes + outcome.notes
    if table.problem:
        return outcome
    # MPS has no float64.
    features = torch.from_numpy(table.features).to("cpu" if device.type == "mps" else device)
    width = table.sizes["n_features"]
    data = AnalysisInput(
        FeatureMatrix(features), table.labels, table.latents, table.examples, table.steps, width, table.n_duplicates
    )

    # A layer that no analysis can read gets one note, not one for each analysis.
    failures: dict[str, list[str]] = {}
    for request in plan.requests:
        if plan.is_default and _is_missing_its_targets(request.analysis, data):
            outcome.notes.append(_NO_LABELS if data.latents is None else _ONLY_LATENTS)
            continue
        marks = table.marks if request.analysis.takes is Takes.NOTHING else table.marks + table.label_marks
        if marks:
            outcome.marks[request.analysis.name] = list(marks)
        for suffix in _suffixes(request):
            try:
                given = _shuffled(data, seed) if suffix else data
                _record(outcome, request, suffix, given, seed)
            except Exception as error:  # a bad layer, or a user's function, must not end a training run
                if refuse and isinstance(error, TooLargeError):
                    raise
                failures.setdefault(describe(error), []).append(request.analysis.name + suffix)
                outcome.values.update(_unknown(request.analysis, suffix))
    outcome.notes += [f"NaN for {', '.join(names)}. {cause}" for cause, names in failures.items()]
    return outcome


def _suffixes(request: AnalysisRequest) -> list[str]:
    return ["", _SHUFFLED] if request.shuffle_control else [""]


def _unknown(analysis: Analysis, suffix: str) -> dict[str, float]:
    return {f"{analysis.name}/{measure.name}{suffix}": math.nan for measure in analysis.measures}


def _shuffled(data: AnalysisInput, seed: int) -> AnalysisInput:
    points = data.cloud.points
    order = Random(seed, points.device, "shuffle control").permutation(len(points))
    return replace(data, cloud=FeatureMatrix(points[order]))


def _targets(analysis: Analysis, data: AnalysisInput) -> np.ndarray | None:
    if analysis.takes in (Takes.LABELS, Takes.OPTIONAL_LABELS):
        return data.labels
    if analysis.takes is Takes.LATENTS_OR_LABELS and data.latents is None and data.labels is not None:
        return data.labels[:, None] == np.unique(data.labels)
    return data.latents


def _is_missing_its_targets(analysis: Analysis, data: AnalysisInput) -> bool:
    return analysis.takes not in (Takes.NOTHING, Takes.OPTIONAL_LABELS) and _targets(analysis, data) is None


def _run(request: AnalysisRequest, data: AnalysisInput, seed: int) -> dict[str, Any]:
    """The fields of the analysis's result."""
    analysis = request.analysis
    if _is_missing_its_targets(analysis, data):
        raise ValueError(f"It needs {analysis.takes.value}, and got none. Say where they are with `unpack=`.")
    if analysis.check:
        analysis.check(data, request.options)

    parameters = inspect.signature(analysis.function).parameters
    offered = {"seed": seed, **{name: getattr(data, name) for name in FROM_SAMPLE}}
    options = {name: value for name, value in offered.items() if name in parameters}
    arguments = [data.cloud] if analysis.takes is Takes.NOTHING else [data.cloud, _targets(analysis, data)]
    result = vars(analysis.function(*arguments, **{**options, **request.options}))
    return {**result, **analysis.finish(result, data)} if analysis.finish else dict(result)


def _record(outcome: Outcome, request: AnalysisRequest, suffix: str, data: AnalysisInput, seed: int) -> None:
    analysis, name = request.analysis, request.analysis.name
    if analysis.is_users:
        outcome.values.update({f"{name}/{key}": value for key, value in _run(request, data, seed).items()})
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = _run(request, data, seed)
    for measure in analysis.measures:
        if result[measure.name] is not None:
            outcome.values[f"{name}/{measure.name}{suffix}"] = float(result[measure.name])
    if suffix:
        return

    outcome.notes += [f"{name}: {one.message}" for one in caught if one.category is ManifoldWarning]
    for detail in analysis.details:
        if result[detail] is not None:
            outcome.details[f"{name}/{detail}"] = _as_list(result[detail])
    for measure in analysis.measures:
        if result.get(f"{measure.name}_effects") is not None:
            outcome.effects[f"{name}/{measure.name}"] = result[f"{measure.name}_effects"]
    if result.get("marks"):
        outcome.marks.setdefault(name, []).extend(result["marks"])


def _as_list(values: Any) -> list[Any]:
    if isinstance(values, Tensor):
        values = values.cpu().numpy()
    if isinstance(values, np.ndarray):
        # Six decimals halve the size of reports and checkpoints.
        return (values.round(6) if values.dtype.kind == "f" else values).tolist()
    return [list(item) if isinstance(item, tuple) else item for item in values]

"""Running the analyses on one layer's sample. What goes wrong becomes NaN and a note, never an exception."""

import inspect
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import SAMPLE_LESS, Note, TooLargeError, collecting_notes, is_out_of_memory
from torchmanifold._tensors import FeatureMatrix, Random, moved_together, without_warnings
from torchmanifold.analyses._entry import FROM_SAMPLE, Analysis, AnalysisInput, Takes
from torchmanifold.analyses._measurement import CHANCE, SHUFFLED, Measurement
from torchmanifold.analyses._memory import Memory
from torchmanifold.analyses._plan import AnalysisPlan, AnalysisRequest
from torchmanifold.sampling import LayerSamples, SampleArrays, as_arrays

_NO_LABELS = Note.of(
    "There are no class labels, so only analyses that need none are run. If the data hold labels, say where with "
    "`unpack=`."
)
_ONLY_LATENTS = Note.of(
    "There are no class labels, but numbers that serve as latents. Analyses that need classes are left out. "
    "If there are classes, say where with `unpack=`."
)
_UNEQUAL_STEPS = Note.of(
    "The time steps have different numbers of points, because trials differ in length. Capacity depends on "
    "that number, so compare only steps that all trials reach."
)


def evaluate(
    samples: LayerSamples, plan: AnalysisPlan, device: torch.device, refuse: bool = False, memory: Memory | None = None
) -> tuple[Measurement, list[Note]]:
    """Run every analysis of `plan` on a layer's sample, and on each time step's if there are any.

    Returns the measurement, whose layer, split and time the caller fills in, and the notes on it, which `add_notes`
    stores. With `refuse`, a sample that is too large to analyse raises an error instead of giving NaN. The
    analyses read and update the `memory` of this layer, where a run keeps one.
    """
    seed = samples.whole.options.seed
    whole, by_step = arrays_of(samples)
    measurement, notes = evaluate_arrays(
        whole, plan, device, seed, memory and memory.of(None, seed), refuse, adds_chance=True
    )
    at_steps = {
        step: evaluate_arrays(arrays, plan, device, seed, memory and memory.of(step, seed), refuse)
        for step, arrays in by_step
    }
    if at_steps:
        measurement.details.update(_details_over_steps([one for one, _ in at_steps.values()], plan))
        measurement.by_step.update(_curves_over_steps({step: one for step, (one, _) in at_steps.items()}))
        notes += _notes_over_steps({step: of_step for step, (_, of_step) in at_steps.items()}, known=notes)
        if len(set(measurement.by_step["n_points"])) > 1:
            notes.append(_UNEQUAL_STEPS)
    return measurement, notes


def arrays_of(samples: LayerSamples) -> tuple[SampleArrays, Iterator[tuple[int, SampleArrays]]]:
    """The arrays of a layer's whole sample, and one by one those of each time step's."""
    whole = as_arrays(samples.whole, samples.has_own_labels)
    if not samples.is_timed:
        whole.steps = None
    return whole, ((step, as_arrays(one, samples.has_own_labels)) for step, one in sorted(samples.by_step.items()))


def failed(plan: AnalysisPlan, cause: Note) -> tuple[Measurement, list[Note]]:
    """What `evaluate` returns for a layer that could not be sampled: NaN under every key, and a note with the cause."""
    measurement = _blank()
    for request in plan.requests:
        for suffix in _suffixes(request):
            measurement.values.update(_all_nan(request.analysis, suffix))
    return measurement, [cause.after("All values are NaN. ")]


def cause_of(error: Exception) -> Note:
    """Why an analysis failed, as a note."""
    return Note.of(SAMPLE_LESS) if is_out_of_memory(error) else Note.of_error(error)


def add_notes(measurement: Measurement, notes: Sequence[Note]) -> list[Note]:
    """Store the notes' texts in the measurement, each once. Returns the notes that a training run warns of."""
    by_text = {str(note): note for note in notes}
    measurement.notes.extend(by_text)
    return [note for note in by_text.values() if not note.is_routine]


def _blank() -> Measurement:
    return Measurement(layer="", split="", epoch=None, step=None, seed=0, values={})


def _curves_over_steps(at_steps: dict[int, Measurement]) -> dict[str, list[float]]:
    """The field `Measurement.by_step`."""
    curves: dict[str, list[float]] = {"step": list(at_steps)}
    for key in dict.fromkeys(key for one in at_steps.values() for key in one.values):
        curves[key] = [one.values.get(key, math.nan) for one in at_steps.values()]
    curves["n_points"] = [one.sizes.get("n_points", 0) for one in at_steps.values()]
    return curves


def _details_over_steps(at_steps: list[Measurement], plan: AnalysisPlan) -> dict[str, list[Any]]:
    """The `details_by_step` of each analysis. A step at which one failed has an empty list."""
    wanted = [(one.analysis.name, detail) for one in plan.requests for detail in one.analysis.details_by_step]
    return {
        f"{name}/by_step/{detail}": [one.details.get(f"{name}/{detail}", []) for one in at_steps]
        for name, detail in wanted
    }


def _notes_over_steps(at_steps: dict[int, list[Note]], known: list[Note]) -> list[Note]:
    """One note for each cause that came up at some time steps, unless the `known` notes have it already."""
    by_cause: dict[str, list[tuple[int, Note]]] = {}
    for step, notes in at_steps.items():
        for note in notes:
            by_cause.setdefault(note.code, []).append((step, note))
    for note in known:
        by_cause.pop(note.code, None)
    summaries = []
    for (first_step, note), *later in by_cause.values():
        where = f"At {1 + len(later)} of {len(at_steps)} time steps, first at step {first_step}"
        summaries.append(replace(note, message=f"{where}: {note.message}"))
    return summaries


def evaluate_arrays(
    arrays: SampleArrays,
    plan: AnalysisPlan,
    device: torch.device,
    seed: int,
    memory: Memory | None,
    refuse: bool = False,
    adds_chance: bool = False,
) -> tuple[Measurement, list[Note]]:
    """`evaluate` for one set of arrays."""
    measurement, notes = failed(plan, arrays.failure) if arrays.failure else (_blank(), [])
    measurement, notes = replace(measurement, sizes=arrays.sizes, sample_id=arrays.sample_id), arrays.notes + notes
    measurement.conditions.update(arrays.conditions)
    if arrays.failure:
        return measurement, notes

    features = FeatureMatrix.of(arrays.features, device)
    width = arrays.sizes.get("n_units", arrays.sizes["n_features"])
    data = AnalysisInput(
        features,
        arrays.labels,
        arrays.latents,
        arrays.examples,
        arrays.steps,
        arrays.identities,
        arrays.contents,
        width,
        arrays.n_duplicates,
        arrays.is_standardized,
    )
    # A layer that no analysis can read gets one note, not one for each analysis.
    failures: dict[Note, list[str]] = {}
    for request in plan.requests:
        analysis = request.analysis
        if plan.is_default and _lacks_its_targets(analysis, data):
            notes.append(_NO_LABELS if data.latents is None else _ONLY_LATENTS)
            continue
        if analysis.takes in (Takes.LATENTS, Takes.LATENTS_OR_LABELS):
            n_latents = 0 if data.latents is None else data.latents.shape[1]
            measurement.conditions[f"{analysis.name}/numbers of latents"] = str(n_latents)
        uses_labels = analysis.takes is not Takes.NOTHING
        _add_marks(measurement, analysis, [one.mark for one in arrays.notes if uses_labels or not one.is_about_labels])
        for suffix in _suffixes(request):
            try:
                given = _shuffled(data, seed) if suffix else data
                notes += _run_and_record(measurement, request, suffix, given, seed, memory)
            except Exception as error:  # a bad layer, or a user's function, must not end a training run
                if refuse and isinstance(error, TooLargeError):
                    raise
                failures.setdefault(cause_of(error), []).append(analysis.name + suffix)
                measurement.values.update(_all_nan(analysis, suffix))
        if adds_chance:
            _add_chance(measurement, request, data, seed)
    for cause, names in failures.items():
        fields = {"analyses": ", ".join(names), "cause": cause}
        notes.append(Note(f"{names} {cause.code}", "NaN for {analyses}. {cause}", fields))
    return measurement, notes


def _add_chance(measurement: Measurement, request: AnalysisRequest, data: AnalysisInput, seed: int) -> None:
    """Keep a capacity's level for shuffled labels, unless it has a real control or means nothing."""
    analysis = request.analysis
    if analysis.chance is None or request.shuffle_control:
        return
    key = f"{analysis.name}/{analysis.measures[0].name}"
    if math.isfinite(measurement.values[key]) and not measurement.misleads(key):
        with suppress(Exception), collecting_notes(), without_warnings():  # the measurement stands without it
            chance = analysis.chance(data.features, data.labels, **{"seed": seed, **request.options})
            measurement.details[f"{analysis.name}/{CHANCE}"] = _as_list(np.array(chance, float))


def _add_marks(measurement: Measurement, analysis: Analysis, marks: Sequence[str | None]) -> None:
    for mark in filter(None, marks):
        measurement.marks.setdefault(analysis.name, []).append(mark)


def _suffixes(request: AnalysisRequest) -> list[str]:
    """The ending of the keys of each run of an analysis: none for the real one, and one for its shuffled control."""
    return ["", SHUFFLED] if request.shuffle_control else [""]


def _all_nan(analysis: Analysis, suffix: str) -> dict[str, float]:
    return {f"{analysis.name}/{measure.name}{suffix}": math.nan for measure in analysis.measures}


def _shuffled(data: AnalysisInput, seed: int) -> AnalysisInput:
    """The control: the same points in a random order, so that they no longer match their labels."""
    points = data.features.points
    order = Random(seed, points.device, "shuffle control").permutation(len(points))
    return replace(data, features=FeatureMatrix(points[order]))


def _targets(analysis: Analysis, data: AnalysisInput) -> np.ndarray | None:
    """The second argument of the analysis's function."""
    if analysis.takes in (Takes.LABELS, Takes.OPTIONAL_LABELS):
        return data.labels
    if analysis.takes is Takes.LATENTS_OR_LABELS and data.latents is None and data.labels is not None:
        return data.labels[:, None] == np.unique(data.labels)
    return data.latents


def _lacks_its_targets(analysis: Analysis, data: AnalysisInput) -> bool:
    return analysis.takes not in (Takes.NOTHING, Takes.OPTIONAL_LABELS) and _targets(analysis, data) is None


def _run(request: AnalysisRequest, data: AnalysisInput, seed: int) -> dict[str, Any]:
    """Call the analysis's function, and return the fields of its result, on the CPU."""
    analysis = request.analysis
    if _lacks_its_targets(analysis, data):
        raise ValueError(f"It needs {analysis.takes.value}, and got none. Say where they are with `unpack=`.")
    if analysis.check:
        analysis.check(data, request.options)
    parameters = inspect.signature(analysis.function).parameters
    offered = {"seed": seed, **{name: getattr(data, name) for name in FROM_SAMPLE}}
    options = {name: value for name, value in offered.items() if name in parameters}
    arguments = [data.features] if analysis.takes is Takes.NOTHING else [data.features, _targets(analysis, data)]
    result = vars(analysis.function(*arguments, **{**options, **request.options}))
    result = dict(zip(result, moved_together(list(result.values()), "cpu"), strict=True))
    return {**result, **analysis.finish(result, data)} if analysis.finish else result


def _run_and_record(
    measurement: Measurement,
    request: AnalysisRequest,
    suffix: str,
    data: AnalysisInput,
    seed: int,
    memory: Memory | None,
) -> list[Note]:
    """Run one analysis, put its result into `measurement`, and return the notes that it warned of."""
    analysis, name = request.analysis, request.analysis.name
    if analysis.is_users:
        measurement.values.update({f"{name}/{key}": value for key, value in _run(request, data, seed).items()})
        return []
    with collecting_notes() as notes, without_warnings():
        result = _run(request, replace(data, earlier=memory.earlier(name)) if memory else data, seed)
    if memory and "to_keep" in result:
        measurement.conditions[f"{name}/first measurements"] = memory.keep(name, result["to_keep"])
    for measure in analysis.measures:
        if result[measure.name] is not None:
            measurement.values[f"{name}/{measure.name}{suffix}"] = float(result[measure.name])
    if suffix:  # of a control, only the values are kept
        return []
    for detail in analysis.details:
        if result[detail] is not None:
            measurement.details[f"{name}/{detail}"] = _as_list(result[detail])
    for measure in analysis.measures:
        if result.get(f"{measure.name}_effects") is not None:
            measurement.effects[f"{name}/{measure.name}"] = result[f"{measure.name}_effects"]
    _add_marks(measurement, analysis, [*result.get("marks", ()), *(note.mark for note in notes)])
    return [note.after(f"{name}: ") for note in notes]


def _as_list(values: Any) -> list[Any]:
    if isinstance(values, Tensor):
        values = values.numpy()
    if isinstance(values, np.ndarray):
        # Six decimals halve the size of reports and checkpoints.
        return (values.round(6) if values.dtype.kind == "f" else values).tolist()
    return [list(item) if isinstance(item, tuple) else item for item in values]

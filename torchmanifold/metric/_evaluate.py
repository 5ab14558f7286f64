"""Running analyses on a sample. What goes wrong becomes NaN and a note, never an exception."""

import inspect
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import ManifoldWarning, TooLargeError, describe, warn
from torchmanifold._tensors import Random
from torchmanifold.metric._analyses import FROM_SAMPLE, Analysis
from torchmanifold.metric._sample import Sample


@dataclass
class Outcome:
    values: dict[str, float] = field(default_factory=dict)
    details: dict[str, list[Any]] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Data:
    features: Tensor
    labels: np.ndarray | None
    latents: np.ndarray | None
    groups: np.ndarray | None
    """The trial of each point, where points are time steps."""
    steps: np.ndarray | None


class WarnOnce:
    """Warns of each cause once, even if its figures change from epoch to epoch."""

    def __init__(self) -> None:
        self._seen: set[tuple[str, str]] = set()

    def __call__(self, note: str, layers: list[str] | None = None) -> None:
        cause = re.sub(r"[\d.,]+", "", note)
        new = [layer for layer in layers or [""] if (layer, cause) not in self._seen]
        self._seen.update((layer, cause) for layer in new)
        if new:
            warn(f"Layer{'s' * (len(new) > 1)} {', '.join(map(repr, new))}: {note}" if layers else note)


def evaluate(
    sample: Sample, analyses: Mapping[str, Analysis], optional: bool, device: torch.device, refuse: bool = False
) -> Outcome:
    """With `optional`, analyses that lack their labels are left out instead of being NaN. With `refuse`,
    a sample beyond a size limit is an error.
    """
    outcome = Outcome(notes=sorted(sample.notes))
    try:
        data = _read(sample, outcome, device)
    except ValueError as error:
        outcome.notes.append(f"All values are NaN. {error}")
        outcome.values = {key: np.nan for name, one in analyses.items() for key in _keys(name, one)}
        return outcome
    # A layer that no analysis can read gets one note, not one for each analysis.
    failures: dict[str, list[str]] = {}
    for name, analysis in analyses.items():
        if optional and _second_argument(analysis, data) is _MISSING:
            outcome.notes.append(
                "The batches hold no class labels, so only analyses that need none are run. If they do hold "
                "labels, say where with `unpack=`."
            )
            continue
        runs = {"": data}
        if analysis.shuffle_control:
            order = Random(sample.limits.seed, data.features.device, "shuffle control").permutation(len(data.features))
            runs["_shuffled"] = replace(data, features=data.features[order])
        for suffix, given in runs.items():
            try:
                _record(outcome, name, suffix, analysis, given, sample)
            except Exception as error:  # a bad layer, or a user's function, must not end a training run
                if refuse and isinstance(error, TooLargeError):
                    raise
                failures.setdefault(describe(error), []).append(name + suffix)
                outcome.values.update(
                    {key + suffix: np.nan for key in _keys(name, replace(analysis, shuffle_control=False))}
                )
    outcome.notes += [f"NaN for {', '.join(names)}. {cause}" for cause, names in failures.items()]
    outcome.notes = list(dict.fromkeys(outcome.notes))
    return outcome


def _keys(name: str, analysis: Analysis) -> list[str]:
    suffixes = ["", "_shuffled"] if analysis.shuffle_control else [""]
    return [f"{name}/{value}{suffix}" for suffix in suffixes for value in analysis.values.split() or ["value"]]


def _read(sample: Sample, outcome: Outcome, device: torch.device) -> _Data:
    if sample.problem:
        raise ValueError(sample.problem)
    points, labels = sample.points(), None
    if len(points) and points["label"][0] is not None:
        labels = np.array(points["label"].tolist())
        classes, class_of, counts = np.unique(labels, return_inverse=True, return_counts=True)
        small = counts < sample.limits.min_samples_per_class
        if small.any():
            outcome.notes.append(
                f"Classes with fewer than {sample.limits.min_samples_per_class} points are left out: "
                f"{', '.join(map(str, classes[small][:10]))}{' and more' * bool(small.sum() > 10)}."
            )
        points, labels = points[~small[class_of]], labels[~small[class_of]]
        if len(points):
            sizes = {
                "n_classes": (~small).sum(),
                "smallest_class": counts[~small].min(),
                "largest_class": counts.max(),
            }
            outcome.sizes.update({name: int(size) for name, size in sizes.items()})
    if len(points) == 0:
        raise ValueError("The sample holds no points.")
    features = np.zeros((len(points), max(map(len, points["features"]))))
    for row, values in zip(features, points["features"], strict=True):
        row[: len(values)] = values
    outcome.sizes.update(n_points=len(points), n_features=sample.width, n_analyzed_features=features.shape[1])
    if n_bad := int((~np.isfinite(features).all(axis=1)).sum()):
        raise ValueError(f"The features hold NaN or infinite values, in {n_bad} of {len(points)} points.")
    if (features == features[0]).all():
        raise ValueError("The features are constant: every point is the same, as in a dead or collapsed layer.")
    trials = np.unique(np.stack([points["id"], points["stream"]], axis=1), axis=0, return_inverse=True)[1]
    return _Data(
        features=torch.from_numpy(features).to("cpu" if device.type == "mps" else device),
        labels=labels,
        latents=None if points["latents"][0] is None else np.stack(list(points["latents"])),
        groups=trials.ravel() if points["step"].any() else None,
        steps=points["step"] if points["step"].any() else None,
    )


_MISSING = object()


def _second_argument(analysis: Analysis, data: _Data) -> Any:
    if analysis.takes in (None, "optional labels"):
        return data.labels
    if "latents" in str(analysis.takes) and data.latents is not None:
        return data.latents
    if data.labels is None or analysis.takes == "latents":
        return _MISSING
    return data.labels if analysis.takes == "labels" else data.labels[:, None] == np.unique(data.labels)


def _record(outcome: Outcome, name: str, suffix: str, analysis: Analysis, data: _Data, sample: Sample) -> None:
    second = _second_argument(analysis, data)
    if second is _MISSING:
        raise ValueError(f"It needs {analysis.takes}, and got none. Pass them to `update`, or with `unpack=`.")
    if not analysis.values:
        outcome.values.update({f"{name}/{key}": value for key, value in _call_users(analysis, data).items()})
        return
    options = {"seed": sample.limits.seed, **analysis.options}
    parameters = inspect.signature(analysis.function).parameters
    options |= {key: getattr(data, key) for key in FROM_SAMPLE if key in parameters}
    if len(options.get("population_sizes", ())) and data.features.shape[1] < sample.width:
        raise ValueError("`population_sizes` needs single features, but these were projected. Set `max_features=None`.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = vars(analysis.function(data.features, *[second] * bool(analysis.takes), **options))
    values = {key: float(result[key]) for key in analysis.values.split() if result[key] is not None}
    if "packable_classes" in values:  # these two readings are about the layer, not about its sketch
        values["packable_classes"] *= sample.width / data.features.shape[1]
        values["readout_error"] /= sample.width / data.features.shape[1]
    outcome.values.update({f"{name}/{key}{suffix}": value for key, value in values.items()})
    if not suffix:
        outcome.notes += [f"{name}: {one.message}" for one in caught if one.category is ManifoldWarning]
        details = {key: result[key] for key in analysis.details.split() if result[key] is not None}
        outcome.details.update({f"{name}/{key}": _as_list(value) for key, value in details.items()})


def _call_users(analysis: Analysis, data: _Data) -> dict[str, float]:
    labels = data.labels
    if labels is not None and labels.dtype.kind != "i":
        labels = np.unique(labels, return_inverse=True)[1]
    device = data.features.device
    result = analysis.function(data.features.clone(), None if labels is None else torch.tensor(labels, device=device))
    return {
        str(key): float(value) for key, value in (result if isinstance(result, Mapping) else {"value": result}).items()
    }


def _as_list(values: Any) -> list[Any]:
    if isinstance(values, Tensor):
        values = values.cpu().numpy()
    if isinstance(values, np.ndarray):
        # Six decimals halve the size of reports and checkpoints.
        return (values.round(6) if values.dtype.kind == "f" else values).tolist()
    return [list(item) if isinstance(item, tuple) else item for item in values]

"""Turning the user's `analyses` option into a checked list of analyses with their options."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import torch

from torchmanifold._errors import OptionError, check_count, closest
from torchmanifold._tensors import FeatureMatrix
from torchmanifold.analyses._entry import FROM_SAMPLE, Analysis, Measure, Takes
from torchmanifold.analyses._table import ANALYSES, DEFAULT_ANALYSES, RESERVED

Analyses: TypeAlias = str | Sequence[str | Callable[..., Any]] | Mapping[str, Any]


@dataclass(frozen=True)
class AnalysisRequest:
    """One analysis that the user asked for, with its options, and whether it is also run on shuffled labels."""

    analysis: Analysis
    options: Mapping[str, Any] = field(default_factory=dict)
    shuffle_control: bool = False


@dataclass(frozen=True)
class AnalysisPlan:
    """The analyses to run on every layer, in order."""

    requests: tuple[AnalysisRequest, ...]
    is_default: bool
    """Whether the user named no analysis. Those that lack their labels are then left out instead of being NaN."""

    def settings(self) -> dict[str, dict[str, Any]]:
        """Each analysis's options as the user gave them, for the report."""
        settings = {}
        for request in self.requests:
            control = {"shuffle_control": True} if request.shuffle_control else {}
            settings[request.analysis.name] = {**request.options, **control}
        return settings

    def without_users_functions(self, stand_in: Callable[..., Any]) -> "AnalysisPlan":
        """The same plan, with `stand_in` in the place of each function of the user's."""
        requests = (
            _users_request(one.analysis.name, stand_in) if one.analysis.is_users else one for one in self.requests
        )
        return AnalysisPlan(tuple(requests), self.is_default)

    def gives(self, text: str) -> bool:
        """Whether `text` is `<key>/<layer>` for one of the plan's keys, with their controls and spreads."""
        name, _, rest = text.partition("/")
        measure, _, layer = rest.partition("/")
        analysis = next((one.analysis for one in self.requests if one.analysis.name == name), None)
        if analysis is None or not layer:
            return False
        return analysis.is_users or any(measure.startswith(one.name) for one in analysis.measures)


def make_plan(analyses: Analyses | None) -> AnalysisPlan:
    """Check the `analyses` option, with every name and option in it, before any data is at hand."""
    by_name = _as_mapping(DEFAULT_ANALYSES if analyses is None else analyses)
    if not by_name:
        raise OptionError(f"`analyses` is empty. Choose from {', '.join(ANALYSES)}.")
    requests = [
        _users_request(name, given) if callable(given) else _built_in_request(name, given)
        for name, given in by_name.items()
    ]
    return AnalysisPlan(tuple(requests), is_default=analyses is None)


def _as_mapping(analyses: Analyses) -> Mapping[str, Any]:
    if isinstance(analyses, Mapping):
        return analyses
    items = [analyses] if isinstance(analyses, str) or callable(analyses) else list(analyses)
    names = [getattr(item, "__name__", "custom").strip("<>") if callable(item) else item for item in items]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise OptionError(
            f"Expected `analyses` to list distinct names or functions, got {analyses!r}. To give options "
            "or name a function, use a mapping such as {'glue': {'n_draws': 100}, 'mine': function}."
        )
    return {name: item if callable(item) else None for name, item in zip(names, items, strict=True)}


def _users_request(name: str, function: Callable[..., Any]) -> AnalysisRequest:
    if "/" in name:
        raise OptionError(f"{name!r} holds a '/', which separates the parts of a key. Give your function another name.")
    if name in RESERVED:
        raise OptionError(f"{name!r} is built in. Give your function another name.")
    call = partial(_call_users, function)
    return AnalysisRequest(Analysis(name, name, call, Takes.OPTIONAL_LABELS, (Measure("value"),), is_users=True))


def _call_users(function: Callable[..., Any], sample: FeatureMatrix, labels: np.ndarray | None) -> SimpleNamespace:
    """Call a user's function with its own copy of the features, and with the labels as integers."""
    if labels is not None and labels.dtype.kind != "i":
        labels = np.unique(labels, return_inverse=True)[1]
    features = sample.points.clone()
    result = function(features, None if labels is None else torch.tensor(labels, device=features.device))
    values = result if isinstance(result, Mapping) else {"value": result}
    return SimpleNamespace(**{str(key): float(value) for key, value in values.items()})


def _built_in_request(name: str, given: Any) -> AnalysisRequest:
    if name not in ANALYSES:
        raise OptionError(
            f"Unknown analysis {name!r}; the closest are {closest(name, ANALYSES)}. "
            f"Choose from {', '.join(ANALYSES)}, or pass a function."
        )
    if not isinstance(given, Mapping | None):
        raise OptionError(f"Expected the options of {name!r} to be a mapping, got {given!r}.")
    analysis = ANALYSES[name]
    options = dict(given or {})
    _check_names_and_switches(analysis, options)
    check_count("seed", options.get("seed", 0), least=0)
    shuffle_control = options.pop("shuffle_control", False)

    # Every function checks its options before its data, so a call with no data checks just the options.
    no_data = [np.empty((0, 0))] * (1 if analysis.takes is Takes.NOTHING else 2)
    try:
        analysis.function(*no_data, **options)
    except (OptionError, TypeError) as error:
        raise OptionError(f"In the options of {name!r}: {error}") from None
    except ValueError:
        pass
    return AnalysisRequest(analysis, options, shuffle_control)


def _check_names_and_switches(analysis: Analysis, options: dict[str, Any]) -> None:
    parameters = inspect.signature(analysis.function).parameters.values()
    types = {one.name: one.annotation for one in parameters if one.kind is one.KEYWORD_ONLY}
    types = {name: kind for name, kind in types.items() if name not in FROM_SAMPLE}
    if analysis.takes is not Takes.NOTHING:
        types["shuffle_control"] = bool
    for option, value in options.items():
        if option not in types:
            raise OptionError(f"{analysis.name!r} has no option {option!r}. Its options are {', '.join(types)}.")
        if types[option] is bool and not isinstance(value, bool):
            raise OptionError(
                f"Expected the option `{option}` of {analysis.name!r} to be True or False, got {value!r}."
            )

"""The *conditions* of a measurement: the options that its values depend on, as text that can be compared.

A condition such as "pooling" holds for all the analyses, and one such as "glue/bias" for one. The sample adds its own,
such as which classes it has.
"""

import inspect
import math
import zlib
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from itertools import islice
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchmanifold.analyses import ANALYSES, FROM_SAMPLE, Measurement, owner_condition
from torchmanifold.results.records._plain import plain
from torchmanifold.results.records._records import Records, glossary_of

OF_THE_LAYER = ("pooling", "select", "code of pooling", "code of select")
"""Conditions that each layer has its own of. They say how it is read, and need not be equal between layers."""
_EFFORT = ("n_draws", "n_tasks", "n_centers", "n_shuffles", "solver", "seed")
"""Options that change how closely a value is measured, and not what is measured."""
_LONGEST = 40


def conditions_of(settings: Mapping[str, Any], users: Container[str]) -> dict[str, str]:
    """The conditions for a report's `settings`, whose `pooling` and `select` are those of one layer.

    `users` are the names of the analyses that are the user's own functions.
    """
    conditions = {"standardize": str(settings.get("standardize", False))}
    for name in ("pooling", "select", "max_features"):
        if name in settings:
            conditions[name] = str(plain(settings[name]))
        if callable(settings.get(name)):
            conditions[f"code of {name}"] = _digest(_code_of(settings[name]))

    analyses = settings.get("analyses")
    for analysis, given in analyses.items() if isinstance(analyses, Mapping) else ():
        is_built_in = analysis in ANALYSES and analysis not in users
        conditions |= owner_condition(analysis, is_built_in)
        for option in inspect.signature(ANALYSES[analysis].function).parameters.values() if is_built_in else ():
            if option.kind is option.KEYWORD_ONLY and option.name not in (*_EFFORT, *FROM_SAMPLE):
                text = repr(plain((given or {}).get(option.name, option.default)))
                conditions[f"{analysis}/{option.name}"] = text if len(text) <= _LONGEST else _digest(text)
    return conditions


def with_conditions(report: Records) -> list[Measurement]:
    """The measurements of a report from before conditions were stored, with those that its settings show."""
    replaced, by_layer = glossary_of(report).replaced, {}
    for layer in report.layers:
        settings = dict(report.settings)
        for name, default in {"pooling": "flatten", "select": None}.items():
            if isinstance(settings.get(name), Mapping):
                fitting = (value for glob, value in settings[name].items() if layer == glob or fnmatchcase(layer, glob))
                settings[name] = next(fitting, default)
        by_layer[layer] = conditions_of(settings, replaced)
    return [replace(one, conditions=by_layer[one.layer]) for one in report.measurements]


def _code_of(value: Any, depth: int = 6) -> str:
    """Text that tells two functions apart, such as two lambdas: their code, and the settings that they refer to.

    What training may change is left out: modules' weights, and arrays of floats.
    """
    if value is None or isinstance(value, int | float | str | bytes | slice | range | itemgetter | attrgetter):
        return repr(value)
    if isinstance(value, np.ndarray | Tensor):
        is_of_indices = "int" in str(value.dtype) or "bool" in str(value.dtype)
        return repr(value.tolist()) if is_of_indices and math.prod(value.shape) < 10**6 else "array"
    parts = [_code_of(part, depth - 1) for part in _parts_of(value)] if depth else []
    return f"{type(value).__name__}({', '.join(parts)})"


def _parts_of(value: Any) -> Iterable[Any]:
    if isinstance(value, tuple | list | dict):
        return islice(value.items() if isinstance(value, dict) else value, 10**4)
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if inspect.iscode(value):
        return value.co_code, value.co_consts, value.co_names
    if inspect.ismethod(value):
        return [value.__func__]
    if inspect.isfunction(value):
        held = [value.__globals__.get(name) for name in value.__code__.co_names]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # a variable that was never assigned
                held.append(cell.cell_contents)
        return value.__code__, value.__defaults__, *held
    if isinstance(value, nn.Module):
        return [repr(value)] if next(value.parameters(), None) is None else []
    is_users_object = callable(value) and not inspect.isclass(value)
    return [getattr(value, "__name__", None), *(getattr(value, "__dict__", {}).items() if is_users_object else ())]


def _digest(text: str) -> str:
    return f"{zlib.crc32(text.encode(errors='replace')):08x}"

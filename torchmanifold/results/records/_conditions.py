"""The *conditions* of a measurement: the options that its values depend on, as text that can be compared.

A condition such as "pooling" holds for all the analyses, and one such as "glue/bias" for one. The sample adds its own,
such as which classes it has.
"""

import inspect
import zlib
from collections.abc import Container, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from torchmanifold.analyses import ANALYSES, FROM_SAMPLE, Measurement, owner_condition
from torchmanifold.results.records._plain import plain
from torchmanifold.results.records._records import Records, glossary_of
from torchmanifold.results.records._sources import text_of

OF_THE_LAYER = ("pooling", "select", "source of pooling", "source of select", "code of pooling", "code of select")
"""Conditions that each layer has its own of. They say how it is read, and need not be equal between layers.
Older reports have a hash of compiled code, which depends on the version of Python, under the last two names."""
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
            conditions[f"source of {name}"] = _digest(text_of(settings[name]))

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


def _digest(text: str) -> str:
    return f"{zlib.crc32(text.encode(errors='replace')):08x}"

"""Rewording messages for the command line: `pooling='mean'` becomes --pooling mean."""

import ast
import re
import shlex
from collections.abc import Collection

_OPTION = re.compile(r"`(\w+)(?:=([^`]*))?`")
_SWITCHES = ("balanced", "drop_missing", "per_step", "standardize")
_INSTEAD = {
    "`unpack=`": "a --data factory that returns (inputs, labels)",
    "`select=`": "the option select of `torchmanifold.probe` in Python",
    "`forward=`": "the option forward of `torchmanifold.probe` in Python",
    "`torchmanifold.list_layers`": "--list_layers",
    "`torchmanifold.analyze`": "`torchmanifold analyze`",
    "the options `samples_per_class` and `max_classes` of the metric, callback or command": (
        "`samples_per_class` and `max_classes`, or without labels `max_samples`"
    ),
}
"""What to say in place of the options and functions that have no flag of the same name."""


def in_flags(message: str, flags: Collection[str]) -> str:
    """Replace each option in backticks that is among `flags` with its flag, and apply `_INSTEAD`."""
    for words, instead in _INSTEAD.items():
        message = message.replace(words, instead)

    def as_flag(option: re.Match[str]) -> str:
        name, value = option.groups()
        if name not in flags:
            return option[0]
        if not value or (name in _SWITCHES and value == "True"):
            return f"--{name}"
        return f"--{name} {_as_arguments(value)}"

    return _OPTION.sub(as_flag, message)


def _as_arguments(source: str) -> str:
    """Write a Python literal as it is typed after a flag, as in `['a b', 3]` to 'a b' 3."""
    try:
        value = ast.literal_eval(source)
    except (ValueError, SyntaxError):
        return source
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    values = value if isinstance(value, list | tuple) else [value]
    return " ".join("..." if one is ... else shlex.quote(str(one)) for one in values)

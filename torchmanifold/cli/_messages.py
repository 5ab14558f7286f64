"""Rewording messages for the command line: `pooling='mean'` becomes --pooling mean."""

import ast
import shlex
from collections.abc import Collection

from torchmanifold._errors import respelled

PAIRS = "pairs of classes, as in --options.glue.dichotomies=pairwise"
_SWITCHES = ("balanced", "drop_missing", "per_step", "standardize")
_INSTEAD = {
    "unpack": "a --data factory that returns (inputs, labels)",
    "select": "the option select of `torchmanifold.probe` in Python",
    "forward": "the option forward of `torchmanifold.probe` in Python",
    "torchmanifold.list_layers": "--list_layers",
    "torchmanifold.analyze": "`torchmanifold analyze`",
}
"""What to say in place of the options and functions that have no flag of the same name."""


def in_flags(message: str, flags: Collection[str]) -> str:
    """Replace each option in backticks that is among `flags` with its flag, and apply `_INSTEAD`."""

    def as_flag(name: str, value: str | None) -> str | None:
        if name not in flags:
            return None if value else _INSTEAD.get(name)
        if not value or (name in _SWITCHES and value == "True"):
            return f"--{name}"
        return f"--{name} {_as_arguments(value)}"

    return respelled(message, as_flag)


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

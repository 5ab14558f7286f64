"""Text that tells two of a user's functions apart, such as two lambdas, and is the same in every version of Python."""

import ast
import inspect
import linecache
import math
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import islice
from operator import attrgetter, itemgetter
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor, nn


def text_of(value: Any, depth: int = 6) -> str:
    """A function's source, and the settings that it refers to.

    What training may change is left out: modules' weights, and arrays of floats. A function that has no source, as in
    `python -c`, goes by its qualified name, and by the names and constants in it.
    """
    if value is None or isinstance(value, int | float | str | bytes | slice | range | itemgetter | attrgetter):
        return repr(value)
    if isinstance(value, np.ndarray | Tensor):
        is_of_indices = "int" in str(value.dtype) or "bool" in str(value.dtype)
        return repr(value.tolist()) if is_of_indices and math.prod(value.shape) < 10**6 else "array"
    parts = [text_of(part, depth - 1) for part in _parts_of(value)] if depth else []
    return f"{type(value).__name__}({', '.join(parts)})"


def _parts_of(value: Any) -> Iterable[Any]:
    if isinstance(value, tuple | list | dict):
        return islice(value.items() if isinstance(value, dict) else value, 10**4)
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if inspect.ismethod(value):
        return [value.__func__]
    if isinstance(value, FunctionType):
        return _parts_of_function(value)
    if isinstance(value, nn.Module):
        return [repr(value)] if next(value.parameters(), None) is None else []
    is_users_object = callable(value) and not inspect.isclass(value)
    return [getattr(value, "__name__", None), *(getattr(value, "__dict__", {}).items() if is_users_object else ())]


def _parts_of_function(function: FunctionType) -> list[Any]:
    held = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that was never assigned
            held.append(cell.cell_contents)
    if str(function.__globals__.get("__name__")).partition(".")[0] == "torch":  # its source changes with its version
        return [function.__qualname__, *held]
    source, nodes = _definitions_of(function)
    texts = ["".join((ast.get_source_segment(source, node) or "").split()) for node in nodes]
    inside = [part for node in nodes for part in ast.walk(node)]
    arguments = {part.arg for part in inside if isinstance(part, ast.arg)}
    assigned = {part.id for part in inside if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)}
    names = sorted({part.id for part in inside if isinstance(part, ast.Name)} - arguments - assigned)
    if not nodes:
        texts, names = [function.__qualname__, repr(function.__code__.co_names)], list(function.__code__.co_names)
        held.append(function.__code__.co_consts)
    return [texts, function.__defaults__, *held, *map(function.__globals__.get, names)]


def _definitions_of(function: FunctionType) -> tuple[str, list[ast.AST]]:
    """The source of a function's file or notebook cell, and its definition there, if that can be found.

    Python 3.10 does not record where on its line a lambda stands, so there all the lambdas of that line count.
    """
    code, found = function.__code__, []
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    with suppress(SyntaxError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Lambda | ast.FunctionDef) and getattr(node, "name", "<lambda>") == code.co_name:
                first_line = min(part.lineno for part in [node, *getattr(node, "decorator_list", ())])
                found += [node] if first_line == code.co_firstlineno else []
    places = {
        ((line, column), (end_line, end)) for line, end_line, column, end in getattr(code, "co_positions", tuple)()
    }
    exact = [node for node in found if isinstance(node, ast.Lambda) and _span(node.body) in places]
    return source, list(exact[-1:] or found)


def _span(node: ast.expr) -> tuple[Any, ...]:
    return (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)

"""A file's contents as a tree, which is read only where a path leads."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

import numpy as np

from torchmanifold._arrays import is_frame

_MOST_LISTED = 30
_MOST_VISITED = 200
_FEW_ITEMS = 3  # of many similar items, only the first is listed


@dataclass(frozen=True)
class Leaf:
    shape: tuple[int, ...]
    read: Callable[[], Any]
    remark: str = ""
    """Shown beside its shape: "text", or the names of its axes."""


@dataclass(frozen=True)
class Branch:
    """A struct, a cell array, a group, a mapping or a list."""

    names: list[str]
    child: Callable[[str], "Node"]

    @property
    def is_numbered(self) -> bool:
        return self.names == [str(place) for place in range(len(self.names))]


Node: TypeAlias = Leaf | Branch


@dataclass(frozen=True)
class Items:
    """Several arrays, which make one with a new first axis. They may differ in shape."""

    names: list[str]
    values: list[Any]

    @property
    def are_named(self) -> bool:
        return not all(map(str.isdecimal, self.names))


def numbered(count: int, item: Callable[[int], Node]) -> Branch:
    return Branch([str(place) for place in range(count)], lambda name: item(int(name)))


def unreadable(remark: str, message: str, shape: tuple[int, ...] = ()) -> Leaf:
    def refuse() -> None:
        raise ValueError(message)

    return Leaf(shape, refuse, remark)


def in_natural_order(names: Any) -> list[str]:
    """So that `trial2` comes before `trial10`."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(20), name))


def node_of(value: Any) -> Node:
    """The tree of something that is already in memory."""
    if isinstance(value, Mapping):
        keys = {str(key): key for key in value}
        return Branch(list(keys), lambda name: node_of(value[keys[name]]))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return Branch(list(value.dtype.names), lambda name: node_of(value[name]))
    if isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.size and _is_container(value.flat[0]):
        value = list(value.ravel() if value.size == max(value.shape) else value)
    if isinstance(value, list | tuple):
        if any(_is_container(item) for item in value[:1]):
            return numbered(len(value), lambda place: node_of(value[place]))
        return Leaf((len(value),), lambda: value)
    is_text = isinstance(value, str) or getattr(getattr(value, "dtype", None), "kind", "") in ("U", "S")
    return Leaf(tuple(getattr(value, "shape", ())), lambda: value, "text" if is_text else "")


def _is_container(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(isinstance(inner, list | tuple) or _is_container(inner) for inner in item[:1])
    return isinstance(item, Mapping) or is_frame(item) or getattr(item, "ndim", 0) > 0


def content_of(node: Node) -> Any:
    if isinstance(node, Leaf):
        return node.read()
    return Items(node.names, [content_of(node.child(name)) for name in node.names])


class NotFoundError(ValueError):
    """A path leads nowhere."""


class Tree:
    def __init__(self, root: Node, source: str) -> None:
        """A lone array is called `features`."""
        self.root = root if isinstance(root, Branch) else Branch(["features"], lambda _: root)
        self.source = source
        """What messages call it."""

    def read(self, paths: list[str], option: str) -> Any:
        """What one path names, or the `Items` of several, of a glob or of a branch."""
        values = [self._follow(self.root, [], self._steps(path), option) for path in paths]
        return values[0] if len(values) == 1 else Items(paths, values)

    def _steps(self, path: str) -> list[str]:
        return [path] if path in self.root.names else [step for step in path.split("/") if step]

    def _follow(self, node: Node, walked: list[str], steps: list[str], option: str) -> Any:
        if not steps:
            return content_of(node)
        step, rest = steps[0], steps[1:]
        if isinstance(node, Leaf):
            if not (step.isdecimal() and node.shape and int(step) < node.shape[0]):
                raise NotFoundError(
                    f"In {self.source}, {'/'.join(walked)!r} is an array of shape {node.shape}, which has no part "
                    f"{step!r}. A number, from 0, picks along its first axis."
                )
            return self._follow(node_of(node.read()[int(step)]), [*walked, step], rest, option)
        if step in node.names:
            return self._follow(node.child(step), [*walked, step], rest, option)

        matches = [name for name in node.names if fnmatchcase(name, step)]
        if not matches:
            counting = " Items count from 0." if node.is_numbered else ""
            place = f"{'/'.join(walked)!r} has" if walked else "it has"
            raise NotFoundError(
                f"{self.source} has no array {'/'.join([*walked, *steps])!r}; {place} {_some(node.names)}.{counting} "
                f"Choose one with `{option}`. {_listing(node, walked)}"
            )
        return Items(matches, [self._follow(node.child(name), [*walked, name], rest, option) for name in matches])

    def listing(self) -> str:
        return _listing(self.root, [])


def _some(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 12 else f"{', '.join(names[:10])}, ..., {names[-1]}"


def _listing(branch: Branch, walked: list[str]) -> str:
    entries = list(_entries(branch, walked, depth=8))
    # In a large file, the large arrays are the ones that are looked for.
    largest = sorted(range(len(entries)), key=lambda place: -entries[place][0])[:_MOST_LISTED]
    shown = [entries[place][1] for place in sorted(largest)]
    more = f"; and {len(entries) - len(shown)} smaller ones" if len(entries) > len(shown) else ""
    return f"Contents: {'; '.join(shown) or 'none'}{more}."


def _entries(branch: Branch, walked: list[str], depth: int) -> Iterator[tuple[float, str]]:
    """The size and the description of everything below. `depth` ends a circle of links."""
    families: dict[str, list[str]] = {}
    for name in branch.names:
        families.setdefault(re.sub(r"\d+", "0", name), []).append(name)
    for names in list(families.values())[:_MOST_VISITED]:
        if len(names) > _FEW_ITEMS:
            first, last = ("/".join([*walked, name]) for name in (names[0], names[-1]))
            yield math.inf, f"{first} to {last} ({len(names)} items)"
        for name in names[:1] if len(names) > _FEW_ITEMS else names:
            node, path = branch.child(name), [*walked, name]
            if isinstance(node, Leaf):
                details = ", ".join(filter(None, [" × ".join(map(str, node.shape)), node.remark]))
                yield math.prod(node.shape), f"{'/'.join(path)} ({details or 'one value'})"
            elif depth:
                yield from _entries(node, path, depth - 1)

"""A file's contents as a tree of named arrays, and reading the arrays that a path such as `subject/rates/1` names."""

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
_FEW_ITEMS = 3


@dataclass(frozen=True)
class Leaf:
    """An array in the tree. Its shape is known without calling `read`, which loads it."""

    shape: tuple[int, ...]
    read: Callable[[], Any]
    remark: str = ""
    """What a listing shows beside the shape, such as "text" or the names of the axes."""


@dataclass(frozen=True)
class Branch:
    """A struct, a cell array, a group, a mapping or a list. `child` opens the part with one of the `names`."""

    names: list[str]
    child: Callable[[str], "Node"]
    whole: Leaf | None = None
    """The one array that the parts encode together, if they do, as those of a sparse matrix."""


Node: TypeAlias = Leaf | Branch


@dataclass(frozen=True)
class ArrayList:
    """Several arrays that were read together, to be stacked along a new first axis. They may differ in shape."""

    names: list[str]
    values: list[Any]

    @property
    def are_named(self) -> bool:
        """Whether they have names of their own, and not only numbers."""
        return not all(map(str.isdecimal, self.names))


def numbered(count: int, item: Callable[[int], Node]) -> Branch:
    """Make a branch whose parts are called 0, 1, 2 and so on."""
    return Branch([str(place) for place in range(count)], lambda name: item(int(name)))


def unreadable(remark: str, message: str, shape: tuple[int, ...] = ()) -> Leaf:
    """Make a leaf that shows in listings, and raises `message` only if it is read."""

    def refuse() -> None:
        raise ValueError(message)

    return Leaf(shape, refuse, remark)


def in_natural_order(names: Any) -> list[str]:
    """Sort names by the values of the numbers in them, so that `trial2` comes before `trial10`."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(20), name))


def node_of(value: Any) -> Node:
    """Return the tree of an object in memory. Mappings, structured arrays and lists of arrays become branches."""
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
    """Return whether a list that starts with `item` is a branch. Lists of numbers, or of such lists, are arrays."""
    if isinstance(item, list | tuple):
        return any(isinstance(inner, list | tuple) or _is_container(inner) for inner in item[:1])
    return isinstance(item, Mapping) or is_frame(item) or getattr(item, "ndim", 0) > 0


def content_of(node: Node) -> Any:
    """Load a leaf's array, or everything below a branch as an `ArrayList`."""
    if isinstance(node, Leaf):
        return node.read()
    if node.whole is not None:
        return node.whole.read()
    return ArrayList(node.names, [content_of(node.child(name)) for name in node.names])


class NotFoundError(ValueError):
    """The tree has no array at the given path."""


class Tree:
    """The contents of a source of arrays, which messages call `source`. A lone array gets the name `features`."""

    def __init__(self, root: Node, source: str) -> None:
        self.root = root if isinstance(root, Branch) else Branch(["features"], lambda _: root)
        self.source = source

    def read(self, paths: list[str], option: str) -> Any:
        """Load the array at one path, or an `ArrayList` for several paths, a glob or a branch.

        If a path leads nowhere, the error tells the user to correct `option`.
        """
        routes = [[path] if path in self.root.names else list(filter(None, path.split("/"))) for path in paths]
        values = [self._follow(self.root, [], steps, option) for steps in routes]
        return values[0] if len(values) == 1 else ArrayList(paths, values)

    def _follow(self, node: Node, walked: list[str], steps: list[str], option: str) -> Any:
        """Load what the remaining `steps` of a path lead to from `node`, which the steps in `walked` led to."""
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
            counting = " Items count from 0." if node.names == list(map(str, range(len(node.names)))) else ""
            place = f"{'/'.join(walked)!r} has" if walked else "it has"
            raise NotFoundError(
                f"{self.source} has no array {'/'.join([*walked, *steps])!r}; {place} {_abridged(node.names)}."
                f"{counting} Choose one with `{option}`. {_listing(node, walked)}"
            )
        return ArrayList(matches, [self._follow(node.child(name), [*walked, name], rest, option) for name in matches])

    def listing(self) -> str:
        """List the arrays with their shapes, as a sentence for error messages."""
        return _listing(self.root, [])


def _abridged(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 12 else f"{', '.join(names[:10])}, ..., {names[-1]}"


def _listing(branch: Branch, walked: list[str]) -> str:
    entries = list(_entries(branch, walked, depth=8))
    # In a large file, the large arrays are the ones that are looked for.
    largest = sorted(range(len(entries)), key=lambda place: -entries[place][0])[:_MOST_LISTED]
    shown = [entries[place][1] for place in sorted(largest)]
    more = f"; and {len(entries) - len(shown)} smaller ones" if len(entries) > len(shown) else ""
    return f"Contents: {'; '.join(shown) or 'none'}{more}."


def _entries(branch: Branch, walked: list[str], depth: int) -> Iterator[tuple[float, str]]:
    """Yield the size and description of each array below `branch`, down to `depth` levels, since links may loop.

    Of many parts whose names differ only in their numbers, only the range and the first are described.
    """
    families: dict[str, list[str]] = {}
    for name in branch.names:
        families.setdefault(re.sub(r"\d+", "0", name), []).append(name)
    for names in list(families.values())[:_MOST_VISITED]:
        if len(names) > _FEW_ITEMS:
            first, last = ("/".join([*walked, name]) for name in (names[0], names[-1]))
            yield math.inf, f"{first} to {last} ({len(names)} items)"
        for name in names[:1] if len(names) > _FEW_ITEMS else names:
            node, path = branch.child(name), [*walked, name]
            node = getattr(node, "whole", None) or node
            if isinstance(node, Leaf):
                details = ", ".join(filter(None, [" × ".join(map(str, node.shape)), node.remark]))
                yield math.prod(node.shape), f"{'/'.join(path)} ({details or 'one value'})"
            elif depth:
                yield from _entries(node, path, depth - 1)

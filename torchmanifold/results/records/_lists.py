"""Removing duplicates and grouping. Both keep the order in which things first appear, which pages and tables follow."""

from collections.abc import Iterable
from typing import Any


def distinct(items: Iterable[Any]) -> list[Any]:
    """The items without duplicates."""
    return list(dict.fromkeys(items))


def grouped(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, list[Any]]:
    """For each first item of the pairs, the distinct second items that go with it."""
    groups: dict[Any, list[Any]] = {}
    for name, member in distinct(pairs):
        groups.setdefault(name, []).append(member)
    return groups

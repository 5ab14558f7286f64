"""Calls of a module: what it takes, what it got, and the same call on other rows of the batch."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import lru_cache
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from torchmanifold.capture._trees import last_name, leaves, mapped, tensors_in
from torchmanifold.capture.batches._masks import is_mask_name
from torchmanifold.capture.layers._names import networks_of, unwrap

_CONSTANTS = (type(None), str, bytes, Number, np.generic, Enum, slice, torch.dtype, torch.device, nn.Module)
_OVER_PAIRS_OF_STEPS = ("mask", "src_mask", "tgt_mask", "attn_mask", "causal_mask")


@dataclass(frozen=True)
class Parameters:
    """Of a `forward`."""

    positional: tuple[str, ...] = ()
    keyword_only: tuple[str, ...] = ()
    required: frozenset[str] = frozenset()
    takes_any_keyword: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        return self.positional + self.keyword_only


def parameters_of(module: nn.Module) -> Parameters:
    """A `forward` that hands its arguments on to its one network also takes what that one takes."""
    own = _own_parameters(unwrap(module))
    networks = networks_of(unwrap(module))
    if len(networks) != 1 or (own.names and not own.takes_any_keyword):
        return own
    inner = parameters_of(networks[0])
    if not own.names:
        return replace(inner, takes_any_keyword=own.takes_any_keyword)
    handed_on = [name for name in inner.names[1:] if name not in own.names]
    return replace(own, keyword_only=(*own.keyword_only, *handed_on))


def _own_parameters(module: nn.Module) -> Parameters:
    return _parameters_of_type(type(module))  # type: ignore[arg-type]


@lru_cache(maxsize=1024)
def _parameters_of_type(kind: type[nn.Module]) -> Parameters:
    try:
        _, *parameters = inspect.signature(kind.forward).parameters.values()
    except (ValueError, TypeError, AttributeError):  # as for a scripted module
        return Parameters()
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    return Parameters(
        positional=tuple(one.name for one in named if one.kind is not one.KEYWORD_ONLY),
        keyword_only=tuple(one.name for one in named if one.kind is one.KEYWORD_ONLY),
        required=frozenset(one.name for one in named if one.default is one.empty),
        takes_any_keyword=any(one.kind is one.VAR_KEYWORD for one in parameters),
    )


@dataclass(frozen=True)
class Call:
    arguments: dict[str, Any] = field(default_factory=dict)
    """By the names of the parameters, or else by their places."""
    n_positional: int = 0

    @classmethod
    def of(cls, module: nn.Module, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> "Call":
        names = _own_parameters(module).positional
        positional = {names[place] if place < len(names) else str(place): one for place, one in enumerate(args)}
        return cls({**positional, **kwargs}, len(args))

    def run(self, module: nn.Module) -> Any:
        items = list(self.arguments.items())
        return module(*(value for _, value in items[: self.n_positional]), **dict(items[self.n_positional :]))


class UnrepeatableError(ValueError):
    """A call cannot be made again on other rows."""


@dataclass(frozen=True)
class Slicer:
    """Takes some examples out of a call's arguments."""

    size: int
    """The number of examples."""
    lists_examples: bool
    """Whether a list of that many tensors has one for each example."""
    preferred_axis: int
    """Where the first two axes both fit."""

    def take(self, call: Call, rows: np.ndarray) -> Call:
        """Every tensor is a copy, which the model may change in place."""
        if not any(self._is_batched(path, leaf) for path, leaf in self._parts(call)):
            raise UnrepeatableError(f"none of its arguments has an axis of {self.size} examples")
        taken = {
            name: mapped(value, lambda path, leaf: self._take(path, leaf, rows), self._is_list_of_examples, name)
            for name, value in call.arguments.items()
        }
        return replace(call, arguments=taken)

    def is_ambiguous(self, call: Call) -> bool:
        arrays = [leaf for path, leaf in leaves(call.arguments) if not is_mask_name(last_name(path))]
        return any(
            isinstance(one, Tensor) and not one.is_nested and one.shape[:2] == (self.size,) * 2 for one in arrays
        )

    def axis_of(self, path: str, array: Tensor | np.ndarray) -> int | None:
        fitting = [axis for axis, length in enumerate(array.shape[:2]) if length == self.size]
        name = last_name(path)
        if len(fitting) < 2:
            return fitting[0] if fitting else None
        if name in _OVER_PAIRS_OF_STEPS and array.ndim == 2 and _is_causal(torch.as_tensor(array)):
            return None
        return 0 if is_mask_name(name) else self.preferred_axis

    def _parts(self, call: Call) -> list[tuple[str, Any]]:
        parts: list[tuple[str, Any]] = []
        for name, value in call.arguments.items():
            mapped(value, lambda path, leaf: parts.append((path, leaf)), self._is_list_of_examples, name)
        return parts

    def _is_batched(self, path: str, leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray) or (isinstance(leaf, Tensor) and not leaf.is_nested):
            return self.axis_of(path, leaf) is not None
        return isinstance(leaf, PackedSequence | list | tuple | Tensor)

    def _is_list_of_examples(self, value: Any) -> bool:
        if type(value) not in (list, tuple) or len(value) != self.size:
            return False
        holds_batches = all(isinstance(one, Tensor) and self.size in one.shape[:2] for one in value)
        return self.lists_examples or not holds_batches

    def _take(self, path: str, leaf: Any, rows: np.ndarray) -> Any:
        if isinstance(leaf, PackedSequence):
            padded, lengths = pad_packed_sequence(leaf, batch_first=True)
            return pack_padded_sequence(padded[rows], lengths[rows], batch_first=True, enforce_sorted=False)
        if isinstance(leaf, list | tuple):
            return type(leaf)(mapped(leaf[row], _copied) for row in rows)
        if isinstance(leaf, Tensor) and leaf.is_nested:
            parts = leaf.unbind()
            return torch.nested.nested_tensor([parts[row] for row in rows], layout=leaf.layout)
        if isinstance(leaf, Tensor | np.ndarray) and self.axis_of(path, leaf) is not None:
            return leaf[rows] if self.axis_of(path, leaf) == 0 else leaf[:, rows]
        return _copied(path, leaf)


def _is_causal(mask: Tensor) -> bool:
    marked = mask != 0
    everything = torch.ones_like(marked)
    return marked.equal(everything.tril()) or marked.equal(everything.triu(1))


def _copied(path: str, leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return leaf.detach().clone()
    if isinstance(leaf, np.ndarray):
        return leaf.copy()
    if isinstance(leaf, _CONSTANTS) or inspect.isroutine(leaf):
        return leaf
    # It may be a graph that we cannot split, or a cache that another call would fill.
    raise UnrepeatableError(f"it is given a {type(leaf).__name__}, whose examples cannot be told apart")


@dataclass(frozen=True)
class WatchedCall:
    """How a watched loop called a module, as the places of its arguments in the batch."""

    module: nn.Module
    call: Call
    """With a `_Place` for each tensor."""
    is_complete: bool
    """Whether every tensor came straight from the batch."""
    keeps_the_values: bool
    """Whether the first tensor holds what one of the batch's does, if in another shape or type."""

    @classmethod
    def of(cls, module: nn.Module, call: Call, raw: Any) -> "WatchedCall":
        places = {id(leaf): _Place(path) for path, leaf in leaves(raw) if isinstance(leaf, Tensor)}
        arguments = mapped(call.arguments, lambda _, leaf: places.get(id(leaf), leaf))
        is_complete = all(isinstance(leaf, (_Place, *_CONSTANTS)) for _, leaf in leaves(arguments))
        first = next(tensors_in(call.arguments), None)
        keeps_the_values = is_complete or any(_holds_the_same(first, leaf) for leaf in tensors_in(raw))
        return cls(module, replace(call, arguments=arguments if is_complete else {}), is_complete, keeps_the_values)

    def call_for(self, raw: Any) -> Call | None:
        """None if the batch lacks something that the watched one had."""
        found = dict(leaves(raw))
        places = [leaf.path for _, leaf in leaves(self.call.arguments) if isinstance(leaf, _Place)]
        if not self.is_complete or not all(place in found for place in places):
            return None
        arguments = mapped(self.call.arguments, lambda _, one: found[one.path] if isinstance(one, _Place) else one)
        return replace(self.call, arguments=arguments)


def _holds_the_same(first: Any, second: Any) -> bool:
    if not all(type(one) is Tensor and not one.is_nested and not one.is_sparse for one in (first, second)):
        return True  # nothing can be said
    return bool(first.numel() == second.numel() and first.flatten().equal(second.flatten().to(first)))


class _Place:
    def __init__(self, path: str) -> None:
        self.path = path

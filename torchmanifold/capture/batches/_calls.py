"""Describes calls of a module, so that they can be made again on some of the examples, or on another batch."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from torchmanifold.capture._trees import first_shape, first_tensor, last_name, leaves, map_leaves, tensors_in
from torchmanifold.capture.batches._masks import is_mask_name
from torchmanifold.capture.layers._names import networks_of, unwrap

_CONSTANTS = (type(None), str, bytes, Number, np.generic, Enum, slice, torch.dtype, torch.device, nn.Module)
_OVER_PAIRS_OF_STEPS = ("mask", "src_mask", "tgt_mask", "attn_mask", "causal_mask")


@dataclass(frozen=True)
class ForwardParameters:
    """The names of a `forward`'s parameters, without `self`. The defaults describe one that is unknown."""

    positional: tuple[str, ...] = ()
    keyword_only: tuple[str, ...] = ()
    required: frozenset[str] = frozenset()
    takes_any_keyword: bool = True
    is_guessed: bool = False
    """Whether these are the parameters of a network that the `forward` is assumed to hand its arguments to."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.positional + self.keyword_only


def parameters_of(module: nn.Module) -> ForwardParameters:
    """The parameters of a module's `forward`.

    If that takes only `*args`, or `**kwargs`, and the module holds one network, it is assumed to hand them on, so the
    network's parameters count too.
    """
    own = _own_parameters(unwrap(module))
    networks = networks_of(unwrap(module))
    if len(networks) != 1 or (own.names and not own.takes_any_keyword):
        return own
    inner = parameters_of(networks[0])
    if not own.names:
        return replace(inner, takes_any_keyword=own.takes_any_keyword, is_guessed=True)
    handed_on = [name for name in inner.names[1:] if name not in own.names]
    return replace(own, keyword_only=(*own.keyword_only, *handed_on))


def _own_parameters(module: nn.Module) -> ForwardParameters:
    return _parameters_of_type(type(module))  # type: ignore[arg-type]


@lru_cache(maxsize=1024)
def _parameters_of_type(kind: type[nn.Module]) -> ForwardParameters:
    try:
        _, *parameters = inspect.signature(kind.forward).parameters.values()
    except (ValueError, TypeError, AttributeError):  # as for a scripted module
        return ForwardParameters()
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    return ForwardParameters(
        positional=tuple(one.name for one in named if one.kind is not one.KEYWORD_ONLY),
        keyword_only=tuple(one.name for one in named if one.kind is one.KEYWORD_ONLY),
        required=frozenset(one.name for one in named if one.default is one.empty),
        takes_any_keyword=any(one.kind is one.VAR_KEYWORD for one in parameters),
    )


@dataclass(frozen=True)
class ModuleCall:
    """The arguments of one call of a module."""

    arguments: dict[str, Any]
    """Each under the name of its parameter, or under its position if `*args` takes it."""
    n_positional: int
    """How many of them, from the first, were passed by position."""

    @classmethod
    def of(cls, module: nn.Module, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> "ModuleCall":
        names = _own_parameters(module).positional
        positional = {names[place] if place < len(names) else str(place): one for place, one in enumerate(args)}
        return cls({**positional, **kwargs}, len(args))

    @torch.no_grad()
    def run(self, module: nn.Module) -> Any:
        items = list(self.arguments.items())
        return module(*(value for _, value in items[: self.n_positional]), **dict(items[self.n_positional :]))


class UnrepeatableError(ValueError):
    """A call cannot be made again on other rows. The message is a clause that says why."""


@dataclass(frozen=True)
class ExampleSlicer:
    """Takes some examples out of a call's arguments."""

    size: int
    """The number of examples."""
    lists_examples: bool
    """Whether a list of that many tensors has one for each example."""
    preferred_axis: int
    """The axis that is taken for the batch where the first two both have `size` entries."""

    def take(self, call: ModuleCall, rows: np.ndarray) -> ModuleCall:
        """The same call on those `rows` of the batch. Every tensor is a copy, which the model may change in place."""
        if not any(self._is_batched(path, leaf) for path, leaf in leaves(call.arguments, self._is_list_of_examples)):
            raise UnrepeatableError(f"none of its arguments has an axis of {self.size} examples")
        # On a GPU, an edge to a row that is gone would end the process.
        if any(_holds_edges(path, leaf, self.size) for path, leaf in leaves(call.arguments)):
            raise UnrepeatableError("it is given a graph, whose edges tie the rows together")
        taken = map_leaves(call.arguments, lambda path, leaf: self._take(path, leaf, rows), self._is_list_of_examples)
        return replace(call, arguments=taken)

    def is_ambiguous(self, call: ModuleCall) -> bool:
        """Whether an argument other than a mask could have the batch on either of its first two axes."""
        first = first_tensor(call.arguments)
        if isinstance(first, Tensor) and first.is_floating_point() and first.ndim == 2 and first.shape[1] != self.size:
            return False  # there are no steps, so a square argument relates the rows, as an adjacency matrix does
        others = [leaf for path, leaf in leaves(call.arguments) if not is_mask_name(last_name(path))]
        return any(isinstance(one, Tensor) and first_shape(one)[:2] == (self.size, self.size) for one in others)

    def axis_of(self, path: str, array: Tensor | np.ndarray) -> int | None:
        """The batch axis of the argument at `path`, or None if all the examples share it, as a causal mask."""
        fitting = [axis for axis, length in enumerate(array.shape[:2]) if length == self.size]
        name = last_name(path)
        if len(fitting) < 2:
            return fitting[0] if fitting else None
        if name in _OVER_PAIRS_OF_STEPS and array.ndim == 2 and _is_causal(torch.as_tensor(array)):
            return None
        return 0 if is_mask_name(name) else self.preferred_axis

    def _is_batched(self, path: str, leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray) or (isinstance(leaf, Tensor) and not leaf.is_nested):
            return self.axis_of(path, leaf) is not None
        return isinstance(leaf, PackedSequence | list | tuple | Tensor)

    def _is_list_of_examples(self, value: Any) -> bool:
        """Whether it has one item for each example, and is not just as many tensors that each hold the batch."""
        if type(value) not in (list, tuple) or len(value) != self.size:
            return False
        holds_batches = all(isinstance(one, Tensor) and self.size in one.shape[:2] for one in value)
        return self.lists_examples or not holds_batches

    def _take(self, path: str, leaf: Any, rows: np.ndarray) -> Any:
        if isinstance(leaf, PackedSequence):
            padded, lengths = pad_packed_sequence(leaf, batch_first=True)
            return pack_padded_sequence(padded[rows], lengths[rows], batch_first=True, enforce_sorted=False)
        if isinstance(leaf, list | tuple):
            return type(leaf)(map_leaves(leaf[row], _copied) for row in rows)
        if isinstance(leaf, Tensor) and leaf.is_nested:
            parts = leaf.unbind()
            return torch.nested.nested_tensor([parts[row] for row in rows], layout=leaf.layout)
        if isinstance(leaf, Tensor | np.ndarray) and self.axis_of(path, leaf) is not None:
            return leaf[rows] if self.axis_of(path, leaf) == 0 else leaf[:, rows]
        return _copied(path, leaf)


def _holds_edges(path: str, leaf: Any, size: int) -> bool:
    """Whether an argument is a list of a graph's edges, or a sparse matrix of them."""
    if not isinstance(leaf, Tensor) or leaf.is_nested or leaf.ndim != 2:
        return False
    are_pairs = not leaf.is_floating_point() and min(leaf.shape) == 2 and (size not in leaf.shape or "edge" in path)
    return are_pairs or (leaf.layout != torch.strided and leaf.shape == (size, size))


def _is_causal(mask: Tensor) -> bool:
    marked = mask != 0
    everything = torch.ones_like(marked)
    return marked.equal(everything.tril()) or marked.equal(everything.triu(1))


def _copied(path: str, leaf: Any) -> Any:
    """A copy of an argument that a trial may change freely. Constants and functions need none."""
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
    """Which of a batch's tensors the user's loop gave to a module, so that our own passes can call it alike."""

    module: nn.Module
    call: ModuleCall
    """It holds a `_BatchPath` in place of each tensor."""
    is_complete: bool
    """Whether every argument is a constant or came straight from the batch. Only then can the call be repeated."""
    keeps_the_values: bool
    """Whether the first tensor has the values of one of the batch's, though perhaps in another shape or type."""

    @classmethod
    def of(cls, module: nn.Module, call: ModuleCall, raw: Any) -> "WatchedCall":
        paths = {id(leaf): _BatchPath(path) for path, leaf in leaves(raw) if isinstance(leaf, Tensor)}
        arguments = map_leaves(call.arguments, lambda _, leaf: paths.get(id(leaf), leaf))
        is_complete = all(isinstance(leaf, (_BatchPath, *_CONSTANTS)) for _, leaf in leaves(arguments))
        first = first_tensor(call.arguments)
        keeps_the_values = is_complete or any(_holds_the_same(first, leaf) for leaf in tensors_in(raw))
        return cls(module, replace(call, arguments=arguments if is_complete else {}), is_complete, keeps_the_values)

    def call_for(self, raw: Any) -> ModuleCall | None:
        """The same call on another batch. None if it is not complete, or if that batch lacks one of its tensors."""
        found = dict(leaves(raw))
        paths = [leaf for _, leaf in leaves(self.call.arguments) if isinstance(leaf, _BatchPath)]
        if not self.is_complete or not all(path in found for path in paths):
            return None
        arguments = map_leaves(self.call.arguments, lambda _, one: found[one] if isinstance(one, _BatchPath) else one)
        return replace(self.call, arguments=arguments)


def _holds_the_same(first: Any, second: Any) -> bool:
    if not all(type(one) is Tensor and not one.is_nested and not one.is_sparse for one in (first, second)):
        return True  # nothing can be said
    return bool(first.numel() == second.numel() and first.flatten().equal(second.flatten().to(first)))


class _BatchPath(str):
    """Stands for a tensor in a `WatchedCall`, and is the path at which a batch holds that tensor."""

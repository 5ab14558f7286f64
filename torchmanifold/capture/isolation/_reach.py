"""Finds the objects that a model or a loader could change: all that its attributes and containers lead to."""

import gc
import multiprocessing.queues
import queue
import socket
import threading
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from random import Random
from types import CellType, FrameType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torchmanifold.capture._compat import is_a

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, Random)
UNSET = object()
_CONTAINERS = (dict, list, tuple, set, frozenset, deque)
_SIGNS_OF_OTHERS = (threading.Thread, socket.socket, queue.Queue, multiprocessing.queues.Queue)
_CONSTANTS = frozenset({type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device})
# A data set may hold millions of examples. Their order is always kept, but only so many are looked into.
_MOST_ITEMS, _MOST_OBJECTS = 1000, 50_000
# These run the training, or stand for something outside the process. Rewinding them would do harm.
_OUTSIDE_CLASSES = (
    *("lightning.Trainer", "lightning.Fabric", "lightning.Strategy", "transformers.Trainer"),
    *("torch.FullyShardedDataParallel", "deepspeed.DeepSpeedEngine"),
    "torch._BaseDataLoaderIter",  # its counters must agree with the queues of its workers
)
_OUTSIDE_PACKAGES = (
    *("asyncio.", "concurrent.", "enum.", "logging.", "multiprocessing.", "pathlib.", "queue.", "threading."),
    *("torch.distributed.", "torch._dynamo.", "deepspeed.", "wandb.", "PIL."),
    *("torchmanifold.capture.", "torchmanifold.tracker.", "torchmanifold.callback.", "torchmanifold.huggingface."),
)


def reachable(roots: Mapping[str, Any], into_iterators: bool = False) -> list[tuple[str, Any]]:
    """Everything that can be reached from `roots`, each once, with a path such as `"model.encoder.weight"`.

    An object's attributes are listed as the dict that holds them. Of global variables, class attributes and closures,
    only tensors and random generators are listed, and only those in the files that define the objects' classes.
    With `into_iterators`, what an iterator holds is followed too, such as the local variables of a generator.
    """
    found, seen = [], set()
    for root in roots.items():
        waiting, n_objects = deque([root]), 0
        while waiting:
            path, value = waiting.popleft()
            if type(value) in _CONSTANTS or id(value) in seen:
                continue
            seen.add(id(value))
            found.append((path, value))
            # Modules are always followed, however many a model has.
            n_objects = 0 if issubclass(type(value), nn.Module) else n_objects + 1
            if n_objects < _MOST_OBJECTS:
                waiting.extend((path + step, part) for step, part in _parts(value))
                if into_iterators and issubclass(type(value), Iterator | FrameType | CellType):
                    waiting.extend((path, part) for part in _held_by(value))
    return found


def attributes_of(value: Any) -> dict[str, Any] | None:
    """The dict of an object's attributes, if it has one and they are ours to put back."""
    kind: Any = type(value)
    if _is_outside(kind):
        return None
    try:
        attributes = object.__getattribute__(value, "__dict__")
    except AttributeError:
        return None
    # Another thread or process may be changing them right now, as a logger's or a prefetcher's does.
    is_busy = any(issubclass(type(one), _SIGNS_OF_OTHERS) for one in list(attributes.values()))
    return None if is_busy and not issubclass(kind, nn.Module | Dataset) else attributes


@lru_cache(maxsize=1024)
def slots_of(kind: type) -> list[MemberDescriptorType]:
    """The descriptors of the attributes that a class keeps in `__slots__`, and not in a dict."""
    bases = [base for base in kind.__mro__ if "__slots__" in vars(base) and not _is_outside(kind)]
    return [one for base in bases for one in vars(base).values() if isinstance(one, MemberDescriptorType)]


def slot_value(slot: Any, owner: Any) -> Any:
    """What a slot holds, or `UNSET`. For an empty slot, `getattr` would run the owner's own code."""
    try:
        return slot.__get__(owner)
    except AttributeError:
        return UNSET


def _parts(value: Any) -> Iterator[tuple[str, Any]]:
    """What `value` leads to directly, each with the step that is added to its path."""
    kind: Any = type(value)
    if issubclass(kind, (Tensor, np.ndarray, *GENERATORS)):
        return
    if is_a(kind, "pandas.NDFrame"):
        yield from [("", block.values) for block in value._mgr.blocks]
        return
    if issubclass(kind, type | FunctionType):
        yield from _state_around(value)
    elif issubclass(kind, MethodType):
        yield from [("", value.__self__), ("", value.__func__)]
    elif issubclass(kind, partial):
        yield from [("", value.func), ("", value.args), ("", value.keywords)]
    elif issubclass(kind, _CONTAINERS) and len(value) <= _MOST_ITEMS:
        items = dict.items(value) if issubclass(kind, dict) else enumerate(value)
        yield from [("" if _is_module_dict(key) else f".{key}", item) for key, item in list(items)]
    if issubclass(kind, nn.Module) and hasattr(value, "_modules"):  # it lacks them before `__init__`
        # Scripted modules and FSDP's wrapper do not show these in their attributes.
        yield from [(f".{name}", part) for name, part in (*value._modules.items(), *value._buffers.items())]
        yield from [(f".{name}", part) for name, part in value._parameters.items()]
    if not _is_outside(kind):
        yield from [("", attributes_of(value)), ("", kind)]
        yield from [(f".{slot.__name__}", slot_value(slot, value)) for slot in slots_of(kind)]


def _held_by(value: Any) -> list[Any]:
    """What an iterator or a closure's variable holds. Python 3.10 keeps a generator's locals in its frame."""
    shared = [id(value.f_globals), id(value.f_builtins)] if type(value) is FrameType else []
    return [part for part in gc.get_referents(value) if id(part) not in shared]


def _is_module_dict(key: Any) -> bool:
    return type(key) is str and key in ("_modules", "_parameters", "_buffers")


@lru_cache(maxsize=1024)
def _is_outside(kind: type) -> bool:
    """Whether the attributes of such an object are left alone."""
    if kind in (*_CONTAINERS, OrderedDict) or issubclass(kind, type | FunctionType | ModuleType):
        return True
    if is_a(kind, *_OUTSIDE_CLASSES):
        return True
    homes = (f"{base.__module__}." for base in kind.__mro__)
    return not issubclass(kind, nn.Module) and any(home.startswith(_OUTSIDE_PACKAGES) for home in homes)


def _state_around(code: type | FunctionType) -> Iterable[tuple[str, Any]]:
    """The tensors and generators that a class or a function can name, and the functions that may name more."""
    if str(code.__module__).partition(".")[0] in ("torch", "lightning", "torchmanifold"):
        return []
    if isinstance(code, type):
        named, bases = dict(vars(code)), code.__bases__
    else:
        named, bases = dict(code.__globals__), ()
        named |= {f"default {place}": value for place, value in enumerate(code.__defaults__ or ())}
        for place, cell in enumerate(code.__closure__ or ()):
            with suppress(ValueError):  # the variable is not assigned yet
                named[f"closure {place}"] = cell.cell_contents
    state = [(f".{name}", value) for name, value in named.items() if issubclass(type(value), (Tensor, *GENERATORS))]
    # Functions are followed within one file, which keeps the search out of the libraries that they call.
    functions = [one for one in named.values() if type(one) is FunctionType and one.__module__ == code.__module__]
    return state + [("", one) for one in (*functions, *bases)]

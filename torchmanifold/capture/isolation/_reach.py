"""Finds the objects that a model or a loader could change: all that its attributes and containers lead to."""

import gc
import multiprocessing.queues
import queue
import socket
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from random import Random
from types import CellType, CodeType, FrameType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, Random)
UNSET = object()
_CONTAINERS = (dict, list, tuple, set, frozenset, deque)
_SIGNS_OF_OTHERS = (threading.Thread, socket.socket, queue.Queue, multiprocessing.queues.Queue)
_CONSTANTS = frozenset({type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device})
# A data set may hold millions of examples. Their order is always kept, but only so many are looked into.
_MOST_ITEMS, _MOST_OBJECTS = 1000, 50_000
# These run the training, or stand for something outside the process. Rewinding them would do harm.
_OUTSIDE_CLASSES = (
    *("Trainer", "Fabric", "Strategy", "FullyShardedDataParallel", "DeepSpeedEngine"),
    "_BaseDataLoaderIter",  # its counters must agree with the queues of its workers
)
_OUTSIDE_PACKAGES = (
    *("asyncio.", "concurrent.", "enum.", "logging.", "multiprocessing.", "pathlib.", "queue.", "threading."),
    *("torch.distributed.", "torch._dynamo.", "deepspeed.", "wandb.", "PIL."),
    *("torchmanifold.capture.", "torchmanifold.tracker.", "torchmanifold.callback.", "torchmanifold.huggingface."),
)


def reachable(roots: Mapping[str, Any], into_iterators: bool = False) -> list[tuple[str, Any]]:
    """Everything that can be reached from `roots`, each once, with a path such as `"model.encoder.weight"`.

    An object's attributes are listed as the dict that holds them. Of global variables, class attributes and closures,
    only tensors and random generators are listed, and only those that the objects' own code names.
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


def is_a(kind: type, *names: str) -> bool:
    """`issubclass` by name, for classes that are optional or slow to import."""
    return not _names_of_bases(kind).isdisjoint(names)


@lru_cache(maxsize=1024)
def _names_of_bases(kind: type) -> frozenset[str]:
    return frozenset(base.__name__ for base in kind.__mro__)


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
    if is_a(kind, "NDFrame"):
        yield from [("", block.values) for block in value._mgr.blocks]
        return
    if issubclass(kind, type | FunctionType):
        yield from _named_by_code(value)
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
    if kind in _CONTAINERS or kind.__name__ == "OrderedDict" or issubclass(kind, type | FunctionType | ModuleType):
        return True
    if is_a(kind, *_OUTSIDE_CLASSES):
        return True
    homes = (f"{base.__module__}." for base in kind.__mro__)
    return not issubclass(kind, nn.Module) and any(home.startswith(_OUTSIDE_PACKAGES) for home in homes)


def _named_by_code(code: type | FunctionType) -> Iterable[tuple[str, Any]]:
    """The tensors and generators that a class or a function names, and the functions that may name more."""
    if str(code.__module__).partition(".")[0] in ("torch", "lightning", "torchmanifold"):
        return []
    if isinstance(code, type):
        named, bases = dict(vars(code)), code.__bases__
    else:
        named, bases = {name: code.__globals__.get(name) for name in _names_in(code.__code__)}, ()
        named |= {f"default {place}": value for place, value in enumerate(code.__defaults__ or ())}
        for name, cell in zip(code.__code__.co_freevars, code.__closure__ or (), strict=True):
            with suppress(ValueError):  # the variable is not assigned yet
                named[name] = cell.cell_contents
    state = [(f".{name}", one) for name, one in named.items() if issubclass(type(one), (Tensor, *GENERATORS))]
    # Functions are followed within one file, which keeps the search out of the libraries that they call.
    functions = [one for one in named.values() if type(one) is FunctionType and one.__module__ == code.__module__]
    return state + [("", one) for one in (*functions, *bases)]


def _names_in(code: CodeType) -> list[str]:
    """The global names and attributes that some code uses, also in its lambdas and comprehensions."""
    inner = (one for one in code.co_consts if isinstance(one, CodeType))
    return [*code.co_names, *(name for one in inner for name in _names_in(one))]

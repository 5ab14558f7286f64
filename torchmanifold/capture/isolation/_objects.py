"""Saves and restores the Python objects that a model or a loader can reach. Tensors are in _tensors.py."""

import gc
import io
import operator
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count, cycle
from random import Random, SystemRandom
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmanifold.capture._compat import is_a
from torchmanifold.capture.isolation._reach import UNSET, attributes_of, slot_value, slots_of

_ARRAY_BUDGET = 2**26  # bytes of NumPy arrays that are copied; nothing tells us when one is about to be written
_SAMPLED_VALUES = 2**16  # of each of the other arrays


class _Saved(NamedTuple):
    """What we know of one object."""

    is_unchanged: Callable[[], bool] | None
    """None if it is simply put back every time."""
    put_back: Callable[[], object] | None
    """None if nothing can."""


class SavedObjects:
    """The state of some Python objects at one moment. Containers are copied, but not the items in them."""

    def __init__(self, objects: Iterable[tuple[str, Any]]) -> None:
        """`objects` come from `reachable`."""
        self._saved: list[tuple[str, Any, _Saved]] = []
        arrays = []
        for path, value in objects:
            if issubclass(type(value), np.ndarray):
                arrays += [(path, value)] if value.flags.writeable and not isinstance(value, np.memmap) else []
            elif not issubclass(type(value), torch.Tensor):
                self._saved += [(path, value, saved) for saved in _save(value)]
        n_bytes = 0
        for path, array in sorted(arrays, key=lambda one: one[1].nbytes):
            n_bytes += array.nbytes
            # The arrays come first, because `restore` must know of them before it comes to their owners.
            self._saved.insert(0, (path, array, _save_array(array, is_copied=n_bytes <= _ARRAY_BUDGET)))

    def may_have_changed(self) -> bool:
        """False only if everything is known to be as it was. Nothing is put back."""
        return not all(saved.is_unchanged and saved.is_unchanged() for _, _, saved in self._saved)

    def restore(self) -> list[str]:
        """Put everything back, and return the paths of what could not be."""
        lost, lost_arrays = [], set()
        for path, value, (is_unchanged, put_back) in self._saved:
            try:
                if is_unchanged and is_unchanged():
                    continue
                if put_back is None:
                    lost.append(path)
                    lost_arrays |= {id(value)} if issubclass(type(value), np.ndarray) else set()
                # An owner may have noted that it scaled its array. Without that note, it would scale it again.
                elif not (type(value) is dict and lost_arrays.intersection(map(id, value.values()))):
                    put_back()
            except Exception:  # the other objects must still be put back
                lost.append(path)
        return lost


def _save(value: Any) -> Iterator[_Saved]:
    """Nothing, if the object has no state that we can see."""
    kind: Any = type(value)
    if issubclass(kind, dict):
        yield _save_dict(value)
    elif issubclass(kind, list | set | deque):
        items = list(value)
        yield _Saved(partial(_are_the_same, value, items), partial(_refill, value, items))
    elif issubclass(kind, torch.Generator):
        yield _Saved(None, partial(value.set_state, value.get_state()))
    elif issubclass(kind, np.random.RandomState):
        yield _Saved(None, partial(value.set_state, value.get_state(legacy=False)))
    elif issubclass(kind, np.random.Generator):
        yield _Saved(None, partial(setattr, value.bit_generator, "state", value.bit_generator.state))
    elif issubclass(kind, Random) and not issubclass(kind, SystemRandom):
        yield _Saved(None, partial(value.setstate, value.getstate()))
    elif is_a(kind, "pandas.NDFrame"):  # a table or a column of pandas; its values are reached as arrays
        columns = value.copy(deep=False)
        yield _Saved(None, lambda: value._update_inplace(columns.copy(deep=False)))
    elif issubclass(kind, io.IOBase):
        with suppress(OSError, ValueError):  # it is closed, or is a pipe
            if value.readable() and not value.writable():
                position = _position_of(value)
                yield _Saved(lambda: _position_of(value) == position, partial(value.seek, position))
    elif attributes_of(value) is not None or slots_of(kind):
        yield _save_object(value)
    elif hasattr(kind, "__next__") and kind not in weakref.ProxyTypes:
        progress = _progress_of(value)
        yield _Saved(lambda: _progress_of(value) == progress, None)


def _are_the_same(now: Any, earlier: list[Any]) -> bool:
    return len(now) == len(earlier) and all(map(operator.is_, now, earlier))


def _save_dict(mapping: dict[Any, Any]) -> _Saved:
    # An OrderedDict may show its keys in another order than `dict` stores them.
    keys, values, order = list(dict.keys(mapping)), list(dict.values(mapping)), list(mapping)

    def put_back() -> None:
        if any(issubclass(type(one), io.IOBase) and one.closed and one not in mapping.values() for one in values):
            raise ValueError("A file was closed and replaced, and the closed one would be of no use.")
        earlier = dict(zip(keys, values, strict=True))
        # A module without its attributes must not be seen by another thread, so a dict is cleared only if it must be.
        if not _are_the_same(mapping, order):
            mapping.clear()
        for key in order:
            mapping[key] = earlier[key]

    return _Saved(lambda: _are_the_same(dict.values(mapping), values) and _are_the_same(mapping, order), put_back)


def _refill(container: Any, items: list[Any]) -> None:
    container.clear()
    (container.update if isinstance(container, set) else container.extend)(items)


def _save_array(array: np.ndarray, is_copied: bool) -> _Saved:
    if is_copied:
        copy = array.copy()
        return _Saved(lambda: array.tobytes() == copy.tobytes(), partial(array.__setitem__, ..., copy))
    places = np.linspace(0, array.size - 1, _SAMPLED_VALUES, dtype=np.int64)
    sample = array.flat[places].tobytes()
    return _Saved(lambda: array.flat[places].tobytes() == sample, None)


def _position_of(file: Any) -> int | tuple[str, int]:
    try:
        return int(file.tell())
    except OSError:  # a text file does not tell while it is iterated over, and cannot return to such a place
        return "somewhere before", file.buffer.tell()


def _save_object(value: Any) -> _Saved:
    """Saves what is not in the dict of attributes: the slots, and the class, which a lazy module changes."""
    kind: Any = type(value)
    slots = slots_of(kind)
    earlier = [slot_value(slot, value) for slot in slots]

    def is_unchanged() -> bool:
        return type(value) is kind and _are_the_same([slot_value(slot, value) for slot in slots], earlier)

    def put_back() -> None:
        if type(value) is not kind:
            object.__setattr__(value, "__class__", kind)
        for slot, one in zip(slots, earlier, strict=True):
            if slot_value(slot, value) is not one:
                slot.__delete__(value) if one is UNSET else slot.__set__(value, one)

    return _Saved(is_unchanged, put_back)


def _progress_of(iterator: Any, depth: int = 4) -> list[Any]:
    """Numbers that change when a built-in iterator, a generator or the iterator of a DataLoader gives an item."""
    if is_a(type(iterator), "torch._BaseDataLoaderIter"):
        return [iterator._num_yielded]
    frame = getattr(iterator, "gi_frame", None)
    held = gc.get_referents(iterator) + (list(frame.f_locals.values()) if frame else [])
    progress = [operator.length_hint(iterator), frame and frame.f_lineno]
    if type(iterator) in (count, cycle):  # these keep a counter that only their pickled form shows
        with suppress(TypeError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            held += iterator.__reduce__()[1:]
    for one in held:
        if type(one) in (int, list):
            progress.append(one if type(one) is int else len(one))
        elif depth and (type(one) is tuple or hasattr(type(one), "__next__")) and type(one) not in weakref.ProxyTypes:
            progress.append(_progress_of(one, depth - 1))
    return progress

"""Follows the data through one forward pass, to tell the modules that all of it goes through from those beside it."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from torchmanifold.capture._trees import first_tensor, last_name, leaves, tensors_in
from torchmanifold.capture.isolation._hooking import HOOKING
from torchmanifold.capture.isolation._tensors import storages_of

_NO_DATA = ("mask", "position_ids", "cache_position", "token_type_ids")


@dataclass
class ModuleRun:
    """The last call of a module. Time is counted in the operators that read data."""

    start: int
    given: tuple[int, int] | None
    """Which value its first argument shows, and how many numbers of it; None if that is no data."""
    end: int | None = None
    returned: tuple[int, int] | None = None
    n_axes: int = 0
    """The number of axes of its output."""


class DataFlow(TorchDispatchMode):
    """Notes when each *value* is made and read. A value is a block of memory that depends on the call's data.

    Weights, masks and tables of positions do not, so they are no values. A view shows the value that it was taken of.
    """

    supports_higher_order_operators = True

    def __init__(self, arguments: Any) -> None:
        """`arguments` are those of the call."""
        super().__init__()
        self.runs: dict[nn.Module, ModuleRun] = {}
        """In the order that they began."""
        self._now = 0
        self._value_in: dict[int, int] = {}
        self._made_at: list[int] = []
        self._reads: list[tuple[int, int]] = []
        """The time and the value of each read of floating-point data. Token ids may be read again at any time."""
        data = [leaf for path, leaf in leaves(arguments) if not last_name(path).endswith(_NO_DATA)]
        self._make(tensors_in(data), is_data=True)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        given = list(tensors_in([args, kwargs]))
        old = {storage._cdata for storage in storages_of(given)}
        writes = getattr(getattr(op, "_schema", None), "is_mutable", False)
        made = [one for one in tensors_in(result) if writes or _key_of(one) not in old]
        # `zeros_like` and `new_ones` use only the shape of their argument.
        name = op.name()
        uses_data = made and "_like" not in name and "::new_" not in name
        read = [one for one in given if uses_data and _key_of(one) in self._value_in]
        self._now += bool(read)
        self._reads += [(self._now, self._value_in[_key_of(one)]) for one in read if one.data.is_floating_point()]
        # A custom kernel may fill empty memory with anything.
        self._make(made, is_data=bool(read) or "empty" in name)
        return result

    @contextmanager
    def following(self, module: nn.Module) -> Iterator[None]:
        """Follow the data through the call of `module` that is made in the block."""
        with ExitStack() as hooks, HOOKING.only_for(self), self:
            for inner in module.modules():
                hooks.enter_context(HOOKING.hook(inner, self, self._enter, before=True))
                hooks.enter_context(HOOKING.hook(inner, self, self._leave))
            yield

    def _enter(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        self.runs.pop(module, None)
        self.runs[module] = ModuleRun(self._now, self._shown_by(first_tensor([args, kwargs])))

    def _leave(self, module: nn.Module, args: Any, output: Any) -> None:
        run, first = self.runs[module], first_tensor(output)
        run.end, run.returned, run.n_axes = self._now, self._shown_by(first), 0 if first is None else first.data.ndim

    def ignores_the_data(self, module: nn.Module) -> bool:
        """Whether it is known that its output does not depend on the examples."""
        run = self.runs.get(module)
        return run is not None and run.end is not None and run.returned is None and not self._is_lost

    @property
    def _is_lost(self) -> bool:
        """Whether the trail ends before the last module, as it does at a threshold or in NumPy."""
        return next((run.returned is None for run in reversed(self.runs.values()) if run.end is not None), True)

    def modules_that_feed(self, module: nn.Module) -> list[nn.Module]:
        """Those whose output is all of the module's first argument, perhaps in another shape."""
        return [one for one, run in self.runs.items() if run.returned and run.returned == self.runs[module].given]

    def end_together(self, *modules: nn.Module) -> bool:
        """Whether they all ran to their end, and no data was read between those ends."""
        ends = {self.runs[module].end if module in self.runs else None for module in modules}
        return len(ends) == 1 and None not in ends

    def cut_points(self, parent: nn.Module, steps: list[nn.Module]) -> list[nn.Module]:
        """Those of the `steps` inside `parent` that no data goes around, as it does around a residual branch.

        Such data is the parent's input, or is made in the parent before the step, and the parent reads it after the
        step. If the parent was not seen from start to end, all the steps count.
        """
        outer = self.runs.get(parent)
        if outer is None or outer.end is None or self._is_lost:
            return steps
        last_read = {value: time for time, value in self._reads if outer.start < time <= outer.end}
        # These are in the order of their first reads. The first is the parent's input, and the others are side inputs,
        # such as an encoder's memory or a U-Net's skips.
        from_outside = [value for value in last_read if self._made_at[value] <= outer.start]
        spans = [(self._made_at[value], time) for value, time in last_read.items() if value not in from_outside[1:]]
        runs = [(step, self.runs[step]) for step in steps if step in self.runs and not self.ignores_the_data(step)]
        return [
            step for step, run in runs if not any(made <= run.start and last > (run.end or 0) for made, last in spans)
        ]

    def _make(self, tensors: Iterable[Any], is_data: bool) -> None:
        for tensor in tensors:
            # A comparison makes a mask. Memory that held a value may have been given to something else.
            if is_data and tensor.data.dtype != torch.bool:
                self._value_in[_key_of(tensor)] = len(self._made_at)
                self._made_at.append(self._now)
            else:
                self._value_in.pop(_key_of(tensor), None)

    def _shown_by(self, tensor: Any) -> tuple[int, int] | None:
        value = None if tensor is None else self._value_in.get(_key_of(tensor))
        return None if value is None else (value, tensor.data.numel())


def _key_of(tensor: Any) -> int:
    """Equal for a tensor, or a packed sequence, and its views."""
    storage = next(storages_of(tensor if isinstance(tensor, Tensor) else tensor.data), None)
    return id(tensor) if storage is None else storage._cdata

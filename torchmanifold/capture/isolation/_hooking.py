"""Keeps our hooks from showing: in copies of the model, in compiled graphs, and to each other."""

import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle


class _Hooking:
    """What all the hooks that we have in one process share."""

    def __init__(self) -> None:
        self._n_eager = 0
        self._stance = ExitStack()
        self._owner: object | None = None
        self._hook_ids: set[int] = set()

    def hook(
        self, module: nn.Module, owner: object, function: Callable[..., None], before: bool = False, **options: bool
    ) -> AbstractContextManager[None]:
        """Until the block ends, call `function` at each call of `module` that `is_for` the `owner`.

        It gets `(module, args, output)` or, `before` the call, `(module, args, kwargs)`.
        """

        def call_if_meant(*arguments: Any) -> None:
            if self.is_for(owner):
                function(*arguments)

        # A scripted module refuses hooks in its own methods. Those of `nn.Module` serve where Python calls it.
        owner_class = nn.Module if isinstance(module, torch.jit.ScriptModule) else type(module)
        pre_hook = partial(owner_class.register_forward_pre_hook, with_kwargs=True)
        add = pre_hook if before else owner_class.register_forward_hook
        return self._hidden(add(module, call_if_meant, **options))

    @contextmanager
    def _hidden(self, handle: RemovableHandle) -> Iterator[None]:
        """Keep a hook until the block ends, and leave it out of any copy or pickle that is made of its module.

        A module keeps its hooks in ordered dicts. `deepcopy` and `pickle` ask each for its `__reduce_ex__`, which an
        attribute of that one dict can override.
        """
        referred = (reference() for reference in (handle.hooks_dict_ref, *handle.extra_dict_ref))
        tables = [table for table in referred if isinstance(table, OrderedDict) and handle.id in table]
        self._hook_ids.add(handle.id)
        for table in tables:
            vars(table)["__reduce_ex__"] = partial(self._reduce_without_ours, table)
        try:
            yield
        finally:
            handle.remove()
            self._hook_ids.remove(handle.id)
            for table in tables:
                if self._hook_ids.isdisjoint(table):
                    vars(table).pop("__reduce_ex__", None)

    @contextmanager
    def eagerly(self) -> Iterator[None]:
        """Run compiled models uncompiled, since their graphs notice no new hook. The last block to end undoes it."""
        if self._n_eager == 0 and "torch._dynamo" in sys.modules:
            self._stance.enter_context(torch.compiler.set_stance("force_eager"))
        self._n_eager += 1
        try:
            yield
        finally:
            self._n_eager -= 1
            if self._n_eager == 0:
                self._stance.close()

    @contextmanager
    def only_for(self, owner: object) -> Iterator[None]:
        """Hide what runs in the block from the hooks of everyone but `owner`, such as a second Tracker's."""
        earlier, self._owner = self._owner, owner
        try:
            yield
        finally:
            self._owner = earlier

    def is_for(self, owner: object) -> bool:
        """Whether the hooks of `owner` should act on what is running now. Tracing a model to save it is for none."""
        return (self._owner is None or self._owner is owner) and not torch.jit.is_tracing()

    def _reduce_without_ours(self, table: dict[int, Any], protocol: int) -> tuple[Any, ...]:
        others = [(key, hook) for key, hook in table.items() if key not in self._hook_ids]
        return OrderedDict, (), None, None, iter(others)


HOOKING = _Hooking()

"""Ends a forward pass of our own once the wanted layers have run, which spares the time and memory of the rest."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import nn

from torchmanifold.capture.isolation._hooking import HOOKING
from torchmanifold.capture.layers._names import Layer, unwrap


class _Stop(Exception):
    """Raised by a hook to leave the model's `forward`."""


def vocabulary_head(network: nn.Module | None) -> nn.Module | None:
    """The last layer of a transformers language model. Its logits are often the largest tensor of a pass."""
    with suppress(AttributeError, NotImplementedError):
        head = unwrap(network).get_output_embeddings()  # type: ignore[arg-type, operator]
        return head if isinstance(head, nn.Module) else None
    return None


@contextmanager
def stopping_early(
    layers: list[Layer], head: nn.Module | None, owner: object, after_the_last: Callable[[], bool] = lambda: False
) -> Iterator[Counter[nn.Module]]:
    """End the forward pass in the block once each of `layers` has run. Gives the number of calls of their modules.

    It then ends at the vocabulary's `head`, or right after the last layer if `after_the_last()` allows. Only the caller
    can know that no layer would run again. `owner` is whose pass it is, as in `HOOKING.only_for`.
    """
    n_calls: Counter[nn.Module] = Counter()
    wanted = [(layer.module, layer.call or 0) for layer in layers if layer.module is not None]

    def stop_if_complete(*_: Any) -> None:
        if all(n_calls[module] > call for module, call in wanted):
            raise _Stop

    def count(module: nn.Module, *_: Any) -> None:
        n_calls[module] += 1
        if after_the_last():
            stop_if_complete()

    with ExitStack() as hooks, suppress(_Stop):
        for module in dict(wanted):
            hooks.enter_context(HOOKING.hook(module, owner, count))
        if head is not None:
            hooks.enter_context(HOOKING.hook(head, owner, stop_if_complete, before=True, prepend=True))
        yield n_calls


def first_arguments(model: nn.Module, owner: object, run: Callable[[], object]) -> Any:
    """Stop `run` at its first call of any module of `model`, and return that call's arguments."""

    def stop(module: nn.Module, *arguments: Any) -> None:
        raise _Stop(arguments)

    with ExitStack() as hooks, torch.no_grad():
        for module in model.modules():
            hooks.enter_context(HOOKING.hook(module, owner, stop, before=True, prepend=True))
        try:
            run()
        except _Stop as stopped:
            return stopped.args

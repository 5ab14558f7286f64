"""Running compiled models eagerly while they are hooked."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


class _Eager:
    """Compiled graphs do not notice new hooks. Captures may overlap, so the last one restores compiling."""

    def __init__(self) -> None:
        self._n_holders, self._stance = 0, ExitStack()

    @contextmanager
    def hold(self) -> Iterator[None]:
        if self._n_holders == 0 and "torch._dynamo" in sys.modules:
            self._stance.enter_context(torch.compiler.set_stance("force_eager"))
        self._n_holders += 1
        try:
            yield
        finally:
            self._n_holders -= 1
            if self._n_holders == 0:
                self._stance.close()


EAGER = _Eager()

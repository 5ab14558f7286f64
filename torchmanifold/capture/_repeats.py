"""Notices modules that run more than once a batch on what may be other examples, as a GAN's discriminator does."""

import weakref
from collections import Counter
from typing import Any

from torch import Tensor, nn

from torchmanifold.capture._trees import first_tensor


class RepeatDetector:
    """Logs the calls of one batch, and tells a second run of a network from a recurrence or a shared block."""

    def __init__(self) -> None:
        self.runs: list[nn.Module] = []
        """Each call of a module with weights, in order."""
        self._last_outputs: dict[nn.Module, Any] = {}
        self._in_a_loop: set[nn.Module] = set()

    def note_input(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        """Note a block that is given its own output, as in ALBERT. It works on the same examples again."""
        given = first_tensor([args, kwargs])
        if given is not None and given is self._last_outputs.get(module, lambda: None)():
            self._in_a_loop.update(module.modules())

    def note_output(self, module: nn.Module, output: Any) -> None:
        """Remember an output for `note_input`, without keeping it alive."""
        first = first_tensor(output)
        if isinstance(first, Tensor):
            self._last_outputs[module] = weakref.ref(first)

    def repeated(self) -> set[nn.Module]:
        """The modules with weights that ran several times, other than recurrent cells and blocks in a loop."""
        counts = Counter(one for one in self.runs if not isinstance(one, nn.RNNCellBase))
        return {one for one, count in counts.items() if count > 1} - self._in_a_loop

"""Notices modules that run more than once a batch on what may be other examples, as a GAN's discriminator does."""

import weakref
from typing import Any

from torch import Tensor, nn

from torchmanifold._errors import Note
from torchmanifold.capture._trees import first_tensor

_REPEATED = Note.of(
    "It runs several times a batch, and its last call is measured. If that call is on other inputs, as for a GAN's "
    "fakes or an augmented copy, name the right one, as in 'layer:0'."
)


class RepeatDetector:
    """Logs the calls of a run's first batch, and tells a network's second run from a recurrence or a shared block."""

    def __init__(self) -> None:
        self.runs: list[nn.Module] = []
        """Each call of a module with weights, in order."""
        self.is_complete = False
        """Whether a whole batch has been through."""
        self._last_outputs: dict[nn.Module, Any] = {}
        self._in_a_loop: set[nn.Module] = set()

    def note_run(self, module: nn.Module, args: Any, output: Any) -> None:
        """A forward hook for the modules with weights."""
        self.runs.append(module)

    def note_input(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        """Note a block that is given its own output, as in ALBERT. It works on the same examples again."""
        given = first_tensor([args, kwargs])
        if given is not None and given is self._last_outputs.get(module, lambda: None)():
            self._in_a_loop.update(module.modules())

    def note_output(self, module: nn.Module, output: Any) -> None:
        """Remember an output for `note_input`, without keeping it alive."""
        if isinstance(first := first_tensor(output), Tensor):
            self._last_outputs[module] = weakref.ref(first)

    def notes_for(self, source: nn.Module | None) -> tuple[Note, ...]:
        """A note if the last weights before a layer, its `source`, ran again, and not as a cell or in a loop."""
        is_meant_to = isinstance(source, nn.RNNCellBase) or source in self._in_a_loop
        return (_REPEATED,) if source is not None and self.runs.count(source) > 1 and not is_meant_to else ()

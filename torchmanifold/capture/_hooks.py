"""Hooks that exist for one batch, and hand each layer's points to the samples."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmanifold._errors import Note
from torchmanifold.capture._isolation import HOOKING, Silencer
from torchmanifold.capture._open_batch import CapturedLayer, OpenBatch, Stage
from torchmanifold.capture._reuse import Reuse
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.batches._calls import Call, WatchedCall
from torchmanifold.capture.check._detector import LayoutDetector
from torchmanifold.capture.check._mask_rules import MaskLog
from torchmanifold.capture.check._row_order import PermutationLog
from torchmanifold.capture.layers._names import Layer, descendants
from torchmanifold.capture.points._channels import Channels
from torchmanifold.capture.points._options import OutputOptions
from torchmanifold.capture.points._output import OutputReader

_REPEATED = Note(
    "It runs several times a batch, and its last call is measured. If that call is on other inputs, as for a GAN's "
    "fakes or an augmented copy, name the right one, as in 'layer:0'."
)


class LayerHooks:
    def __init__(self, model: nn.Module, reading: OutputOptions, quiet: Silencer, is_shared: bool) -> None:
        self._names = {model: ""}
        for name, module in descendants(model):
            self._names.setdefault(module, name)
        self._reading = reading
        self._survey = LayoutDetector(self._names, reading, quiet, is_shared)
        self._channels = Channels(list(self._names))
        self._hooks, self._call_hooks = ExitStack(), ExitStack()
        self._open: OpenBatch | None = None
        self._calls: list[bool] = []
        """For each hooked call that is under way, whether it is one of the model's own."""
        self._redirected: nn.Module | None = None
        self._reuse = Reuse()
        self._repeated: set[nn.Module] | None = None
        """The modules with weights that run more than once a batch; None until a batch has shown it."""
        self.recipe: WatchedCall | None = None
        """How the latest batch reached the model, if `notes_recipes`."""
        self.notes_recipes = False

    def start(self, layers: list[Layer], batch: Batch, raw: Any, wanted: np.ndarray, stage: Stage) -> None:
        """Hook `layers` until `finish` or `abort`."""
        self.abort()
        known = self._survey.knowledge_for(batch)
        self._open = OpenBatch(OutputReader(batch, self._reading, known, self._channels), wanted, stage)
        self._calls, self._reuse, self.recipe = [], Reuse(), None
        self._hooks.enter_context(HOOKING.eagerly())

        for module in _hookable(known.outermost if known.is_complete else self._survey.around(layers)):
            # Before FSDP's hook, which gathers the weights for one call.
            enter = module.register_forward_pre_hook(partial(self._enter, layers, raw), with_kwargs=True, prepend=True)
            self._hooks.enter_context(enter)
            self._hooks.enter_context(module.register_forward_hook(self._leave, always_call=True))
        for module in _hookable(self._channels.weighted if self._repeated is None else []):
            self._hooks.enter_context(module.register_forward_hook(self._note_run))
        for layer in layers:
            if layer.module is None:
                self._open.keep_input(layer)
            for module in _hookable([layer.module] if layer.module is not None else []):
                self._hooks.enter_context(module.register_forward_hook(partial(self._on_output, layer)))

    def finish(self) -> dict[str, CapturedLayer]:
        """The layers that ran, in the order of the calls that count."""
        opened = self._open
        assert opened is not None
        self.abort()
        opened.reader.known.is_complete = True
        captured = opened.finish()

        if self._repeated is None:
            self._repeated = self._reuse.repeated()
        self._reuse = Reuse()
        for name, one in captured.items():
            is_last_of_many = one.n_calls > 1 and one.layer.call is None and one.n_steps_read < 2
            if is_last_of_many and self._channels.sources.get(name) in self._repeated:
                one.advice += (_REPEATED,)
        return captured

    def abort(self) -> None:
        self._call_hooks.close()
        self._hooks.close()
        self._open = None

    def _enter(self, layers: list[Layer], raw: Any, module: nn.Module, args: Any, kwargs: Any) -> None:
        if self._open is None or not HOOKING.is_for(self):
            return
        self._calls.append(not _is_redirected(module))
        self._reuse.note_input(module, args, kwargs)
        if not self._calls[-1] or sum(self._calls) > 1:
            return
        reader, call = self._open.reader, Call.of(module, args, kwargs)
        if self.notes_recipes and self.recipe is None:
            self.recipe = WatchedCall.of(module, call, raw)
        if not reader.known.is_complete:
            self._survey.check(reader.known, module, call, reader.batch, layers)

        # As in the check, masks and permutations count from the start of each outermost call.
        reader.log, reader.permutations = MaskLog(reader.batch.masks), PermutationLog(reader.batch.size, owner=self)
        names = {layer.name for layer in layers}
        layouts = [layout for (name, _), layout in reader.known.layouts.items() if name in names]
        rules = [layout.mask for layout in layouts if layout.mask]
        sources = {rule.source.module for rule in rules}
        for informed, name in self._names.items():
            if name in sources and informed is module:
                reader.log.note(name, module, args, kwargs)
            elif name in sources:
                hook = partial(self._note_masks, name, reader.log)
                self._call_hooks.enter_context(informed.register_forward_pre_hook(hook, with_kwargs=True))
        orders = [layout.order for layout in layouts] + [rule.order for rule in rules]
        if any(order is not None for order in orders):
            self._call_hooks.enter_context(reader.permutations)

    def _leave(self, module: nn.Module, args: Any, output: Any) -> None:
        if self._open is None or not HOOKING.is_for(self):
            return
        is_own_call = bool(self._calls) and self._calls.pop()
        self._redirected = None if is_own_call else module
        self._reuse.note_output(module, output)
        if is_own_call and not any(self._calls):
            self._call_hooks.close()
            self._open.read_deferred()

    def _note_masks(self, name: str, log: MaskLog, module: nn.Module, args: Any, kwargs: Any) -> None:
        if HOOKING.is_for(self):
            log.note(name, module, args, kwargs)

    def _note_run(self, module: nn.Module, args: Any, output: Any) -> None:
        if HOOKING.is_for(self):
            self._reuse.runs.append(module)

    def _on_output(self, layer: Layer, module: nn.Module, args: Any, output: Any) -> None:
        if self._open is None or not HOOKING.is_for(self) or module is self._redirected:
            return
        captured = self._open.count_call(layer)
        if captured is not None:
            if self._reuse.runs:
                self._channels.sources[layer.name] = self._reuse.runs[-1]
            with HOOKING.only_for(self._open):  # our own indexing is no permutation of the model's
                self._open.guarded(captured, partial(self._open.read, captured, output))


def _is_redirected(module: nn.Module) -> bool:
    """Under DDP, Lightning and Fabric run a whole step in the place of `forward`. Its inner calls are the model's."""
    return getattr(vars(module).get("forward"), "__name__", "") == "wrapped_forward"


def _hookable(modules: list[nn.Module]) -> list[nn.Module]:
    return [module for module in modules if not isinstance(module, torch.jit.ScriptModule)]

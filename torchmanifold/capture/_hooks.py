"""Hooks a model for the length of one batch, and passes what the hooks see on to the check and the open batch."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from torch import nn

from torchmanifold._errors import WarnOnce
from torchmanifold.capture._layer_choice import LayerChoice
from torchmanifold.capture._repeats import RepeatDetector
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.batches._calls import ModuleCall, WatchedCall
from torchmanifold.capture.batches._masks import has_a_cache
from torchmanifold.capture.check._detector import LayoutDetector
from torchmanifold.capture.check._mask_rules import MaskLog
from torchmanifold.capture.check._readings import of_one_direction
from torchmanifold.capture.check._row_order import PermutationLog
from torchmanifold.capture.isolation._guard import Silencer
from torchmanifold.capture.isolation._hooking import HOOKING
from torchmanifold.capture.layers._automatic import AutomaticChoice
from torchmanifold.capture.layers._names import Layer, descendants
from torchmanifold.capture.layers._options import CaptureOptions
from torchmanifold.capture.points._arranging import OutputArranger
from torchmanifold.capture.points._channels import ChannelFinder
from torchmanifold.capture.points._open_batch import CapturedLayer, OpenBatch, Stage


class LayerHooks:
    """All the hooks on one model. Call `start` before a batch goes through it, and `finish` or `abort` afterwards."""

    def __init__(
        self, model: nn.Module, options: CaptureOptions, silencer: Silencer, warn: WarnOnce, records_calls: bool
    ) -> None:
        """`silencer` surrounds the check's passes, and `warn` is told if they leave a trace."""
        self._names = {model: ""}
        for name, module in descendants(model):
            self._names.setdefault(module, name)
        self._options = options
        self._detector = LayoutDetector(self._names, options, silencer, warn)
        self._channels = ChannelFinder(list(self._names))
        self._batch_hooks, self._call_hooks = ExitStack(), ExitStack()
        self._open: OpenBatch | None = None
        self._layers: list[Layer] = []
        self._automatic: AutomaticChoice | None = None
        self._calls: list[bool] = []
        """For each hooked call that is under way, whether it runs the module's own `forward`; see `_is_redirected`."""
        self._redirected: nn.Module | None = None
        """The module whose call has just ended, if that call was redirected. Its output is a step's, not a layer's."""
        self._repeats = RepeatDetector()
        self.watched_call: WatchedCall | None = None
        """The first outermost call of the latest batch, if `records_calls` is set."""
        self._records_calls = records_calls

    def start(self, choice: LayerChoice, batch: Batch, wanted: np.ndarray, stage: Stage) -> None:
        """Hook the layers of the `choice` for one batch, and those that it comes to propose.

        `wanted` are the rows of the batch that could enter a sample, and their points go to `stage`.
        """
        self.abort()
        layers, automatic = choice.layers, choice.automatic
        known = self._detector.layouts_for(batch, is_first=automatic is not None)
        opened = self._open = OpenBatch(OutputArranger(batch, self._options, known, self._channels), wanted, stage)
        self._calls, self._layers, self._automatic, self.watched_call = [], [], automatic, None
        self._batch_hooks.enter_context(HOOKING.eagerly())
        possible = layers + automatic.possible if automatic else layers
        for module in known.outermost if known.is_complete else self._detector.modules_around(possible):
            # Before FSDP's hook, which gathers the weights for one call.
            self._keep(module, partial(self._enter, opened), before=True, prepend=True)
            self._keep(module, partial(self._leave, opened), always_call=True)
        for module in [] if self._repeats.is_complete else self._channels.weighted:
            self._keep(module, self._repeats.note_run)
        self._hook(opened, layers)

    def finish(self) -> dict[str, CapturedLayer]:
        """Remove the hooks. Return the layers that ran, in the order of the calls that were read."""
        opened = self._open
        assert opened is not None
        self._repeats.is_complete = opened.arranger.known.is_complete = True
        self.abort()
        captured = opened.finish()
        for name, output in captured.items():
            is_one_step = len(output.shape) > 2 and self._options.pooling_of(output.layer).step is not None
            if is_one_step and not self._options.select_of(output.layer):
                output.warnings += of_one_direction(self._channels.sources.get(name))
            if output.n_calls > 1 and output.layer.call is None and output.n_steps_read < 2:
                output.warnings += self._repeats.notes_for(self._channels.sources.get(name))
        return captured

    def awaits_a_mask(self) -> bool:
        """Whether a layer that has run still needs a mask which only a later module of the model is given."""
        return self._open is not None and self._open.awaits_a_mask()

    def abort(self) -> None:
        """Remove the hooks, and drop what was read of the batch."""
        self._call_hooks.close()
        self._batch_hooks.close()
        self._open, self._repeats = None, self._repeats if self._repeats.is_complete else RepeatDetector()

    def _keep(self, module: nn.Module, function: Callable[..., None], **options: bool) -> None:
        self._batch_hooks.enter_context(HOOKING.hook(module, self, function, **options))

    def _hook(self, opened: OpenBatch, layers: list[Layer]) -> None:
        """Read the outputs of these layers too, for the rest of the batch."""
        for layer in (layer for layer in layers if layer not in self._layers):
            self._layers.append(layer)
            if layer.module is None:
                opened.keep_input(layer)
            else:
                self._keep(layer.module, partial(self._on_output, opened, layer))

    def _enter(self, opened: OpenBatch, module: nn.Module, args: Any, kwargs: Any) -> None:
        """Before an outermost call, run the check if it is due, and start to log masks and permutations."""
        self._calls.append(not _is_redirected(module))
        self._repeats.note_input(module, args, kwargs)
        if not self._calls[-1] or sum(self._calls) > 1:
            return
        arranger, call = opened.arranger, ModuleCall.of(module, args, kwargs)
        if self._records_calls and self.watched_call is None:
            self.watched_call = WatchedCall.of(module, call, arranger.batch.raw)
        arranger.begin_call(call, next(iter(self._names)), is_checked_now=not arranger.known.is_complete)
        if not arranger.known.is_complete:
            self._detector.check(arranger.known, module, call, arranger.as_called, self._layers, self._automatic)
            self._hook(opened, self._automatic.candidates if self._automatic else [])
        arranger.is_like_the_checked_call = arranger.known.outermost.get(module) == has_a_cache(call.arguments)
        self._start_logs(arranger, {layer.name for layer in self._layers}, module, args, kwargs)

    def _start_logs(self, arranger: OutputArranger, names: set[str], module: nn.Module, args: Any, kwargs: Any) -> None:
        """Log the masks and permutations that the layouts of the layers `names` refer to, during one call of `module`.

        The logs start anew with each outermost call, as in the check, so that their entries have the same numbers.
        """
        log = arranger.mask_log = MaskLog(arranger.as_called.masks)
        arranger.permutations = PermutationLog(arranger.batch.size, owner=self)
        layouts = [layout for (name, _), layout in arranger.known.layouts.items() if name in names]
        rules = [layout.mask for layout in layouts if layout.mask]
        # A layer without a layout takes its mask from the outermost call.
        sources = {rule.source.module for rule in rules} | {self._names[module]}
        for inner, name in self._names.items():
            if name in sources and inner is module:
                log.note(name, module, args, kwargs)
            elif name in sources:
                self._call_hooks.enter_context(HOOKING.hook(inner, self, partial(log.note, name), before=True))
        if any(one.permutation is not None for one in layouts) or any(one.permutation is not None for one in rules):
            self._call_hooks.enter_context(arranger.permutations)

    def _leave(self, opened: OpenBatch, module: nn.Module, args: Any, output: Any) -> None:
        """After an outermost call, stop logging and read the outputs that waited for a mask."""
        is_own_call = bool(self._calls) and self._calls.pop()
        self._redirected = None if is_own_call else module
        self._repeats.note_output(module, output)
        if is_own_call and not any(self._calls):
            self._call_hooks.close()
            opened.read_deferred()

    def _on_output(self, opened: OpenBatch, layer: Layer, module: nn.Module, args: Any, output: Any) -> None:
        captured = None if module is self._redirected else opened.count_call(layer)
        if captured is not None:
            if self._repeats.runs and not self._repeats.is_complete:
                self._channels.sources[layer.name] = self._repeats.runs[-1]
            with HOOKING.only_for(opened):  # our own indexing is no permutation of the model's
                opened.read(captured, output)


def _is_redirected(module: nn.Module) -> bool:
    """Whether a whole training or validation step runs in the place of `forward`, as under DDP in Lightning and Fabric.

    Such a call is not an outermost call. Those that the step makes are.
    """
    return getattr(vars(module).get("forward"), "__name__", "") == "wrapped_forward"

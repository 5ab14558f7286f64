"""Runs the check before each outermost call of a run's first batch, and keeps the layouts for the later batches.

Only those calls are repeated, and not the user's step around them, which may log or update metrics.
"""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchmanifold._errors import Note, WarnOnce, describe
from torchmanifold.capture._trees import first_tensor, is_plain, tensors_in
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.batches._calls import ModuleCall
from torchmanifold.capture.batches._masks import has_a_cache
from torchmanifold.capture.batches._parts import LABEL_KEYS
from torchmanifold.capture.check._check import LayoutCheck
from torchmanifold.capture.check._layout import OutputLayout
from torchmanifold.capture.check._loop_order import LoopOrder
from torchmanifold.capture.isolation._guard import SavedState, Silencer
from torchmanifold.capture.isolation._sharding import is_sharded
from torchmanifold.capture.layers._automatic import AutomaticChoice
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.layers._options import CaptureOptions

_AFTER_AN_EXCHANGE = "it exchanges data with other processes before this layer"
_TARGETS_ARE_AN_INPUT = Note(
    "labels are an input",
    "The loop gives the model the item of the batch that is taken for the labels, so it is probably an input. Say "
    "which item the labels are with `unpack=`.",
    mark="labels are an input",
)
_ALIKE = 0.5  # the correlation above which two tensors hold the same data


@dataclass
class KnownLayouts:
    """What the check found for batches of one form, which are those with the same masks, ranks of inputs and mode."""

    layouts: dict[tuple[str, int], OutputLayout] = field(default_factory=dict)
    """Each layout, by the layer's name and the number of axes of its output."""
    failures: dict[str, str] = field(default_factory=dict)
    """For each layer that could not be checked, the reason."""
    outermost: dict[nn.Module, bool] = field(default_factory=dict)
    """The modules that the loop calls itself, each with whether the call that was checked had a cache."""
    notes: tuple[Note, ...] = ()
    """What the check has to say of the batch, and so of every layer."""
    loop_order: LoopOrder = field(default_factory=LoopOrder)
    awaits_padding: bool = False
    """Whether the batch had no padding, and one with padding would settle more."""
    is_from_one_example: bool = False
    is_complete: bool = False
    """Whether a whole batch has been through, so that every outermost call has been checked."""


class LayoutDetector:
    """Decides which batches of a run are checked, and remembers the results."""

    def __init__(
        self, names: dict[nn.Module, str], options: CaptureOptions, silencer: Silencer, warn: WarnOnce
    ) -> None:
        """`names` gives each module's full name, and has the model first."""
        self._names, self._options, self._silencer, self._warn = names, options, silencer, warn
        self._model = next(iter(names))
        self._is_sharded = is_sharded(self._model)
        self._by_form: dict[Any, KnownLayouts] = {}

    def layouts_for(self, batch: Batch, is_first: bool) -> KnownLayouts:
        """The layouts for batches like this one. If they are not complete, pass each outermost call to `check`."""
        ranks = [one.data.ndim for one in tensors_in([batch.inputs, batch.keywords])]
        # A sharded model's trials need all processes. One cannot tell whether the others would check again.
        form = None if self._is_sharded else (frozenset(ranks), tuple(batch.masks), self._model.training)
        known = None if is_first else self._by_form.get(form)
        if known is not None and known.is_complete and (self._is_sharded or not _would_show_more(batch, known)):
            return known
        self._by_form[form] = KnownLayouts(is_from_one_example=batch.size == 1)
        return self._by_form[form]

    def modules_around(self, layers: list[Layer]) -> list[nn.Module]:
        """The modules that may get an outermost call: those of the layers, and all that hold one of them."""
        hooked = {self._model if layer.module is None else layer.module for layer in layers}
        return [module for module in self._names if any(inner in hooked for inner in module.modules())]

    def check(
        self,
        known: KnownLayouts,
        module: nn.Module,
        call: ModuleCall,
        batch: Batch,
        layers: list[Layer],
        automatic: AutomaticChoice | None,
    ) -> None:
        """Check one outermost call, unless its module was checked already, and add what is found to `known`."""
        if module in known.outermost:
            return
        known.outermost[module] = has_a_cache(call.arguments)
        if _takes_the_targets(call, batch):
            known.notes = (_TARGETS_ARE_AN_INPUT,)
        given, own = first_tensor(call.arguments), first_tensor(batch.inputs)
        reads_the_input = given is own and not batch.lists_examples
        layers, is_choosing = _layers_in(module, layers, reads_the_input), automatic is not None
        try:
            axis = self._square_axis(given, own)
            with self._silencer(), ExitStack() as stack:
                # Which trials are made depends on the data, so the other ranks cannot be asked to take part.
                state = SavedState(module, call.arguments, may_exchange=self._is_sharded)
                stack.enter_context(state.verified(self._warn))
                stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("ignore")  # the real call gives the model's own warnings
                check = LayoutCheck(module, call, batch, self._names, self._options, self._is_sharded, axis, state)
                if automatic:
                    automatic.propose(module, check.dry_run())
                    layers, is_choosing = _layers_in(module, automatic.candidates, reads_the_input), False
                layouts, awaits_padding = check.run(layers)
        except Exception as error:  # a hook must never break the model's forward pass
            if is_choosing:  # we failed before any layer was chosen
                self._warn(Note.of_error(error, "The default layers could not be found. Name some in `layers`. "))
            known.failures |= {layer.name: describe(error) for layer in layers if layer.module is not None}
            return

        known.awaits_padding |= awaits_padding
        if check.met_an_exchange:
            checked = {name for name, _ in layouts}
            known.failures |= {one.name: _AFTER_AN_EXCHANGE for one in layers if one.name not in checked}
        known.layouts |= layouts

    def _square_axis(self, given: Any, own: Any) -> int | None:
        """The likely batch axis of the tensor `given` to a module, should its first two axes be equally long.

        `own` is the batch's own first input. The answer comes from their likeness, or else from the kinds of modules
        in the model. It is None if neither says.
        """
        of_the_inputs = int(self._options.input_axis == 1)
        if given is own or not is_plain(given) or given.shape[0] != given.shape[1]:
            return of_the_inputs
        if is_plain(own) and given.shape == own.shape:
            # The inputs, perhaps normalised or transposed.
            likeness = [_likeness(given, own), _likeness(given, own.transpose(0, 1))]
            if max(likeness) > _ALIKE:
                return of_the_inputs if likeness[0] >= likeness[1] else 1 - of_the_inputs
        ranks = {len(one.kernel_size) + 2 for one in self._names if isinstance(one, nn.modules.conv._ConvNd)}
        declared = {one.batch_first for one in self._names if isinstance(getattr(one, "batch_first", None), bool)}
        is_feature_map = given.ndim in ranks and (given.ndim > 3 or False not in declared)
        return 0 if given.ndim == 2 or is_feature_map or declared == {True} else None


def _layers_in(module: nn.Module, layers: list[Layer], reads_the_input: bool) -> list[Layer]:
    inside = set(module.modules())
    return [one for one in layers if one.module in inside or (one.module is None and reads_the_input)]


def _takes_the_targets(call: ModuleCall, batch: Batch) -> bool:
    """Whether the item that was taken for the targets is an argument, under a name that is none of theirs."""
    names = [name for name, value in call.arguments.items() if value is batch.given_targets]
    return batch.given_targets is not None and any(name not in LABEL_KEYS for name in names)


def _would_show_more(batch: Batch, known: KnownLayouts) -> bool:
    """Whether to check again, because this batch has several examples or padding, and the checked one had not."""
    if known.is_from_one_example and batch.size > 1:
        return True
    return known.awaits_padding and not all(mask.all() for mask in batch.masks.values())


def _likeness(first: Tensor, second: Tensor) -> float:
    """The correlation between the entries of two tensors."""
    rows = torch.stack([one.detach().flatten().cpu().float() for one in (first, second)])
    return float(torch.corrcoef(rows)[0, 1].nan_to_num())

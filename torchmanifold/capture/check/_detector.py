"""Running the check before each outermost call of a run's first batch, and keeping what it finds.

Those calls are replayed, and not the user's step around them, which may log or update metrics.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchmanifold._errors import describe
from torchmanifold.capture._isolation import Silencer, is_lazy, is_sharded
from torchmanifold.capture._trees import tensors_in
from torchmanifold.capture.batches._batch import Batch
from torchmanifold.capture.batches._calls import Call
from torchmanifold.capture.check._check import Check, Findings
from torchmanifold.capture.check._layout import OutputLayout
from torchmanifold.capture.check._row_order import is_permuted_copy
from torchmanifold.capture.layers._names import Layer
from torchmanifold.capture.points._options import OutputOptions

_ALIKE = 0.5


@dataclass
class KnownLayouts:
    """What holds for all batches of one form."""

    layouts: dict[tuple[str, int], OutputLayout] = field(default_factory=dict)
    """By the layer's name and the number of axes of its output."""
    failures: dict[str, str] = field(default_factory=dict)
    """Why a layer could not be checked."""
    outermost: list[nn.Module] = field(default_factory=list)
    """The modules that the loop calls itself."""
    is_permuted: bool = False
    """Whether the loop has left the batch's order, as of its latest call."""
    awaits_padding: bool = False
    is_from_one_example: bool = False
    is_complete: bool = False


class LayoutDetector:
    def __init__(self, names: dict[nn.Module, str], reading: OutputOptions, quiet: Silencer, is_shared: bool) -> None:
        """`names` has the model first. With `is_shared`, other processes run the same model at the same time."""
        self._names, self._reading, self._quiet, self._is_shared = names, reading, quiet, is_shared
        self._in_step = is_sharded(next(iter(names)))
        self._by_form: dict[Any, KnownLayouts] = {}

    def knowledge_for(self, batch: Batch) -> KnownLayouts:
        """If it is not complete, `check` is to see each outermost call of this batch."""
        ranks = [one.data.ndim for one in tensors_in([batch.inputs, batch.keywords])]
        # Ranks cannot tell whether the others would check again, so they do it only once.
        form = None if self._is_shared else (frozenset(ranks), tuple(batch.masks))
        known = self._by_form.get(form)
        if known is not None and known.is_complete and (self._is_shared or not _would_show_more(batch, known)):
            return known
        if any(map(is_lazy, self._names)):  # its first call draws its weights, and must not be ours
            return KnownLayouts(is_complete=True)
        self._by_form[form] = KnownLayouts(is_from_one_example=batch.size == 1)
        return self._by_form[form]

    def around(self, layers: list[Layer]) -> list[nn.Module]:
        """The layers' modules, and all that hold one. The input's is the model."""
        model = next(iter(self._names))
        hooked = {model if layer.module is None else layer.module for layer in layers}
        return [module for module in self._names if any(inner in hooked for inner in module.modules())]

    def check(self, known: KnownLayouts, module: nn.Module, call: Call, batch: Batch, layers: list[Layer]) -> None:
        if module in known.outermost:
            return
        known.outermost.append(module)
        given = next(tensors_in(call.arguments), None)
        own = next(tensors_in(batch.inputs), None)
        inside = set(module.modules())
        reads_the_input = given is own and not batch.lists_examples
        layers = [one for one in layers if one.module in inside or (one.module is None and reads_the_input)]
        try:
            # It stays so for later calls, such as of a head on the shuffled features.
            known.is_permuted = given is not own and (known.is_permuted or _is_permuted(given, own, batch.size))
            axis = self._square_axis(given, own)
            with self._quiet():
                findings = Check(module, call, batch, layers, self._names, self._reading, self._in_step, axis).run()
        except Exception as error:  # a hook must never break the model's forward pass
            findings = Findings(failure=describe(error))

        for key, layout in findings.layouts.items():
            known.layouts[key] = replace(layout, is_reordered=True, order=None) if known.is_permuted else layout
        known.awaits_padding |= findings.awaits_padding
        if findings.failure:
            known.failures |= {layer.name: findings.failure for layer in layers if layer.module is not None}

    def _square_axis(self, given: Any, own: Any) -> int | None:
        """The batch axis of what a loop gives a module, should its first two axes be as long as the batch."""
        of_the_inputs = int(self._reading.input_axis == 1)
        if given is own or not _is_plain(given) or given.shape[0] != given.shape[1]:
            return of_the_inputs
        if _is_plain(own) and given.shape == own.shape:
            # The inputs, perhaps normalised or transposed.
            likeness = [_likeness(given, own), _likeness(given, own.transpose(0, 1))]
            if max(likeness) > _ALIKE:
                return of_the_inputs if likeness[0] >= likeness[1] else 1 - of_the_inputs
        ranks = {len(one.kernel_size) + 2 for one in self._names if isinstance(one, nn.modules.conv._ConvNd)}
        declared = {one.batch_first for one in self._names if isinstance(getattr(one, "batch_first", None), bool)}
        is_feature_map = given.ndim in ranks and (given.ndim > 3 or False not in declared)
        return 0 if given.ndim == 2 or is_feature_map or declared == {True} else None


def _would_show_more(batch: Batch, known: KnownLayouts) -> bool:
    """One example shows no order, and a batch without padding shows nothing of it."""
    if known.is_from_one_example and batch.size > 1:
        return True
    return known.awaits_padding and not all(mask.all() for mask in batch.masks.values())


def _is_permuted(given: Any, own: Any, size: int) -> bool:
    return _is_plain(given) and _is_plain(own) and len(own) == size and is_permuted_copy(given.detach(), own.detach())


def _likeness(first: Tensor, second: Tensor) -> float:
    rows = torch.stack([one.detach().flatten().cpu().float() for one in (first, second)])
    return float(torch.corrcoef(rows)[0, 1].nan_to_num())


def _is_plain(value: Any) -> bool:
    return type(value) is Tensor and value.layout == torch.strided and not value.is_nested and value.ndim > 1

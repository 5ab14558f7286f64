"""Chooses the layers of any model: its whole blocks, the steps between them, and the input of its classifier.

The model is opened from the top. A module with several weighted parts stays whole, as a *block*, if its type repeats,
if it is an item of a list, or if the data takes several ways through it. It is opened if it is a *stage*: a row of
blocks through which all the data goes in turn. One forward pass, in `DataFlow`, shows the ways that the data takes.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import filterfalse, pairwise

import numpy as np
import torch
from torch import nn

from torchmanifold.capture.layers._flow import DataFlow
from torchmanifold.capture.layers._names import INPUT, OUTPUT, Layer, children, is_container

_FEWEST, _MOST = 5, 20
_LARGEST_VOCABULARY = 10_000  # for 25,000 tokens, its logits take 1 GB
_WEIGHTED = (nn.Linear, nn.modules.conv._ConvNd, nn.RNNBase, nn.RNNCellBase, nn.Embedding)
_FINISHING_FAMILIES = ("activation", "batchnorm", "instancenorm", "normalization", "pooling")
_NO_NEW_FEATURES = (nn.modules.dropout._DropoutNd, nn.Identity, nn.Flatten, nn.Unflatten)


class AutomaticChoice:
    """Proposes `candidates` as the first batch reaches each part of a model, and then chooses among those that ran.

    The main candidates outline the model. If they are few, every other module and the input serve as spares.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self.possible = [Layer(name, module) for name, module in _inside(model)] or [Layer(OUTPUT, model)]
        """Every layer that may become a candidate."""
        self.candidates = [Layer(INPUT, None)] * all(layer.name != INPUT for layer in self.possible)
        self._main: list[Layer] = []
        self._before_the_classifier: list[Layer] = []
        """The layers whose output is the classifier's input, the best name first."""
        self._has_classifier = self._leaves_out_logits = False

    def propose(self, called: nn.Module, flow: DataFlow) -> None:
        """Add the candidates inside a module that the loop has `called`, given the `flow` of that call."""
        parts_give_data = any(run.returned for module, run in flow.runs.items() if module is not called)
        if called is self._model and not parts_give_data:  # as in a scripted or an exported model
            self.possible = [Layer(OUTPUT, called)]
        outline = dict(_Outline(self._model, flow).of(self._model))
        logits = {module for module in called.modules() if _gives_large_logits(module, flow)}
        self._leaves_out_logits |= not logits.isdisjoint(outline.values())
        inside = set(filterfalse(flow.ignores_the_data, called.modules())) - logits
        inside -= {module for module in inside if isinstance(module, torch.jit.ScriptModule) and module is not called}
        layers = {one: one.module for one in self.possible if one.module in inside}
        main = [layer for layer in layers if layer.name in outline] or list(layers)[:1]
        self._main += main
        blocks = [layers[layer] for layer in main if _n_weighted(layers[layer]) > 1]
        in_blocks = {part for block in blocks for part in block.modules()}

        self._find_the_classifier(layers, in_blocks, flow)

        # Spare layers fill up a small model. If it has several blocks, the modules inside and around them are no
        # spares, since those would only repeat the blocks. If it has just one, its inner layers are all there is.
        taken = in_blocks.union(map(layers.__getitem__, main)) if len(blocks) > 1 else set()
        spare = [layer for layer, module in layers.items() if taken.isdisjoint(module.modules())]
        wanted = {*main, *self._before_the_classifier[:1], *(spare if len(outline) < 2 * _FEWEST else ())}
        self.candidates += [layer for layer in layers if layer in wanted and layer not in self.candidates]

    def misses_a_block(self, ran: list[Layer]) -> bool:
        """Whether a main candidate is not among the layers that `ran`."""
        return not set(self._main) <= set(ran)

    def choose(self, usable: list[Layer]) -> list[Layer]:
        """Choose among the candidates that ran and could be read, which are given in the order that they ran.

        Of a chain such as convolution, normalisation and ReLU only the end is kept. The rest are thinned evenly to 20,
        or filled up to 5 with spares: first the input, then modules with weights. The classifier's input is added.
        """
        main = [layer for layer in usable if layer in self._main]
        steps = [layer for layer, after in pairwise(main) if not _finishes(after.module, layer.module)] + main[-1:]
        n_places = len(steps) + self._leaves_out_logits  # so that leaving them out moves no other layer
        places = np.linspace(0, n_places - 1, min(n_places, _MOST)).round().astype(int)
        chosen = [steps[place] for place in places if place < len(steps)]
        spare = [layer for layer in usable if layer not in chosen and _has_new_features(layer.module)]
        spare.sort(key=lambda layer: (layer.module is not None, not isinstance(layer.module, _WEIGHTED)))
        chosen += spare[: max(0, _FEWEST - len(chosen))]

        # Where the model pools with a function, no module gives the classifier's input. The last before it is nearest.
        nearest = steps[-1:] if self._leaves_out_logits or not self._has_classifier else steps[-2:-1]
        features = [layer for layer in self._before_the_classifier if layer in usable] or nearest
        chosen += [] if any(layer in chosen for layer in features) else features[:1]
        return [layer for layer in usable if layer in chosen]

    def _find_the_classifier(self, layers: dict[Layer, nn.Module], in_blocks: set[nn.Module], flow: DataFlow) -> None:
        """It is the last module with weights that ran, unless that is a part of a block."""
        weighted = [module for module in flow.runs if isinstance(module, _WEIGHTED)]
        if weighted and not self._leaves_out_logits:
            self._has_classifier = isinstance(weighted[-1], _WEIGHTED[:2]) and weighted[-1] not in in_blocks
            same = flow.modules_that_feed(weighted[-1]) if self._has_classifier else []
            found = [layer for layer, module in layers.items() if module in same]
            found.sort(key=lambda one: (one not in self._main, not _has_new_features(one.module), one.name.count(".")))
            self._before_the_classifier = found


class _Outline:
    """Opens a model from the top, down to its blocks and the single steps between them."""

    def __init__(self, model: nn.Module, flow: DataFlow) -> None:
        self._flow, self._n_weighted = flow, cache(_n_weighted)
        self._total = self._n_weighted(model)
        compounds = {module for _, module in _inside(model) if self._is_compound(module)}
        self._repeated = {kind for kind, count in Counter(map(type, compounds)).items() if count > 1}
        self._stages = {type(module) for module in compounds if self._is_stage(module)}

    def of(self, module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
        """The blocks and steps inside `module`, with their names."""
        for name, child in _parts(module).items():
            is_item = is_container(module) or bool(self._repeated and name.isdigit())
            if is_container(child) or (self._n_weighted(child) > 1 and not self._is_block(child, is_item)):
                yield from self.of(child, f"{prefix}{name}.")
            elif _has_new_features(child):
                yield prefix + name, child

    def _is_block(self, module: nn.Module, is_item: bool) -> bool:
        if not self._is_compound(module) or type(module) in self._stages:
            return False
        is_most = 2 * self._n_weighted(module) > self._total
        if type(module) in self._repeated or is_item:
            return not (is_most and any(type(part) in self._repeated for _, part in _inside(module)))
        # A step that ends with the module only gives its output once more.
        cuts = self._flow.cut_points(module, list(self._steps(module).values()))
        return not is_most and all(self._flow.end_together(module, step) for step in cuts)

    def _is_stage(self, module: nn.Module) -> bool:
        """Whether all its data goes through one of several numbered blocks of one type, or through another stage."""
        steps = {name: step for name, step in self._steps(module).items() if self._is_compound(step)}
        n_numbered = Counter(type(step) for name, step in steps.items() if name[-1].isdigit())
        cuts = self._flow.cut_points(module, list(steps.values())) if steps else []
        return any(n_numbered[type(step)] > 1 or self._is_stage(step) for step in cuts)

    def _is_compound(self, module: nn.Module) -> bool:
        """Whether it has several weighted parts, and is more than a list of them."""
        return self._n_weighted(module) > 1 and not _is_list(module)

    def _steps(self, module: nn.Module) -> dict[str, nn.Module]:
        """Its children by name, with the items of its lists in place of those."""
        steps: dict[str, nn.Module] = {}
        for name, child in _parts(module).items():
            items = self._steps(child).items() if _is_list(child) else [("", child)]
            steps |= {f"{name}.{item}".rstrip("."): step for item, step in items}
        return steps


def is_large_head(module: nn.Module | None) -> bool:
    """Whether it is a linear layer whose outputs for every token of a batch could fill a GPU's memory."""
    width = getattr(module, "out_features", 0)  # a backbone of transformers lists its stages under that name
    return isinstance(width, int) and width > _LARGEST_VOCABULARY


def _gives_large_logits(module: nn.Module, flow: DataFlow) -> bool:
    """A classifier of whole examples does not, however many classes it has."""
    is_for_examples = module in flow.runs and flow.runs[module].n_axes == 2
    return not is_for_examples and any(map(is_large_head, module.modules())) and _n_weighted(module) == 1


def _parts(module: nn.Module) -> dict[str, nn.Module]:
    """The children that may give features. A layer with an adapter, such as LoRA's, counts as the one layer it was."""
    named = {} if "base_layer" in module._modules else children(module)
    library = sys.modules.get("torchmetrics")  # it is slow to import, and a model with its metrics has done so
    scores = (nn.modules.loss._Loss, *((library.Metric, library.MetricCollection) if library else ()))
    return {name: child for name, child in named.items() if not isinstance(child, scores)}


def _inside(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    for name, child in _parts(module).items():
        yield from [] if is_container(child) else [(prefix + name, child)]
        yield from _inside(child, f"{prefix}{name}.")


def _n_weighted(module: nn.Module) -> int:
    """How many layers with weights it has. Only transformers' `Conv1D` has an `nf`."""
    is_weighted = isinstance(module, _WEIGHTED) or hasattr(module, "nf") or "base_layer" in module._modules
    return is_weighted + sum(map(_n_weighted, _parts(module).values()))


def _is_list(module: nn.Module) -> bool:
    return type(module) is nn.Sequential or is_container(module)


def _has_new_features(module: nn.Module | None) -> bool:
    return not isinstance(module, _NO_NEW_FEATURES)


def _finishes(following: nn.Module | None, module: nn.Module | None) -> bool:
    """Whether `following` only normalises, rectifies or pools the output of a single step."""
    if following is None or module is None or _parts(module) or _parts(following):
        return False
    if isinstance(module, nn.RNNBase | nn.RNNCellBase):
        return False
    homes = {kind.__module__ for kind in type(following).__mro__}
    return any(f"torch.nn.modules.{home}" in homes for home in _FINISHING_FAMILIES)

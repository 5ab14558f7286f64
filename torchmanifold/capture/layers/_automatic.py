"""Chooses 5 to 20 layers of any model: its repeated blocks, and the last step of each stage between them.

A *block* is a module with several weighted parts whose type occurs more than once, such as a ResNet's `Bottleneck`.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from torch import nn
from torchmetrics import Metric, MetricCollection

from torchmanifold.capture.layers._names import CONTAINERS, INPUT, OUTPUT, Layer, children, descendants

_FEWEST, _MOST = 5, 20
_WEIGHTED = (nn.Linear, nn.modules.conv._ConvNd, nn.RNNBase, nn.RNNCellBase, nn.Embedding)
_FINISHING_FAMILIES = ("activation", "batchnorm", "instancenorm", "normalization", "pooling")
_NO_FEATURES = (Metric, MetricCollection, nn.modules.loss._Loss)
_NO_NEW_FEATURES = (nn.modules.dropout._DropoutNd, nn.Identity, nn.Flatten, nn.Unflatten)


class AutomaticChoice:
    """Proposes `candidates` from a model's structure, and chooses among them once a batch has shown which of them run.

    The main candidates outline the model. If they are few, every other module and the input are added as spares.
    """

    def __init__(self, model: nn.Module) -> None:
        modules = dict(descendants(model))
        self._n_weighted = {module: _count_weighted(module) for module in [model, *modules.values()]}
        self._compound_types = Counter(type(module) for module in self._n_weighted if self._is_compound(module))
        self._main = dict(self._outline(model, "")) or {OUTPUT: model}
        spare = {name: module for name, module in modules.items() if _may_be_a_layer(name, module)}
        self.candidates = [Layer(name, module) for name, module in self._main.items()]
        if len(self._main) < 2 * _FEWEST:
            self.candidates += [Layer(name, module) for name, module in spare.items() if name not in self._main]
            self.candidates += [Layer(INPUT, None)] * (INPUT not in modules)

    def choose(self, usable: list[Layer]) -> list[Layer]:
        """Choose among the candidates that ran and could be read, which are given in the order that they ran.

        Of a chain such as convolution, normalisation and ReLU only the end is kept. The rest are thinned evenly to 20,
        or filled up to 5 with spares: first the input, then modules with weights.
        """
        main = [layer for layer in usable if layer.name in self._main]
        chosen = [layer for layer, after in pairwise(main) if not _finishes(after.module, layer.module)] + main[-1:]
        if len(chosen) > _MOST:
            return [chosen[index] for index in np.linspace(0, len(chosen) - 1, _MOST).round().astype(int)]
        spare = [layer for layer in usable if layer not in chosen]
        spare.sort(key=lambda layer: (layer.module is not None, not isinstance(layer.module, _WEIGHTED)))
        chosen += spare[: max(0, _FEWEST - len(chosen))]
        return [layer for layer in usable if layer in chosen]

    def _outline(self, module: nn.Module, prefix: str) -> Iterator[tuple[str, nn.Module]]:
        """The blocks inside `module` and the single steps between them. Stages and containers are opened."""
        for name, child in children(module).items():
            if not _may_be_a_layer(name, child) and not isinstance(child, CONTAINERS):
                continue
            is_block = self._is_compound(child) and self._compound_types[type(child)] > 1
            is_stage = self._n_weighted[child] > 1 and not is_block
            if is_stage or isinstance(child, CONTAINERS) or self._holds_blocks(child):
                yield from self._outline(child, f"{prefix}{name}.")
            else:
                yield prefix + name, child

    def _is_compound(self, module: nn.Module) -> bool:
        """Whether it has several weighted parts, and is more than a list of them."""
        return self._n_weighted[module] > 1 and type(module) not in (nn.Sequential, *CONTAINERS)

    def _holds_blocks(self, module: nn.Module) -> bool:
        """Whether it, or any module inside it, has two compound children of one type."""
        inside = children(module).values()
        types = [type(child) for child in inside if self._is_compound(child)]
        return len(set(types)) < len(types) or any(map(self._holds_blocks, inside))


def _count_weighted(module: nn.Module) -> int:
    return sum(isinstance(inner, _WEIGHTED) for inner in module.modules())


def _may_be_a_layer(name: str, module: nn.Module) -> bool:
    """False for modules that give no features of their own, and for tables of positions, which all examples share."""
    is_table = isinstance(module, nn.Embedding) or type(module).__name__.endswith("PositionalEmbedding")
    is_of_positions = is_table and any(word in name.rpartition(".")[2] for word in ("position", "token_type"))
    return not is_of_positions and not isinstance(module, _NO_FEATURES + _NO_NEW_FEATURES + CONTAINERS)


def _finishes(following: nn.Module | None, module: nn.Module | None) -> bool:
    """Whether `following` only normalises, rectifies or pools the output of a single step."""
    if following is None or module is None or children(module) or children(following):
        return False
    if isinstance(module, nn.RNNBase | nn.RNNCellBase):
        return False
    homes = {kind.__module__ for kind in type(following).__mro__}
    return any(f"torch.nn.modules.{home}" in homes for home in _FINISHING_FAMILIES)

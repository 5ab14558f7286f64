"""`list_layers`, which shows the user what can be measured in a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from torchmanifold.capture import INPUT, Layer, descendants, undisturbed, unwrap
from torchmanifold.tracker._recorder import Recorder


@dataclass(frozen=True)
class LayerInfo:
    """One module in the result of `list_layers`."""

    name: str
    type: str
    shape: tuple[int, ...]
    """The shape of the output of its last call."""
    n_calls: int
    default: bool
    """Whether it is chosen when no `layers` are given."""


def list_layers(
    model: nn.Module,
    batch: Any,
    *,
    unpack: Callable[[Any], Any] | None = None,
    forward: Callable[[Any, Any], Any] | None = None,
) -> list[LayerInfo]:
    """The modules that run on one `batch`, or on one input tensor, in the order that they finish.

    Args:
        model: any module.
        batch: one batch as the loader gives it, or the input tensor.
        unpack, forward: as in `Tracker`.

    Returns:
        For each module, its `name`, its `type`, the `shape` of its output, how often it ran (`n_calls`), and whether it
        is measured by `default`.

    >>> import torch
    >>> list_layers(nn.Sequential(nn.Linear(3, 5), nn.ReLU()), torch.ones(2, 3))[1]
    LayerInfo(name='0', type='Linear', shape=(2, 5), n_calls=1, default=True)
    """
    attached = Recorder(unpack=unpack, forward=forward, distributed=False).attach(model)
    raw, choice = attached.moved(batch), attached.choice
    assert choice.automatic is not None
    layers = {layer.name: layer for layer in [Layer(INPUT, None), *choice.automatic.possible]}
    layers |= {name: Layer(name, module) for name, module in descendants(unwrap(model))}
    parts, candidates, choice.layers = attached.read(raw), choice.automatic.candidates, list(layers.values())
    with undisturbed(model, raw, attached.warn, 0):
        try:
            attached.hooks.start(choice, parts, raw, np.arange(1), lambda name, candidates: [])
            attached.run(parts, raw)
            captured = attached.hooks.finish()
        finally:
            attached.hooks.abort()
    choice.settle({name: one for name, one in captured.items() if one.layer in candidates}, strict=False)
    return [
        LayerInfo(name, _type_name(one.layer), one.shape, one.n_calls, one.layer in choice.layers)
        for name, one in captured.items()
    ]


def _type_name(layer: Layer) -> str:
    return "Input" if layer.module is None else type(layer.module).__name__

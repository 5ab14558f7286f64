"""`list_layers`, which shows the user what can be measured in a model."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from torchmanifold._errors import WarnOnce
from torchmanifold.capture import INPUT, Capture, CaptureOptions, Layer, descendants, own_run, unwrap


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
    capture = Capture(model, CaptureOptions(unpack=unpack, forward=forward), WarnOnce(), [])
    read = capture.read(capture.moved(batch))
    capture.choice.watch_too([Layer(INPUT, None), *(Layer(*named) for named in descendants(unwrap(model)))])
    with own_run(capture, read.raw, seed=0), ExitStack() as afterwards:
        afterwards.callback(capture.abort)
        capture.start(read, np.arange(1), lambda name, candidates: [])
        capture.run(read)
        captured = capture.finish(strict=False)
    kinds = {
        name: type(output.layer.module).__name__ if output.layer.module is not None else "Input"
        for name, output in captured.items()
    }
    return [
        LayerInfo(name, kinds[name], output.shape, output.n_calls, output.layer in capture.choice.layers)
        for name, output in captured.items()
    ]

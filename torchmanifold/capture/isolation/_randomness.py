"""The global random generators: Python's, NumPy's, and torch's on the CPU and on each device that a model uses."""

import random
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import nn


def devices_of(model: nn.Module) -> list[torch.device]:
    """Every device that the model computes on, beginning with that of its first layer. There is at least one."""
    devices = []
    for module in model.modules():
        # accelerate keeps offloaded weights on "meta", and its hook knows where they are brought to run.
        offloaded_to = getattr(vars(module).get("_hf_hook"), "execution_device", None)
        devices += [] if offloaded_to is None else [torch.device(offloaded_to)]
        devices += [one.device for one in chain(module.parameters(recurse=False), module.buffers(recurse=False))]
    return [device for device in dict.fromkeys(devices) if device.type != "meta"] or [torch.device("cpu")]


def remember_randomness(devices: Iterable[torch.device]) -> Callable[[], None]:
    """A function that returns the global generators, with those of `devices`, to their present state."""
    setters = ExitStack()
    setters.callback(random.setstate, random.getstate())
    setters.callback(np.random.set_state, np.random.get_state())
    setters.callback(torch.set_rng_state, torch.get_rng_state())
    for backend, device in _backends(devices):
        setters.callback(backend.set_rng_state, backend.get_rng_state(device), device)
    return setters.close


@contextmanager
def own_randomness(devices: Collection[torch.device], seed: int) -> Iterator[None]:
    """Seed the global generators, with those of `devices`, and put them all back afterwards."""
    put_back = remember_randomness(devices)
    try:
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        for backend, device in _backends(devices):
            # `manual_seed` seeds the current device, which need not be this one.
            with backend.device(device) if hasattr(backend, "device") else nullcontext():
                backend.manual_seed(seed)
        yield
    finally:
        put_back()


def _backends(devices: Iterable[torch.device]) -> list[tuple[Any, torch.device]]:
    return [(torch.get_device_module(device), device) for device in devices if device.type not in ("cpu", "meta")]

"""Exchanging Python objects between the processes of a distributed run."""

import pickle
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

Gather: TypeAlias = Callable[[Any], list[Any]]
"""Takes this process's object and returns every process's."""


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def alone(value: Any) -> list[Any]:
    """The `Gather` of a process that measures by itself."""
    return [value]


def gather_over(group: Any = None) -> Gather:
    """A `Gather` over a process group of `torch.distributed`, by default that of all processes."""

    def gather(value: Any) -> list[Any]:
        if not is_distributed():
            return [value]
        values = [None] * torch.distributed.get_world_size(group)
        with torch.inference_mode(False):  # gloo writes its results in place
            torch.distributed.all_gather_object(values, value, group)
        return values

    return gather


def gather_with(gather_tensors: Callable[[Tensor], list[Tensor]], device: torch.device) -> Gather:
    """A `Gather` that is built on a function which gathers tensors of one shape, as a Metric's `dist_sync_fn` does."""

    def gather(value: Any) -> list[Any]:
        own = torch.frombuffer(bytearray(pickle.dumps(value)), dtype=torch.uint8).to(device)
        lengths = [int(one) for one in gather_tensors(torch.tensor([len(own)], device=device))]
        padded = torch.nn.functional.pad(own, (0, max(lengths) - len(own)))
        parts = zip(gather_tensors(padded), lengths, strict=True)
        return [pickle.loads(part[:length].cpu().numpy().tobytes()) for part, length in parts]

    return gather

"""Exchanging Python objects between the processes of a distributed run."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

Gather: TypeAlias = Callable[[Any], list[Any]]
"""Takes this process's object and returns every process's."""


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def alone(value: Any) -> list[Any]:
    """The `Gather` of a process that measures by itself."""
    return [value]


def gather_over(group: Any = None) -> Gather:
    """A `Gather` over a process group of `torch.distributed`, by default that of all processes."""

    def gather(value: Any) -> list[Any]:
        if not is_distributed():
            return [value]
        values = [None] * dist.get_world_size(group)
        with torch.inference_mode(False):  # gloo writes its results in place
            dist.all_gather_object(values, value, group)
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


@dataclass(frozen=True)
class Route:
    """How the parts of a sample reach the process that analyses it, the *receiver*. Every process makes every call."""

    gather: Gather
    collect: Gather
    """Gives every process's object to the receiver, and an empty list to the others."""
    deal: Callable[[list[np.ndarray]], np.ndarray]
    """Takes the receiver's array for each process, and gives a process at least the entries of its own."""
    has_one_receiver: bool = False
    leads_here: bool = True
    """Whether this process is a receiver."""

    @classmethod
    def to_everyone(cls, gather: Gather) -> "Route":
        """The route on which every process is a receiver."""
        return cls(gather, gather, np.concatenate)

    @classmethod
    def to_one(cls, receiver: int, rank: int) -> "Route":
        """The route from this process's `rank` to the rank `receiver` of `torch.distributed`."""

        def collect(value: Any) -> list[Any]:
            return _exchange({receiver: value}, rank)

        def deal(arrays: list[np.ndarray]) -> np.ndarray:
            return _exchange(dict(enumerate(arrays)), rank)[0]

        return cls(gather_over(), collect, deal, has_one_receiver=True, leads_here=rank == receiver)


@torch.inference_mode(False)
def _exchange(outgoing: Mapping[int, Any], rank: int) -> list[Any]:
    """Send each object to the rank that is its key. Return those that were sent to this rank, in the senders' order.

    torch's own collectives of objects pad each to the size of the largest.
    """
    ranks, device = range(dist.get_world_size()), dist.distributed_c10d._get_object_coll_device()
    parts = [pickle.dumps(outgoing[other]) if other in outgoing and other != rank else b"" for other in ranks]
    sizes = torch.tensor([len(part) for part in parts], device=device)
    incoming = torch.empty_like(sizes)
    dist.all_to_all_single(incoming, sizes)

    sent = torch.from_numpy(np.frombuffer(bytearray().join(parts), np.uint8)).to(device)
    received = sent.new_empty(int(incoming.sum()))
    dist.all_to_all_single(received, sent, incoming.tolist(), sizes.tolist())
    pieces = enumerate(received.cpu().split(incoming.tolist()))
    objects = {other: pickle.loads(piece.numpy().data) for other, piece in pieces if len(piece)}
    objects |= {rank: outgoing[rank]} if rank in outgoing else {}
    return [objects[other] for other in sorted(objects)]

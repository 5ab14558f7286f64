"""Undoes what a pass writes to tensors, without holding a copy of those that it only reads.

Every torch operator declares which of its arguments it writes to. A dispatch mode sees each operator before it runs,
and copies a guarded tensor's memory just before the first write. Code that bypasses torch's operators, such as NumPy or
a custom kernel, is not seen. So the memory is also summed before and after, and a changed sum is reported.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor, UntypedStorage, nn
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

_EXCHANGING = ("c10d", "_c10d_functional", "c10d_functional", "_c10d_functional_autograd")
_MOST_SUMMED_WORDS, _SAMPLED_WORDS = 2**24, 2**16  # of more than 128 MB, only an even sample is summed


class ExchangeRefusedError(Exception):
    """A pass that only this process makes was about to exchange data with the others."""


class TensorGuard(TorchDispatchMode):
    """While it is entered, saves the memory of the guarded tensors before it is written. `restore` puts it back.

    It also counts the operators that exchange data with other processes or, without `may_exchange`, refuses them.
    """

    supports_higher_order_operators = True  # such as flex attention

    def __init__(self, tensors: list[tuple[str, Tensor]], may_exchange: bool, keeps_data: bool) -> None:
        """Each tensor comes with its path. `keeps_data` is as in `_Identity`."""
        super().__init__()
        self.n_exchanges, self._may_exchange = 0, may_exchange
        self._identities = [_Identity(tensor, keeps_data) for _, tensor in tensors]
        gradients = [(f"{path}.grad", one.grad) for path, one in tensors if one.is_leaf]
        everything = [*tensors, *gradients]
        self._guarded = {storage._cdata: (path, storage) for path, one in everything for storage in storages_of(one)}
        self._sums = self._checksums()
        self._copies: dict[int, UntypedStorage] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing is compiled while we are entered, and importing the compiler takes seconds

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if op.namespace in _EXCHANGING:
            if not self._may_exchange:
                raise ExchangeRefusedError
            self.n_exchanges += 1
        if _may_write(op):
            for storage in (storage for tensor in _written(op, args, kwargs) for storage in storages_of(tensor)):
                if storage._cdata in self._guarded and storage._cdata not in self._copies:
                    # The copy goes to the CPU, where memory is less scarce.
                    self._copies[storage._cdata] = storage.clone() if storage.device.type == "cpu" else storage.cpu()
        return op(*args, **kwargs)

    @property
    def has_seen_a_write(self) -> bool:
        """Whether an operator has written to a guarded tensor since the last `restore`."""
        return bool(self._copies)

    def restore(self) -> None:
        """Undo the writes that were seen, and put back what the tensors are besides their values."""
        while self._copies:
            key, copy = self._copies.popitem()
            _, storage = self._guarded[key]
            if storage.nbytes() != copy.nbytes():
                storage.resize_(copy.nbytes())
            storage.copy_(copy)
        for identity in self._identities:
            identity.restore()

    def moved(self) -> list[str]:
        """The paths of the tensors whose memory is not as it was, unless other processes may write to it."""
        now = self._checksums()
        moved = [guarded for key, guarded in self._guarded.items() if now[key] != self._sums[key]]
        return [path for path, storage in moved if not (storage.device.type == "cpu" and storage.is_shared())]

    def _checksums(self) -> dict[int, list[int]]:
        by_device: dict[torch.device, dict[int, Tensor]] = {}
        with _disable_current_modes():  # the guard of an enclosing pass would only slow this down
            for key, (_, storage) in self._guarded.items():
                by_device.setdefault(storage.device, {})[key] = _sums_of(storage)
            # One answer for each device, since every answer makes us wait for it.
            answers = [zip(sums, torch.stack(list(sums.values())).tolist(), strict=True) for sums in by_device.values()]
        return {key: sums for answer in answers for key, sums in answer}


class _Identity:
    """What a tensor is besides its values: its class, its gradient and its version.

    With `keeps_data`, also which memory it shows, and in what shape, since `tensor.data = ...` runs no operator.
    """

    def __init__(self, tensor: Tensor, keeps_data: bool) -> None:
        self._tensor, self._kind, self._requires_grad = tensor, type(tensor), tensor.requires_grad
        self._data = tensor.data if keeps_data and type(tensor.data) is Tensor else None
        self._gradient = tensor.grad if tensor.is_leaf else None
        # Autograd would take an undone write for a real one, and refuse a backward pass that is still to come.
        has_version = not nn.parameter.is_lazy(tensor) and not tensor.is_inference()
        self._version = torch.autograd._unsafe_preserve_version_counter(tensor) if has_version else nullcontext()

    def restore(self) -> None:
        tensor = self._tensor
        if self._data is not None and _view_of(tensor.data) != _view_of(self._data):
            tensor.data = self._data
        if type(tensor) is not self._kind:  # a lazy parameter has taken its shape
            tensor.__class__ = self._kind
        if tensor.is_leaf and (tensor.grad is not self._gradient or tensor.requires_grad != self._requires_grad):
            tensor.grad, tensor.requires_grad = self._gradient, self._requires_grad
        self._version.__exit__(None, None, None)


def _view_of(tensor: Tensor) -> tuple[Any, ...]:
    """Which memory a tensor shows, and how."""
    is_dense = tensor.layout == torch.strided and not tensor.is_nested and torch._C._has_storage(tensor)
    place = (
        (tensor.untyped_storage()._cdata, tensor.storage_offset(), tensor.shape, tensor.stride()) if is_dense else None
    )
    return tensor.dtype, tensor.device, place


def storages_of(tensor: Any) -> Iterator[UntypedStorage]:
    """The blocks of memory behind a tensor, also one that is sparse or wraps others. Offloaded weights have none."""
    if isinstance(tensor, list | tuple):
        parts = tensor
    elif not isinstance(tensor, Tensor) or nn.parameter.is_lazy(tensor) or tensor.is_meta or tensor.is_mkldnn:
        parts = []
    elif hasattr(tensor, "__tensor_flatten__"):
        parts = [getattr(tensor, name) for name in tensor.__tensor_flatten__()[0]]
    elif tensor.layout != torch.strided:
        parts = [tensor._values(), tensor._indices()] if tensor.is_sparse else [tensor.values()]
    else:
        parts = []
        try:
            if tensor.untyped_storage().data_ptr():
                yield tensor.untyped_storage()
        except RuntimeError:  # its values are not in memory that we can see
            return
    for part in parts:
        yield from storages_of(part)


@cache
def _may_write(op: Any) -> bool:
    schema = getattr(op, "_schema", None)
    return schema is not None and (
        schema.is_mutable or any(one.name.startswith("running_") for one in schema.arguments)
    )


def _written(op: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
    """The arguments that an operator writes to."""
    arguments = op._schema.arguments
    given = dict(zip((one.name for one in arguments), args, strict=False)) | kwargs
    written = [given.get(one.name) for one in arguments if one.alias_info and one.alias_info.is_write]
    # Normalisation and fake quantisation update their statistics without declaring it.
    has_statistics = any(name.startswith("running_") for name in given)
    if has_statistics and given.get("training", given.get("use_input_stats", True)):
        written += args[1:]
    return written


def _sums_of(storage: UntypedStorage) -> Tensor:
    """The sums of the two halves of some memory, read as integers. With two, a shuffle shows as well."""
    half, n_spare = divmod(storage.nbytes(), 16)
    stride = half // _SAMPLED_WORDS if 2 * half > _MOST_SUMMED_WORDS else 1
    words = torch.empty(0, dtype=torch.int64, device=storage.device)
    sums = words.set_(storage, 0, (2, half // stride), (half, stride)).sum(dim=1)
    if n_spare:
        spare = torch.empty(0, dtype=torch.uint8, device=storage.device)
        sums += spare.set_(storage, 16 * half, (n_spare,), (1,)).sum()
    return sums

"""Counts what the collectives of `torch.distributed` deliver to this process."""

from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class CountReceived(TorchDispatchMode):
    """Every operator of c10d that gathers or exchanges has the tensors that it fills as its first argument."""

    n_bytes = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "c10d":
            self.n_bytes += sum(one.nbytes for one in tree_leaves(args[0]))
        return op(*args, **kwargs or {})

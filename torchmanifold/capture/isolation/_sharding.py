"""Models whose weights are spread over processes, by FSDP, tensor parallelism or DeepSpeed's third stage.

Such a library gathers the weights for each forward pass and frees them again, so every process must make every pass.
It swaps and resizes the weights' memory as it goes, and we never read, copy or restore them.
"""

from typing import Any

from torch import nn

from torchmanifold.capture._compat import is_a


def is_sharded(model: nn.Module) -> bool:
    """Whether every forward pass needs all the processes."""
    if any(is_a(type(module), "torch.FSDPModule", "torch.FullyShardedDataParallel") for module in model.modules()):
        return True
    # A part of a model that FSDP1 wraps has a flat parameter.
    kinds = ("torch.DTensor", "torch.FlatParameter")
    return any(is_a(type(one), *kinds) or hasattr(one, "ds_id") for one in model.parameters())


def is_weight(tensor: Any) -> bool:
    """Whether it is a parameter, or one of the views into its flat parameter that FSDP1 puts in their place."""
    return isinstance(tensor, nn.Parameter) or isinstance(tensor._base, nn.Parameter)


def managed_tables(model: nn.Module) -> list[dict[Any, Any]]:
    """The modules' dicts of parameters and of hooks. FSDP adds hooks in its first forward pass, which may be ours."""
    attributes = [item for module in model.modules() for item in vars(module).items()]
    return [table for name, table in attributes if name == "_parameters" or name.endswith("_hooks")]


def reshard(model: nn.Module) -> None:
    """Free the weights that FSDP keeps gathered after a forward pass. An optimiser step would make them stale."""
    module: Any
    for module in model.modules():
        if is_a(type(module), "torch.FSDPModule"):
            module.reshard()
        elif is_a(type(module), "torch.FullyShardedDataParallel") and module._is_root is not None:
            from torch.distributed.fsdp._runtime_utils import _reshard  # slow to import

            if module._handle is not None and module._handle.uses_sharded_strategy:
                _reshard(module, module._handle, free_unsharded_flat_param=True)

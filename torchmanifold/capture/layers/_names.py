"""Finds the modules that a user's names, globs and types stand for, whatever wrappers the model is in."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

from torch import nn

from torchmanifold._errors import OptionError, closest
from torchmanifold.capture._compat import is_a

Layers: TypeAlias = str | type | Sequence[str | type]

INPUT, OUTPUT = "input", "output"
_CONTAINERS = (nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)
_DATA_PARALLEL = (nn.parallel.DistributedDataParallel, nn.DataParallel)
# Where torch.compile, Fabric, activation checkpointing and FSDP keep the module that they wrap.
_WRAPPED = ("_orig_mod", "_original_module", "_checkpoint_wrapped_module", "_fsdp_wrapped_module")
_ADAPTED = {"peft.PeftModel": "base_model", "peft.PeftMixedModel": "base_model", "peft.BaseTuner": "model"}


@dataclass(frozen=True)
class Layer:
    """One thing to measure: the output of one call of a module, or the model's input."""

    name: str
    module: nn.Module | None
    """None for the model's input."""
    call: int | None = None
    """Which of the module's calls in one batch, counted from 0; None for the last."""
    request: str | None = None
    """The name, glob or type that chose it; None if it was chosen automatically."""


def unwrap(module: nn.Module) -> nn.Module:
    """The module inside the wrappers that compile, distribute or checkpoint it, which would change every name."""
    if isinstance(module, _DATA_PARALLEL) or is_a(type(module), "deepspeed.DeepSpeedEngine"):
        return unwrap(module.get_submodule("module"))
    for name in _WRAPPED:
        if name in module._modules:
            return unwrap(module.get_submodule(name))
    return module


def within_data_parallel(model: nn.Module) -> nn.Module:
    """The module to call. A data-parallel wrapper would wait for the other processes; the other wrappers are needed."""
    if isinstance(model, _DATA_PARALLEL):
        return within_data_parallel(model.module)
    return within_data_parallel(model.get_submodule("_orig_mod")) if "_orig_mod" in model._modules else model


def is_container(module: nn.Module) -> bool:
    """Whether it only holds other modules or parameters, and cannot be called. DenseNet's blocks are dicts that can."""
    return isinstance(module, _CONTAINERS) and type(module).forward is nn.Module.forward


def networks_of(module: nn.Module) -> list[nn.Module]:
    """The direct children that have weights. They are not unwrapped, so they can be called as the loop would."""
    return [child for child in module.children() if any(True for _ in child.parameters())]


def children(module: nn.Module) -> dict[str, nn.Module]:
    """The direct children by name, unwrapped. Parametrisations compute weights, not features, and are left out."""
    named = {name: child for name, child in module._modules.items() if child is not None}
    # PEFT's wrappers call the `forward` of what they hold, past its hooks. So they stay, and show its children.
    for wrapper, inner in _ADAPTED.items():
        if is_a(type(module), wrapper) and inner in named:
            return children(named.pop(inner)) | {name: unwrap(one) for name, one in named.items()}
    if is_a(type(module), "peft.ModulesToSaveWrapper"):
        saved: Any = module
        active = [saved.active_adapter] if isinstance(saved.active_adapter, str) else saved.active_adapter
        in_use = [name for name in active if name in saved.modules_to_save and not saved.disable_adapters]
        return children(saved.modules_to_save[in_use[0]] if in_use else saved.original_module)
    return {name: unwrap(child) for name, child in named.items() if name != "parametrizations"}


def descendants(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.Module]]:
    """Every module inside `module` with its dotted name, unwrapped, each parent before its children."""
    for name, child in children(module).items():
        yield prefix + name, child
        yield from descendants(child, f"{prefix}{name}.")


def as_requests(layers: Layers | None) -> list[str] | None:
    """The `layers` option as a list of distinct strings. A type becomes `"type:Name"`, which a config can hold."""
    if layers is None:
        return None
    items = [layers] if isinstance(layers, str | type) else list(layers)
    if not items or not all(isinstance(item, str | type) for item in items):
        raise OptionError(f"Expected `layers` to be None, or to list names, globs or module types, got {layers!r}.")
    return list(dict.fromkeys(item if isinstance(item, str) else f"type:{item.__name__}" for item in items))


def find_layers(model: nn.Module, requests: list[str]) -> list[Layer]:
    """The layers that the requests stand for. Raises `OptionError` for a request that matches nothing."""
    everything = dict(descendants(model))
    found: dict[str, Layer] = {}
    for request in requests:
        layers = _matches_as_stored(model, request) if "base_model." in request else []
        layers = layers or _matches(everything, request)
        if not layers and request in (INPUT, OUTPUT):
            layers = [Layer(request, None if request == INPUT else model, request=request)]
        if not layers:
            layers = _matches_inside(model, request)
        if not layers and _without_wrappers(request) != request:
            # A name with a wrapper in it, such as "_orig_mod.fc", is logged as the user wrote it.
            plain = find_layers(model, [_without_wrappers(request)])
            layers = [replace(one, name=request if len(plain) == 1 else one.name, request=request) for one in plain]
        layers = layers or _matches_as_stored(model, request)
        if not layers:
            types = {f"type:{type(module).__name__}" for module in everything.values()}
            known = sorted(types) if request.startswith("type:") else [INPUT, OUTPUT, *everything]
            raise OptionError(
                f"The model has no layer {request!r}; the closest are {closest(request, known)}. "
                "`torchmanifold.list_layers` shows them all."
            )
        # A layer that is asked for by name must run, even if a glob also chose it.
        found.update({layer.name: layer for layer in layers if layer.name not in found or layer.name == request})
    return list(found.values())


def is_match(name: str, pattern: str) -> bool:
    """Whether `pattern` is the name itself, which may hold brackets, or a glob that fits it."""
    return name == pattern or any(fnmatchcase(name, one) for one in (pattern, pattern.replace("base_model.model.", "")))


def _without_wrappers(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in (*_WRAPPED, "_forward_module")) or OUTPUT


def _matches_as_stored(model: nn.Module, request: str) -> list[Layer]:
    """Match the names that `named_modules` shows, which include PEFT's wrappers, and log them as they are."""
    stored = ({name: one for name, one in root.named_modules() if name} for root in (model, *model.children()))
    return next(filter(None, (_matches(modules, request) for modules in stored)), [])


def _matches_inside(model: nn.Module, request: str) -> list[Layer]:
    """Match a request within each child of the model.

    A LightningModule usually holds its network in one attribute, whose name may be left out.
    """
    inside = {name: _matches(dict(descendants(child)), request) for name, child in children(model).items()}
    inside = {name: layers for name, layers in inside.items() if layers}
    if len(inside) > 1:
        options = " or ".join(repr(f"{name}.{request}") for name in inside)
        raise OptionError(f"The layer {request!r} is ambiguous. Write {options}.")
    return next(iter(inside.values()), [])


def _matches(modules: dict[str, nn.Module], request: str) -> list[Layer]:
    """The layers among `modules` that one request stands for."""
    if request in modules:
        return [Layer(request, modules[request], request=request)]
    if request.startswith("type:"):
        kinds = {name: {kind.__name__ for kind in type(module).__mro__} for name, module in modules.items()}
        return [Layer(name, modules[name], request=request) for name in modules if request[5:] in kinds[name]]
    # "relu.call_0" is "relu:0" for keys that must do without a colon.
    numbered = re.fullmatch(r"(.+)((?::|\.call_)(\d+))", request)
    pattern, suffix, call = (numbered[1], numbered[2], int(numbered[3])) if numbered else (request, "", None)
    names: list[str] = []
    for name, module in modules.items():
        # A glob means the outermost modules that it matches: "layer*" is the stages, not all inside them.
        inner = bool(names) and name.startswith(names[-1] + ".")
        if is_match(name, pattern) and not inner and not is_container(module):
            names.append(name)
    return [Layer(name + suffix, modules[name], call, request) for name in names]

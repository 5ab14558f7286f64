"""Building the model that `--model` names, with its preprocessing."""

import hashlib
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchmanifold._errors import closest, warn
from torchmanifold.cli._hub import Tokenizing, from_hub, hub_name

_RESCALING_MODELS = ("googlenet", "inception_v3")  # their published weights need `transform_input`


@dataclass(frozen=True)
class WeightSource:
    """Where a model's weights come from: files, a download, or neither for random weights."""

    files: tuple[Path, ...] = ()
    download: bool = False
    is_random: bool = False
    """Whether the user asked for random weights. A model of the hub otherwise comes with its own."""
    name: str | None = None
    """The name of the published weights to download, or of those that the files hold or were tuned from."""


@dataclass(frozen=True)
class BuiltModel:
    """A model, with the preprocessing that its inputs need."""

    module: nn.Module
    preprocess: Callable[[Any], Tensor] | None
    """Turns a PIL image into the model's input. None for a user's own model."""
    weights_name: str | None = None
    """The name of the published weights that the preprocessing belongs to, if they were named or recognised."""
    tokenize: Tokenizing | None = None
    """Makes batches of texts, for a language model."""


def import_object(name: str) -> Any:
    """Import `module:attribute` or `file.py:attribute`. A module may lie in the current folder."""
    module, _, attribute = name.rpartition(":")
    if not module:
        raise ValueError(f"Expected module:name or file.py:name, got {name!r}.")
    folder, module = (Path(module).parent, Path(module).stem) if module.endswith(".py") else (Path(), module)
    sys.path.insert(0, str(folder.absolute()))
    try:
        found = import_module(module)
    except ImportError as error:
        raise ImportError(f"Cannot import {name}: {error}. Run from the folder that holds it.") from None
    if not hasattr(found, attribute):
        raise ValueError(f"{module} has no {attribute!r}; the closest are {closest(attribute, vars(found))}.")
    return getattr(found, attribute)


def require_vision(purpose: str) -> None:
    """Raise if torchvision is not installed. The message starts with `purpose`."""
    if not find_spec("torchvision"):
        raise ImportError(f"{purpose} needs the vision extra. Run `pip install torchvision timm`.")


def first_layer(module: nn.Module) -> nn.Module | None:
    """Return the model's first 2-D convolution or linear layer, which tells what inputs it takes."""
    return next((one for one in module.modules() if isinstance(one, nn.Conv2d | nn.Linear)), None)


def build_model(
    name: str, arguments: dict[str, Any], weights: WeightSource, image_size: int | None, is_for_text: bool = False
) -> BuiltModel:
    """Build a model of torchvision, timm or transformers, or call `module:factory`. `load_weights` reads any files."""
    if (on_the_hub := hub_name(name)) is not None:
        module, prepare = from_hub(on_the_hub, arguments, weights.is_random, image_size, is_for_text)
        return (
            BuiltModel(module, None, tokenize=prepare)
            if isinstance(prepare, Tokenizing)
            else BuiltModel(module, prepare)
        )
    if is_for_text:
        raise ValueError("A file of texts needs a language model with its tokenizer: --model hf/NAME, or its folder.")
    if ":" in name:
        if weights.download or weights.name:
            raise ValueError(
                "--weights hub and --weights_name are for torchvision and timm models. Give a file, or leave it out."
            )
        module = import_object(name)(**arguments)
        if not isinstance(module, nn.Module):
            raise ValueError(f"Expected {name} to return an nn.Module, got {type(module).__name__}.")
        return BuiltModel(module, None)
    require_vision(f"The model {name!r}")
    try:
        return _from_library(name, arguments, weights, image_size)
    except OSError as error:
        raise OSError(
            f"Cannot download the weights of {name}: {error}. Pass --weights FILE or --weights random."
        ) from None


def _from_library(name: str, arguments: dict[str, Any], weights: WeightSource, image_size: int | None) -> BuiltModel:
    from torchvision import models

    known = models.list_models(models)
    if name in known:
        return _from_torchvision(name, arguments, weights, image_size)
    if find_spec("timm"):
        import timm

        name, known = name.removeprefix("timm/"), known + timm.list_models()
        if timm.is_model(name):
            return _from_timm(name, arguments, weights, image_size)
    hint = "" if find_spec("timm") else " For timm's models, run `pip install timm`."
    raise ValueError(
        f"Unknown model {name!r}; the closest are {closest(name, known)}. One of Hugging Face is hf/NAME, and "
        f"your own is module:factory.{hint}"
    )


def _from_torchvision(
    name: str, arguments: dict[str, Any], weights: WeightSource, image_size: int | None
) -> BuiltModel:
    """Build a torchvision model with the preprocessing of its published weights, scaled to any `image_size`."""
    from torchvision import models

    choices = dict(models.get_model_weights(name).__members__)
    if weights.name and weights.name not in choices:
        raise ValueError(f"{name} has no weights {weights.name!r}. Choose from {', '.join(choices)}.")
    published_name = weights.name or ("DEFAULT" if weights.download else _published_name_of(weights.files, choices))
    published = choices[published_name or "DEFAULT"]
    if name.startswith("vit") and not published_name:  # the default weights may be for larger images
        published = min([published, *choices.values()], key=lambda one: one.transforms().crop_size)

    preprocess = published.transforms()
    size = image_size or arguments.get("image_size")
    if size:
        resize = round(size * preprocess.resize_size[0] / preprocess.crop_size[0])
        preprocess = published.transforms(crop_size=size, resize_size=resize)
    size = preprocess.crop_size[0]

    defaults: dict[str, Any] = {}
    if name.startswith("vit"):
        defaults["image_size"] = size
    if name.startswith("maxvit"):
        defaults["input_size"] = (size, size)
    if name in _RESCALING_MODELS and weights.files:
        defaults |= {"transform_input": published_name is not None, "init_weights": False}
        if published_name is None and "transform_input" not in arguments:
            warn(
                f"{name} runs without `transform_input`, as when it is trained from scratch. If the file holds its "
                "published weights, or was tuned from them, pass --weights_name IMAGENET1K_V1. To confirm that it "
                "does not, pass --model_args.transform_input=false."
            )
    module = models.get_model(name, weights=published if weights.download else None, **defaults | arguments)
    return BuiltModel(module, preprocess, published.name if published_name else None)


def _published_name_of(files: tuple[Path, ...], choices: dict[str, Any]) -> str | None:
    """Return the name of the published weights that a single file holds, or None.

    torchvision's file names contain the start of their SHA-256, so a renamed file is recognised too.
    """
    if len(files) != 1:
        return None
    digest = hashlib.sha256()
    with files[0].open("rb") as file:
        for block in iter(lambda: file.read(2**20), b""):
            digest.update(block)
    for name, published in choices.items():
        file_name = published.url.rpartition("/")[2]
        start = re.search(r"-([0-9a-f]{8,})\.", file_name)
        if files[0].name == file_name or (start and digest.hexdigest().startswith(start[1])):
            return name
    return None


def _from_timm(name: str, arguments: dict[str, Any], weights: WeightSource, image_size: int | None) -> BuiltModel:
    """Build a timm model with the preprocessing of its configuration, fitted to `image_size` and to grey inputs."""
    import timm

    tagged = f"{name}.{weights.name}" if weights.name else name
    try:
        published = timm.models.get_pretrained_cfg(tagged)
    except RuntimeError:
        stem, _, tag = tagged.partition(".")
        tags = [one.partition(".")[2] for one in timm.list_pretrained(f"{stem}.*")]
        raise ValueError(f"{stem} has no weights {tag!r}. Choose from {', '.join(tags)}.") from None
    if image_size and getattr(published, "fixed_input_size", False):
        arguments = {"img_size": image_size, **arguments}
    module = timm.create_model(tagged, pretrained=weights.download, **arguments)

    config = timm.data.resolve_model_data_config(module)
    size = image_size or arguments.get("img_size")
    if size:
        config["input_size"] = (3, size, size) if isinstance(size, int) else (3, *size)
    if getattr(first_layer(module), "in_channels", 3) == 1:
        config |= {key: (sum(config[key]) / len(config[key]),) for key in ("mean", "std")}
    return BuiltModel(module, timm.data.create_transform(**config), weights.name)

"""Loading a checkpoint into a model. A file that does not fit the whole model is refused."""

import re
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from torchmanifold._errors import closest, warn
from torchmanifold.readers import load_tensors

_STATE_KEYS = ("state_dict", "model_state_dict", "model_state", "model", "net")
# GoogLeNet's and Inception's side heads run only in training, and torchvision drops them with published weights.
_SIDE_HEADS = {"GoogLeNet": ("aux1.", "aux2."), "Inception3": ("AuxLogits.",)}


def load_weights(module: nn.Module, path: Path, prefix: str | None) -> tuple[int | None, int | None]:
    """Load the file's weights into `module`, and return the epoch and the step if the file records them.

    `prefix` chooses among several networks in one checkpoint, such as a model and its moving average.
    """
    content = load_tensors(path)
    if not isinstance(content, Mapping):
        raise ValueError(f"Expected {path} to hold a state dict, got {type(content).__name__}.")
    stored = next((content[key] for key in _STATE_KEYS if isinstance(content.get(key), Mapping)), content)
    own = module.state_dict()
    weights = OrderedDict(_one_network(stored, own, _SIDE_HEADS.get(type(module).__name__, ()), path, prefix))
    _fit_positions(module, weights, own, path)
    # `_metadata` holds the version of each submodule. Without it, MNASNet refuses any weights.
    weights._metadata = getattr(own, "_metadata", None)  # type: ignore[attr-defined]
    try:
        module.load_state_dict(weights, strict=False)
    except RuntimeError as error:
        cause = re.sub(r"^.*\n\s*", "", str(error)).splitlines()[0]
        raise ValueError(
            f"{path} does not fit the model: {cause} Set its size, as in --model_args.num_classes=10."
        ) from None
    return _whole_number(content.get("epoch")), _whole_number(content.get("global_step"))


def _whole_number(value: Any) -> int | None:
    return value if isinstance(value, int) else None


def _plain_key(key: str) -> str:
    """Remove `torch.compile`'s wrapper from a key, and write `norm1` for the `norm.1` of DenseNet's published files."""
    key = key.replace("_orig_mod.", "")
    return re.sub(r"(denselayer\d+\.(?:norm|relu|conv))\.([12]\.)", r"\1\2", key)


def _one_network(
    stored: Mapping[Any, Any], own: Mapping[str, Any], optional: tuple[str, ...], path: Path, prefix: str | None
) -> dict[str, Any]:
    """Return the `stored` weights that belong to the model, under the keys of its `own` state dict.

    Keys that start with one of `optional` need not be stored, and are not loaded.
    """
    state = {_plain_key(str(key)): value for key, value in stored.items()}
    needed = {_plain_key(key): key for key in own}
    required = [key for key in needed if not key.endswith("num_batches_tracked") and not key.startswith(optional)]
    if not required:
        raise ValueError("The model has no weights to load.")
    prefix = _prefix_of_network(state, required, path, prefix)
    network = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
    # The first blocks of a deeper network would load without complaint.
    roots = {key.partition(".")[0] for key in needed}
    extra = [key for key in network if key not in needed and key.partition(".")[0] in roots]
    if extra:
        raise ValueError(f"{path} does not fit the model: it has {extra[0]!r}, which the model lacks.")
    return {needed[key]: value for key, value in network.items() if key in needed and not key.startswith(optional)}


def _prefix_of_network(state: dict[str, Any], required: list[str], path: Path, chosen: str | None) -> str:
    """Return the one prefix, such as "model." or "", under which `state` has all `required` keys. The user may choose
    it.
    """
    if chosen is None:
        prefixes = [key.removesuffix(required[0]) for key in state if f".{key}".endswith(f".{required[0]}")]
    else:
        prefixes = [f"{chosen.rstrip('.')}.".lstrip(".")]
    fitting = [start for start in prefixes if all(start + key in state for key in required)]
    if len(fitting) > 1:
        raise ValueError(
            f"{path} holds several such networks: {', '.join(map(repr, fitting))}. Choose with --weights_prefix."
        )
    if not fitting:
        start = prefixes[0] if prefixes else ""
        missing = next(key for key in required if start + key not in state)
        raise ValueError(f"{path} does not fit the model: it lacks {missing!r}, and has {closest(missing, state)}.")
    return fitting[0]


def _fit_positions(module: nn.Module, weights: "OrderedDict[str, Any]", own: Mapping[str, Any], path: Path) -> None:
    """Resample a vision transformer's position embeddings in `weights` to its image size, as its own library does."""
    library = type(module).__module__
    key = "pos_embed" if library.startswith("timm.") else "encoder.pos_embedding"
    if key not in weights or weights[key].ndim != 3 or weights[key].shape[1] == own[key].shape[1]:
        return
    model: Any = module
    if library.startswith("timm.") and hasattr(model, "num_prefix_tokens"):
        from timm.layers import resample_abs_pos_embed

        n_extra = 0 if getattr(model, "no_embed_class", False) else model.num_prefix_tokens
        weights[key] = resample_abs_pos_embed(weights[key], model.patch_embed.grid_size, num_prefix_tokens=n_extra)
    elif library.startswith("torchvision."):
        from torchvision.models.vision_transformer import interpolate_embeddings

        weights.update(interpolate_embeddings(model.image_size, model.patch_size, OrderedDict({key: weights[key]})))
    else:
        return
    warn(
        f"The weights in {path} are for images of another size, so their position embeddings were interpolated. "
        "To use them as they are, give their size with --image_size, or their name with --weights_name."
    )

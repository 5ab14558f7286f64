"""Building a model of Hugging Face's transformers, from the hub or a folder, with its own processor.

A repository's own code is never run, and its weights are read as safetensors or as plain tensors.
"""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor, nn

_LONGEST_TEXT = 512  # tokens


def hub_name(name: str) -> str | None:
    """What to give `from_pretrained`, if `--model` is `hf/NAME` or a folder that `save_pretrained` wrote."""
    folder = Path(name).expanduser()
    return str(folder) if (folder / "config.json").is_file() else name[3:] if name.startswith("hf/") else None


@dataclass(frozen=True)
class ImageProcessing:
    """From a PIL image to its `pixel_values`."""

    processor: Any
    size: int | None

    def __call__(self, image: Any) -> Tensor:
        image = image.resize((self.size, self.size)) if self.size else image
        own_size = {"do_resize": False, "do_center_crop": False} if self.size else {}
        return self.processor(image, return_tensors="pt", **own_size)["pixel_values"][0]


@dataclass(frozen=True)
class Tokenizing:
    """From a list of `(text, label)` to a padded batch."""

    tokenizer: Any
    max_length: int
    pooling: str

    def __call__(self, items: list[tuple[str, Any]]) -> dict[str, Any]:
        texts, labels = zip(*items, strict=True)
        tokens = self.tokenizer(
            list(texts), padding=True, truncation=True, max_length=self.max_length, return_tensors="pt"
        )
        return {**tokens, "label": list(labels)}


def from_hub(
    name: str, arguments: dict[str, Any], is_random: bool, image_size: int | None, is_for_text: bool
) -> tuple[nn.Module, ImageProcessing | Tokenizing]:
    """The model, or the part of it that reads such data, and what prepares its inputs."""
    if not find_spec("transformers"):
        raise ImportError(f"The model {name!r} needs `pip install transformers`.")
    import transformers

    transformers.logging.set_verbosity_error()  # it lists the weights of any head that we leave out
    transformers.logging.disable_progress_bar()
    if "trust_remote_code" in arguments:
        raise ValueError("The command never runs a repository's own code. Build such a model in a module:factory.")
    source = {
        "pretrained_model_name_or_path": name,
        "trust_remote_code": False,
        "revision": arguments.get("revision", "main"),
    }
    try:
        config = transformers.AutoConfig.from_pretrained(**source | arguments)
        kind, has_an_encoder = _class_for(config, is_for_text), getattr(config, "is_encoder_decoder", False)
        model = (
            kind.from_config(config) if is_random else kind.from_pretrained(**source, config=config, weights_only=True)
        )
        model = _part_for(model.float(), is_for_text)
        if (model.main_input_name == "input_ids") != is_for_text or model.main_input_name not in (
            "input_ids",
            "pixel_values",
        ):
            raise TypeError(
                f"{name} takes {model.main_input_name}. Give a text model a CSV or JSONL file as --data, and an image "
                "model images. For any other, use `torchmanifold.probe` in Python."
            )
        if not is_for_text:
            return model, ImageProcessing(transformers.AutoImageProcessor.from_pretrained(**source), image_size)
        tokenizer = transformers.AutoTokenizer.from_pretrained(**source, padding_side="right")
    except TypeError as error:
        raise ValueError(str(error)) from None
    except (OSError, ValueError) as error:
        if "trust_remote_code" in str(error):
            raise ValueError(
                f"{name} needs code of its own, which is never run. Build it in a module:factory."
            ) from None
        raise ValueError(f"Cannot load {name}: {error}") from None
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    longest = min(tokenizer.model_max_length, getattr(config, "max_position_embeddings", _LONGEST_TEXT), _LONGEST_TEXT)
    # A lone stack without a class token is taken to be causal, and so to have an outsized first token.
    is_causal = not tokenizer.cls_token and not has_an_encoder
    return model, Tokenizing(tokenizer, longest, "mean_after_first" if is_causal else "mean")


def _class_for(config: Any, is_for_text: bool) -> Any:
    """The bare model, except that an image classifier keeps its head, which `--most_confident` needs."""
    import transformers

    is_a_classifier = any(name.endswith("ForImageClassification") for name in config.architectures or ())
    return (
        transformers.AutoModelForImageClassification if is_a_classifier and not is_for_text else transformers.AutoModel
    )


def _part_for(model: Any, is_for_text: bool) -> Any:
    """The encoder of an encoder-decoder, the fitting tower of a model of both texts and images, or else all of it."""
    tower = getattr(model, "text_model" if is_for_text else "vision_model", None)
    if tower is not None:
        tower.main_input_name = "input_ids" if is_for_text else "pixel_values"
        return tower
    return model.get_encoder() if is_for_text and getattr(model.config, "is_encoder_decoder", False) else model

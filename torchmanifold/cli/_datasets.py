"""The data that `--data` names, and the part of it that a probe will keep."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from torchmanifold._errors import closest
from torchmanifold._labels import as_batch_labels
from torchmanifold._tensors import Random
from torchmanifold.capture import read_batch
from torchmanifold.cli._models import Model, first_layer, import_object, require_vision

_BATCHABLE = (Tensor, np.ndarray, np.number, int, float)
# These name their held-out split in another way, or have no labels for their test split.
_OWN_WAYS: dict[str, dict[str, Any]] = {
    "Omniglot": {"background": False},
    "LSUN": {"classes": "val"},
    "CLEVRClassification": {"split": "val"},
    "Cityscapes": {"split": "val"},
    "VOCSegmentation": {"image_set": "val"},
}


def digits() -> tuple[Tensor, Tensor]:
    """`(1797, 1, 8, 8)` images in [0, 1] and their labels: Alpaydin and Kaynak's handwritten digits."""
    from sklearn.datasets import load_digits

    data = load_digits()
    return torch.tensor(data.images[:, None] / 16, dtype=torch.float32), torch.tensor(data.target)


@dataclass(frozen=True)
class Source:
    items: Any
    targets: np.ndarray | None
    """Class indices, known without reading the images."""
    names: Sequence[str] | None = None
    is_prepared: bool = False
    """Whether its tensors are the model's inputs as they stand."""
    split: str | None = None
    """Of a torchvision data set."""

    @property
    def labels(self) -> np.ndarray | None:
        return self.targets if self.names is None else np.array(self.names)[self.targets]


def open_data(name: str, arguments: dict[str, Any]) -> Source | DataLoader[Any]:
    if Path(name).expanduser().is_dir():
        require_vision("An image folder")
        from torchvision.datasets import ImageFolder

        try:
            folder = ImageFolder(Path(name).expanduser(), allow_empty=True)
        except FileNotFoundError:
            folder = None
        if not folder:
            raise ValueError(f"Expected {name} to hold one folder of images for each class, and found none.")
        return Source(folder, np.array(folder.targets), folder.classes)
    if name == "digits":
        images, labels = digits()
        return Source(TensorDataset(images, labels), labels.numpy())
    data, split = (import_object(name)(**arguments), None) if ":" in name else _from_torchvision(name, arguments)
    if isinstance(data, tuple) and all(isinstance(part, Tensor | np.ndarray) for part in data):
        data = TensorDataset(*(torch.as_tensor(part) for part in data))
    if isinstance(data, DataLoader):
        return data
    if isinstance(data, IterableDataset):
        return DataLoader(data, batch_size=32)
    if not (hasattr(data, "__getitem__") and hasattr(data, "__len__") and len(data)):
        raise ValueError(f"Expected {name} to return a non-empty Dataset, a DataLoader or (inputs, labels).")
    return Source(data, _targets(data), is_prepared=True, split=split)


def _from_torchvision(name: str, arguments: dict[str, Any]) -> tuple[Any, str | None]:
    """The data set, and the name of its split. Unless the arguments name another, it is the held-out one."""
    if "/" in name or "\\" in name:
        raise ValueError(f"There is no folder {name}.")
    require_vision(f"{name!r} is no folder, and as a data set it")
    from torchvision import datasets

    known = {one.lower(): one for one in datasets.__all__ if inspect.isclass(getattr(datasets, one, None))}
    key = name.lower().replace("-", "").replace("_", "")
    if key not in known:
        raise ValueError(
            f"{name!r} is no folder and no data set; the closest are {closest(name, ['digits', *known.values()])}."
        )
    builder = getattr(datasets, known[key])
    *earlier, last = [{"root": "data", **held_out, **arguments} for held_out in _held_out(builder)]
    for options in earlier:
        try:
            return _open(builder, options, name)
        except ValueError as error:
            if "Unknown value" not in str(error):
                raise
    return _open(builder, last, name)


def _open(builder: Any, options: dict[str, Any], name: str) -> tuple[Any, str | None]:
    try:
        return builder(**options), _split_of(options)
    except (RuntimeError, FileNotFoundError) as error:
        can_download = "download" in inspect.signature(builder).parameters or "train" in options
        download = " or --data_args.download=true" if can_download else ""
        raise ValueError(
            f"Cannot open {name}, split {_split_of(options) or 'all'}: {error} Pass --data_args.root=FOLDER{download}."
        ) from None
    except TypeError as error:
        raise ValueError(f"Cannot open {name}: {error}. Give its arguments as in --data_args.split=NAME.") from None


def _held_out(builder: Any) -> list[dict[str, Any]]:
    """The arguments that may choose the held-out split, best first. torchvision refuses a name that it lacks."""
    from torchvision import datasets

    parameters = inspect.signature(builder).parameters
    if builder.__name__ in _OWN_WAYS:
        return [_OWN_WAYS[builder.__name__]]
    if "train" in parameters or issubclass(builder, datasets.MNIST):  # EMNIST's `split` chooses its classes
        return [{"train": False}]
    name = next((name for name in ("split", "image_set") if name in parameters), None)
    return [{name: split} for split in ("test", "val", "valid")] if name else [{}]


def _split_of(options: dict[str, Any]) -> str | None:
    if options.get("what"):  # QMNIST's, which overrides `train`
        return options["what"]
    if "train" in options:
        return "train" if options["train"] else "test"
    if "background" in options:
        return "background" if options["background"] else "evaluation"
    return options.get("split") or options.get("image_set") or options.get("classes")


def _targets(data: Any) -> np.ndarray | None:
    stored = (getattr(data, name, None) for name in ("targets", "labels", "_labels"))
    targets = next((one for one in stored if hasattr(one, "__len__") and len(one) == len(data)), None)  # type: ignore[arg-type]
    # A data set may relabel its items as it hands them out.
    rows = np.unique(np.linspace(0, len(data) - 1, 50).astype(int)).tolist()
    some = read_batch(_without_images([data[row] for row in rows]), None).labels
    if some is None:
        return None
    if targets is not None and all(
        str(np.asarray(targets[row])) == str(label) for row, label in zip(rows, some, strict=True)
    ):
        return as_batch_labels(targets)
    labels = [read_batch(batch, None).labels for batch in DataLoader(data, 256, collate_fn=_without_images)]
    return None if any(part is None for part in labels) else np.concatenate(labels)  # type: ignore[arg-type]


def _without_images(items: list[Any]) -> Any:
    is_pair = isinstance(items[0], tuple | list)
    return torch.utils.data.default_collate([(0, *item[1:2]) for item in items] if is_pair else items)


@dataclass(frozen=True)
class Preparation:
    """From an item of a data set to the model's input."""

    transform: Callable[[Any], Tensor] | None
    mode: str | None
    size: int | None
    flatten: bool

    @classmethod
    def for_model(cls, model: Model, transform: str | None, size: int | None) -> "Preparation":
        first = first_layer(model.module)
        mode = {1: "L", 3: "RGB"}.get(getattr(first, "in_channels", 0))
        if isinstance(first, nn.Linear):
            mode = "L" if math.isqrt(first.in_features) ** 2 == first.in_features else None
        own = cls(None, mode, size, flatten=isinstance(first, nn.Linear))
        if transform:
            return replace(own, transform=import_object(transform))
        grey = getattr(first, "in_channels", None) == 1
        return replace(own, transform=model.preprocess, mode="L" if grey else "RGB") if model.preprocess else own

    def __call__(self, image: Image.Image) -> Tensor:
        image = image.convert(self.mode) if self.mode else image
        if self.transform:
            return self.transform(image)
        pixels = np.atleast_3d(np.array(image.resize((self.size, self.size)) if self.size else image, np.float32))
        return self.shaped(torch.from_numpy(pixels / 255).permute(2, 0, 1))

    def shaped(self, pixels: Tensor) -> Tensor:
        return pixels.flatten() if self.flatten else pixels


class Chosen(Dataset[Any]):
    """Some rows of a source, prepared; with `shifts`, each cut to a frame that is moved by so many pixels."""

    def __init__(
        self, source: Source, rows: np.ndarray, prepare: Preparation, shifts: np.ndarray | None = None, reach: int = 0
    ) -> None:
        self._source, self._rows, self._prepare, self._shifts, self._reach = source, rows, prepare, shifts, reach
        self._labels = source.labels

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Any:
        row, prepare = int(self._rows[index]), self._prepare
        item = self._source.items[row]
        if not isinstance(item, tuple | list):
            return item
        image = item[0]
        if (
            isinstance(image, Tensor)
            and not self._source.is_prepared
            and (prepare.transform or prepare.size or prepare.mode == "RGB")
        ):
            image = Image.fromarray((image[0] * 255).round().byte().numpy())
        if self._shifts is not None:
            image = _shifted(image, self._shifts[index], self._reach)
        if isinstance(image, Image.Image):
            image = prepare(image)
        elif not self._source.is_prepared:
            image = prepare.shaped(image)
        # Masks, lengths and targets that are no classes go along; paths and the like could not be batched.
        others = [one for one in item[1 if self._labels is None else 2 :] if isinstance(one, _BATCHABLE)]
        return (image, *others) if self._labels is None else (image, self._labels[row].item(), *others)


def random_shifts(reach: int, count: int | None, random: Random) -> np.ndarray:
    """Distinct `(left, top)` corners of a frame."""
    side = 2 * reach + 1
    return np.stack(np.divmod(random.permutation(side**2)[:count].numpy(), side), axis=1)


def _shifted(image: Any, corner: np.ndarray, reach: int) -> Any:
    width, height = image.size if isinstance(image, Image.Image) else image.shape[:-3:-1]
    if 2 * reach >= min(width, height):
        raise ValueError(f"--translate {reach} leaves nothing of an image of {width} × {height} pixels.")
    left, top = corner.tolist()
    right, bottom = left + width - 2 * reach, top + height - 2 * reach
    if isinstance(image, Image.Image):
        return image.crop((left, top, right, bottom)).resize((width, height), Image.Resampling.BILINEAR)
    return nn.functional.interpolate(image[None, :, top:bottom, left:right], (height, width), mode="bilinear")[0]

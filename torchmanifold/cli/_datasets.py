"""Opening the data that `--data` names, and preparing its images as the model's inputs."""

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
from torchmanifold.cli._models import BuiltModel, first_layer, import_object, require_vision
from torchmanifold.readers import existing_file, read_texts

_BATCHABLE = (Tensor, np.ndarray, np.number, int, float)
# How to open the held-out split of the data sets that name it differently, or whose test split has no labels.
_SPECIAL_SPLITS: dict[str, dict[str, Any]] = {
    "Omniglot": {"background": False},
    "LSUN": {"classes": "val"},
    "CLEVRClassification": {"split": "val"},
    "Cityscapes": {"split": "val"},
    "VOCSegmentation": {"image_set": "val"},
}


def digits() -> tuple[Tensor, Tensor]:
    """Return Alpaydin and Kaynak's handwritten digits, as `(1797, 1, 8, 8)` images in [0, 1], and their labels."""
    from sklearn.datasets import load_digits

    data = load_digits()
    return torch.tensor(data.images[:, None] / 16, dtype=torch.float32), torch.tensor(data.target)


@dataclass(frozen=True)
class DataSource:
    """A data set whose items can be read by their index, so that a sample can be chosen before any is loaded."""

    items: Any
    targets: np.ndarray | None
    """The class of each item, or None if the items have no class labels."""
    names: Sequence[str] | None = None
    """The names of the classes, if `targets` are indices into them."""
    is_prepared: bool = False
    """Whether its tensors are the model's inputs as they stand."""
    split: str | None = None
    """The name of the split, for a torchvision data set."""

    @property
    def labels(self) -> np.ndarray | None:
        """The class of each item, by its name if the classes have names."""
        return self.targets if self.names is None else np.array(self.names)[self.targets]


def is_text_file(name: str) -> bool:
    """Whether `--data` names a file, which can only be one of texts."""
    return Path(name).expanduser().is_file() or name.lower().endswith((".csv", ".tsv", ".jsonl", ".json"))


def open_data(name: str, arguments: dict[str, Any]) -> DataSource | DataLoader[Any]:
    """Open an image folder, a file of texts, `digits`, a torchvision data set, or what `module:factory` returns."""
    if is_text_file(name):
        if unknown := arguments.keys() - {"text", "label"}:
            raise ValueError(f"A file of texts takes --data_args.text and --data_args.label, and not {min(unknown)!r}.")
        texts, classes = read_texts(existing_file(name), **arguments)
        return DataSource(list(zip(texts, classes, strict=True)), classes, is_prepared=True)
    if Path(name).expanduser().is_dir():
        require_vision("An image folder")
        from torchvision.datasets import ImageFolder

        try:
            folder = ImageFolder(Path(name).expanduser(), allow_empty=True)
        except FileNotFoundError:
            folder = None
        if not folder:
            raise ValueError(f"Expected {name} to hold one folder of images for each class, and found none.")
        return DataSource(folder, np.array(folder.targets), folder.classes)
    if name == "digits":
        images, labels = digits()
        return DataSource(TensorDataset(images, labels), labels.numpy())
    data, split = (import_object(name)(**arguments), None) if ":" in name else _from_torchvision(name, arguments)
    if isinstance(data, tuple) and all(isinstance(part, Tensor | np.ndarray) for part in data):
        data = TensorDataset(*(torch.as_tensor(part) for part in data))
    if isinstance(data, DataLoader):
        return data
    if isinstance(data, IterableDataset):
        return DataLoader(data, batch_size=32)
    if not (hasattr(data, "__getitem__") and hasattr(data, "__len__") and len(data)):
        raise ValueError(f"Expected {name} to return a non-empty Dataset, a DataLoader or (inputs, labels).")
    return DataSource(data, _targets(data), is_prepared=True, split=split)


def _from_torchvision(name: str, arguments: dict[str, Any]) -> tuple[Any, str | None]:
    """Return a torchvision data set and the name of its split: the held-out one, unless `arguments` name another."""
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
    """Return the sets of arguments that may choose the held-out split, to be tried in order until one is accepted."""
    from torchvision import datasets

    parameters = inspect.signature(builder).parameters
    if builder.__name__ in _SPECIAL_SPLITS:
        return [_SPECIAL_SPLITS[builder.__name__]]
    if "train" in parameters or issubclass(builder, datasets.MNIST):  # EMNIST's `split` chooses its classes
        return [{"train": False}]
    name = next((name for name in ("split", "image_set") if name in parameters), None)
    return [{name: split} for split in ("test", "val", "valid")] if name else [{}]


def _split_of(options: dict[str, Any]) -> str | None:
    """Return the name of the split that a torchvision data set's arguments choose."""
    if options.get("what"):  # QMNIST's, which overrides `train`
        return options["what"]
    if "train" in options:
        return "train" if options["train"] else "test"
    if "background" in options:
        return "background" if options["background"] else "evaluation"
    return options.get("split") or options.get("image_set") or options.get("classes")


def _targets(data: Any) -> np.ndarray | None:
    """Return the class label of every item, or None if the items have none.

    A data set may relabel its items as it hands them out. So its own list of labels is used only if it agrees with up
    to 50 evenly spaced items. Otherwise every item is read.
    """
    stored = (getattr(data, name, None) for name in ("targets", "labels", "_labels"))
    targets = next((one for one in stored if hasattr(one, "__len__") and len(one) == len(data)), None)  # type: ignore[arg-type]
    rows = np.unique(np.linspace(0, len(data) - 1, 50).astype(int)).tolist()
    some = read_batch(_without_images([data[row] for row in rows])).labels
    if some is None:
        return None
    if targets is not None and [str(np.asarray(targets[row])) for row in rows] == list(map(str, some)):
        return as_batch_labels(targets)
    labels = [read_batch(batch).labels for batch in DataLoader(data, 256, collate_fn=_without_images)]
    return None if any(part is None for part in labels) else np.concatenate(labels)  # type: ignore[arg-type]


def _without_images(items: list[Any]) -> Any:
    """Collate items for their labels alone. Each image is replaced with 0, since images may differ in size."""
    is_pair = isinstance(items[0], tuple | list)
    return torch.utils.data.default_collate([(0, *item[1:2]) for item in items] if is_pair else items)


@dataclass(frozen=True)
class ImagePreparation:
    """Turns a PIL image into the model's input."""

    transform: Callable[[Any], Tensor] | None
    """The function that does so. Without one, the image is resized to `size` and scaled to [0, 1]."""
    mode: str | None
    """The colours to convert the image to first: "L" for grey, "RGB", or None to leave them."""
    size: int | None
    flatten: bool
    collate: Callable[[list[Any]], Any] | None = None
    """Makes a batch of the prepared items, if torch's own way will not do."""

    @classmethod
    def for_model(cls, model: BuiltModel, transform: str | None, size: int | None) -> "ImagePreparation":
        """Use `--transform`, or else the model's own preprocessing, or else pixels that fit its first layer."""
        first = first_layer(model.module)
        mode = {1: "L", 3: "RGB"}.get(getattr(first, "in_channels", 0))
        if isinstance(first, nn.Linear):
            mode = "L" if math.isqrt(first.in_features) ** 2 == first.in_features else None
        own = cls(None, mode, size, flatten=isinstance(first, nn.Linear), collate=model.tokenize)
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
        """Flatten the pixels if the model starts with a linear layer."""
        return pixels.flatten() if self.flatten else pixels


class PreparedRows(Dataset[Any]):
    """The given rows of a data source, as the model's inputs with their labels.

    With `shifts`, each image loses `2 * reach` pixels of its width and height, in a crop that starts at its own `(left,
    top)` corner, and is scaled back to its size.
    """

    def __init__(
        self,
        source: DataSource,
        rows: np.ndarray,
        prepare: ImagePreparation,
        shifts: np.ndarray | None = None,
        reach: int = 0,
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
        needs_pil_image = prepare.transform or prepare.size or prepare.mode == "RGB"
        if needs_pil_image and isinstance(image, Tensor) and not self._source.is_prepared:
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
    """Draw `count` different `(left, top)` corners, each from 0 to `2 * reach`, or all of them for None."""
    side = 2 * reach + 1
    return np.stack(np.divmod(random.permutation(side**2)[:count].numpy(), side), axis=1)


def _shifted(image: Any, corner: np.ndarray, reach: int) -> Any:
    """Crop a PIL image or a tensor from `corner`, as `PreparedRows` describes, and scale it back to its size."""
    width, height = image.size if isinstance(image, Image.Image) else image.shape[:-3:-1]
    if 2 * reach >= min(width, height):
        raise ValueError(f"--translate {reach} leaves nothing of an image of {width} × {height} pixels.")
    left, top = corner.tolist()
    right, bottom = left + width - 2 * reach, top + height - 2 * reach
    if isinstance(image, Image.Image):
        return image.crop((left, top, right, bottom)).resize((width, height), Image.Resampling.BILINEAR)
    return nn.functional.interpolate(image[None, :, top:bottom, left:right], (height, width), mode="bilinear")[0]

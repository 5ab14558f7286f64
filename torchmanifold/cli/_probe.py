"""`torchmanifold probe`: measure the layers of a trained model, for one checkpoint or for each of several."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import Namespace
from torch import nn
from torch.utils.data import DataLoader

from torchmanifold._errors import check_count, check_number, progress_bar, warn
from torchmanifold._labels import find_classes
from torchmanifold.capture import read_batch
from torchmanifold.cli._datasets import DataSource, ImagePreparation, PreparedRows, is_text_file, open_data
from torchmanifold.cli._hub import hub_name
from torchmanifold.cli._images import choose_images
from torchmanifold.cli._models import BuiltModel, WeightSource, build_model
from torchmanifold.cli._shared import chosen_analyses, finish, parsed, results_folder, sample_options, split_at_commas
from torchmanifold.cli._weights import load_weights
from torchmanifold.readers import existing_file, explaining_memory
from torchmanifold.results import text_table
from torchmanifold.sampling import SampleOptions
from torchmanifold.tracker import Tracker, harmlessly, list_layers

Time = tuple[int | None, int | None]
"""The epoch and the step of a checkpoint, where they are known."""


@explaining_memory("A smaller `batch_size` or `image_size` helps too.")
def run(flags: Namespace) -> None:
    """Build the model and open the data, then measure every checkpoint, and save the report."""
    _check_flags(flags)
    analyses, options, weights = chosen_analyses(flags), sample_options(flags), _weight_source(flags)
    data = open_data(flags.data or "digits", parsed(flags.data_args))
    torch.manual_seed(flags.seed)
    model = build_model(
        flags.model, parsed(flags.model_args), weights, flags.image_size, is_text_file(flags.data or "")
    )
    module = model.module.to(_device(flags.device)).eval()
    prepare = ImagePreparation.for_model(model, flags.transform, flags.image_size)

    load = partial(load_weights, module, prefix=flags.weights_prefix)
    checkpoints = _sorted_by_time(weights.files, list(map(load, weights.files)))  # all are checked before the slow part
    if flags.list_layers:
        if isinstance(data, DataSource):
            data = DataLoader(PreparedRows(data, np.zeros(2, int), prepare), 2, collate_fn=prepare.collate)
        print(_layer_table(module, next(iter(data))))
        return
    if model.tokenize and (flags.most_confident or flags.translate):
        raise ValueError("--most_confident and --translate are for images.")
    if model.tokenize and not flags.is_pooling_given and not flags.per_step:
        flags.pooling = model.tokenize.pooling  # flattened texts would mostly measure their lengths
    if flags.weights is None and model.preprocess and hub_name(flags.model) is None:
        warn("The model has random weights. Pass --weights hub or --weights FILE for trained ones.")
    folder, account = results_folder(flags.out), _describe_data(data, model, flags)
    print(account["summary"], flush=True)

    is_curve = len(checkpoints) > 1
    if is_curve:
        load(checkpoints[-1][0])  # the last one decides which images are best classified
    options["classes"] = _class_labels(options["classes"], data)
    if (flags.most_confident or flags.translate) and (isinstance(data, DataLoader) or data.targets is None):
        raise ValueError("--most_confident and --translate need a data set with class labels, not a DataLoader.")
    same_named = {name: flags[name] for name in ("pooling", "batch_dim", "per_step", "repeats")}
    tracker = Tracker(
        module, split_at_commas(flags.layers) or None, analyses, distributed=False, **same_named, **options
    )
    tracker.report.settings["data"] = account
    batches = (
        data if isinstance(data, DataLoader) else choose_images(data, module, prepare, SampleOptions(**options), flags)
    )
    for path, (epoch, step) in progress_bar("Checkpoints", checkpoints or [(None, (None, None))], is_curve):
        if is_curve:
            load(path)
        tracker.measure(batches, epoch, step, split="probe")
        if is_curve:
            with harmlessly(f"The results so far could not be saved to {folder}."):
                tracker.report.save(folder, html=False)  # an interrupted run keeps what it has
    finish(tracker.report, flags, folder)


def _check_flags(flags: Namespace) -> None:
    if not flags.model or not (flags.data or flags.list_layers):
        raise ValueError("probe needs --model and --data, as in `torchmanifold probe --model resnet18 --data digits`.")
    check_count("batch_size", flags.batch_size)
    check_count("num_workers", flags.num_workers, least=0)
    check_count("translate", flags.translate, least=0)
    if flags.image_size is not None:
        check_count("image_size", flags.image_size)
    if flags.most_confident is not None:
        check_number("most_confident", flags.most_confident, above=0, most=1)


def _weight_source(flags: Namespace) -> WeightSource:
    given = flags.weights or ["random"]
    source, _, name = given[0].partition(":")
    if len(given) == 1 and source == "hub":
        return WeightSource(download=not flags.list_layers, name=name or flags.weights_name)
    files = () if given == ["random"] else tuple(map(existing_file, given))
    return WeightSource(files, is_random=flags.weights == ["random"], name=flags.weights_name)


def _sorted_by_time(files: tuple[Path, ...], times: list[Time]) -> list[tuple[Path, Time]]:
    """Pair the files with their times, in order. If the recorded times are missing or repeat, the names give epochs."""
    if len(files) > 1 and (len(set(times)) < len(times) or any(epoch is None for epoch, _ in times)):
        times = [(epoch, None) for epoch in _epochs_by_name(files)]
    return sorted(zip(files, times, strict=True), key=lambda one: (one[1][0] or 0, one[1][1] or 0))


def _epochs_by_name(files: tuple[Path, ...]) -> list[int]:
    """Return the first number that tells the files' names apart, as in epoch10.pt, or else count the files from 0."""
    for numbers in zip(*(map(int, re.findall(r"\d+", path.stem)) for path in files), strict=False):
        if len(set(numbers)) == len(files):
            return list(numbers)
    warn("The weight files record no epochs, so they are numbered from 0 in the order given.")
    return list(range(len(files)))


def _device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"Cannot use --device {name}: {error}") from None


def _layer_table(module: nn.Module, batch: Any) -> str:
    rows = [
        [one.name, one.type, " x ".join(map(str, one.shape)), str(one.n_calls), "yes" if one.default else ""]
        for one in list_layers(module, batch)
    ]
    return text_table([["layer", "type", "output for a batch", "calls", "by default"], *rows])


def _describe_data(data: DataSource | DataLoader[Any], model: BuiltModel, flags: Namespace) -> dict[str, Any]:
    """Return the report's `settings["data"]`, whose `summary` names the data, the split and the preprocessing."""
    summary, split = f"Data: {flags.data}", None
    if isinstance(data, DataSource):
        split = data.split
        classes = "" if data.labels is None else f" in {len(np.unique(data.labels)):,} classes"
        summary += f"{f', {split} split' if split else ''}, with {len(data.items):,} examples{classes}"
    if model.weights_name:
        summary += f". Preprocessing: that of {flags.model}'s weights {model.weights_name}"
    if model.tokenize:
        summary += f". Each text is cut to {model.tokenize.max_length} tokens, and pooled by {flags.pooling}"
    return {"summary": f"{summary}.", "source": flags.data, "split": split, "weights_name": model.weights_name}


def _class_labels(classes: Any, data: DataSource | DataLoader[Any]) -> Any:
    """Turn the names of `--classes`, which are text, into the data's labels, which may be numbers."""
    if not isinstance(classes, list):
        return classes
    if isinstance(data, DataSource) and data.labels is not None:
        return find_classes(classes, data.labels)
    batch = next(iter(data)) if isinstance(data, DataLoader) else None
    labels = None if batch is None else read_batch(batch).labels
    return classes if labels is not None and labels.dtype.kind == "U" else list(map(parsed, classes))

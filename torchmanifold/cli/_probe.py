"""`torchmanifold probe`."""

import itertools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import Namespace
from torch import nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from torchmanifold._errors import check_count, check_number, speaking, warn
from torchmanifold._labels import find_classes
from torchmanifold.capture import read_batch
from torchmanifold.cli._datasets import Chosen, Preparation, Source, open_data
from torchmanifold.cli._images import Images, choose_images
from torchmanifold.cli._models import Model, Weights, build_model
from torchmanifold.cli._shared import chosen_analyses, finish, results_folder, sample_options, split_at_commas, typed
from torchmanifold.cli._weights import load_weights
from torchmanifold.cli._words import in_flags
from torchmanifold.readers import existing_file, explaining_memory, without_allocator
from torchmanifold.report import Measurement, Report
from torchmanifold.results import SHARED_EXAMPLES, add, by_time, share_most_examples, text_table
from torchmanifold.sampling import SampleOptions
from torchmanifold.tracker import Tracker, list_layers

Time = tuple[int | None, int | None]
"""An epoch and a step."""


def run(flags: Namespace) -> None:
    names = list(flags.as_dict())
    with (
        speaking(lambda message: in_flags(without_allocator(message), names)),
        explaining_memory("A smaller `batch_size` or `image_size` helps too."),
    ):
        _run(flags)


def _run(flags: Namespace) -> None:
    _check(flags)
    analyses, options, weights = chosen_analyses(flags), sample_options(flags), _weights(flags)
    data = open_data(flags.data or "digits", typed(flags.data_args))
    torch.manual_seed(flags.seed)
    model = build_model(flags.model, typed(flags.model_args), weights, flags.image_size)
    module = model.module.to(_device(flags.device)).eval()
    prepare = Preparation.for_model(model, flags.transform, flags.image_size)

    def load(path: Path) -> Time:
        return load_weights(module, path, flags.weights_prefix)

    checkpoints = _in_order(weights.files, list(map(load, weights.files)))  # all are checked before the slow part
    if flags.list_layers:
        loader = data if isinstance(data, DataLoader) else DataLoader(Chosen(data, np.zeros(2, int), prepare), 2)
        print(_layer_table(module, next(iter(loader))))
        return
    if flags.weights is None and model.preprocess:
        warn("The model has random weights. Pass --weights hub or --weights FILE for trained ones.")
    folder, account = results_folder(flags.out), _account(data, model, flags)
    print(account["summary"], flush=True)

    is_curve = len(checkpoints) > 1
    if is_curve:
        load(checkpoints[-1][0])  # the last one decides which images are best classified
    runs = _runs(data, module, prepare, analyses, {**options, "classes": _classes(options["classes"], data)}, flags)
    report = Report({**runs[0][0].report.settings, "data": account})
    rounds = list(itertools.product(range(len(checkpoints) or 1), runs))
    for place, (tracker, images) in tqdm(rounds, "Checkpoints and seeds", leave=False, disable=len(rounds) == 1):
        if is_curve and tracker is runs[0][0]:
            load(checkpoints[place][0])
        add(report, _measure(tracker, images, checkpoints[place][1] if checkpoints else (None, None)))
        if len(rounds) > 1:
            report.save(folder, html=False)  # an interrupted run keeps what it has
    *_, latest = by_time(report, None).values()
    if len(runs) > 1 and any(map(share_most_examples, latest.values())):
        warn(SHARED_EXAMPLES)
    finish(report, flags, folder)


def _check(flags: Namespace) -> None:
    if not flags.model or not (flags.data or flags.list_layers):
        raise ValueError("probe needs --model and --data, as in `torchmanifold probe --model resnet18 --data digits`.")
    check_count("batch_size", flags.batch_size)
    check_count("num_workers", flags.num_workers, least=0)
    check_count("translate", flags.translate, least=0)
    if flags.image_size is not None:
        check_count("image_size", flags.image_size)
    if flags.most_confident is not None:
        check_number("most_confident", flags.most_confident, above=0, most=1)


def _weights(flags: Namespace) -> Weights:
    given = flags.weights or ["random"]
    source, _, name = given[0].partition(":")
    if len(given) == 1 and source == "hub":
        return Weights(download=not flags.list_layers, name=name or flags.weights_name)
    files = () if given == ["random"] else tuple(map(existing_file, given))
    return Weights(files, name=flags.weights_name)


def _in_order(files: tuple[Path, ...], times: list[Time]) -> list[tuple[Path, Time]]:
    if len(files) > 1 and (len(set(times)) < len(times) or any(epoch is None for epoch, _ in times)):
        times = [(epoch, None) for epoch in _epochs_by_name(files)]
    return sorted(zip(files, times, strict=True), key=lambda one: (one[1][0] or 0, one[1][1] or 0))


def _epochs_by_name(files: tuple[Path, ...]) -> list[int]:
    """The first number that tells the files' names apart, as in epoch10.pt; else their places."""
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


def _account(data: Source | DataLoader[Any], model: Model, flags: Namespace) -> dict[str, Any]:
    summary, split = f"Data: {flags.data}", None
    if isinstance(data, Source):
        split = data.split
        classes = "" if data.labels is None else f" in {len(np.unique(data.labels)):,} classes"
        summary += f"{f', {split} split' if split else ''}, with {len(data.items):,} examples{classes}"
    if model.weights_name:
        summary += f". Preprocessing: that of {flags.model}'s weights {model.weights_name}"
    return {"summary": f"{summary}.", "source": flags.data, "split": split, "weights_name": model.weights_name}


def _classes(classes: Any, data: Source | DataLoader[Any]) -> Any:
    """Flags are text, and labels may be numbers."""
    if not isinstance(classes, list):
        return classes
    if isinstance(data, Source) and data.labels is not None:
        return find_classes(classes, data.labels)
    batch = next(iter(data)) if isinstance(data, DataLoader) else None
    labels = None if batch is None else read_batch(batch, None).labels
    return classes if labels is not None and labels.dtype.kind == "U" else list(map(typed, classes))


def _runs(
    data: Source | DataLoader[Any],
    module: nn.Module,
    prepare: Preparation,
    analyses: dict[str, Any] | None,
    options: dict[str, Any],
    flags: Namespace,
) -> list[tuple[Tracker, Images]]:
    """A loader is read once for all seeds. From a data set, each seed reads only its own images."""

    def tracker(seed: int, repeats: int) -> Tracker:
        return Tracker(
            module,
            split_at_commas(flags.layers) or None,
            analyses,
            pooling=flags.pooling,
            batch_dim=flags.batch_dim,
            per_step=flags.per_step,
            repeats=repeats,
            distributed=False,
            **{**options, "seed": seed},
        )

    if (flags.most_confident or flags.translate) and (isinstance(data, DataLoader) or data.targets is None):
        raise ValueError("--most_confident and --translate need a data set with class labels, not a DataLoader.")
    if isinstance(data, DataLoader):
        return [(tracker(flags.seed, flags.repeats), Images(data))]
    return [
        (tracker(seed, 1), choose_images(data, module, prepare, SampleOptions(**{**options, "seed": seed}), flags))
        for seed in range(flags.seed, flags.seed + flags.repeats)
    ]


def _measure(tracker: Tracker, images: Images, time: Time) -> list[Measurement]:
    """The tracker saw only the chosen images, so it does not know how many there were to choose from."""
    n_earlier = len(tracker.report.measurements)
    tracker.measure(images.loader, *time, split="probe")
    made = []
    for one in tracker.report.measurements[n_earlier:]:
        sizes = dict(one.sizes)
        if "n_available" in sizes:
            sizes["n_available"] = round(sizes["n_available"] / images.share)
        if "n_available_classes" in sizes and images.n_classes is not None:
            sizes["n_available_classes"] = images.n_classes
        made.append(replace(one, sizes=sizes))
    return made

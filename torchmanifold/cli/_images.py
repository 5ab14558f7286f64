"""Choosing the images that a probe's sample will keep, so that the model runs on no others.

Only `--most_confident` runs it on more, to rank them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jsonargparse import Namespace
from torch import nn
from torch.utils.data import DataLoader

from torchmanifold._errors import progress_bar, warn
from torchmanifold._tensors import Random
from torchmanifold.capture import main_tensor
from torchmanifold.cli._datasets import DataSource, ImagePreparation, PreparedRows, random_shifts
from torchmanifold.sampling import PointIdentities, Sample, SampleOptions


@dataclass(frozen=True)
class ChosenImages:
    """A loader of the chosen images, and how much there was to choose from."""

    loader: DataLoader[Any]
    share: float = 1.0
    """The chosen images as a share of those that could have been chosen in the same classes."""
    n_classes: int | None = None
    """The number of classes that could have been chosen, or None without labels."""


def choose_images(
    data: DataSource, module: nn.Module, prepare: ImagePreparation, options: SampleOptions, flags: Namespace
) -> ChosenImages:
    """Choose the images that a Tracker with these `options` would keep, from their labels alone.

    `--most_confident` first narrows each class to its best classified images. `--translate` takes one image of each
    class, and makes the class from shifted copies of it.
    """
    labels = data.labels

    def loader_of(rows: np.ndarray, shifts: np.ndarray | None = None) -> DataLoader[Any]:
        chosen = PreparedRows(data, rows, prepare, shifts, flags.translate)
        return DataLoader(chosen, flags.batch_size, num_workers=flags.num_workers)

    def sampled(rows: np.ndarray, **changes: Any) -> np.ndarray:
        index = Sample(replace(options, **changes))
        _, wanted = index.choose(PointIdentities(rows, None if labels is None else labels[rows]))
        index.admit(wanted)
        return index.points()["id"]

    pool = np.arange(len(data.items))
    if labels is None or data.targets is None:
        rows = sampled(pool)
        return ChosenImages(loader_of(rows), len(rows) / len(pool))

    eligible = sampled(pool, samples_per_class=None, max_classes=None)
    if len(eligible) == 0:
        raise ValueError("Every image has the label of --ignore_index.")
    least = 1 if flags.translate else options.min_samples_per_class
    n_classes = int((np.unique(labels[eligible], return_counts=True)[1] >= least).sum())
    pool = sampled(pool, samples_per_class=None)
    if flags.most_confident:
        least = 1 if flags.translate else options.samples_per_class or 1
        pool = pool[_most_confident(module, loader_of(pool), data.targets[pool], flags.most_confident, least)]
    if not flags.translate:
        rows = sampled(pool)
        return ChosenImages(loader_of(rows), len(rows) / len(pool), n_classes)

    rows, random = sampled(pool, samples_per_class=1, min_samples_per_class=1), Random(options.seed)
    shifts = [random_shifts(flags.translate, options.samples_per_class, random) for _ in rows]
    loader = loader_of(rows.repeat(len(shifts[0])), np.concatenate(shifts))
    n_possible = len(pool) * (2 * flags.translate + 1) ** 2  # another seed takes other images, as well as other shifts
    return ChosenImages(loader, len(rows) * len(shifts[0]) / n_possible, n_classes)


def _most_confident(
    module: nn.Module, loader: DataLoader[Any], targets: np.ndarray, share: float, least: int
) -> np.ndarray:
    """Return the indices of the best classified `share` of each class, and of at least `least` images in each.

    An image is the better classified, the higher the probability that the model gives its true class.
    """
    device = next(module.parameters()).device
    with torch.no_grad():
        batches = progress_bar("Ranking images", loader)
        outputs = (main_tensor(module(images.to(device)))[0] for images, _ in batches)
        scores = torch.cat([output.float().log_softmax(dim=1).cpu() for output in outputs])
    if targets.dtype.kind != "i" or scores.ndim != 2 or targets.max() >= scores.shape[1]:
        raise ValueError(
            f"--most_confident needs one output for each class, got outputs of shape {tuple(scores.shape[1:])}."
        )
    own = scores.numpy()[np.arange(len(targets)), targets]
    if (scores.argmax(dim=1).numpy() == targets).mean() < min(0.5, 3 / scores.shape[1]):
        warn("The model is near chance on these images, so --most_confident means little. Are its classes the data's?")
    best_first = np.argsort(-own, kind="stable")
    ranked = [best_first[targets[best_first] == one] for one in np.unique(targets)]
    return np.sort(np.concatenate([rows[: max(least, math.ceil(share * len(rows)))] for rows in ranked]))

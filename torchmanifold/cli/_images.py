"""Choosing the images that a probe's sample will keep, so that the model runs on no others.

Only `--most_confident` runs it on more, to rank them.
"""

import math
from dataclasses import replace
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
from torchmanifold.tracker import DeclaredLoader


def choose_images(
    data: DataSource, module: nn.Module, prepare: ImagePreparation, options: SampleOptions, flags: Namespace
) -> DeclaredLoader:
    """A loader of the images that a Tracker with these `options` would keep in any repeat, by their labels alone.

    `--most_confident` first narrows each class to its best classified images. `--translate` takes one image of each
    class, and makes the class from shifted copies of it.
    """
    labels = data.labels

    def loader_of(rows: np.ndarray, shifts: np.ndarray | None = None) -> DataLoader[Any]:
        chosen = PreparedRows(data, rows, prepare, shifts, flags.translate)
        return DataLoader(chosen, flags.batch_size, num_workers=flags.num_workers, collate_fn=prepare.collate)

    def sampled(rows: np.ndarray, seed: int, **changes: Any) -> np.ndarray:
        index = Sample(replace(options, seed=seed, **changes))
        _, wanted = index.choose(PointIdentities(rows, None if labels is None else labels[rows]))
        index.admit(wanted)
        return index.points()["id"]

    seeds, everything, n_classes = range(options.seed, options.seed + flags.repeats), np.arange(len(data.items)), None
    pools = dict.fromkeys(seeds, everything)
    if labels is not None and data.targets is not None:
        eligible = sampled(everything, options.seed, samples_per_class=None, max_classes=None)
        if len(eligible) == 0:
            raise ValueError("Every image has the label of --ignore_index.")
        least = 1 if flags.translate else options.min_samples_per_class
        n_classes = int((np.unique(labels[eligible], return_counts=True)[1] >= least).sum())
        pools = {seed: sampled(everything, seed, samples_per_class=None) for seed in seeds}
    if flags.most_confident and data.targets is not None:
        ranked = np.unique(np.concatenate(list(pools.values())))
        least = 1 if flags.translate else options.samples_per_class or 1
        best = ranked[_most_confident(module, loader_of(ranked), data.targets[ranked], flags.most_confident, least)]
        pools = {seed: np.intersect1d(pool, best) for seed, pool in pools.items()}

    n_shifts, shifts = (2 * flags.translate + 1) ** 2, None
    if flags.translate:  # each seed takes other images, as well as other shifts
        one_of_each = {seed: sampled(pools[seed], seed, samples_per_class=1, min_samples_per_class=1) for seed in seeds}
        shifted = {seed: _shifted(own, seed, options, flags) for seed, own in one_of_each.items()}
        rows, shifts = map(np.concatenate, zip(*shifted.values(), strict=True))
        seed_of = np.repeat(seeds, [len(own) for own, _ in shifted.values()])
        are_chosen = {seed: seed_of == seed for seed in seeds}
    else:
        chosen = {seed: sampled(pools[seed], seed) for seed in seeds}
        rows = np.unique(np.concatenate(list(chosen.values())))
        are_chosen = {seed: np.isin(rows, chosen[seed]) for seed in seeds}
    positions = {seed: np.where(own, own.cumsum() - 1, -1) for seed, own in are_chosen.items()}
    shares = {seed: int(own.sum()) / (len(pools[seed]) * n_shifts) for seed, own in are_chosen.items()}
    return DeclaredLoader(loader_of(rows, shifts), None, positions, shares, n_classes)


def _shifted(rows: np.ndarray, seed: int, options: SampleOptions, flags: Namespace) -> tuple[np.ndarray, np.ndarray]:
    """The row and the shift of each copy that `--translate` makes of these images."""
    random = Random(seed)
    shifts = [random_shifts(flags.translate, options.samples_per_class, random) for _ in rows]
    return rows.repeat(len(shifts[0])), np.concatenate(shifts)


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

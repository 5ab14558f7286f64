"""Real features, timing and table printing for the benchmarks."""

import argparse
import io
import logging
import multiprocessing
import re
import statistics
import subprocess
import sys
import time
import warnings
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from unittest.mock import patch

import torch
from sklearn.cluster import KMeans

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
import fashion

ROOT = Path(__file__).resolve().parents[1]
warnings.simplefilter("ignore")
logging.disable()


@cache
def images_by_class(n_classes: int) -> list[torch.Tensor]:
    """Beyond 10 classes, k-means on the pixels splits each garment into styles (model-labelled)."""
    images, garments = fashion.load(train=n_classes > 10)
    classes = []
    for garment in range(10):
        group = images[garments == garment]
        styles = KMeans(n_classes // 10, n_init=1, max_iter=20, random_state=0).fit_predict(group.flatten(1))
        classes += [group[torch.as_tensor(styles == style)] for style in range(n_classes // 10)]
    return classes


def real_features(n_classes: int, per_class: int, width: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Features of the trained CNN: the layer of that width, else `block1` randomly projected."""
    classes = [images[:per_class] for images in images_by_class(n_classes)]
    labels = torch.cat([torch.full((len(images),), index) for index, images in enumerate(classes)])
    depth = {1568: 2, 128: 3, 10: 4}.get(width, 1)
    features = fashion.trained_cnn()[:depth](torch.cat(classes)).flatten(1)
    if features.shape[1] != width:
        features = features @ torch.randn(features.shape[1], width, generator=torch.Generator().manual_seed(0))
    return features, labels


def pretrained_features(n_classes: int, per_class: int, width: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The first `width` pooled features of timm's pretrained ResNet-50, on the same images at 96 pixels."""
    path = fashion.CACHE / f"resnet50_{n_classes}_{per_class}.pt"
    if not path.exists():
        import timm

        model = timm.create_model("resnet50.a1_in1k", pretrained=True, num_classes=0).eval()
        classes = [torch.nn.functional.interpolate(images[:per_class], 96) for images in images_by_class(n_classes)]
        with torch.no_grad():
            features = [model((part.expand(-1, 3, -1, -1) - 0.45) / 0.225) for one in classes for part in one.split(50)]
        labels = torch.cat([torch.full((len(images),), index) for index, images in enumerate(classes)])
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save((torch.cat(features), labels), path)
    features, labels = torch.load(path)
    return features[:, :width].contiguous(), labels


def parser_for(script_doc: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=script_doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", type=torch.device, help="where the features are, such as cuda")
    parser.add_argument("--quick", action="store_true", help="only a small case, to see that the script runs")
    return parser


def name_of(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def median_seconds(run: Callable[[], object], repeats: int = 5) -> float:
    """The median time of `run`, after one call to warm up."""
    run()
    return statistics.median(seconds(run) for _ in range(repeats))


def seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def in_new_process(function, *arguments):
    """So that peak memory is this call's alone."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def process_at(commit: str | None):
    """A pool of one process, in which `torchmanifold` is as it was at that commit, or else as it is."""
    folder = ROOT if commit is None else fashion.CACHE / commit
    if not folder.exists():
        archive = subprocess.run(["git", "archive", "--format=zip", commit], cwd=ROOT, check=True, capture_output=True)
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    with patch.object(sys, "path", [str(folder), *sys.path]):
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        pool.submit(int).result()  # it starts now, with that path
    return pool


def on_all_cores(function, items):
    """`function` of each item, in a process for each core. They are forked, and so share what is cached."""
    with multiprocessing.get_context("fork").Pool(initializer=torch.set_num_threads, initargs=(1,)) as pool:
        return pool.map(function, items, chunksize=1)


class Given(torch.nn.Module):
    """A model whose layer `layers.i` outputs `inputs[:, i]`."""

    def __init__(self, n_layers: int) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList(torch.nn.Identity() for _ in range(n_layers))

    def forward(self, inputs):
        return [layer(inputs[:, index]) for index, layer in enumerate(self.layers)]


def peak_megabytes(run: Callable[[], object]) -> float:
    """How far resident memory rises above its level before `run`. Needs Linux."""

    def status(name):
        return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000

    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS")
    run()
    return status("VmHWM") - before


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.2g}" if value < 1 else f"{value:.1f}"


def print_row(*cells: object, header: bool = False) -> None:
    """One row of a Markdown table."""
    print(
        "| " + " | ".join(rounded(cell) if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
    if header:
        print("|" + "---|" * len(cells))

"""The flags of every subcommand, and reading them from the command line and from config files."""

import codecs
import itertools
import os
import re
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser, Namespace

from torchmanifold import __version__

_LIMITS = ("samples_per_class", "max_classes", "max_features", "max_samples")
SAMPLE_FLAGS = (
    *_LIMITS,
    "max_units",
    "min_samples_per_class",
    "classes",
    "balanced",
    "standardize",
    "ignore_index",
    "seed",
)


def parse(arguments: list[str]) -> tuple[str, Namespace]:
    """Return the subcommand's name and its flags. A mistake raises a `ValueError` that points to `--help`."""
    parser = _parser("Manifold capacity and representation geometry of neural networks and recordings.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subcommands(dest="command")
    builders = {"demo": _demo, "probe": _probe, "analyze": _analyze, "report": _report}
    for name, build in builders.items():
        commands.add_subcommand(name, command := build(), help=command.description)
    try:
        flags = parser.parse_args(_normalized(arguments or ["--help"]))
    except ArgumentError as error:
        topic = f"{arguments[0]} " if arguments[0] in builders else ""
        raise ValueError(f"{str(error).rstrip('.')}. See `torchmanifold {topic}--help`.") from None
    own = flags[flags.command]
    if flags.command == "probe":  # texts have another default
        own.is_pooling_given, own.pooling = own.pooling is not None, own.pooling or "flatten"
    return flags.command, own


def asks_for_analyses(arguments: list[str]) -> bool:
    """Return whether the arguments hold `--analyses list`, which is answered without a file or a model."""
    return "--analyses=list" in arguments or ("--analyses", "list") in itertools.pairwise(arguments)


def _normalized(arguments: list[str]) -> list[str]:
    """Turn dashes in flags into underscores, and move `--config` to the front so that every flag overrides it."""
    words = (re.sub(r"^--[\w-]+", lambda flag: "--" + flag[0][2:].replace("-", "_"), one) for one in arguments)
    configs: list[str] = []
    rest: list[str] = []
    for word in words:
        flag, _, value = word.partition("=")
        if flag == "--config" and rest:
            configs += [flag, _decoded(value or next(words, ""))]
        else:
            rest.append(word)
    return [*rest[:1], *configs, *rest[1:]]


def _decoded(config: str) -> str:
    """Return a config file's name if its content is ASCII, and else its text: jsonargparse knows only one encoding."""
    data = Path(config).read_bytes() if os.path.isfile(config) else b""
    if data.isascii():
        return config
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf_16 else "utf-8-sig", errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in re.sub(r"(^|\s)#.*", "", line):  # a comment may be in any code page
            raise ValueError(f"Line {number} of {config} is not UTF-8 text. Save the file in UTF-8.")
    return text.replace("\xa0", " ")


def _parser(description: str) -> ArgumentParser:
    return ArgumentParser(prog="torchmanifold", description=description, exit_on_error=False)


def _demo() -> ArgumentParser:
    parser = _parser("Train a small CNN on scikit-learn's digits with the callback.")
    parser.add_argument("--out", type=str, default="torchmanifold-demo", help="Folder for the report and the logs.")
    parser.add_argument("--epochs", type=int, default=6, help="How long to train.")
    parser.add_argument("--seed", type=int, default=0, help="Seeds the split, the weights and the analyses.")
    return parser


def _probe() -> ArgumentParser:
    parser = _parser("Analyse the layers of a trained model.")
    add = parser.add_argument
    add("--model", type=str | None, help="A torchvision name, timm/NAME, hf/NAME or its folder, or module:factory.")
    add("--model_args", type=dict[str, Any], default={}, help="For its builder, as in --model_args.num_classes=10.")
    add("--weights", type=str, nargs="+", help="hub, hub:NAME, random, or files; several files give a training curve.")
    add("--weights_name", type=str | None, help="The published weights that the files hold, as in IMAGENET1K_V1.")
    add("--weights_prefix", type=str | None, help="Which network of a checkpoint that holds several, as in ema.")
    add(
        "--data",
        type=str | None,
        help="An image folder, a CSV or JSONL of texts, a torchvision data set, digits, or module:factory.",
    )
    add("--data_args", type=dict[str, Any], default={}, help="For its builder, as in --data_args.root=data.")
    add("--transform", type=str | None, help="module:function from an image to a tensor, in place of the model's own.")
    add("--image_size", type=int | None, help="The images' side in pixels, in place of the model's own.")
    add("--layers", type=str, nargs="+", help="Names, globs, type:ReLU, input or output. By default the blocks.")
    add("--list_layers", action="store_true", help="Print the layers and their shapes, and stop.")
    add(
        "--pooling",
        type=str | dict[str, str] | None,
        help="flatten (the default, or a mean for texts), mean, mean_after_first, cls, last, steps, words or pixels.",
    )
    add("--batch_dim", type=int | None, help="The batch axis of layers whose shapes leave it ambiguous.")
    add("--most_confident", type=float | None, help="Sample from this share of each class, the best classified.")
    add("--translate", type=int, default=0, help="Make each class from one image, shifted by up to so many pixels.")
    add("--batch_size", type=int, default=32, help="Examples in a forward pass.")
    add("--num_workers", type=int, default=0, help="Processes that load images.")
    add("--device", type=str, default="auto", help="auto, cpu, cuda, cuda:1, mps, ...")
    _add_analysis_flags(parser, (50, 50, 2048, 2000))
    return parser


def _analyze() -> ArgumentParser:
    parser = _parser("Analyse a recording, or features that you already have.")
    add = parser.add_argument
    add("file", type=str, help="A table (CSV, Excel, Parquet) or arrays (NumPy, torch, MATLAB, HDF5, netCDF).")
    add("--features", type=str, nargs="+", help="The columns, or the array's path, as in rates/1. Globs match several.")
    add("--labels", type=str | None, help="The column, array or file of class labels, or none.")
    add("--latents", type=str, nargs="+", help="The columns, array or file of latents (hebbian) or of binary factors.")
    add("--groups", type=str | None, help="The column, array or file that says which points share a subject or image.")
    add("--ignore", type=str, nargs="+", help="Columns that are no features.")
    add(
        "--axes",
        type=str,
        nargs="+",
        help="Each axis as point, feature, class or time, as in feature,class,point. For a long table, each with "
        "its column, as in point=trial,feature=neuron.",
    )
    add("--pooling", type=str, default="mean", help="What becomes of time: mean, last, flatten or steps.")
    add("--window", type=int, nargs=2, help="The first time step to use, and the one after the last.")
    add("--bin_size", type=int, default=1, help="Average so many successive time steps into one.")
    add("--drop_missing", action="store_true", help="Drop the points that lack a value or a label, and count them.")
    add("--header", type=bool | None, help="Whether a table has a header. By default its first rows decide.")
    add("--sheet", type=str | None, help="The sheet to read, in a workbook that holds several tables.")
    add("--decimal", type=str | None, help="point or comma, where a table's numbers could be read either way.")
    _add_analysis_flags(parser, (None, None, None, None))
    return parser


def _report() -> ArgumentParser:
    parser = _parser("Redraw a saved report, or compare several.")
    parser.add_argument("folders", type=str, nargs="+", help="Folders that hold a results.json.")
    parser.add_argument("--out", type=str | None, help="By default the one folder, or torchmanifold-comparison.")
    return parser


def _add_analysis_flags(parser: ArgumentParser, limits: tuple[int | None, ...]) -> None:
    """Add the flags that `probe` and `analyze` share. `limits` are the defaults of the flags in `_LIMITS`."""
    add = parser.add_argument
    add("--analyses", type=str, nargs="+", help="By default glue, hebbian and local_fci. --analyses list names all.")
    add("--options", type=dict[str, Any], default={}, help="The analyses' options, as in --options.glue.n_draws=500.")
    meanings = ("points of a class", "classes", "features, by random projection", "points, without labels")
    for name, default, meaning in zip(_LIMITS, limits, meanings, strict=True):
        add(f"--{name}", type=int | None, default=default, help=f"Keep at most so many {meaning}; null keeps all.")
    add("--max_units", type=int | None, help="Keep a random subset of so many units. Each repeat draws its own.")
    add("--min_samples_per_class", type=int, default=2, help="Leave smaller classes out.")
    add("--classes", type=str | int | float, nargs="+", help="The labels to keep, or frequent for the largest classes.")
    add("--balanced", action="store_true", help="Keep equally many points of every class.")
    add("--standardize", action="store_true", help="Give every feature the same variance.")
    add("--ignore_index", type=int | None, default=-100, help="Skip the points that have this label.")
    add("--per_step", action="store_true", help="Also analyse each time step by itself. Implies --pooling steps.")
    add("--repeats", type=int, default=1, help="Repeat with successive seeds, for error bars.")
    add("--seed", type=int, default=0, help="The first seed.")
    add("--out", type=str, default="torchmanifold-results", help="Folder for the results and the page.")
    add("--config", action="config", help="A YAML file of these flags. Flags override it.")

"""What several subcommands need: turning flags into options, checking the output folder, and saving and printing."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace

from torchmanifold._errors import check_count
from torchmanifold._locations import Location
from torchmanifold.analyses import ANALYSES, DEFAULT_ANALYSES, make_plan
from torchmanifold.cli._parser import SAMPLE_FLAGS
from torchmanifold.report import Report
from torchmanifold.results import (
    CSV,
    JSON,
    PAGE,
    FootnotedTable,
    at_epoch,
    headlines,
    listed,
    main_keys,
    place_of,
    step_grid_of,
    summary,
)
from torchmanifold.sampling import SampleOptions


def list_of_analyses() -> str:
    """Return the text that `--analyses list` prints."""
    width = max(map(len, ANALYSES))
    marks = dict.fromkeys(DEFAULT_ANALYSES, " (by default)")
    return "\n".join(f"{name:{width}}  {analysis.title}{marks.get(name, '')}" for name, analysis in ANALYSES.items())


def chosen_analyses(flags: Namespace) -> dict[str, Any] | None:
    """Return the checked analyses of `--analyses`, each with its `--options`, or None if neither flag is given."""
    options = parsed(flags.options)
    for name in [name for name in options if "." in name]:
        analysis, _, option = name.partition(".")
        options.setdefault(analysis, {})[option] = options.pop(name)
    names = split_at_commas(flags.analyses)
    unknown = options.keys() - (ANALYSES if names else DEFAULT_ANALYSES)
    if unknown:
        raise ValueError(f"--options names {min(unknown)!r}, which is not among the analyses. Add it to --analyses.")
    analyses = {name: options.get(name) for name in names or DEFAULT_ANALYSES} if names or options else None
    make_plan(analyses)
    return analyses


def sample_options(flags: Namespace) -> dict[str, Any]:
    """Return the arguments of `SampleOptions` that the flags give, checked before any slow work."""
    check_count("repeats", flags.repeats)
    options = {name: flags[name] for name in SAMPLE_FLAGS}
    if flags.classes:
        names = [str(name) for name in flags.classes]
        names = split_at_commas(names) if len(names) == 1 else names  # among several, a name may hold a comma
        options["classes"] = "frequent" if names == ["frequent"] else names
    SampleOptions(**options)
    return options


def split_at_commas(words: list[str] | None) -> list[str]:
    """Return the names of a flag that takes them apart, as in `a b`, or joined, as in `a,b`."""
    return [name.strip() for given in words or () for name in given.split(",")]


def parsed(given: Any) -> Any:
    """Read the values of flags such as `--model_args.depth=3`, which arrive as text, as YAML would read them."""
    if isinstance(given, dict):
        return {name: parsed(value) for name, value in given.items()}
    if not isinstance(given, str):
        return given
    # YAML takes 1e-3 for text.
    return float(given) if re.fullmatch(r"-?[\d.]+e-?\d+", given) else yaml.safe_load(given)


def output_folder(name: str) -> Path:
    """Make the folder of `--out`, or say why that is impossible."""
    folder = Path(name).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"Cannot make the folder {name}: {error.strerror}. Choose another --out.") from None
    return folder


def results_folder(name: str, inputs: Sequence[Any] = ()) -> Path:
    """Check that results can be written to `--out`, without making the folder yet.

    They must replace neither the results of a training run, nor one of the files `inputs` that the command reads.
    """
    folder = Path(name).expanduser()
    nearest = next(one for one in (folder.absolute(), *folder.absolute().parents) if os.path.exists(one))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"Cannot write to {name}: {nearest} is no folder that can be written. Choose another --out.")
    try:
        is_from_training = Report.load(folder).splits != ["probe"]
    except (OSError, ValueError):
        is_from_training = False
    if is_from_training:
        raise ValueError(f"{folder} holds the results of a training run, which would be lost. Choose another --out.")
    for target in _files_in(folder):
        if target.exists() and any(os.path.exists(str(one)) and target.samefile(str(one)) for one in inputs):
            raise ValueError(f"This command reads {target}, and its results would replace it. Choose another --out.")
    return folder


def _files_in(folder: Path) -> list[Path]:
    """The three files that a report has, or would have, in `folder`."""
    return [Path(str(place_of(Location.of(folder), name))) for name in (JSON, CSV, PAGE)]


def finish(report: Report, flags: Namespace, folder: Path) -> None:
    """Print the report's tables, and save it with the flags in its settings.

    Raises if nothing was measured, or if an analysis that `--analyses` names gave no value at all.
    """
    given = {
        name: value
        for name, value in flags.as_dict().items()
        if name not in ("config", "out", "options", "is_pooling_given")
    }
    report.settings = Report({**given, **report.settings, "seed": flags.seed, "repeats": flags.repeats}).settings
    measured = {row["key"].partition("/")[0] for row in report.rows() if not math.isnan(row["value"])}
    if measured:
        print("\n" + "\n\n".join([summary(report), *_tables_by_step(report)]), flush=True)  # even if it cannot be saved
        save(report, folder)
        print(f"\nWrote {listed([path.name for path in _files_in(folder)])} to {folder}")
    if not measured or (flags.analyses and report.settings["analyses"].keys() - measured):
        notes = next((made.notes for made in report.measurements if made.notes), [])
        raise ValueError(" ".join(notes) or "Nothing could be measured.")


def save(report: Report, folder: Path) -> None:
    """Save a report, or say in which folder that failed."""
    try:
        report.save(folder)
    except OSError as error:
        raise OSError(
            f"The results could not be saved to {folder}: {error.strerror or error}. Choose another --out."
        ) from error


def _tables_by_step(report: Report) -> list[str]:
    """Return a table of each analysis's headline measure at every time step. There are none without `--per_step`."""
    layers = at_epoch(report, None, None)[1]
    stepped = {key for repeats in layers.values() for one in repeats for key in one.by_step}
    tables = []
    for key in headlines([key for key in main_keys(report, None) if key in stepped]):
        grid = step_grid_of([layers], key)
        table = FootnotedTable([[key, *grid.layers]])
        for step, row in zip(grid.times, grid.cells, strict=True):
            table.rows.append([step, *(table.show(one, key) for one in row)])
        tables.append(table.text())
    return tables

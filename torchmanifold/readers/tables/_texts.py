"""Reading texts and their labels from CSV, TSV or JSON Lines, for a language model."""

import csv
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchmanifold._errors import closest, warn
from torchmanifold._labels import as_labels
from torchmanifold.readers.tables._table import Table, tidy
from torchmanifold.readers.tables._text import open_text

_USUAL = {
    "text": ("text", "sentence", "review", "content"),
    "label": ("label", "labels", "class", "target", "category"),
}


def read_texts(path: Path, text: str | None = None, label: str | None = None) -> tuple[list[str], np.ndarray]:
    """The texts and the labels in the columns of those names. Rows that lack either are left out, with a warning."""
    wanted = {"text": text, "label": label}
    names = {role: _USUAL[role] if name is None else (str(name).lower(),) for role, name in wanted.items()}
    with open_text(path) as file:
        lines = list(file)
    if file.is_western:
        warn(f"{path} is not UTF-8, so it was read as Windows-1252.")
    is_json = "".join(lines[:5]).lstrip().startswith(("{", "["))
    frame = _from_json(lines, path) if is_json else _from_csv(lines, path, names["text"])
    titles, columns = [tidy(str(title)).lower() for title in frame.columns], {}
    for role, choices in names.items():
        columns[role] = next((titles.index(name) for name in choices if name in titles), None)
        if columns[role] is None:
            raise ValueError(
                f"{path} has no column {choices[0]!r}; the closest are {closest(choices[0], map(str, frame.columns))}. "
                f"Name it with --data_args.{role}=NAME."
            )
    chosen = frame.iloc[:, list(columns.values())].set_axis([0, 1], axis=1)
    if chosen.map(lambda cell: isinstance(cell, list | dict)).any(axis=None):
        raise ValueError(f"Expected one text and one label in each row of {path}, and found a list.")
    labels = Table(str(path), list(columns), chosen).labels(1, allow_gaps=True)
    texts = chosen[0].fillna("").astype(str).to_numpy()
    is_whole = ~pd.isna(labels) & np.array([bool(cell.strip()) for cell in texts], bool)
    if not is_whole.any():
        raise ValueError(f"{path} has no row with both a text and a label.")
    if not is_whole.all():
        warn(f"{(~is_whole).sum():,} rows of {path} lack a text or a label, and are left out.")
    return texts[is_whole].tolist(), as_labels(labels[is_whole].tolist())


def _from_json(lines: list[str], path: Path) -> pd.DataFrame:
    records: list[Any] = []
    is_one_list = "".join(lines[:5]).lstrip().startswith("[")
    for number, line in enumerate(["".join(lines)] if is_one_list else lines, 1):
        try:
            records += json.loads(line) if is_one_list else [json.loads(line)] if line.strip() else []
        except ValueError as error:
            raise ValueError(
                f"{path} is not valid JSON{'' if is_one_list else f' in line {number}'}: {error}."
            ) from None
    return pd.DataFrame([record if isinstance(record, dict) else {} for record in records], dtype=object)


def _from_csv(lines: list[str], path: Path, text_names: tuple[str, ...]) -> pd.DataFrame:
    """The header is the first line that names the texts' column, and it shows the separator."""
    splits = [
        (top, mark, next(csv.reader([line], delimiter=mark), []))
        for top, line in enumerate(lines[:20])
        for mark in ",\t;|"
    ]
    named = [
        split for split in splits if len(split[2]) > 1 and any(tidy(cell).lower() in text_names for cell in split[2])
    ]
    top, separator, header = (
        named[0] if named else max(splits[:4], key=lambda split: len(split[2]), default=(0, ",", []))
    )
    try:
        rows = list(csv.reader(lines[top + 1 :], delimiter=separator, strict=True))
    except csv.Error as error:
        if separator != "\t":
            raise ValueError(f"{path} cannot be read: {error}. Look for an open quote.") from None
        rows = [line.rstrip("\n").split("\t") for line in lines[top + 1 :]]  # as in TSV, where a quote is only text
    for number, row in enumerate(rows, top + 2):
        if any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(f"{path} has more cells in row {number} than in its header. Put each text in quotes.")
    filled = [(row + [""] * len(header))[: len(header)] for row in rows if any(cell.strip() for cell in row)]
    return pd.DataFrame(filled, columns=header, dtype=object)

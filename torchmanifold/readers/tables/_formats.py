"""Opening a table: text, a workbook, Parquet, Feather or a data frame."""

import warnings
import zipfile
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchmanifold.readers._common import ReadOptions
from torchmanifold.readers.tables._header import HEAD_ROWS, find_top, header_row, trimmed, without_clutter
from torchmanifold.readers.tables._table import Table, as_text, is_number
from torchmanifold.readers.tables._text import read_text
from torchmanifold.readers.tables._vectors import with_vectors_spread


def read_table(path: Path, label_names: tuple[str, ...], options: ReadOptions, transpose: bool = False) -> Table:
    """Read a file of any table format. With `transpose`, its rows become the columns.

    `label_names` are the lower-case names that the column of labels may have. They help to find the header.
    """
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"PAR1", b"ARROW1")):
        return from_frame(_read_arrow(path, start), str(path), transpose)

    if _is_workbook(path, start):
        source, grid = _choose_sheet(_read_workbook(path), path, options.sheet, label_names)
        table = Table(source, [], grid.T if transpose else grid, options.decimal)
        return with_vectors_spread(_from_grid(table, label_names, options.header), label_names)
    if options.sheet is not None:
        raise ValueError(f"`sheet` is for workbooks, and {path} is none.")
    if transpose:
        table = read_text(path, (), False, options.decimal, options.progress)
        return _from_grid(replace(table, frame=table.frame.astype(object).T), label_names, options.header)
    table = read_text(path, label_names, options.header, options.decimal, options.progress)
    return with_vectors_spread(without_clutter(table, label_names), label_names)


def from_frame(frame: pd.DataFrame, source: str, transpose: bool = False) -> Table:
    """Make a `Table` of a data frame. Named index levels become columns, and so does each entry of vectors in cells."""
    if transpose:
        is_named = frame.shape[1] and frame.dtypes.iloc[0].kind == "O"
        frame = (frame.set_index(frame.columns[0]) if is_named else frame).T.infer_objects()
    columns = [(_name_of(title), column) for title, column in frame.items()]
    # The labels may be in the index.
    levels = [(name, frame.index.get_level_values(name).to_series()) for name in frame.index.names if name is not None]
    names, cells = [], []
    for name, column in [*columns, *levels]:
        first = column.iloc[0] if len(column) else None
        if isinstance(first, np.ndarray | list):  # a vector in each cell, as tables of embeddings have
            block = pd.DataFrame([np.ravel(cell) for cell in column])
            names += [f"{name}{place}" for place in block]
            cells += [block[place] for place in block]
        else:
            names.append(str(name))
            cells.append(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column)
    if frame.empty:
        raise ValueError(f"{source} is empty.")
    whole = pd.concat([column.reset_index(drop=True) for column in cells], axis=1, ignore_index=True)
    is_numbered = isinstance(frame.columns, pd.RangeIndex)
    return Table(source, names, whole, has_header=not is_numbered, n_index_columns=len(levels), row_names=frame.index)


def _name_of(title: Any) -> str:
    """Return a column's title as text. The levels of a `MultiIndex` are joined with underscores."""
    return "_".join(filter(None, map(as_text, title))) if isinstance(title, tuple) else as_text(title)


def _read_arrow(path: Path, start: bytes) -> pd.DataFrame:
    if not find_spec("pyarrow"):
        raise ImportError(f"Reading {path} needs `pip install pyarrow`.")
    try:
        return pd.read_parquet(path) if start.startswith(b"PAR1") else pd.read_feather(path)
    except (ValueError, OSError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _is_workbook(path: Path, start: bytes) -> bool:
    """Tell a workbook by its content, because programs also give the suffix .xls to text files."""
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return True
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())


def _read_workbook(path: Path) -> dict[str, pd.DataFrame]:
    """Return every sheet as a grid of cells. In .xlsx, a cell that is merged over rows is repeated in each of them."""
    with path.open("rb") as file:
        is_xlsx = file.read(2) == b"PK" and path.suffix.lower() not in (".xlsb", ".ods")
    module, package = ("openpyxl", "openpyxl") if is_xlsx else ("python_calamine", "python-calamine")
    if not find_spec(module):
        raise ImportError(f"Reading {path} needs `pip install {package}`. Or save it as CSV.")
    # Only a workbook that is read whole tells which cells are merged.
    options = {"engine": "openpyxl", "engine_kwargs": {"read_only": False}} if is_xlsx else {"engine": "calamine"}
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions
            book = pd.ExcelFile(file, **options)
            sheets = book.parse(None, header=None, dtype=object, keep_default_na=False, na_values=[""])
    except MemoryError:
        raise
    except Exception as error:  # each engine has errors of its own
        raise ValueError(f"{path} is damaged, or has a password: {error}") from None
    for name, grid in sheets.items() if is_xlsx else ():
        for cell in (cell for row in book.book[name].iter_rows() for cell in row if cell.data_type == "e"):
            if cell.row <= len(grid) and cell.column <= grid.shape[1]:
                grid.iloc[cell.row - 1, cell.column - 1] = cell.value  # such as #DIV/0!, which pandas made NaN
        for merged in book.book[name].merged_cells.ranges:
            row, column = merged.min_row - 1, merged.min_col - 1
            if row < len(grid) and column < grid.shape[1]:
                grid.iloc[row : merged.max_row, column] = grid.iloc[row, column]
    return sheets


def _head(grid: pd.DataFrame) -> list[list[str]]:
    """Return the first rows of a grid as text, in the form that `find_top` takes."""
    return [trimmed([as_text(cell) for cell in row]) for row in grid.iloc[:HEAD_ROWS].to_numpy()]


def _choose_sheet(
    sheets: dict[str, pd.DataFrame], path: Path, wanted: str | None, label_names: tuple[str, ...]
) -> tuple[str, pd.DataFrame]:
    """Return the `wanted` sheet, or else the only one that holds the data, after the name that messages give it."""
    if wanted is None:
        tables = [name for name, grid in sheets.items() if _is_a_table(grid)]
        labelled = [name for name in tables if header_row(_head(sheets[name]), label_names) is not None]
        candidates = labelled or tables or [name for name, grid in sheets.items() if not grid.empty] or list(sheets)
    else:
        candidates = [name for name in sheets if name.strip().lower() == wanted.strip().lower()]
    if len(candidates) != 1:
        listing = "; ".join(f"{name!r} ({len(grid)} × {grid.shape[1]})" for name, grid in sheets.items())
        cause = "has several tables" if wanted is None else f"has no sheet {wanted!r}"
        raise ValueError(f"{path} {cause}. Choose one with `sheet`. Its sheets are {listing}.")
    name = candidates[0]
    return f"{path} (sheet {name!r})" if len(sheets) > 1 else str(path), sheets[name]


def _is_a_table(grid: pd.DataFrame) -> bool:
    """Return whether a sheet has several rows of numbers, unlike a cover or a legend."""
    return sum(sum(map(is_number, row)) > 1 for row in _head(grid)) > 3


def _from_grid(table: Table, label_names: tuple[str, ...], header: bool | None) -> Table:
    """Find the header of a `table` that still holds every cell, titles included, and keep the rows of data."""
    grid = table.frame.reset_index(drop=True).set_axis(range(table.frame.shape[1]), axis=1)
    top = find_top(_head(grid), table.source, label_names, header)
    body = grid.iloc[top.n_rows :].infer_objects()
    body.index += 1
    names = top.names or []
    names = names + [""] * (body.shape[1] - len(names))
    table = replace(table, names=names, frame=body, has_header=top.names is not None, raw_cell=None)
    return without_clutter(table, label_names)

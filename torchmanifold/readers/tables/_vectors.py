"""Cells of text that each hold a vector, as pandas writes a column of lists, arrays or tensors."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from torchmanifold.readers.tables._table import Table

_ENTRY = r"(?:np\.\w+\([^()]*\)|[-+.\deEnaif]+)"
VECTOR = re.compile(rf"(?:array\(|tensor\()?[\[(]{{1,4}}\s*{_ENTRY}(?:[,\s]+{_ENTRY})+[,\s]*[\])]")
"""Matches the start of such a cell, up to the end of its numbers."""
_WRAPPING = re.compile(
    r"np\.\w+\(|^(array|tensor)\(|,\s*(dtype|device|grad_fn|requires_grad|shape)=.*|[\[\](),]", re.DOTALL
)


def with_vectors_spread(table: Table, label_names: tuple[str, ...]) -> Table:
    """The table with a column for each entry of the vectors in its cells, named as in `embedding0`."""
    firsts = {column: table.frame[column].dropna().iloc[:1] for column, kind in enumerate(table.kinds) if kind == "O"}
    holders = [column for column, first in firsts.items() if any(map(_is_a_vector, first))]
    holders = [column for column in holders if table.names[column].lower() not in label_names]
    if not holders:
        return table
    names, parts = [], []
    for column, name in enumerate(table.names):
        part = _entries(table, column) if column in holders else table.frame[[column]]
        names += [f"{name}{place}" for place in part] if column in holders else [name]
        parts.append(part)
    return replace(table, names=names, frame=pd.concat(parts, axis=1, ignore_index=True), raw_cell=None)


def _is_a_vector(cell: object) -> bool:
    """A pair such as "(0, 1]" may be a label, as `pandas.cut` makes them."""
    if not isinstance(cell, str) or not VECTOR.match(cell.strip()):
        return False
    words = _WRAPPING.sub(" ", cell.strip()).split()
    return len(words) > 2 and all(word == "..." or re.fullmatch(r"[-+.\deE]+|nan|-?inf", word) for word in words)


def _entries(table: Table, column: int) -> pd.DataFrame:
    vectors = []
    for row, cell in table.frame[column].fillna("").items():
        place = f"{table.source} has a vector in row {row}, column {table.names[column]!r}"
        if "..." in cell:
            raise ValueError(
                f"{place} whose middle was replaced with '...' when it was saved. Save the table with `to_parquet`, "
                "or turn each cell into a list with `.tolist()` first."
            )
        try:
            vectors.append(np.array(_WRAPPING.sub(" ", cell.strip()).split(), float))
        except ValueError as error:
            raise ValueError(f"{place} that holds something other than numbers: {error}.") from None
        if len(vectors[-1]) not in (0, len(vectors[0]) or len(vectors[-1])):
            raise ValueError(f"{place} of {len(vectors[-1])} numbers, and the first has {len(vectors[0])}. Pool them.")
    width = max(map(len, vectors))
    return pd.DataFrame(np.stack([row if len(row) else np.full(width, np.nan) for row in vectors]), table.frame.index)

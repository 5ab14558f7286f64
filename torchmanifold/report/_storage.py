"""The stored forms of a report: versioned strict JSON, a tidy CSV table, and atomic writing."""

import csv
import io
import json
import math
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchmanifold.report._measurement import Measurement

FORMAT = "torchmanifold-report"
FORMAT_VERSION = 1
_SPECIAL = {None: math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


def to_json(settings: dict[str, Any], versions: dict[str, str], measurements: list[Measurement]) -> str:
    content = {
        "settings": settings,
        "versions": versions,
        "measurements": [vars(one) for one in measurements],
    }
    return json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **plain(content)}, allow_nan=False)


def from_json(text: str | bytes, source: str) -> tuple[dict[str, Any], dict[str, str], list[Measurement]]:
    try:
        content = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{source} is not valid JSON: {error}.") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{source} is not a torchmanifold report.")
    if content.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {content.get('format_version')!r}, and this torchmanifold reads up "
            f"to version {FORMAT_VERSION}. Upgrade torchmanifold."
        )
    try:
        measurements = [_measurement(one) for one in content["measurements"]]
        return dict(content["settings"]), dict(content["versions"]), measurements
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{source} is damaged: {type(error).__name__}: {error}.") from None


def plain(value: Any) -> Any:
    """`value` in strict JSON's types: NaN is null, infinities are strings, and a function is its name."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else f"{'-' * (value < 0)}Infinity"
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return getattr(value, "__name__", type(value).__name__)


def _measurement(stored: dict[str, Any]) -> Measurement:
    values = {key: float(_numbers(value)) for key, value in stored["values"].items()}
    details = {key: item if key.endswith("/classes") else _numbers(item) for key, item in stored["details"].items()}
    return Measurement(**{**stored, "values": values, "details": details})


def _numbers(value: Any) -> Any:
    return [_numbers(item) for item in value] if isinstance(value, list) else _SPECIAL.get(value, value)


def to_csv(rows: list[dict[str, Any]], columns: tuple[str, ...]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


def write_atomically(path: Path, text: str) -> None:
    """A reader sees the old file or the new one, even if the process is killed."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)

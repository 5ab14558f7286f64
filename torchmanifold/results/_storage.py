"""The stored forms of a report: versioned strict JSON and a tidy CSV table."""

import csv
import io
import json
import math
from functools import lru_cache
from typing import Any

from torchmanifold.analyses import Measurement
from torchmanifold.results._measurement import marks_of, split_by_step
from torchmanifold.results._plain import plain
from torchmanifold.results._records import Records
from torchmanifold.results.statistics._uncertainty import of_value

FORMAT = "torchmanifold-report"
FORMAT_VERSION = 2
COLUMNS = (
    *("split", "epoch", "step", "seed", "layer", "key", "value", "inseparable"),
    *("uncertainty", "covers", "marks", "time_step"),
)
_SINCE_VERSION_2 = ("marks", "effects", "sample_id", "by_step")
_SPECIAL = {None: math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


def to_json(results: Records) -> str:
    head = {"format": FORMAT, "format_version": FORMAT_VERSION}
    head |= plain({"settings": results.settings, "versions": results.versions, "metrics": results.metrics})
    measurements = ", ".join(_strict_json(_stored(one)) for one in results.measurements)
    return f'{json.dumps(head, allow_nan=False).removesuffix("}")}, "measurements": [{measurements}]}}'


def _strict_json(content: dict[str, Any]) -> str:
    """A run saves all its measurements after every epoch, and few of them need the slow walk of `plain`."""
    try:
        return json.dumps(content, allow_nan=False)
    except (TypeError, ValueError):
        return json.dumps(plain(content), allow_nan=False)


def read_json(results: Records, text: str | bytes, source: str) -> None:
    """Replace what `results` holds. `source` names the text in errors."""
    try:
        content = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{source} is not valid JSON: {error}.") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{source} is not a torchmanifold report.")
    if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{source} has format version {content.get('format_version')!r}, and this torchmanifold reads up "
            f"to version {FORMAT_VERSION}. Upgrade torchmanifold."
        )
    try:
        measurements = [_measurement(one) for one in content["measurements"]]
        metrics = [{**one, "values": _values(one["values"])} for one in content.get("metrics", [])]
        settings, versions = dict(content["settings"]), dict(content["versions"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{source} is damaged: {type(error).__name__}: {error}.") from None
    results.measurements, results.metrics = measurements, metrics
    results.settings, results.versions = settings, versions


def _stored(measurement: Measurement) -> dict[str, Any]:
    return {name: value for name, value in vars(measurement).items() if value or name not in _SINCE_VERSION_2}


def _values(stored: dict[str, Any]) -> dict[str, float]:
    return {key: float(_numbers(value)) for key, value in stored.items()}


def _measurement(stored: dict[str, Any]) -> Measurement:
    values = _values(stored["values"])
    by_step = {key: _numbers(curve) for key, curve in stored.get("by_step", {}).items()}
    details = {key: item if _holds_names(key) else _numbers(item) for key, item in stored["details"].items()}
    effects = _numbers(stored.get("effects", {}))
    return Measurement(**{**stored, "values": values, "details": details, "effects": effects, "by_step": by_step})


def _holds_names(key: str) -> bool:
    """A class may be called "Infinity"."""
    return key.endswith("/classes")


def _numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _numbers(item) for name, item in value.items()}
    return [_numbers(item) for item in value] if isinstance(value, list) else _SPECIAL.get(value, value)


def rows_of(results: Records) -> list[dict[str, Any]]:
    """One row of `COLUMNS` for each value. Its uncertainty is that of this one measurement."""
    rows = []
    for whole in results.measurements:
        for time_step, one in [(None, whole), *split_by_step(whole).items()]:
            for key, value in one.values.items():
                error = of_value([one], key)
                rows.append(
                    {
                        "split": one.split,
                        "epoch": one.epoch,
                        "step": one.step,
                        "seed": one.seed,
                        "layer": one.layer,
                        "key": key,
                        "value": value,
                        "inseparable": one.misleads(key),
                        "uncertainty": error.size if error.parts else None,
                        "covers": error.covers,
                        "marks": "; ".join(marks_of(one, key)),
                        "time_step": time_step,
                    }
                )
    return rows


def to_csv(rows: list[dict[str, Any]], columns: tuple[str, ...]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    for row in rows:
        writer.writerow([_as_text(row[name]) if isinstance(row[name], str) else row[name] for name in columns])
    return text.getvalue()


@lru_cache(maxsize=4096)
def _as_text(text: str) -> str:
    # A spreadsheet would run such text as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

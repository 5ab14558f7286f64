"""Writing and reading `results.json`, the stored form of a report. It is strict JSON, and has a version."""

import json
import math
from collections.abc import Iterable
from typing import Any

from torchmanifold.analyses import Measurement
from torchmanifold.results.records._conditions import with_conditions
from torchmanifold.results.records._plain import plain
from torchmanifold.results.records._records import Records

FORMAT = "torchmanifold-report"
FORMAT_VERSION = 3
_OPTIONAL = ("marks", "effects", "sample_id", "by_step", "conditions", "halves", "halves_by_step", "memory")
"""Fields of a measurement that are stored only if they hold something. Version 2 added four, and version 3 the rest."""
_OF_NUMBERS = ("effects", "by_step", "halves", "halves_by_step")
_SPECIAL = {None: math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


def to_json(report: Records, measurements: Iterable[str] | None = None) -> str:
    """The text of `results.json`. The caller may have the `json_of` each of its `measurements` already."""
    head = {"format": FORMAT, "format_version": FORMAT_VERSION}
    head |= plain({"settings": report.settings, "versions": report.versions, "metrics": report.metrics})
    listed = ", ".join(map(json_of, report.measurements) if measurements is None else measurements)
    return f'{json.dumps(head, allow_nan=False).removesuffix("}")}, "measurements": [{listed}]}}'


def json_of(measurement: Measurement) -> str:
    """One measurement's part of `results.json`."""
    content = {name: value for name, value in vars(measurement).items() if value or name not in _OPTIONAL}
    try:
        return json.dumps(content, allow_nan=False)
    except (TypeError, ValueError):  # `plain` is slow, and few measurements need it
        return json.dumps(plain(content), allow_nan=False)


def read_json(report: Records, text: str | bytes, source: str) -> None:
    """Replace what `report` holds with the content of a `results.json`. Errors name the file as `source`."""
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
    report.measurements, report.metrics = measurements, metrics
    report.settings, report.versions = settings, versions
    if content["format_version"] < 3:
        report.measurements = with_conditions(report)


def _values(stored: dict[str, Any]) -> dict[str, float]:
    return {key: float(_numbers(value)) for key, value in stored.items()}


def _measurement(stored: dict[str, Any]) -> Measurement:
    values = _values(stored["values"])
    # The names of classes stay as they are, since a class may be called "Infinity".
    details = {key: item if key.endswith("/classes") else _numbers(item) for key, item in stored["details"].items()}
    nested: dict[str, Any] = {name: _numbers(stored[name]) for name in _OF_NUMBERS if name in stored}
    return Measurement(**{**stored, "values": values, "details": details, **nested})


def _numbers(value: Any) -> Any:
    """Undo what `plain` did to NaN and the infinities, at any depth of lists and dicts."""
    if isinstance(value, dict):
        return {name: _numbers(item) for name, item in value.items()}
    return [_numbers(item) for item in value] if isinstance(value, list) else _SPECIAL.get(value, value)

"""What a report keeps so that the difference between two capacities gets a tight error bar.

GLUE's jackknife gives each example an *influence*: how far it moved the capacity. If two capacities were measured on
the same examples, the variance of their difference is the squared distance between their vectors of influences. Those
vectors are too long to store for every layer and epoch, so a report keeps a seeded random projection of each. That
preserves distances to about 10%, in 0.6 kB whatever the numbers of examples and draws.
"""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchmanifold._tensors import scramble

_VERSION = 1
_SIZES = {"influence": 256, "noise": 128}
_N_HASHES = 4  # so that two outliers seldom cancel
_LEAST_SIGNAL = 0.25  # the share of a squared distance that is never put down to noise
_RESOLUTION = 0.01  # of a sketch's bytes, as a share of its norm; no smaller distance can be told from 0


def sketch_effects(influence: np.ndarray, noise: np.ndarray) -> dict[str, Any] | None:
    """Compress a capacity's influences, and an estimate of their noise, into JSON that `paired_deviation` reads.

    Returns None if the influences are not known.
    """
    if not (np.isfinite(influence).all() and np.isfinite(noise).all()):
        return None
    return {
        "version": _VERSION,
        "n_examples": len(noise),
        "influence": _sketch(influence, _SIZES["influence"]),
        "noise": _sketch(noise, _SIZES["noise"]),
    }


def paired_deviation(first: Any, second: Any) -> float:
    """The standard deviation of the difference between two capacities, from their `sketch_effects`.

    It is NaN if either has none, or if they come from different numbers of examples.
    """
    try:
        if not first["version"] == second["version"] == _VERSION or first["n_examples"] != second["n_examples"]:
            return math.nan
        influence, noise = (np.square(_read(first, name) - _read(second, name)).sum() for name in _SIZES)
        rounding = _RESOLUTION * max(first["influence"][0], second["influence"][0])
    except (LookupError, TypeError, ValueError):
        return math.nan
    return math.sqrt(max(influence - noise, _LEAST_SIGNAL * influence, rounding**2))


def _sketch(values: np.ndarray, size: int) -> list[Any]:
    """The norm, and the direction of a signed-hash projection in one byte a coordinate."""
    sketch = np.zeros(size)
    for seed in range(_N_HASHES):
        hashes = (scramble(np.arange(len(values)), seed) >> np.uint64(32)).astype(np.int64)
        sketch += np.bincount(hashes // 2 % size, values * (hashes % 2 * 2 - 1), minlength=size)
    digits = np.round(127 * sketch / (np.abs(sketch).max() or 1)).astype(np.int8)
    return [float(f"{np.linalg.norm(values):.6g}"), base64.b64encode(digits.tobytes()).decode()]


def _read(effects: Mapping[str, Any], name: str) -> np.ndarray:
    norm, text = effects[name]
    direction = np.frombuffer(base64.b64decode(text), np.int8).reshape(_SIZES[name]).astype(np.float64)
    return direction * (norm / (np.linalg.norm(direction) or 1))

"""The analysis `drift`: the linear CKA of a layer with its first and with its previous measurement."""

import math
import zlib
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchmanifold._errors import warn
from torchmanifold._tensors import Array, as_feature_matrix
from torchmanifold.analyses._entry import Analysis, Measure, Takes
from torchmanifold.analyses._measurement import Measurement
from torchmanifold.analyses._memory import Memory
from torchmanifold.functional import cka_of_sketches, sketch_gram


def _drift(
    points: Array,
    *,
    identities: np.ndarray | None = None,
    contents: np.ndarray | None = None,
    earlier: list[Any] | None = None,
    seed: int = 0,
) -> SimpleNamespace:
    """Compare the points with what was kept of the `earlier` ones, and return what to keep of these."""
    gram = as_feature_matrix(points, "points").host_gram
    if earlier is None or identities is None or contents is None:
        raise ValueError("Drift compares measurements of a model over time. Use a Tracker or a callback.")
    order = np.lexsort([contents, identities])  # so that the order of the loader does not matter
    examples = zlib.crc32(identities[order].tobytes())
    if (np.diff(identities[order]) == 0)[np.diff(contents[order]) != 0].any():  # only then do the contents add anything
        examples = zlib.crc32(contents[order].tobytes(), examples)
    own = {"examples": examples, "sketch": sketch_gram(gram[order][:, order], seed)}
    first, previous = (_cka(own, earlier[0]), _cka(own, earlier[-1])) if earlier else (1.0, math.nan)
    if any(one["examples"] != own["examples"] for one in earlier):
        warn(
            "The examples differ from those of an earlier measurement, so its CKA with this one is NaN. Measure the "
            "same examples each time: on a loader without shuffling or random augmentation."
        )
    return SimpleNamespace(cka_with_first=first, cka_with_previous=previous, to_keep=own)


def cka_between(first: Measurement, second: Measurement) -> float:
    """The CKA of two layers that were measured together with `drift`. It is NaN if they kept different points."""
    kept = [Memory(one.memory, (one.epoch, one.step)).of(None, one.seed).kept_now("drift") for one in (first, second)]
    return _cka(*kept) if all(kept) and first.seed == second.seed else math.nan


def _cka(one: dict[str, Any], other: dict[str, Any]) -> float:
    return cka_of_sketches(one["sketch"], other["sketch"]) if one["examples"] == other["examples"] else math.nan


DRIFT = Analysis(
    name="drift",
    title="Drift",
    function=_drift,
    takes=Takes.NOTHING,
    measures=(
        Measure(
            "cka_with_first",
            "Nearer to 1 means that the layer arranges the examples as it did at its first measurement.",
            called="CKA with the first measurement",
        ),
        Measure("cka_with_previous", "Nearer to 1 means that the layer has moved less since it was last measured."),
    ),
)

"""Turns a layer's solved draws into the fields of `GlueResult`, in NumPy. `a`, `b` and `c` are defined in
`__init__`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchmanifold._tensors import chunks
from torchmanifold.functional._capacity.glue._anchors import AnchorGeometry

_LEAST_ROUNDS = 10  # with fewer draws of a dichotomy, its centres lie so near its anchors that the geometry shrinks
_GEOMETRY = ("radius", "dimension", "center_alignment", "axis_alignment", "center_axis_alignment")


def set_values(a: np.ndarray, anchors: AnchorGeometry, width: int) -> dict[str, Any]:
    """Capacity and geometry of a layer, or of each pair in a stack. Each value has a first axis for the set.

    `a` is `(draws, sets)`, and `width` is the number of features.
    """
    values, anchor_radius = _measures(a, anchors), np.sqrt(anchors.squared_axis) / anchors.center_norm
    return values | {
        "center_norm": _mean_of_known(anchors.center_norm.T),
        "anchor_radius": _mean_of_known(anchor_radius.T),
        "neurons_needed": a.mean(axis=0),
        "packable_classes": values["capacity"] * width,
        "readout_error": a.mean(axis=0) / width,
        "class_dimension": anchors.class_dimension,
        "class_center_norm": anchors.center_norm,
        "class_anchor_radius": anchor_radius,
        "center_alignment_matrix": np.abs(anchors.center_cosines),
        "signed_center_alignment_matrix": anchors.center_cosines,
        "axis_alignment_matrix": anchors.axis_matrix,
        "center_axis_alignment_matrix": anchors.center_axis_matrix,
        "anchor_weight": anchors.point_shares,
    }


def dichotomy_values(
    a: np.ndarray, measure: Callable[[np.ndarray], AnchorGeometry], n_classes: int, n_points: int
) -> dict[str, np.ndarray]:
    """The `dichotomy_` fields: an analysis of each column of `a` alone, with centres from only that dichotomy's
    draws. `measure` gives the geometry of sets of draws."""
    n_rounds, count = a.shape
    values = {name: np.full(count, np.nan) for name in _GEOMETRY}
    if n_rounds >= _LEAST_ROUNDS:
        draws = np.arange(a.size).reshape(a.shape)
        for some in chunks(count, n_classes * n_points):
            measures = _measures(a[:, some], measure(draws[:, some]))
            for name in _GEOMETRY:
                values[name][some] = measures[name]
    values["capacity"] = n_classes / a.mean(axis=0)
    return {f"dichotomy_{name}": value for name, value in values.items()}


def _measures(squared_norms: np.ndarray, anchors: AnchorGeometry) -> dict[str, np.ndarray]:
    """GLUE's formulas, with one value for each set of draws. A set is a column of `squared_norms`."""
    n_classes = anchors.center_norm.shape[1]
    a, b, c = squared_norms.mean(axis=0), anchors.axis_projection.mean(axis=0), anchors.shrunk_projection.mean(axis=0)
    extended = b > 1e-9  # classes that are single points have no axes
    between_classes = ~np.eye(n_classes, dtype=bool)
    return {
        "capacity": n_classes / a,
        "dimension": b * extended / n_classes,
        "radius": np.where(extended, np.sqrt(c / np.maximum(b - c, 0)), 0),
        "utility": c * extended / a,
        "center_alignment": _mean_of_known(np.abs(anchors.center_cosines[:, between_classes].T)),
        "axis_alignment": _mean_of_known(anchors.axis_alignment),
        "center_axis_alignment": _mean_of_known(anchors.center_axis_alignment),
    }


def _mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis, leaving out NaN. Unlike `np.nanmean`, it gives NaN silently if all are NaN."""
    known = ~np.isnan(values)
    return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0)


def mean_over_pairs(stacked: dict[str, np.ndarray], pairs: np.ndarray, n_classes: int) -> dict[str, Any]:
    """Join the values of every pair of classes into those of all classes. Each entry is the mean over the pairs that
    have it, and each pair becomes one of the `dichotomies`."""
    # Where each entry of each pair's scalar, vector or matrix falls in the value for all classes.
    places = [np.zeros(len(pairs), dtype=int), pairs, pairs[:, :, None] * n_classes + pairs[:, None, :]]
    means = {f"dichotomy_{name}": stacked[name] for name in ("capacity", *_GEOMETRY)}
    means["dichotomies"] = np.eye(n_classes)[pairs[:, 0]] - np.eye(n_classes)[pairs[:, 1]]
    for name, values in stacked.items():
        shape, known = [n_classes] * (values.ndim - 1), ~np.isnan(values)
        known_places, size = places[len(shape)][known], n_classes ** len(shape)
        totals = np.bincount(known_places, values[known], minlength=size)
        means[name] = (totals / np.bincount(known_places, minlength=size)).reshape(shape)
    return means

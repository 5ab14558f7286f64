"""A few of a layer's points on their first two principal components, with their weights as anchors."""

from typing import Any

import numpy as np
import torch

from torchmanifold._tensors import FeatureMatrix, gram_matrix, one_blas_thread

_MAX_CLASSES = 10
_MAX_POINTS = 200
_ANCHOR_SHARE = 0.25  # of the points of a class that is too large to show whole


def picture(features: FeatureMatrix, labels: np.ndarray, anchor_weight: np.ndarray) -> dict[str, Any]:
    """The details from which `plots.classes` draws a layer: up to 200 points of up to 10 classes, in a plane.

    Coordinates are in units of the layer's root mean square norm.
    """
    class_of = np.unique(labels, return_inverse=True)[1]
    classes = _evenly(np.arange(class_of.max() + 1), _MAX_CLASSES)
    per_class = _MAX_POINTS // len(classes)
    rows = np.concatenate([_shown(np.flatnonzero(class_of == one), anchor_weight, per_class) for one in classes])
    points = features.standard[torch.as_tensor(rows, device=features.points.device)]
    return {
        "picture_points": _principal_plane(gram_matrix(points - points.mean(dim=0)).cpu().numpy()).round(3),
        "picture_class": class_of[rows],
        "picture_anchor_weight": np.ceil(anchor_weight[rows] * 1000) / 1000,  # no anchor rounds to 0
    }


def _evenly(items: np.ndarray, count: int) -> np.ndarray:
    return items if len(items) <= count else items[np.arange(count) * len(items) // count]


def _shown(rows: np.ndarray, anchor_weight: np.ndarray, count: int) -> np.ndarray:
    """A class's strongest anchors, and an even sample of its other points."""
    strongest = rows[np.argsort(-anchor_weight[rows], kind="stable")[: int(_ANCHOR_SHARE * count)]]
    return np.sort(np.concatenate([strongest, _evenly(np.setdiff1d(rows, strongest), count - len(strongest))]))


@one_blas_thread()
def _principal_plane(products: np.ndarray) -> np.ndarray:
    """The first two principal coordinates of centred points that have these inner `products`."""
    variances, axes = np.linalg.eigh(products)  # SciPy could stop at two, but holds the GIL
    scores = axes[:, -2:] * np.sqrt(variances[-2:].clip(0))
    plane = np.zeros((len(products), 2))
    plane[:, : scores.shape[1]] = scores[:, ::-1]
    # The first half of the points lies to the left and below, so that pictures seldom flip between epochs.
    return plane * np.where(plane[: len(plane) // 2].sum(axis=0) > 0, -1, 1)

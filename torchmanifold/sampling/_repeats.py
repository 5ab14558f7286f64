"""Finding the points of a sample that only repeat an earlier one, as when a loader gives an example twice."""

import numpy as np

from torchmanifold.functional import first_equal_rows, is_equal_by_chance

_16_BIT_ROUNDING = 3e-2  # how far it moves the features of one input, as a share of their distance from the mean
_LEAST_WIDTH = 8  # with fewer features, different points come that close


def repeated(points: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Which points have the label, input, step, latents and, up to rounding, the features of an earlier one.

    Points whose features could be equal by chance, as a few low spike counts can, are not repeats.

    Args:
        points: `(n,)` records of the sample.
        features: `(n, N)` their features.
    """
    identity = [points["class_key"], points["fingerprint"], points["step"]]
    if points["latents"][0] is not None:
        identity.append(_number_rows(np.stack(list(points["latents"]))))
    identity_of = _number_rows(np.stack(identity, axis=1))
    if identity_of.max() + 1 == len(points):
        return np.zeros(len(points), bool)

    features = features.astype(np.float64, copy=False)
    # Where fingerprints show that the inputs are the same, the features may differ by more than float32's rounding.
    is_lenient = points["fingerprint"].any() and features.shape[1] >= _LEAST_WIDTH
    first_of = first_equal_rows(features, identity_of, _16_BIT_ROUNDING if is_lenient else 0.0)
    by_chance = is_equal_by_chance(features, first_of, _number_rows(points["class_key"]))
    return (first_of != np.arange(len(points))) & ~by_chance


def _number_rows(values: np.ndarray) -> np.ndarray:
    """An index from 0 for each row, which exactly equal rows share."""
    return np.unique(values, axis=0, return_inverse=True)[1].ravel()

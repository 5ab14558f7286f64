"""Finding the points of a sample that only repeat an earlier one, as when a loader gives an example twice."""

import numpy as np

from torchmanifold.functional import first_equal_rows, is_equal_by_chance
from torchmanifold.sampling._fingerprints import split_fingerprints

_16_BIT_ROUNDING = 3e-2  # how far it moves the features of one input, as a share of their distance from the mean
_LEAST_WIDTH = 8  # with fewer features, different points come that close


def shared_prefixes(points: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Which tokens repeat an earlier point because their texts begin alike, so that a causal model gives one state.

    A layer that sees no context, such as an embedding, has equal rows wherever a token recurs. It loses none of them.
    """
    checksums, contents = split_fingerprints(points["fingerprint"])
    context_of = _number_rows(contents)
    if context_of.max() == _number_rows(points["fingerprint"]).max():
        return np.zeros(len(points), bool)
    features = features.astype(np.float64, copy=False)
    first_of, rows = first_equal_rows(features, context_of), np.arange(len(points))
    sees_context = (first_of != rows).sum() >= 0.9 * (first_equal_rows(features) != rows).sum()
    return (checksums[first_of] != checksums) & (contents != 0) & sees_context


def repeated(points: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Which points have the label, input, step, latents and, up to rounding, the features of an earlier one.

    Points whose features could be equal by chance, as a few low spike counts can, are not repeats.

    Args:
        points: `(n,)` records of the sample.
        features: `(n, N)` their features.
    """
    checksums, contents = split_fingerprints(points["fingerprint"])
    identity = [points["class_key"], checksums, points["step"]]
    if points["latents"][0] is not None:
        identity.append(_number_rows(np.stack(list(points["latents"]))))
    identity_of = _number_rows(np.stack(identity, axis=1))
    if identity_of.max() + 1 == len(points):
        return np.zeros(len(points), bool)

    features = features.astype(np.float64, copy=False)
    first_of = first_equal_rows(features, identity_of)
    # Where every value of the inputs is the same, the features may differ by more than float32's rounding.
    if checksums.any() and features.shape[1] >= _LEAST_WIDTH:
        same_inputs = _number_rows(np.stack([identity_of, contents], axis=1))
        first_of = first_of[first_equal_rows(features, same_inputs, _16_BIT_ROUNDING)]
    by_chance = is_equal_by_chance(features, first_of, _number_rows(points["class_key"]))
    return (first_of != np.arange(len(points))) & ~by_chance


def _number_rows(values: np.ndarray) -> np.ndarray:
    """An index from 0 for each row, which exactly equal rows share."""
    return np.unique(values, axis=0, return_inverse=True)[1].ravel()

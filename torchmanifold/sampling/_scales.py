"""Features of very unequal scales: noticing a few that drown the others, and evening them out."""

import numpy as np

from torchmanifold._errors import Note

_FEWEST_FEATURES = 32  # among fewer, any three are a large share
_MOST_ROWS = 256  # enough to tell
_LARGE = 20  # times the median feature's variance
LARGE_TOKEN = 8  # times the length of the median token
_ROUNDING = 1e-6  # a feature that varies by less than this share of its mean is constant


def large_units(features: np.ndarray) -> list[Note]:
    """A note if at most one feature in a hundred, or three, are far larger than the rest and hold half the variance."""
    variances = np.sort(features[:: 1 + len(features) // _MOST_ROWS].var(axis=0, dtype=np.float64))
    variances = variances[variances > 0]
    if len(variances) < _FEWEST_FEATURES:
        return []
    largest = variances[-max(3, len(variances) // 100) :]
    largest = largest[largest > _LARGE * np.median(variances)]
    share = largest.sum() / variances.sum()
    message = (
        "{n_large} of {width:,} features hold {share:.0%} of the variance{in_models}. Distances and simple readouts "
        "then see little else, so errors read high and dimensions low. `standardize=True` gives every feature the "
        "same variance."
    )
    fields: dict[str, object] = {"n_large": len(largest), "width": features.shape[1], "share": float(share)}
    fields["in_models"] = ", as a few units of most transformers do"
    return [Note("large units", message, fields, mark="large units", is_routine=True)] if share > 0.5 else []


def large_first_tokens(features: np.ndarray, steps: np.ndarray) -> list[Note]:
    """A note if the first tokens of texts are far longer vectors than the others, and hold most of the variance."""
    squared_norms = np.einsum("ij,ij->i", features, features, dtype=np.float64)
    is_large = squared_norms > LARGE_TOKEN**2 * np.median(squared_norms)
    message = (
        "The first tokens of the texts are far larger than the others, as in most causal language models, and hold "
        "most of the variance. Give each text's first token, after any padding, the label -100."
    )
    dominate = (steps[is_large] == 0).any() and 2 * squared_norms[is_large].sum() > squared_norms.sum()
    return [Note("large first tokens", message, mark="first token dominates")] if dominate else []


def z_scores(features: np.ndarray) -> np.ndarray:
    """Every feature with a mean of 0 and a variance of 1. Those that are constant become 0."""
    mean, deviation = features.mean(axis=0, dtype=np.float64), features.std(axis=0, dtype=np.float64)
    rounding = _ROUNDING if features.dtype == np.float32 else _ROUNDING**2
    return (features - mean) / np.where(deviation > rounding * np.abs(mean), deviation, np.inf)

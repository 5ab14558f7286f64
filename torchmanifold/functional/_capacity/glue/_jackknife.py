"""The standard deviation of GLUE's capacity over fresh examples and draws: a jackknife that needs no second solve.

The solver gives each point's loss: how far a draw's squared projection falls without that point. The mean of those
losses over the draws gives the point's influence on capacity, and the influences' sum of squares is the jackknife's
variance. A mean over few draws is noisy, which adds to that sum. So the draws are dealt into folds, whose spread gives
the noise, and that is subtracted.
"""

from dataclasses import dataclass

import numpy as np

_MAX_FOLDS = 20
_LEAST_SIGNAL = 0.25  # the share of the influences' sum of squares that is never subtracted as noise


@dataclass(frozen=True)
class Influence:
    """How much each point and each draw moves capacity, to first order."""

    of_points: np.ndarray
    """`(folds, n)` the rise in capacity without each point, as each fold of the draws estimates it."""
    of_draws: np.ndarray
    """`(rounds, k)` each draw's squared projection, times the derivative of capacity by their mean."""


def influence_on_capacity(
    squared_norms: np.ndarray, losses: np.ndarray, n_classes: int, are_draws_alike: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Turn the solver's answers into the fields of `Influence`. All arrays have a first axis for the set of points.

    Args:
        squared_norms: the `(rounds, k)` squared projections.
        losses: `(rounds · k, n)`.
        are_draws_alike: True if every draw has its own random dichotomy, so that folds need not hold whole rounds.
    """
    n_draws, slope = losses.shape[1], n_classes / squared_norms.mean(axis=(1, 2), keepdims=True) ** 2
    # A fold holds whole rounds, so that it sees every dichotomy.
    round_size = 1 if are_draws_alike else squared_norms.shape[2]
    n_folds = min(_MAX_FOLDS, n_draws // round_size)
    is_in_fold = np.arange(n_draws) // round_size % n_folds == np.arange(n_folds)[:, None]
    return is_in_fold.astype(float) @ losses * (slope * n_folds / n_draws), -slope * squared_norms


def _sum_by(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Add up the columns that have the same key."""
    n_keys = keys.max() + 1
    places = np.arange(len(values))[:, None] * n_keys + keys
    return np.bincount(places.ravel(), values.ravel()).reshape(len(values), n_keys)


def uncertainty_values(influence: Influence, class_of: np.ndarray, groups: np.ndarray | None) -> dict[str, np.ndarray]:
    """The four fields of `GlueResult` that describe its error bar. With `groups`, an example's influence is the sum
    of those of its points."""
    class_means = _sum_by(influence.of_points, class_of) / np.bincount(class_of)
    of_points = influence.of_points - class_means[:, class_of]
    by_fold = of_points if groups is None else _sum_by(of_points, groups)
    n_folds, examples = len(by_fold), by_fold.mean(axis=0)
    spread = by_fold - examples
    noise_variance = np.square(spread).sum() / max(1, n_folds * (n_folds - 1))
    noise_variance = min(noise_variance, (1 - _LEAST_SIGNAL) * examples @ examples)
    noise = spread[::2].sum(axis=0)
    noise *= np.sqrt(noise_variance / (noise @ noise or 1))

    widening = _widening(examples)
    examples, noise, draws = widening * examples, widening * noise, _centered_draws(influence.of_draws)
    return {
        "capacity_stderr": np.sqrt(draws @ draws),
        "capacity_uncertainty": np.sqrt(examples @ examples - noise @ noise + draws @ draws),
        "capacity_influence": np.concatenate([examples, draws]),
        "capacity_influence_noise": noise,
    }


def _centered_draws(values: np.ndarray) -> np.ndarray:
    """The deviations of `(rounds, k)` values, scaled so that their sum of squares is the variance of the values'
    mean. They are from each dichotomy's mean, or from the overall mean if there is only one round."""
    alike = values if len(values) > 1 else values.T
    return (alike - alike.mean(axis=0)).ravel() / np.sqrt(values.size**2 * (1 - 1 / np.float64(len(alike))))


def _widening(examples: np.ndarray) -> float:
    """The factor by which Student's t widens an interval of two standard deviations, to first order in 1 / ν.

    A variance that rests on few examples is itself uncertain. For influences m, their effective number ν is (Σ m²)² / Σ
    m⁴.
    """
    squares = np.square(examples)
    inverse_count = np.square(squares / (squares.sum() or 1)).sum()
    return float(np.sqrt(1 + 2.5 * inverse_count))

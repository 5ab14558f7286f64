"""Fit the distribution of pair distances on a sphere to the quantiles of many sets of points.

On a sphere of dimension d and radius r₀, the share of the pairs closer than r is I(r² / 4r₀²; d/2, d/2), the
regularised incomplete beta function. See Erba, Gherardi and Rotondo, "Intrinsic dimension estimation for locally
undersampled data". The fit is by least squares in (log d, log r₀), with the method of Levenberg and Marquardt.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import betainc, expit

from torchmanifold._compiled import in_threads, kernel, subroutine
from torchmanifold.functional._dimension.fci._pair_quantiles import BINS

_MAX_STEPS = 60
_SMALLEST_STEP = 1e-4  # a fit has converged when neither parameter would move further than this
_LEAST_LOG_D, _MOST_LOG_D = math.log(0.01), math.log(1e5)

# The grid of `_sphere_table`.
_LAST_ROW, _LAST_COLUMN, _LARGEST_W = 95, 767, 10.0
_ROW_STEP = (_MOST_LOG_D - _LEAST_LOG_D) / _LAST_ROW
_COLUMN_STEP = 2 * _LARGEST_W / _LAST_COLUMN


@dataclass(frozen=True)
class SphereFits:
    """The spheres that were fitted to several sets of points. Each field has one entry for each set."""

    dimension: np.ndarray
    """d + 1, the dimension of the space that the sphere lies in."""
    radius: np.ndarray
    """r₀, which is 1 for points that spread evenly in all directions."""
    gof: np.ndarray
    """The root mean square residual."""
    valid: np.ndarray
    """Whether the fit converged with |r₀ − 1| ≤ 0.1 and d below its limit, on distances that are not all alike."""


def fit_spheres(quantiles: np.ndarray) -> SphereFits:
    """Fit a sphere to each set of points, given the `(n_sets, 2, N_QUANTILES)` quantiles of their pair distances."""
    x, table = quantiles[:, 0], _sphere_table()
    # The moments of a beta distribution give the start: mean r₀²/2, relative variance 1/(d + 1).
    mean = x.mean(axis=1)
    d = np.maximum(mean**2 / np.maximum(x.var(axis=1, ddof=1), 1e-12) - 1, 0.1)
    parameters = np.stack([np.log(d).clip(_LEAST_LOG_D, _MOST_LOG_D), np.log(2 * mean) / 2], axis=1)
    cost, converged = np.empty(len(x)), np.zeros(len(x), bool)
    in_threads(lambda rows: _fit(table, quantiles[rows], parameters[rows], cost[rows], converged[rows]), len(x), 256)

    d, radius = np.exp(parameters).T
    # Equidistant points fall in one bin, which any sphere of high dimension "fits" perfectly.
    spread = x[:, -1] - x[:, 0] > 4 / BINS
    valid = converged & (np.abs(radius - 1) <= 0.1) & np.isfinite(cost) & spread & (parameters[:, 0] < _MOST_LOG_D)
    # Points on a line have only two distances, and bins are too coarse for the fit to find that d is 0.
    is_line = spread & (np.abs(x - 0.5) > 0.5 - 1 / BINS).all(axis=1)
    return SphereFits(np.where(is_line, 1, d + 1), radius, np.sqrt(cost), valid)


@cache
def _sphere_table() -> np.ndarray:
    """Tabulate I(u; d/2, d/2), because SciPy's function is too slow to call at every step of a fit.

    Rows are evenly spaced in log d. Columns are evenly spaced in w = logit(u) · d / √(4d + 8), a scale on which the
    distribution has about unit variance for every d.
    """
    d = np.exp(np.linspace(_LEAST_LOG_D, _MOST_LOG_D, _LAST_ROW + 1))[:, None]
    w = np.linspace(-_LARGEST_W, _LARGEST_W, _LAST_COLUMN + 1)
    lower_tail = betainc(d / 2, d / 2, expit(-np.abs(w) * np.sqrt(4 * d + 8) / d))
    return np.where(w < 0, lower_tail, 1 - lower_tail)


@kernel
def _fit(
    table: np.ndarray, quantiles: np.ndarray, parameters: np.ndarray, costs: np.ndarray, converged: np.ndarray
) -> None:
    """Move each row of `parameters` from its start to the best (log d, log r₀), and fill `costs` and `converged`."""
    for index in range(len(quantiles)):
        log_d, log_radius, damping = parameters[index, 0], parameters[index, 1], 1e-3
        best = _normal_equations(table, log_d, log_radius, quantiles[index])
        for _ in range(_MAX_STEPS):
            cost, g_d, g_r, h_dd, h_dr, h_rr = best
            h_dd, h_rr = h_dd * (1 + damping) + 1e-12, h_rr * (1 + damping) + 1e-12
            determinant = h_dd * h_rr - h_dr * h_dr
            step_d = _clip((h_dr * g_r - h_rr * g_d) / determinant, -1.0, 1.0)
            step_r = _clip((h_dr * g_d - h_dd * g_r) / determinant, -1.0, 1.0)

            trial_d, trial_radius = _clip(log_d + step_d, _LEAST_LOG_D, _MOST_LOG_D), log_radius + step_r
            tried = _normal_equations(table, trial_d, trial_radius, quantiles[index])
            if tried[0] < cost:
                log_d, log_radius, best = trial_d, trial_radius, tried
                damping /= 4
            else:
                damping = _clip(damping * 8, 0.5, math.inf)
            if abs(step_d) <= _SMALLEST_STEP and abs(step_r) <= _SMALLEST_STEP:
                converged[index] = True
                break
        parameters[index, 0], parameters[index, 1], costs[index] = log_d, log_radius, best[0]


@subroutine
def _normal_equations(table: np.ndarray, log_d: float, log_radius: float, quantiles: np.ndarray) -> tuple[float, ...]:
    """Return the mean squared residual, its half gradient Jᵀr (g), and the upper triangle of JᵀJ (h).

    The model and its derivatives by log d and log r₀, which make up J, are interpolated bilinearly in the table.
    """
    d, shrink = math.exp(log_d), math.exp(-2 * log_radius)
    scale, stretch = d / math.sqrt(4 * d + 8), (d + 4) / (2 * d + 4)
    row = (log_d - _LEAST_LOG_D) / _ROW_STEP
    i = int(_clip(row, 0.0, _LAST_ROW - 1.0))

    n = quantiles.shape[1]
    cost = g_d = g_r = h_dd = h_dr = h_rr = 0.0
    for level in range(n):
        u = quantiles[0, level] * shrink
        model, by_d, by_radius = 1.0, 0.0, 0.0  # beyond the sphere's diameter
        if u < 1 - 1e-12:
            w = math.log(u / (1 - u)) * scale
            column = _clip((w + _LARGEST_W) / _COLUMN_STEP, 0.0, float(_LAST_COLUMN))
            j = int(_clip(column, 0.0, _LAST_COLUMN - 1.0))
            rise = table[i + 1, j] - table[i, j]
            left = table[i, j] + (row - i) * rise
            right = table[i, j + 1] + (row - i) * (table[i + 1, j + 1] - table[i, j + 1])
            slope = (right - left) / _COLUMN_STEP
            model = left + (column - j) * (right - left)
            by_d = rise / _ROW_STEP + slope * w * stretch
            by_radius = -2 * slope * scale / (1 - u)
        residual = model - quantiles[1, level]
        cost += residual * residual
        g_d += by_d * residual
        g_r += by_radius * residual
        h_dd += by_d * by_d
        h_dr += by_d * by_radius
        h_rr += by_radius * by_radius
    return cost / n, g_d / n, g_r / n, h_dd / n, h_dr / n, h_rr / n


@subroutine
def _clip(value: float, least: float, most: float) -> float:
    """Keep `value` within its bounds. NaN becomes `least`, so that it can never index the table."""
    value = value if value > least else least
    return value if value < most else most

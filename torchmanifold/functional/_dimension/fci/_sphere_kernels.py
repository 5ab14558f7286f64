"""The fit of `_sphere_fit` as compiled loops, one point set at a time."""

import math

import numpy as np

from torchmanifold._compiled import in_threads, kernel, subroutine
from torchmanifold.functional._dimension.fci._sphere_fit import (
    COLUMN_STEP,
    LOG_D_RANGE,
    MAX_STEPS,
    N_QUANTILES,
    ROW_STEP,
    SMALLEST_STEP,
    TABLE_REACH,
    TABLE_SHAPE,
    SphereFits,
    judge_fits,
    sphere_table,
)

_LEAST_LOG_D, _MOST_LOG_D = LOG_D_RANGE
_LAST_ROW, _LAST_COLUMN = TABLE_SHAPE[0] - 1, TABLE_SHAPE[1] - 1


def fit_spheres(quantiles: np.ndarray) -> SphereFits:
    """Levenberg–Marquardt in (log d, log r₀) on every row of `distance_quantiles`."""
    x, table = quantiles[:, 0], sphere_table().numpy()
    # The moments of a beta distribution give the start: mean r₀²/2, relative variance 1/(d + 1).
    mean = x.mean(axis=1)
    d = np.maximum(mean**2 / np.maximum(x.var(axis=1, ddof=1), 1e-12) - 1, 0.1)
    parameters = np.stack([np.log(d).clip(*LOG_D_RANGE), np.log(2 * mean) / 2], axis=1)
    cost, converged = np.empty(len(x)), np.zeros(len(x), bool)
    in_threads(lambda rows: _fit(table, quantiles[rows], parameters[rows], cost[rows], converged[rows]), len(x), 256)
    return judge_fits(x, parameters, cost, converged)


@kernel
def _fit(
    table: np.ndarray, quantiles: np.ndarray, parameters: np.ndarray, costs: np.ndarray, converged: np.ndarray
) -> None:
    for index in range(len(quantiles)):
        log_d, log_radius, damping = parameters[index, 0], parameters[index, 1], 1e-3
        best = _normal_equations(table, log_d, log_radius, quantiles[index])
        for _ in range(MAX_STEPS):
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
            if abs(step_d) <= SMALLEST_STEP and abs(step_r) <= SMALLEST_STEP:
                converged[index] = True
                break
        parameters[index, 0], parameters[index, 1], costs[index] = log_d, log_radius, best[0]


@subroutine
def _normal_equations(table: np.ndarray, log_d: float, log_radius: float, quantiles: np.ndarray) -> tuple[float, ...]:
    """The mean squared residual, then Jᵀr and the upper triangle of JᵀJ, from the interpolated `sphere_table`."""
    d, shrink = math.exp(log_d), math.exp(-2 * log_radius)
    scale, stretch = d / math.sqrt(4 * d + 8), (d + 4) / (2 * d + 4)
    row = (log_d - _LEAST_LOG_D) / ROW_STEP
    i = int(_clip(row, 0.0, _LAST_ROW - 1.0))

    cost = g_d = g_r = h_dd = h_dr = h_rr = 0.0
    for level in range(N_QUANTILES):
        u = quantiles[0, level] * shrink
        model, by_d, by_radius = 1.0, 0.0, 0.0  # beyond the sphere's diameter
        if u < 1 - 1e-12:
            w = math.log(u / (1 - u)) * scale
            column = _clip((w + TABLE_REACH) / COLUMN_STEP, 0.0, float(_LAST_COLUMN))
            j = int(_clip(column, 0.0, _LAST_COLUMN - 1.0))
            rise = table[i + 1, j] - table[i, j]
            left = table[i, j] + (row - i) * rise
            right = table[i, j + 1] + (row - i) * (table[i + 1, j + 1] - table[i, j + 1])
            slope = (right - left) / COLUMN_STEP
            model = left + (column - j) * (right - left)
            by_d = rise / ROW_STEP + slope * w * stretch
            by_radius = -2 * slope * scale / (1 - u)
        residual = model - quantiles[1, level]
        cost += residual * residual
        g_d += by_d * residual
        g_r += by_radius * residual
        h_dd += by_d * by_d
        h_dr += by_d * by_radius
        h_rr += by_radius * by_radius
    n = N_QUANTILES
    return cost / n, g_d / n, g_r / n, h_dd / n, h_dr / n, h_rr / n


@subroutine
def _clip(value: float, least: float, most: float) -> float:
    """NaN becomes `least`, so that it can never index the table."""
    value = value if value > least else least
    return value if value < most else most

"""Fitting the distribution of pair distances on a sphere, to many point sets at once.

On a sphere of dimension d and radius r₀ it is I(r² / 4r₀²; d/2, d/2), the regularised incomplete beta
function. See Erba, Gherardi and Rotondo, "Intrinsic dimension estimation for locally undersampled data".

This is the batched torch version, for accelerators. `_neighborhood_kernels` and `_sphere_kernels` take the same steps
on the CPU. Their cached code holds the constants below, so save those files too after changing one.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.special import betainc, expit
from torch import Tensor

N_QUANTILES = 48
BINS = 2048
LOG_D_RANGE = (math.log(0.01), math.log(1e5))
TABLE_SHAPE, TABLE_REACH = (96, 768), 10.0
ROW_STEP = (LOG_D_RANGE[1] - LOG_D_RANGE[0]) / (TABLE_SHAPE[0] - 1)
COLUMN_STEP = 2 * TABLE_REACH / (TABLE_SHAPE[1] - 1)
MAX_STEPS = 60
SMALLEST_STEP = 1e-4
ON_THE_MEAN = 1e-6  # a point with less than this share of the mean squared radius has no direction


@dataclass(frozen=True)
class SphereFits:
    dimension: np.ndarray
    """d + 1."""
    radius: np.ndarray
    gof: np.ndarray
    """The root mean square residual."""
    valid: np.ndarray
    """The fit converged, with |r₀ − 1| ≤ 0.1."""


def squared_radii(distances: Tensor) -> Tensor:
    """From each point to the mean of its set, given the `(b, k, k)` squared distances."""
    mean = distances.mean(dim=2)
    return (mean - mean.mean(dim=1, keepdim=True) / 2).clamp_min(0)


def distance_quantiles(distances: Tensor, radii: Tensor) -> Tensor:
    """`(b, 2, Q)` points (r²/4, share of pairs below) after centring each set and scaling to unit norm.

    They are evenly spaced in rank, so that a fit to them is a fit to all pairs.
    """
    n_sets, k = radii.shape
    placed = radii > ON_THE_MEAN * radii.mean(dim=1, keepdim=True)
    inverse = torch.where(placed, radii.rsqrt(), 0)
    # r²/4 = (1 − cos) / 2 and 2 cos = (rᵢ² + rⱼ² − distance) / (rᵢ rⱼ); binned without a sort.
    scaled = (distances - radii[:, :, None]).sub_(radii[:, None, :]).mul_(inverse[:, :, None])
    middle = scaled.new_full((), BINS / 2)
    scaled = torch.addcmul(middle, scaled, inverse[:, None, :], value=BINS / 4, out=scaled).clamp_(0, BINS - 1)
    scaled.diagonal(dim1=1, dim2=2).fill_(BINS)
    if not placed.all():
        scaled.masked_fill_(~(placed[:, :, None] & placed[:, None, :]), BINS)
    ones = radii.new_ones(()).expand(n_sets, k * k)
    counts = radii.new_zeros(n_sets, BINS + 1).scatter_add_(1, scaled.flatten(1).long(), ones)[:, :-1]

    below = counts.cumsum(dim=1)
    total = below[:, -1:]
    levels = (torch.arange(N_QUANTILES, device=radii.device, dtype=radii.dtype) + 0.5) / N_QUANTILES
    bins = torch.searchsorted(below, levels * total).clamp_max(BINS - 1)
    share = (below.gather(1, bins) - counts.gather(1, bins) / 2) / total
    return torch.stack([(bins.double() + 0.5) / BINS, share.double()], dim=1)


def fit_spheres(quantiles: Tensor) -> SphereFits:
    """Levenberg–Marquardt in (log d, log r₀) on every row of `distance_quantiles`."""
    x, share = quantiles.unbind(dim=1)
    table = sphere_table().to(x.device)
    # The moments of a beta distribution give the start: mean r₀²/2, relative variance 1/(d + 1).
    mean = x.mean(dim=1)
    log_d = (mean.square() / x.var(dim=1).clamp_min(1e-12) - 1).clamp_min(0.1).log().clamp(*LOG_D_RANGE)
    parameters = torch.stack([log_d, (2 * mean).log() / 2], dim=1)
    statistics = _normal_equations(table, parameters, x, share)
    damping = torch.full_like(mean, 1e-3)
    rows = torch.arange(len(x), device=x.device)
    for _ in range(MAX_STEPS):
        cost, g_d, g_r, h_dd, h_dr, h_rr = statistics[rows].unbind(dim=1)
        h_dd, h_rr = (h * (1 + damping[rows]) + 1e-12 for h in (h_dd, h_rr))
        step = torch.stack([h_dr * g_r - h_rr * g_d, h_dr * g_d - h_dd * g_r], dim=1)
        step = (step / (h_dd * h_rr - h_dr**2)[:, None]).nan_to_num(0).clamp(-1, 1)
        trial = parameters[rows] + step
        trial[:, 0].clamp_(*LOG_D_RANGE)
        tried = _normal_equations(table, trial, x[rows], share[rows])
        better = tried[:, 0] < cost
        parameters[rows] = torch.where(better[:, None], trial, parameters[rows])
        statistics[rows] = torch.where(better[:, None], tried, statistics[rows])
        damping[rows] = torch.where(better, damping[rows] / 4, (damping[rows] * 8).clamp_min(0.5))
        rows = rows[step.abs().amax(dim=1) > SMALLEST_STEP]
        if len(rows) == 0:
            break
    cost = statistics[:, 0]
    converged = torch.ones_like(cost, dtype=torch.bool).index_fill(0, rows, False)
    return judge_fits(*(values.cpu().numpy() for values in (x, parameters, cost, converged)))


def judge_fits(x: np.ndarray, parameters: np.ndarray, cost: np.ndarray, converged: np.ndarray) -> SphereFits:
    """From each fit's quantiles of r²/4, its (log d, log r₀) and its mean squared residual."""
    d, radius = np.exp(parameters).T
    # Equidistant points fall in one bin, which any sphere of high dimension "fits" perfectly.
    spread = x[:, -1] - x[:, 0] > 4 / BINS
    valid = converged & (np.abs(radius - 1) <= 0.1) & np.isfinite(cost) & spread & (parameters[:, 0] < LOG_D_RANGE[1])
    # Points on a line have only two distances, and bins are too coarse for the fit to find that d is 0.
    is_line = spread & (np.abs(x - 0.5) > 0.5 - 1 / BINS).all(axis=1)
    return SphereFits(np.where(is_line, 1, d + 1), radius, np.sqrt(cost), valid)


def _normal_equations(table: Tensor, parameters: Tensor, x: Tensor, share: Tensor) -> Tensor:
    """Per row: the mean squared residual, then Jᵀr and the upper triangle of JᵀJ."""
    model, by_d, by_radius = _model(table, parameters[:, :1], parameters[:, 1:], x)
    residual = model - share
    terms = [residual**2, by_d * residual, by_radius * residual, by_d**2, by_d * by_radius, by_radius**2]
    return torch.stack([term.mean(dim=1) for term in terms], dim=1)


def _model(table: Tensor, log_d: Tensor, log_radius: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distribution function and its derivatives, interpolated bilinearly."""
    n_rows, n_columns = TABLE_SHAPE
    u = (x * (-2 * log_radius).exp()).clamp_max(1 - 1e-12)
    d = log_d.exp()
    scale = d / (4 * d + 8).sqrt()
    w = (u / (1 - u)).log() * scale
    row = (log_d - LOG_D_RANGE[0]) / ROW_STEP
    column = ((w + TABLE_REACH) / COLUMN_STEP).clamp(0, n_columns - 1)
    row_floor, column_floor = row.floor().clamp(0, n_rows - 2), column.floor().clamp_max(n_columns - 2)
    corner = (row_floor * n_columns + column_floor).nan_to_num(0).long()
    low, low_next, high, high_next = (table.take(corner + shift) for shift in (0, 1, n_columns, n_columns + 1))
    left, right = low.lerp(high, row - row_floor), low_next.lerp(high_next, row - row_floor)
    inside = u < 1 - 1e-12
    slope = (right - left) / COLUMN_STEP * inside
    by_d = (high - low) / ROW_STEP * inside + slope * w * (d + 4) / (2 * d + 4)
    return torch.where(inside, left.lerp(right, column - column_floor), 1), by_d, -2 * slope * scale / (1 - u)


@cache
def sphere_table() -> Tensor:
    """The distribution function over log d and logit(x), scaled to about unit variance for every d.

    torch has no incomplete beta function, and SciPy's is too slow to call at every step.
    """
    d = np.exp(np.linspace(*LOG_D_RANGE, TABLE_SHAPE[0]))[:, None]
    w = np.linspace(-TABLE_REACH, TABLE_REACH, TABLE_SHAPE[1])
    lower_tail = betainc(d / 2, d / 2, expit(-np.abs(w) * np.sqrt(4 * d + 8) / d))
    return torch.from_numpy(np.where(w < 0, lower_tail, 1 - lower_tail))

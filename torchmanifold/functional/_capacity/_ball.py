"""The capacity of balls: Chung, Lee and Sompolinsky, "Classification and Geometry of General Perceptual
Manifolds"."""

import math

import numpy as np
import torch
from scipy.special import gammainccinv, gammaincinv, ndtr
from torch import Tensor

from torchmanifold._tensors import Array, as_tensor, to_double

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)


def ball_capacity(margin: float | Array, radius: float | Array, dimension: float | Array) -> Tensor:
    """The capacity of randomly placed balls; the arguments broadcast.

    With κ the margin, R the radius and t ~ χ_D, 1 / capacity is the mean of

        ∫ (κ + tR − t₀)² / (1 + R²) Dt₀ from κ − t/R to κ + tR,  plus  ∫ ((t₀ − κ)² + t²) Dt₀ below κ − t/R.

    See Chung, Lee and Sompolinsky, "Classification and Geometry of General Perceptual Manifolds".

    Args:
        margin: in units of the centre norm.
        radius: from 0, a point, to infinity, a subspace.
        dimension: any real number from 0.

    >>> round(float(ball_capacity(0, 0.5, 5)), 4)
    0.5765
    """
    given = {"margin": margin, "radius": radius, "dimension": dimension}
    values = [to_double(as_tensor(value, name)) for name, value in given.items()]  # type: ignore[arg-type]
    device = next((value.device for value in values if value.device.type != "cpu"), values[0].device)
    kappa, r, d = (value.to(device) for value in values)
    if not (kappa.isfinite().all() and (r >= 0).all() and (d >= 0).all() and d.isfinite().all()):
        raise ValueError(
            "Expected a finite `margin`, a `radius` of at least 0 and a finite `dimension` of at least 0, "
            f"got {margin}, {radius} and {dimension}."
        )
    return 1 / ball_load(kappa, r, chi_nodes(d))


def chi_nodes(dimension: Tensor) -> Tensor:
    """Quadrature nodes of χ_D on a new last axis: its quantiles at Gauss–Hermite points."""
    shape = dimension.cpu().numpy()[..., None].clip(1e-9) / 2
    squares = np.where(_NODES < 0, gammaincinv(shape, ndtr(_NODES)), gammainccinv(shape, ndtr(-_NODES)))
    return torch.from_numpy(np.sqrt(2 * squares)).to(dimension.device)


def ball_load(margin: Tensor, radius: Tensor, t: Tensor) -> Tensor:
    """1 / `ball_capacity`, with the inner integrals in closed form. `t` is `chi_nodes` of the dimension."""
    kappa, r = margin[..., None], radius[..., None].clamp(1e-12, 1e12)
    low, high = kappa - t / r, kappa + t * r
    below_low, below_high = torch.special.ndtr(low), torch.special.ndtr(high)
    at_low, at_high = (edge.square().mul(-0.5).exp() / math.sqrt(2 * math.pi) for edge in (low, high))
    touching = (high**2 + 1) * (below_high - below_low) + high * at_high + (low - 2 * high) * at_low
    embedded = (kappa**2 + 1 + t**2) * below_low + (2 * kappa - low) * at_low
    weights = torch.from_numpy(_WEIGHTS / _WEIGHTS.sum()).to(t.device)
    return ((touching / (1 + r**2) + embedded) @ weights).clamp_min(0)

"""The error of a Hebbian readout on tasks with shared latents: Wakhloo, Slatton and Chung, "Neural
population geometry and optimal coding of tasks with shared latent structure"."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import Note, OptionError, warn
from torchmanifold._tensors import (
    MAX_POINTS,
    Array,
    FeatureMatrix,
    as_feature_matrix,
    as_matrix,
    as_tensor,
    check_same_length,
    check_size,
    gram_matrix,
    matrix_product,
    standardize,
)
from torchmanifold.functional._factors import as_columns

TOLERATED_GAP = 0.05  # how far the formula's error may lie below the true one without a warning
_NOISELESS = 1e-10
_UNCORRELATED = 1e-14
_NEGLIGIBLE_CHANCE = 0.02  # as a share of the correlation


@dataclass(frozen=True)
class HebbianResult:
    """What `hebbian_error` returns: the error and the four terms of its formula, for this code and for the best."""

    error: Tensor
    """Shaped as `n_train`. Chance is 0.5."""
    optimal_error: Tensor
    """The least task-averaged error of any code for these latents, shaped as `n_train`."""
    correlation: Tensor
    """c: how closely single features follow the latents."""
    signal_signal_factorization: Tensor
    """f: it is 1 where different latents are coded in orthogonal directions of equal strength."""
    signal_noise_factorization: Tensor
    """s: how well the noise avoids those directions. It is infinite for a code without noise."""
    participation_ratio: Tensor
    """PR: the number of directions over which the variance is spread."""
    optimal_correlation: Tensor
    """The `optimal_` terms are those of the code that reaches `optimal_error`. They are shaped as `n_train`."""
    optimal_signal_signal_factorization: Tensor
    """f of that code."""
    optimal_signal_noise_factorization: Tensor
    """s of that code, which is infinite."""
    optimal_participation_ratio: Tensor
    """PR of that code."""


@dataclass(frozen=True)
class OptimalCode:
    """What `optimal_code` returns. Its properties are its terms in `hebbian_error`, shaped as `n_train`."""

    spectrum: Tensor
    """The code's variances along the latents' principal axes, summing to 1; one row per `n_train`."""
    error: Tensor
    """Its error, which is the least that the formula gives."""
    latent_spectrum: Tensor
    """The latents' variance along those axes, largest first, summing to 1."""

    @property
    def correlation(self) -> Tensor:
        """The term c."""
        return self.spectrum @ self.latent_spectrum

    @property
    def signal_signal_factorization(self) -> Tensor:
        """The term f."""
        return self.correlation**2 / (self.spectrum.square() @ self.latent_spectrum)

    @property
    def signal_noise_factorization(self) -> Tensor:
        """Always infinite: the optimal code has no noise."""
        return torch.full_like(self.error, torch.inf)

    @property
    def participation_ratio(self) -> Tensor:
        """The term PR."""
        return 1 / self.spectrum.square().sum(dim=-1)


def hebbian_error(
    features: Array, latents: Array, *, n_train: int | Sequence[int] | Array = 100, task: Array | None = None
) -> HebbianResult:
    """The test error of the readout w = mean(y x), averaged over the tasks y = sign(T · z).

        error = arctan √(π / (2 p c² PR) + 1/f + 1/s − 1) / π

    with p training points, the correlation c between features and latents, the participation ratio PR,
    and the signal-signal and signal-noise factorisations f and s. The formula assumes many Gaussian
    latents; `simulated_hebbian_error` assumes nothing.

    Let Ψ be the covariance of the features x, Ω that of the latents z, and Φ = E xzᵀ, scaled so that Ψ and Ω have a
    trace of 1. The signal's part of Ψ is S = ΦΩ⁻¹Φᵀ, and the rest is noise. Then:

        c = Tr ΦᵀΦ, PR = 1 / Tr Ψ², f = c² / Tr ΦᵀSΦ, s = c² / Tr Φᵀ(Ψ − S)Φ.

    See Wakhloo, Slatton and Chung, "Neural population geometry and optimal coding of tasks with shared latent
    structure".

    Args:
        features: `(n, N)`.
        latents: `(n, d)` or `(n,)`. For class labels, pass their one-hot code.
        n_train: p, one value or many.
        task: a `(d,)` vector T, for the error of that one task.

    >>> from torchmanifold.synthetic import power_law_code
    >>> errors = hebbian_error(*power_law_code(1000), n_train=[10, 1000]).error
    >>> bool(errors[0] > errors[1])
    True
    """
    p = training_sizes(n_train)
    cloud, z = read_code(features, latents)
    result, shortfall = formula(cloud, z, p.to(z.device), None if task is None else as_task(task, z))
    if shortfall.max() > TOLERATED_GAP:
        warn_of_few_points(len(z), float(shortfall.max()))
    return result


def optimal_code(latents: Array, *, n_train: int | Sequence[int] | Array = 100) -> OptimalCode:
    """The code with the least `hebbian_error`: noiseless, along the latents' principal axes, with
    variances ∝ ω / (2 p ω + π Σω). It compresses weak latents when p is small, and whitens when it is large.

    Here ω are the variances along those axes, and p is `n_train`. See Wakhloo, Slatton and Chung, "Neural population
    geometry and optimal coding of tasks with shared latent structure".

    Args:
        latents: `(n, d)` or `(n,)`.
        n_train: the number of training points, one value or many.

    >>> from torchmanifold.synthetic import power_law_latents
    >>> few, many = optimal_code(power_law_latents(), n_train=[10, 1000]).participation_ratio
    >>> bool(few < many)
    True
    """
    p, z = training_sizes(n_train), _as_latents(latents)
    return _optimal_code(torch.linalg.eigvalsh(z.T @ z / len(z)).flip(0).clamp_min(0), p.to(z.device))


def formula(cloud: FeatureMatrix, z: Tensor, p: Tensor, task: Tensor | None = None) -> tuple[HebbianResult, Tensor]:
    """Compute `hebbian_error` for standardised latents `z` and training sizes `p`.

    Also return the shortfall: how much too low the error is, because a finite sample has chance correlations.
    """
    x, n = cloud.standard, len(z)
    check_size(min(x.shape))
    # Both covariances have unit trace. Ψ = xᵀx / n and Φ = xᵀz / n only ever appear through traces and xΦ.
    if (n < 2 * x.shape[1] and n <= MAX_POINTS) or (cloud.has_gram and n < 8 * x.shape[1]):
        products = cloud.gram
        along_signal = matrix_product(products, z) / n
    else:
        products = gram_matrix(x.T)
        along_signal = matrix_product(x, matrix_product(x.T, z)) / n
    psi_squared = products.flatten().dot(products.flatten()) / n**2
    c = (z * along_signal).sum() / n
    if c < _UNCORRELATED:
        raise ValueError("The features are uncorrelated with the latents, so every task is at chance (0.5).")

    # The features' part that is linear in the latents, by least squares: Ω⁺ would square the condition.
    basis, values, _ = torch.linalg.svd(z, full_matrices=False)
    signal = (basis[:, values > 1e-7 * values[0]].T @ along_signal).square().sum() / n
    noise = along_signal.square().sum() / n - signal
    noise = torch.where(noise > _NOISELESS * signal, noise, 0)
    optimal = _optimal_code(values.square() / n, p)

    if task is None:
        error = _error(p, c, psi_squared, signal + noise)
    else:
        # One task is the case of one latent.
        unit = task[:, None] / (z @ task).square().mean().sqrt()
        z, along_signal = z @ unit, along_signal @ unit
        error = _error(p, (z * along_signal).mean(), psi_squared, along_signal.square().mean())
    result = HebbianResult(
        error=error,
        optimal_error=optimal.error,
        correlation=c,
        signal_signal_factorization=c**2 / signal,
        signal_noise_factorization=c**2 / noise,
        participation_ratio=1 / psi_squared,
        optimal_correlation=optimal.correlation,
        optimal_signal_signal_factorization=optimal.signal_signal_factorization,
        optimal_signal_noise_factorization=optimal.signal_noise_factorization,
        optimal_participation_ratio=optimal.participation_ratio,
    )
    return result, _shortfall(error, x, z, products, along_signal, p)


def warn_of_few_points(n_points: int, shortfall: float) -> None:
    """Warn that chance correlations make the formula's error too low by `shortfall`."""
    message = (
        f"Much of the correlation is what {n_points} points give by chance. The formula's error is then too low, "
        f"by about {shortfall:.2f}, and its terms mislead. Use more points, or the simulated error."
    )
    warn(Note("few points", message))


def _shortfall(error: Tensor, x: Tensor, z: Tensor, products: Tensor, along_signal: Tensor, p: Tensor) -> Tensor:
    """How much the error rises when the terms that pair a point with itself are left out of the formula.

    Those terms give even unrelated features and latents a correlation of 1 / n.
    """
    n = len(z)
    x_squared, z_squared = torch.linalg.vector_norm(x, dim=1).square(), z.square().sum(dim=1)
    if x_squared @ z_squared / n < _NEGLIGIBLE_CHANCE * (z * along_signal).sum() or n < 3:
        return torch.zeros_like(error)

    # With K = xxᵀ, these are the sums of K_ij z_j and of K_ij², over the other points j.
    from_others = n * along_signal - x_squared[:, None] * z
    if len(products) == n:
        squares = torch.linalg.vector_norm(products, dim=1).square() - x_squared.square()
    else:
        squares = (matrix_product(x, products) * x).sum(dim=1) - x_squared.square()
    pairs = n * (n - 1)
    c = ((z * from_others).sum() / pairs).clamp_min(_UNCORRELATED)
    spread = (from_others.square().sum() - squares @ z_squared) / (pairs * (n - 2))
    return _error(p, c, squares.sum() / pairs, spread.clamp_min(0)) - error


def _optimal_code(variances: Tensor, p: Tensor) -> OptimalCode:
    """Compute `optimal_code` from the latents' principal variances, which sum to 1."""
    code = variances / (2 * p[..., None] * variances + math.pi)
    code = code / code.sum(dim=-1, keepdim=True)
    error = _error(p, code @ variances, code.square().sum(dim=-1), code.square() @ variances)
    return OptimalCode(code, error, variances)


def _error(p: Tensor, c: Tensor, psi_squared: Tensor, spread: Tensor) -> Tensor:
    """The formula of `hebbian_error`, where `psi_squared` is 1 / PR and `spread` is Tr(ΦᵀΨΦ) = c² (1/f + 1/s)."""
    ratio = (math.pi / (2 * p) * psi_squared + spread) / c**2
    return (ratio - 1).clamp_min(0).sqrt().atan() / math.pi


def _as_latents(latents: Array) -> Tensor:
    """Check the latents, and return them centred, with a total variance of 1."""
    matrix = as_columns(latents, "latents")
    if (matrix == matrix[0]).all():
        raise ValueError("The `latents` are constant, so they define no task.")
    return standardize(matrix)


def read_code(features: Array, latents: Array) -> tuple[FeatureMatrix, Tensor]:
    """Check the features and the latents. Return the features, and the standardised latents on the same device."""
    cloud, z = as_feature_matrix(features, "features"), _as_latents(latents)
    check_same_length(cloud.points, z, "latents")
    return cloud, z.to(cloud.points.device)


def as_task(task: Array, z: Tensor) -> Tensor:
    """Check that `task` is a vector of weights along which the latents `z` vary, and return it on their device."""
    vector = as_matrix(as_tensor(task, "task").reshape(1, -1), "task")[0].to(z.device)
    if len(vector) != z.shape[1]:
        raise ValueError(f"Expected `task` to have one weight for each of {z.shape[1]} latents, got {len(vector)}.")
    if (z @ vector).norm() <= 1e-9 * vector.norm():
        raise ValueError("`task` gives every point the same label: the latents do not vary along it.")
    return vector


def training_sizes(n_train: int | Sequence[int] | Array) -> Tensor:
    """Check that `n_train` holds positive integers, and return them in float64, in the shape that they have."""
    sizes = np.asarray(n_train.cpu() if isinstance(n_train, Tensor) else n_train)
    if sizes.dtype.kind not in "iuf" or sizes.size == 0 or not ((sizes >= 1) & (sizes % 1 == 0)).all():
        raise OptionError(f"Expected `n_train` to be one or more positive integers, got {n_train!r}.")
    return torch.from_numpy(sizes.astype(np.float64))

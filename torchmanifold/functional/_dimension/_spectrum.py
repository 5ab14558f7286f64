"""Linear dimension from the eigenvalues λ of the covariance: of all variance, or of what recurs with a stimulus."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmanifold._errors import check_count, check_number
from torchmanifold._tensors import (
    ROUNDING,
    Array,
    FeatureMatrix,
    Random,
    as_feature_matrix,
    as_matrix,
    as_tensor,
    check_size,
    gram_matrix,
    one_blas_thread,
    standardize,
)
from torchmanifold.functional._manifolds import as_manifolds


@dataclass(frozen=True)
class SpectrumResult:
    """The result of `spectrum`. The four fields that describe classes are None without labels."""

    variance_dimension: Tensor
    """The fewest principal components that explain the share `variance`."""
    participation_ratio: Tensor
    """(Σλ)² / Σλ², which is k if k components share the variance equally."""
    parallel_analysis: Tensor | None
    """The number of leading eigenvalues above the 95th percentile for independently shuffled features. It is None
    with `n_shuffles=0`."""
    pca_radius: Tensor | None
    """The mean of `class_pca_radius`."""
    pca_dimension: Tensor | None
    """The mean of `class_pca_dimension`."""
    class_pca_radius: Tensor | None
    """√(Σλ) / ‖centre‖ for each class, with the centre taken from the global mean unless `center=False`."""
    class_pca_dimension: Tensor | None
    """The participation ratio of each class; 0 for a single point."""
    explained_variance: Tensor
    """The eigenvalues, largest first, as shares of their sum."""
    rankme: Tensor
    """exp of the entropy of σ / Σσ, for the singular values σ of the points, which are not centred. It is k if k
    directions are equally strong, and falls towards 1 as features collapse."""
    alpha: Tensor
    """The exponent of λ ∝ rank^−α: minus the slope of log λ against log rank, with each rank weighted by 1 / rank.
    Eigenvalues that are zero but for rounding are left out, and with fewer than two others it is NaN."""


@dataclass(frozen=True)
class CrossValidatedPcaResult:
    """The result of `cross_validated_pca`: the spectrum of the signal, which is the part that repeats."""

    variance_dimension: Tensor
    """The fewest leading principal components that explain the share `variance` of the signal."""
    participation_ratio: Tensor
    """(Σλ)² / Σλ², where λ is `signal_variance`."""
    reliable_fraction: Tensor
    """The share of the variance that repeats."""
    signal_variance: Tensor
    """The variance that repeats along each principal component, as a share of the total. It can be negative."""


def spectrum(
    points: Array,
    labels: Array | None = None,
    *,
    variance: float = 0.9,
    n_shuffles: int = 20,
    center: bool = True,
    seed: int = 0,
) -> SpectrumResult:
    """Counts of principal components, RankMe and the spectrum's exponent; with labels, per-class PCA geometry.

    RankMe is from Garrido et al., "RankMe: Assessing the Downstream Performance of Pretrained Self-Supervised
    Representations by Their Rank". For the exponent see Agrawal et al., "α-ReQ: Assessing Representation Quality in
    Self-Supervised Learning by measuring eigenspectrum decay".

    Args:
        points: `(n, N)`.
        labels: optional `(n,)`, for the PCA radius and dimension of Chou et al.
        variance: the share that `variance_dimension` must explain.
        n_shuffles: surrogate data sets for parallel analysis, which takes most of the time. 0 leaves it out.
        center: measure class centres from the global mean, not from the origin.
        seed: of the surrogates.

    >>> from torchmanifold.synthetic import hypercube
    >>> int(spectrum(hypercube(500, dimension=3, n_features=30)).parallel_analysis)
    3
    """
    check_number("variance", variance, above=0, most=1)
    check_count("n_shuffles", n_shuffles, least=0)
    cloud = as_feature_matrix(points, "points")
    matrix = _at_least_three(cloud.points)
    centred, uncentred = _both_spectra(cloud)
    shares, singular_values = _as_shares(centred), _as_shares(uncentred).sqrt()

    radius = dimension = None
    if labels is not None:
        classes = as_manifolds(matrix, labels).split(cloud.standard if center else standardize(matrix, False))
        radius, dimension = torch.stack([_class_geometry(rows) for rows in classes]).unbind(dim=1)
    return SpectrumResult(
        variance_dimension=_components_for(shares, variance),
        participation_ratio=1 / shares.square().sum(),
        parallel_analysis=_parallel_analysis(cloud.standard, shares, n_shuffles, seed) if n_shuffles else None,
        pca_radius=None if radius is None else radius.mean(),
        pca_dimension=None if dimension is None else dimension.mean(),
        class_pca_radius=radius,
        class_pca_dimension=dimension,
        explained_variance=shares,
        rankme=torch.special.entr(singular_values / singular_values.sum()).sum().exp(),
        alpha=_decay_exponent(shares),
    )


def cross_validated_pca(responses: Array, *, variance: float = 0.9) -> CrossValidatedPcaResult:
    """The spectrum of the part of the responses that repeats with the stimulus.

    Components come from the even repeats; the variance along each is its covariance with the odd ones.
    See Stringer et al., "High-dimensional geometry of population responses in visual cortex".

    Args:
        responses: `(repeats, stimuli, N)`, with at least two repeats.
        variance: the share of the signal that `variance_dimension` must explain.

    >>> signal = torch.randn(200, 2) @ torch.randn(2, 30)
    >>> result = cross_validated_pca(signal + 0.1 * torch.randn(4, 200, 30), variance=0.999)
    >>> int(result.variance_dimension)
    2
    """
    check_number("variance", variance, above=0, most=1)
    repeats = as_tensor(responses, "responses")
    if repeats.ndim != 3 or len(repeats) < 2:
        raise ValueError(
            f"Expected `responses` of shape (repeats, stimuli, N) with at least 2 repeats, got {tuple(repeats.shape)}."
        )
    repeats = standardize(as_matrix(repeats.flatten(0, 1), "responses")).view(repeats.shape)
    return reliable_spectrum(repeats[::2].mean(dim=0), repeats[1::2].mean(dim=0), variance)[0]


def reliable_spectrum(first: Tensor, second: Tensor, variance: float) -> tuple[CrossValidatedPcaResult, Tensor]:
    """Cross-validate the PCA of `(stimuli, N)` responses on `second`, which has the same stimuli and independent noise.

    Also return the principal components of `first`, as rows.
    """
    _at_least_three(first)
    first, second = first - first.mean(dim=0), second - second.mean(dim=0)
    left, values, components = torch.linalg.svd(first, full_matrices=False)
    signal = values * (left * (second @ components.T)).sum(dim=0) / (first.norm() * second.norm())
    if not signal.sum() > 0:
        raise ValueError("Nothing repeats in the responses. Check that every repeat is matched to its own stimulus.")
    shares = signal / signal.sum()
    dimension, participation_ratio = _components_for(shares, variance), 1 / shares.square().sum()
    return CrossValidatedPcaResult(dimension, participation_ratio, signal.sum(), signal), components


def _at_least_three(points: Tensor) -> Tensor:
    if len(points) < 3:
        raise ValueError(f"Too few points: a spectrum needs at least 3, got {len(points)}.")
    check_size(min(points.shape))
    return points


def _smaller_gram(matrix: Tensor) -> Tensor:
    """Return XXᵀ or XᵀX, whichever is smaller; they share their non-zero eigenvalues."""
    return gram_matrix(matrix if len(matrix) <= matrix.shape[1] else matrix.T)


def _as_shares(eigenvalues: Tensor) -> Tensor:
    """Return rising eigenvalues with the largest first, as shares of their sum."""
    values = eigenvalues.flip(0).clamp_min(0)
    return values / values.sum()


@one_blas_thread()
def _both_spectra(cloud: FeatureMatrix) -> tuple[Tensor, Tensor]:
    """The eigenvalues of XXᵀ or XᵀX, for the points X with and without centring, in standard units."""
    from scipy.linalg import eigvalsh_tridiagonal, lapack  # slow to import

    standard, (n, width) = cloud.standard, cloud.points.shape
    mean = cloud.points.mean(dim=0) * n / (cloud.points.flatten() @ standard.flatten())
    if n > width:
        scatter = gram_matrix(standard.T)
        return torch.linalg.eigvalsh(scatter), torch.linalg.eigvalsh(scatter + n * mean.outer(mean))

    # Mix the points by the reflection that makes the first one their mean, times √n. The others are then as if centred.
    # So one matrix has the uncentred eigenvalues, and without its first row and column the centred ones.
    mirror = np.full(n, n**-0.5) - np.eye(1, n)[0]
    mirror *= math.sqrt(2 / (mirror @ mirror))
    products, with_mean = cloud.host_gram, math.sqrt(n) * (standard @ mean).cpu().numpy()
    pull = products @ mirror - (mirror @ products @ mirror) / 2 * mirror
    products = products - np.outer(mirror, pull) - np.outer(pull, mirror)
    products[:, 0] = with_mean - (mirror @ with_mean) * mirror
    products[0, 0] = n * float(mean @ mean)
    # The reduction to three diagonals is most of the work. It leaves the first coordinate alone, and so serves both.
    _, diagonal, beside, _, _ = lapack.dsytrd(products, lower=1, lwork=32 * n)
    centred, uncentred = (eigvalsh_tridiagonal(diagonal[at:], beside[at:], lapack_driver="sterf") for at in (1, 0))
    return torch.from_numpy(np.r_[0, centred]).to(mean.device), torch.from_numpy(uncentred).to(mean.device)


def _parallel_analysis(standard: Tensor, shares: Tensor, n_shuffles: int, seed: int) -> Tensor:
    columns, random = standard.T.contiguous(), Random(seed, standard.device)
    orders = (random.uniform(*columns.shape).argsort(dim=1) for _ in range(n_shuffles))
    null = [_as_shares(torch.linalg.eigvalsh(_smaller_gram(columns.gather(1, order)))) for order in orders]
    return (shares > torch.stack(null).quantile(0.95, dim=0) + 1e-12).double().cumprod(dim=0).sum()


def _decay_exponent(shares: Tensor) -> Tensor:
    """Minus the slope of a weighted least-squares line through (log rank, log share)."""
    heights = shares[shares > ROUNDING**2 * shares[0]].log()
    ranks = torch.ones_like(heights).cumsum(dim=0)
    places = ranks.log() - (ranks.log() / ranks).sum() / (1 / ranks).sum()
    return -(places * heights / ranks).sum() / (places.square() / ranks).sum()


def _components_for(shares: Tensor, variance: float) -> Tensor:
    """Count the leading components that it takes for their shares to reach `variance`."""
    return (shares.cumsum(dim=0) < variance - 1e-12).double().cumprod(dim=0).sum() + 1


def _class_geometry(points: Tensor) -> Tensor:
    """Return the PCA radius and the participation ratio of one class."""
    center = points.mean(dim=0)
    covariance = _smaller_gram(points - center) / len(points)
    total = covariance.trace()
    dimension = torch.where(total > 1e-24, total**2 / covariance.square().sum(), 0)
    return torch.stack([total.sqrt() / center.norm(), dimension])

"""Neural collapse: how near the classes are to single points at the corners of a regular simplex."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmanifold._tensors import ROUNDING, Array, as_feature_matrix
from torchmanifold.functional._manifolds import as_manifolds


@dataclass(frozen=True)
class CollapseResult:
    """The result of `collapse`. Both values are 0 for classes of equal size that have fully collapsed."""

    nc1: Tensor
    """tr(Σ_W Σ_B⁺) / P: the variance within classes, along the directions between them and relative to those."""
    nc2: Tensor
    """The mean absolute value of cos + 1 / (P − 1) over the pairs of centred class means. Two classes give 0."""


def collapse(features: Array, labels: Array) -> CollapseResult:
    """The first two measures of neural collapse.

    Σ_W is the covariance of the points about their class's mean, and Σ_B that of the P class means about the mean of
    all points. Each is divided by its count. See Papyan, Han and Donoho, "Prevalence of Neural Collapse during the
    terminal phase of deep learning training".

    Args:
        features: `(n, N)`.
        labels: `(n,)`.

    >>> labels = torch.arange(12) % 3
    >>> result = collapse(torch.eye(3)[labels], labels)
    >>> round(float(result.nc1), 9), round(float(result.nc2), 9)
    (0.0, 0.0)
    """
    cloud = as_feature_matrix(features, "features")
    class_of = as_manifolds(cloud, labels).class_of
    members = torch.nn.functional.one_hot(class_of).double()
    means = members.T @ cloud.standard / members.sum(dim=0)[:, None]
    products = means @ means.T
    if not products.diagonal().min() > ROUNDING**2:
        raise ValueError("A class's mean is that of all the points, so it has no direction to measure collapse along.")

    # With the means as the rows of M, Σ_B⁺ = P Mᵀ (M Mᵀ)⁺² M.
    overlaps = cloud.standard @ means.T - products[class_of]
    whitened = overlaps @ torch.linalg.pinv(products, rtol=ROUNDING**2, hermitian=True)

    lengths = products.diagonal().sqrt()
    gaps = (products / lengths / lengths[:, None] + 1 / (len(means) - 1)).abs()
    n_pairs = len(means) * (len(means) - 1) / 2
    return CollapseResult(nc1=whitened.square().sum(dim=1).mean(), nc2=gaps.triu(1).sum() / n_pairs)

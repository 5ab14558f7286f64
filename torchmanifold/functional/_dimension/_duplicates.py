"""Dropping repeated rows before a dimension is estimated.

To an estimator of dimension, two rows that differ only by rounding are a structure a million times smaller than any
other. Rows that are equal by chance go too, because a distance of zero has no logarithm.
"""

import numpy as np
import torch

from torchmanifold._tensors import Array, FeatureMatrix, as_feature_matrix
from torchmanifold.functional._equal_rows import first_equal_rows


def distinct_points(points: Array, least: int) -> tuple[FeatureMatrix, int]:
    """Keep the first of each set of equal rows, in their order, and also return how many rows were dropped.

    Raises a `ValueError` if the points are constant, or if fewer than `least` remain.
    """
    cloud = as_feature_matrix(points, "points")
    kept = np.unique(first_equal_rows(cloud.host_points))
    n_duplicates = len(cloud.standard) - len(kept)  # `standard` raises for constant points, with a better message
    if len(kept) < least:
        raise ValueError(
            f"Too few points: this estimate needs at least {least} distinct ones, got {len(kept)} "
            f"(and {n_duplicates} duplicates, exact or up to float32's rounding). Give it more points."
        )
    if n_duplicates:
        cloud = FeatureMatrix(cloud.points[torch.from_numpy(kept).to(cloud.points.device)])
    return cloud, n_duplicates

"""The widest margin by which a hyperplane separates each class from the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchmanifold._errors import Note, warn
from torchmanifold._tensors import Array, as_feature_matrix, as_tensors_on
from torchmanifold.functional._manifolds import as_manifolds
from torchmanifold.solvers import ConeProblems, SharedPoints, project_with_free_intercept, separability


@dataclass(frozen=True)
class MarginResult:
    """The result of `margin`."""

    mean: Tensor
    """The mean of `class_margin` over the classes that have one, or NaN if none has."""
    separable_fraction: Tensor
    """The share of classes that can be separated from the rest. Below 1, `mean` leaves the hardest out."""
    classes: tuple[Any, ...]
    """The distinct labels, sorted."""
    class_margin: Tensor
    """`(P,)`, with NaN for a class that cannot be separated."""


def margin(features: Array, labels: Array) -> MarginResult:
    """The distance from a hard-margin SVM's hyperplane to the nearest point, for each class against the rest.

    That is 1 / ‖w‖ for the shortest w with y (w · x + b) ≥ 1 at every point x with sign y, and any b. The points are
    first centred and scaled to a mean square norm of 1. Like capacity, the margin falls with more points of each class.

    See Figure 6 of "Efficient Neural Representation in the Cognitive Neuroscience Domain: Manifold Capacity in
    One-vs-Rest Recognition Limit".

    Args:
        features: `(n, N)`.
        labels: `(n,)`.

    >>> round(float(margin([[-5.0], [5.0]], ["a", "b"]).mean), 6)
    1.0
    """
    cloud = as_feature_matrix(features, "features")
    manifolds = as_manifolds(cloud, labels)
    points = SharedPoints(cloud.standard, constant=True, standard_of=cloud)
    signs = np.where(manifolds.class_of.cpu().numpy() == np.arange(len(manifolds.classes))[:, None], 1.0, -1.0)
    is_separable = separability(points, signs, None).separable

    margins, rows = np.full(len(signs), np.nan), np.flatnonzero(is_separable)
    if len(rows):  # the projection of a target of 0 is the shortest w
        problems = ConeProblems(points, signs, rows, np.zeros((len(rows), points.n)), margin=1.0)
        margins[rows] = project_with_free_intercept(problems, "auto").squared_norm ** -0.5
    if len(rows) < len(signs):
        message = f"{len(signs) - len(rows)} of {len(signs)} classes are not linearly separable, and have no margin."
        warn(Note("inseparable", message, is_routine=True))
    mean = margins[rows].mean() if len(rows) else np.nan
    values = {"mean": mean, "separable_fraction": is_separable.mean(), "class_margin": margins}
    return MarginResult(classes=manifolds.classes, **as_tensors_on(cloud.points.device, values))

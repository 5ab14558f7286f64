"""What `glue` returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class GlueResult:
    """What `glue` returns. Scalars are 0-d tensors; per-class values and matrices follow the order of `classes`."""

    capacity: Tensor
    """Classes per feature that a linear readout can separate: utility · (1 + radius⁻²) / dimension."""
    capacity_stderr: Tensor
    """The standard error of `capacity` over the draws alone. `capacity_uncertainty` covers the examples too."""
    dimension: Tensor
    """How many directions of a class matter to the readout."""
    radius: Tensor
    """How far the anchors stray from their centres, relative to the distance between the classes."""
    utility: Tensor
    """The factor of capacity that radius and dimension leave over. It is near 0 where classes are so small that they
    act as points, whose shape hardly matters."""
    center_alignment: Tensor
    """The mean absolute cosine between the centres of different classes."""
    axis_alignment: Tensor
    """The mean absolute cosine between the axes of different classes. An axis is an anchor minus its centre."""
    center_axis_alignment: Tensor
    """The mean absolute cosine between one class's centre and another's axes."""
    center_norm: Tensor
    """The mean length of the centres, where the points have a mean square norm of 1."""
    anchor_radius: Tensor
    """The mean over classes of the axes' root mean square length, over the centre's length."""
    separable_fraction: Tensor
    """The share of dichotomies that are linearly separable. Below 1, the other values mislead."""
    neurons_needed: Tensor
    """P / capacity."""
    packable_classes: Tensor
    """capacity · N. With `dichotomies="random"`, about the most such classes that N features can separate at random.
    One class against the rest is far easier, and there this is no limit on the number of classes."""
    readout_error: Tensor
    """P / (N · capacity)."""
    classes: tuple[Any, ...]
    """The distinct labels, sorted."""
    class_capacity: Tensor
    """`(P,)` capacity of each class against the rest, or the mean over its pairs; NaN for other kinds."""
    class_dimension: Tensor
    """`(P,)` mean squared projection of the target on each class's own axis."""
    class_center_norm: Tensor
    """`(P,)` the length of each centre."""
    class_anchor_radius: Tensor
    """`(P,)` the root mean square length of each class's axes, over that of its centre."""
    center_alignment_matrix: Tensor
    """`(P, P)` absolute cosines between the centres."""
    signed_center_alignment_matrix: Tensor
    """`(P, P)` the same with their signs."""
    axis_alignment_matrix: Tensor
    """`(P, P)` mean absolute cosines between the axes."""
    center_axis_alignment_matrix: Tensor
    """`(P, P)`, centres by row and axes by column. Pairs that were never active together are NaN."""
    capacity_uncertainty: Tensor
    """One standard deviation of `capacity` over fresh examples and draws. It does not cover the choice of classes."""
    capacity_influence: Tensor
    """The effect on `capacity` of each example, in the order of the rows or of the sorted `groups`, and then of
    each draw."""
    capacity_influence_noise: Tensor
    """A sample of the noise that the draws leave in the examples' effects. `capacity_uncertainty`² is
    ‖`capacity_influence`‖² − ‖`capacity_influence_noise`‖²."""
    anchor_weight: Tensor
    """`(n,)` each point's mean share in the anchor of its class. It is 0 for a point that no readout leans on."""
    dichotomies: Tensor
    """`(k, P)` signs, with 0 for the classes that a pair leaves out. Random dichotomies are drawn once each, which
    is too few for values of their own, so k is 0 for them."""
    dichotomy_capacity: Tensor
    """`(k,)` the capacity from each dichotomy's draws alone, as in Figure 3 of the paper."""
    dichotomy_radius: Tensor
    """`(k,)` each dichotomy's radius. Each has its own centres, so this and the next four do not average to the layer's
    values. They are NaN with fewer than 10 draws of each."""
    dichotomy_dimension: Tensor
    """`(k,)` each dichotomy's dimension."""
    dichotomy_center_alignment: Tensor
    """`(k,)` each dichotomy's centre alignment."""
    dichotomy_axis_alignment: Tensor
    """`(k,)` each dichotomy's axis alignment."""
    dichotomy_center_axis_alignment: Tensor
    """`(k,)` each dichotomy's alignment of centres with axes."""

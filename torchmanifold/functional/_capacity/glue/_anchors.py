"""The geometry of the anchors, from inner products and the solver's multipliers alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchmanifold._compiled import in_threads
from torchmanifold.functional._capacity.glue import _anchor_kernel as compiled
from torchmanifold.solvers import SharedPoints, StackedPoints

_MAX_BLOCKS = 8  # each block of draws has its own sums, so that their order does not depend on the threads
_ENTRIES_PER_BLOCK = 3000


@dataclass(frozen=True)
class Supports:
    """The supports of all B draws as a sparse table: an entry for each point with a weight in each draw, sorted by
    draw and then by class."""

    points: np.ndarray
    """The point of each entry."""
    shares: np.ndarray
    """Each entry's weight over that of its whole class in that draw, which is the point's share in the anchor."""
    starts: np.ndarray
    """`(B + 1,)` the index of each draw's first entry, and then the number of entries."""
    is_active: np.ndarray
    """`(B, P)` whether the class has an anchor in the draw."""

    @classmethod
    def of(cls, weights: np.ndarray, class_of: np.ndarray, n_classes: int) -> "Supports":
        """Collect the positive entries of the solver's `(B, n)` weights. `class_of` has a row for each layer or
        pair."""
        room = np.count_nonzero(weights > 0) + 1
        found = np.empty(room, np.int64), np.empty(room), np.zeros(len(weights) + 1, np.int64)
        is_active = np.empty((len(weights), n_classes), bool)
        sizes = np.array([np.bincount(row, minlength=n_classes) for row in class_of])
        by_class = np.argsort(class_of, axis=1, kind="stable")
        compiled.collect_supports(np.ascontiguousarray(weights), by_class, sizes, *found, is_active)
        return cls(*found, is_active)


@dataclass(frozen=True)
class AnchorGeometry:
    """The anchors' geometry in S sets of R draws each. A set is either all the draws, those of one dichotomy or
    those of one pair of classes, and has its own centres. Norms and cosines leave out the constant coordinate.

    The last four fields have a first axis for the cloud of points: one for a layer, and S for a stack of pairs.
    """

    axis_projection: np.ndarray
    """`(R, S)` b, the squared projection of each draw's target on the anchors' axes."""
    shrunk_projection: np.ndarray
    """`(R, S)` c, what is left of b when the centres' Gram matrix is added to that of the axes."""
    axis_alignment: np.ndarray
    center_axis_alignment: np.ndarray
    """`(R, S)` mean absolute cosines between the classes that are active in each draw; NaN if there is no pair."""
    center_norm: np.ndarray
    """`(S, P)`, NaN for a class that is never active."""
    center_cosines: np.ndarray
    """`(S, P, P)` signed cosines between the centres."""
    point_shares: np.ndarray
    """`(S, n)` each point's mean share in the anchor of its class."""
    squared_axis: np.ndarray
    """`(P,)` the mean squared length of each class's axis, over the draws in which it is active."""
    class_dimension: np.ndarray
    """`(P,)` the mean squared projection of the target on each class's axis, over all the draws."""
    axis_matrix: np.ndarray
    center_axis_matrix: np.ndarray
    """`(P, P)` mean absolute cosines, over the draws in which both classes are active."""


def anchor_geometry(
    points: SharedPoints | StackedPoints,
    overlaps: np.ndarray,
    supports: Supports,
    class_of: np.ndarray,
    bias: bool | str,
    draws: np.ndarray,
) -> AnchorGeometry:
    """Find each set's centres, and measure every draw's anchors against them.

    `draws` holds `(R, S)` indices of problems, with one set in each column. `class_of` is as in `Supports.of`.
    """
    n_sets, n_classes, n_clouds = draws.shape[1], supports.is_active.shape[1], len(class_of)
    n_active, order = supports.is_active[draws].sum(axis=0), draws.T.flatten()
    set_of_draw = np.zeros(len(overlaps), np.int64)
    set_of_draw[draws] = np.arange(n_sets)
    anchors, point_shares = (supports.starts, supports.points, supports.shares), np.zeros((n_sets, points.n))
    compiled.add_up_shares(*anchors, set_of_draw, order, point_shares)
    sets = np.arange(n_sets)[:, None]
    point_shares /= np.maximum(n_active, 1)[sets, class_of]

    center_shares = np.zeros((n_sets, n_classes, points.n))
    center_shares[sets, class_of, np.arange(points.n)] = point_shares
    center_point = np.ascontiguousarray(points.times_gram(center_shares.reshape(-1, points.n)))
    center_point = center_point.reshape(center_shares.shape)
    center_center = center_shares @ center_point.transpose(0, 2, 1)

    # Every anchor's constant coordinate is 1, so axes have none and centres' products hold 1 from it.
    plain_centers = center_center - bool(bias)
    squared_norms = plain_centers.diagonal(axis1=1, axis2=2)
    center_scale = np.ascontiguousarray(np.where(squared_norms > compiled.NOISE, squared_norms, np.inf) ** -0.5)
    scales = center_scale[:, :, None] * center_scale[:, None, :]

    # The threads have a stack of pairs each.
    n_entries = len(supports.shares) * draws.size // len(overlaps) if n_clouds == 1 else 0
    n_blocks = min(_MAX_BLOCKS, 1 + n_entries // _ENTRIES_PER_BLOCK, 1 + 2**22 // n_classes**2)
    block, by_draw = -(-draws.size // n_blocks), np.empty((len(overlaps), compiled.N_BY_DRAW))
    by_pair = np.zeros((n_blocks, n_clouds, n_classes, n_classes, 4))
    by_class = np.zeros((n_blocks, n_clouds, 2, n_classes))
    rows = points.rows.reshape(n_clouds, -1, points.n)
    layer = (rows, points.coordinates, points.offset, class_of, overlaps)
    centers = (set_of_draw, point_shares, center_point, center_center, center_scale, bias == "free")

    def measure(some: slice) -> None:
        sums = by_pair[some.start // block], by_class[some.start // block]
        room = compiled.workspace(n_classes, points.coordinates.shape[1])
        arguments: tuple[Any, ...] = (*layer, *anchors, *centers, order[some], by_draw, *sums, *room)
        compiled.measure_draws(*arguments)

    in_threads(measure, len(order), block)
    pair_sums, class_sums = by_pair.sum(axis=0).transpose(3, 0, 1, 2), by_class.sum(axis=0).swapaxes(0, 1)
    return AnchorGeometry(
        axis_projection=by_draw[draws, compiled.AXIS_PROJECTION],
        shrunk_projection=by_draw[draws, compiled.SHRUNK_PROJECTION],
        axis_alignment=by_draw[draws, compiled.AXES],
        center_axis_alignment=by_draw[draws, compiled.CENTER_AXES],
        center_norm=np.where(n_active > 0, np.sqrt(np.maximum(squared_norms, 0)), np.nan),
        center_cosines=np.where(scales > 0, plain_centers * scales, np.nan),
        point_shares=point_shares,
        squared_axis=class_sums[compiled.SQUARED_AXIS] / n_active.reshape(n_clouds, -1, n_classes).sum(axis=1),
        class_dimension=class_sums[compiled.CLASS_PROJECTION] * n_clouds / draws.size,
        axis_matrix=pair_sums[compiled.AXIS_COSINES] / pair_sums[compiled.AXIS_COUNT],
        center_axis_matrix=pair_sums[compiled.CENTER_AXIS_COSINES] / pair_sums[compiled.CENTER_AXIS_COUNT],
    )

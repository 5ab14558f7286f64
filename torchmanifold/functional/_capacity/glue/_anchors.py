"""The geometry of the anchors, from inner products and the solver's multipliers alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchmanifold._compiled import in_threads
from torchmanifold.functional._capacity.glue import _anchor_kernel as compiled
from torchmanifold.solvers import ConeProblems

_MAX_BLOCKS = 8  # each block of draws has its own sums, so that their order does not depend on the threads
_ENTRIES_PER_BLOCK = 3000


@dataclass(frozen=True)
class Supports:
    """The supports of all B draws as a sparse table: an entry for each point with a weight in each draw, sorted by
    draw and then by class."""

    draws: np.ndarray
    points: np.ndarray
    """The draw and the point of each entry."""
    shares: np.ndarray
    """Each entry's weight over that of its whole class in that draw, which is the point's share in the anchor."""
    starts: np.ndarray
    """`(B + 1,)` the index of each draw's first entry, and then the number of entries."""
    is_active: np.ndarray
    """`(B, P)` whether the class has an anchor in the draw."""

    @classmethod
    def of(cls, weights: np.ndarray, class_of: np.ndarray) -> "Supports":
        """Collect the positive entries of the solver's `(B, n)` weights."""
        n_draws, n_classes = len(weights), class_of.max() + 1
        draws, points = np.divmod(np.flatnonzero(weights > 0), weights.shape[1])
        anchors = draws * n_classes + class_of[points]
        order = np.argsort(anchors, kind="stable")
        anchors, points = anchors[order], points[order]
        entries = weights[draws, points]
        totals = np.bincount(anchors, entries, minlength=n_draws * n_classes)
        starts = np.searchsorted(draws, np.arange(n_draws + 1))
        return cls(draws, points, entries / totals[anchors], starts, totals.reshape(n_draws, n_classes) > 0)


@dataclass(frozen=True)
class AnchorGeometry:
    """The anchors' geometry in S sets of R draws each. A set is either all the draws or those of one dichotomy, and
    has its own centres. Norms and cosines leave out the constant coordinate."""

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
    problems: ConeProblems, supports: Supports, class_of: np.ndarray, draws: np.ndarray, bias: bool | str
) -> AnchorGeometry:
    """Find each set's centres, and measure every draw's anchors against them. `draws` holds `(R, S)` indices of
    problems, with one set in each column."""
    points, n_sets, n_classes = problems.points, draws.shape[1], supports.is_active.shape[1]
    n_active = supports.is_active[draws].sum(axis=0)
    set_of_draw = np.full(len(problems), n_sets)  # one more set takes the draws that are left out
    set_of_draw[draws] = np.arange(n_sets)
    places = set_of_draw[supports.draws] * points.n + supports.points
    totals = np.bincount(places, supports.shares, minlength=(n_sets + 1) * points.n).reshape(-1, points.n)
    point_shares = np.ascontiguousarray(totals[:-1] / np.maximum(n_active, 1)[:, class_of])

    center_shares = np.zeros((n_sets, n_classes, points.n))
    center_shares[:, class_of, np.arange(points.n)] = point_shares
    center_point = np.ascontiguousarray(points.times_gram(center_shares.reshape(-1, points.n)))
    center_point = center_point.reshape(center_shares.shape)
    center_center = center_shares @ center_point.transpose(0, 2, 1)

    # Every anchor's constant coordinate is 1, so axes have none and centres' products hold 1 from it.
    plain_centers = center_center - bool(bias)
    squared_norms = plain_centers.diagonal(axis1=1, axis2=2)
    center_scale = np.ascontiguousarray(np.where(squared_norms > compiled.NOISE, squared_norms, np.inf) ** -0.5)
    scales = center_scale[:, :, None] * center_scale[:, None, :]

    n_entries = len(supports.shares) * draws.size // len(problems)
    n_blocks = min(_MAX_BLOCKS, 1 + n_entries // _ENTRIES_PER_BLOCK, 1 + 2**22 // n_classes**2)
    order, block = draws.T.flatten(), -(-draws.size // n_blocks)
    by_draw = np.empty((len(problems), compiled.N_BY_DRAW))
    by_pair, by_class = np.zeros((n_blocks, n_classes, n_classes, 4)), np.zeros((n_blocks, 2, n_classes))
    layer = (points.rows, points.coordinates, points.offset, class_of, problems.overlaps)
    anchors = (supports.starts, supports.points, supports.shares)
    centers = (set_of_draw, point_shares, center_point, center_center, center_scale, bias == "free")

    def measure(some: slice) -> None:
        sums = by_pair[some.start // block], by_class[some.start // block]
        room = compiled.workspace(n_classes, points.coordinates.shape[1])
        arguments: tuple[Any, ...] = (*layer, *anchors, *centers, order[some], by_draw, *sums, *room)
        compiled.measure_draws(*arguments)

    in_threads(measure, len(order), block)
    pair_sums, class_sums = by_pair.sum(axis=0).transpose(2, 0, 1), by_class.sum(axis=0)
    return AnchorGeometry(
        axis_projection=by_draw[draws, compiled.AXIS_PROJECTION],
        shrunk_projection=by_draw[draws, compiled.SHRUNK_PROJECTION],
        axis_alignment=by_draw[draws, compiled.AXES],
        center_axis_alignment=by_draw[draws, compiled.CENTER_AXES],
        center_norm=np.where(n_active > 0, np.sqrt(np.maximum(squared_norms, 0)), np.nan),
        center_cosines=np.where(scales > 0, plain_centers * scales, np.nan),
        point_shares=point_shares,
        squared_axis=class_sums[compiled.SQUARED_AXIS] / n_active.sum(axis=0),
        class_dimension=class_sums[compiled.CLASS_PROJECTION] / draws.size,
        axis_matrix=pair_sums[compiled.AXIS_COSINES] / pair_sums[compiled.AXIS_COUNT],
        center_axis_matrix=pair_sums[compiled.CENTER_AXIS_COSINES] / pair_sums[compiled.CENTER_AXIS_COUNT],
    )

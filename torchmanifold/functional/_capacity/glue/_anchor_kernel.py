"""The compiled loop of `_anchors.py`: for each draw, the projections b and c and the cosines between anchors."""

from typing import Any

import numpy as np

from torchmanifold._compiled import lean_kernel, subroutine

NOISE = 1e-12  # squared lengths below this are rounding noise: standardised points have a mean square norm of 1

# The columns of `by_draw`.
N_BY_DRAW = 4
AXIS_PROJECTION, SHRUNK_PROJECTION, AXES, CENTER_AXES = range(N_BY_DRAW)
# The last axis of `by_pair`, and the first of `by_class`.
AXIS_COSINES, AXIS_COUNT, CENTER_AXIS_COSINES, CENTER_AXIS_COUNT = range(4)
SQUARED_AXIS, CLASS_PROJECTION = range(2)


@subroutine
def _dot(left: np.ndarray, right: np.ndarray, count: int) -> float:
    """The inner product of the first `count` entries. The solver's kernel has its own, because of numba's cache."""
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@subroutine
def _squared_projection(gram: np.ndarray, size: int, is_balanced: Any, scratch: np.ndarray) -> float:
    """vᵀ G⁺ v, where `gram` holds the lower triangle of G in its first `size` rows, and v in the next. It is
    overwritten.

    v lies in the range of G, so a tiny ridge does the pseudo-inverse's work. `is_balanced` is for a free intercept: it
    gives the limit as a growing constant is added to every entry of G.
    """
    largest = 1.0
    for a in range(size):
        largest = gram[a, a] if gram[a, a] > largest else largest
        gram[size + 1, a] = 1.0
    # A Cholesky factorisation, which leaves L⁻¹ v and L⁻¹ 1 in the last two rows.
    last = size + 2 if is_balanced else size + 1
    for a in range(size):
        inverse = 0.0
        for b in range(a, last):
            rest = gram[b, a] - _dot(gram[b], gram[a], a)
            if b == a:
                inverse = 1 / np.sqrt((rest if rest > 0 else 0.0) + NOISE * largest)
            gram[b, a] = rest * inverse
    vector, ones = gram[size], gram[size + 1]
    shared = _dot(vector, ones, size) / _dot(ones, ones, size) if is_balanced and size else 0.0
    for a in range(size):
        scratch[a] = vector[a] - shared * ones[a]
    return _dot(scratch, scratch, size)


@subroutine
def _anchor_products(
    gram: np.ndarray,
    coordinates: np.ndarray,
    offset: float,
    points: np.ndarray,
    shares: np.ndarray,
    ends: np.ndarray,
    size: int,
    anchors: np.ndarray,
    products: np.ndarray,
) -> None:
    """Fill the lower triangle of `products` with the inner products of one draw's `size` anchors.

    Anchor a is made of the entries `ends[a]:ends[a + 1]` of `points` and `shares`. Narrow points' anchors are built in
    `anchors` from their `coordinates`; wide points have none, and use `gram`.
    """
    width = coordinates.shape[1]
    for a in range(size):
        anchor = anchors[a]
        for i in range(width):
            anchor[i] = 0.0
        for b in range(a + 1):
            products[a, b] = offset
        for entry in range(ends[a], ends[a + 1]):
            point, share = points[entry], shares[entry]
            for i in range(width):
                anchor[i] += share * coordinates[point, i]
            for b in range(0 if width else a + 1):
                for other in range(ends[b], ends[b + 1]):
                    products[a, b] += share * shares[other] * gram[point, points[other]]
        for b in range(a + 1 if width else 0):
            products[a, b] = _dot(anchor, anchors[b], width)


@lean_kernel
def collect_supports(
    weights: np.ndarray,
    by_class: np.ndarray,
    sizes: np.ndarray,
    points: np.ndarray,
    shares: np.ndarray,
    starts: np.ndarray,
    is_active: np.ndarray,
) -> None:
    """Fill in the fields of `Supports`. For each layer or pair, `by_class` lists them by class, of those `sizes`."""
    count = 0
    for draw in range(len(weights)):
        cloud, place, row = draw * len(sizes) // len(weights), 0, weights[draw]
        for label in range(sizes.shape[1]):
            first, total = count, 0.0
            for point in by_class[cloud, place : place + sizes[cloud, label]]:
                points[count], shares[count] = point, row[point]  # it is overwritten unless it counts
                count += row[point] > 0
            for entry in range(first, count):
                total += shares[entry]
            for entry in range(first, count):
                shares[entry] /= total
            is_active[draw, label], place = count > first, place + sizes[cloud, label]
        starts[draw + 1] = count


@lean_kernel
def add_up_shares(
    starts: np.ndarray,
    points: np.ndarray,
    shares: np.ndarray,
    set_of_draw: np.ndarray,
    draws: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add each point's shares in the `draws` to the row of `totals` for the draw's set."""
    for draw in draws:
        row = totals[set_of_draw[draw]]
        for entry in range(starts[draw], starts[draw + 1]):
            row[points[entry]] += shares[entry]


def workspace(n_classes: int, width: int) -> tuple[np.ndarray, ...]:
    """Allocate `indices` and `matrices`, the working memory of `measure_draws`."""
    return np.empty((2, n_classes + 1), np.int64), np.empty((5, n_classes + 3, max(n_classes, width)))


@lean_kernel
def measure_draws(
    grams: np.ndarray,
    coordinates: np.ndarray,
    offset: float,
    classes_of: np.ndarray,
    overlaps: np.ndarray,
    starts: np.ndarray,
    points: np.ndarray,
    shares: np.ndarray,
    set_of_draw: np.ndarray,
    point_shares: np.ndarray,
    center_points: np.ndarray,
    center_centers: np.ndarray,
    center_scales: np.ndarray,
    is_balanced: bool,
    draws: np.ndarray,
    by_draw: np.ndarray,
    by_pairs: np.ndarray,
    by_classes: np.ndarray,
    indices: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Fill the row of `by_draw` for each of `draws`, and add that draw's terms to the sums `by_pairs` and `by_classes`.

    Those two, `grams` and `classes_of` have a first axis for the cloud of points: a layer, or each pair of a stack.

    Args:
        grams, coordinates, offset: `rows`, `coordinates` and `offset` of the `SharedPoints`.
        overlaps: `(B, n)` inner products of the targets with the points.
        starts, points, shares: those of `Supports`.
        set_of_draw: `(B,)` which of the S sets of centres each draw uses.
        point_shares: `(S, n)` each point's share in the centre of its class.
        center_points, center_centers: the centres' inner products with the points, `(S, P, n)`, and with each other.
        center_scales: `(S, P)` the centres' inverse norms, or 0 where they have no length.
        is_balanced: whether the readout has a free intercept.
    """
    active, ends = indices[0], indices[1]
    axes, with_centers, axis_center, anchors = matrices[0], matrices[1], matrices[2], matrices[3]
    axis_scale, center_target, scratch = matrices[4, 0], matrices[4, 1], matrices[4, 2]

    for draw in draws:
        own = set_of_draw[draw]
        cloud = min(own, len(grams) - 1)
        gram, class_of, by_pair, by_class = grams[cloud], classes_of[cloud], by_pairs[cloud], by_classes[cloud]
        center_point, center_center, center_scale = center_points[own], center_centers[own], center_scales[own]
        for label in range(len(center_scale)):
            center_target[label] = 0.0
        for point in range(len(class_of)):
            if point_shares[own, point] > 0:
                center_target[class_of[point]] += point_shares[own, point] * overlaps[draw, point]

        size: Any = np.int64(0)  # for a plain 0, numba would compile the subroutines twice
        for entry in range(starts[draw], starts[draw + 1]):
            if size == 0 or class_of[points[entry]] != active[size - 1]:
                active[size], ends[size] = class_of[points[entry]], entry
                size += 1
        ends[size] = starts[draw + 1]

        _anchor_products(gram, coordinates, offset, points, shares, ends, size, anchors, axes)
        for a in range(size):
            axis_target = -center_target[active[a]]
            for b in range(size):
                axis_center[a, b] = -center_center[active[a], active[b]]
            for entry in range(ends[a], ends[a + 1]):
                point, share = points[entry], shares[entry]
                axis_target += share * overlaps[draw, point]
                for b in range(size):
                    axis_center[a, b] += share * center_point[active[b], point]
            for b in range(a + 1):
                with_centers[a, b] = axes[a, b] - axis_center[a, b] - axis_center[b, a]
                axes[a, b] = with_centers[a, b] - center_center[active[a], active[b]]
            axes[size, a] = with_centers[size, a] = axis_target
            axis_scale[a] = 1 / np.sqrt(axes[a, a]) if axes[a, a] > NOISE else 0.0
            if axis_scale[a] > 0:
                by_class[SQUARED_AXIS, active[a]] += axes[a, a]
                by_class[CLASS_PROJECTION, active[a]] += axis_target * axis_target / axes[a, a]

        axis_total = axis_pairs = mixed_total = mixed_pairs = 0.0
        for a in range(size):
            for b in range(size):
                sums, is_pair = by_pair[active[a], active[b]], a != b
                if axis_scale[a] * axis_scale[b] > 0:
                    cosine = abs(axes[a, b] if b < a else axes[b, a]) * axis_scale[a] * axis_scale[b]
                    sums[AXIS_COSINES] += cosine
                    sums[AXIS_COUNT] += 1
                    axis_total, axis_pairs = axis_total + cosine * is_pair, axis_pairs + is_pair
                if center_scale[active[a]] * axis_scale[b] > 0:
                    cosine = abs(axis_center[b, a]) * center_scale[active[a]] * axis_scale[b]
                    sums[CENTER_AXIS_COSINES] += cosine
                    sums[CENTER_AXIS_COUNT] += 1
                    mixed_total, mixed_pairs = mixed_total + cosine * is_pair, mixed_pairs + is_pair
        by_draw[draw, AXES], by_draw[draw, CENTER_AXES] = axis_total / axis_pairs, mixed_total / mixed_pairs
        by_draw[draw, AXIS_PROJECTION] = _squared_projection(axes, size, np.bool_(False), scratch)
        by_draw[draw, SHRUNK_PROJECTION] = _squared_projection(with_centers, size, is_balanced, scratch)

"""The compiled active-set solver. It takes one problem after another, and updates one Cholesky factor.

In u = signs · λ, the optimum on a support S solves K[S, S] u = demand[S], with K the Gram matrix. `solve_problems`, at
the end of the file, repeats three steps until no constraint is violated:

- `_descend` moves to the optimum on S. Points whose weight reaches zero on the way leave S, as in Lawson and Hanson,
  "Solving Least Squares Problems".
- `_screen` finds every point's violation, in float32 until that shows nothing more, and then in float64.
- `_admit` adds a few of the worst violators to S.

Loops are written out, because array expressions would allocate. `a` is a place in the support, and `size` the number of
points in it.
"""

from typing import Any, NamedTuple

import numpy as np

from torchmanifold._compiled import inlined, lean_kernel, subroutine

CLEAR_SLACK = 1e-6  # float32's rounding noise does not explain a slack above this
_LANES = 32  # points are dealt into this many lanes, and each lane nominates its worst violator
# A target inside the cone has many optimal supports. Up to this rank that is common even for separable signs, so the
# choice is Lawson and Hanson's: from an empty support, one worst violator at a time.
_CLASSIC_RANK = 16
_SINGLE_TOLERANCE = 1e-5  # a smaller violation is ignored while screening in float32
_TOLERANCE = 1e-10  # a smaller violation is always ignored
_ROUNDING = 1e-15  # the rounding error of a violation, per unit of total weight
_DEPENDENT = 1e-11  # a squared sine with the support's span, below which a point may lie in it
_LEAST_PIVOT = 1e-22  # as a share of the point's squared norm
_PATIENCE = 3  # nominees in a row that are no longer violated, after which a step admits no more
_STILL_VIOLATED = 0.3  # the share of its violation that a nominee must keep, after those admitted before it


class KernelPoints(NamedTuple):
    """The attributes of `SharedPoints` that the kernel reads, in a form that numba accepts."""

    rows: np.ndarray
    single_rows: np.ndarray
    coordinates: np.ndarray
    offset: float
    norms: np.ndarray
    inverse_norms: np.ndarray
    rank_bound: int


class _Support(NamedTuple):
    """The current support S and its factorisation. The first `size` entries of each array are in use."""

    points: np.ndarray
    factor: np.ndarray
    """Upper triangular R, with RᵀR = K[S, S]."""
    inverse_diagonal: np.ndarray
    reduced: np.ndarray
    """R⁻ᵀ demand[S]."""
    weights: np.ndarray
    """The current u."""
    scratch: np.ndarray


class _Constraints(NamedTuple):
    """The constraints of the problem in hand, one for each point, in one floating-point precision."""

    demand: np.ndarray
    """What K u must equal at a point of the support: overlap + sign · margin, over the problem's scale."""
    signs: np.ndarray
    """Each point's sign over its norm."""
    violation: np.ndarray
    """signs · (demand − K u), which is positive where a constraint is violated."""
    amounts: np.ndarray
    """The coefficients of the rows that `_screen` adds up."""


class Workspace(NamedTuple):
    """All the memory that one thread's solver writes to, since the kernel allocates none."""

    support: _Support
    exact: _Constraints
    single: _Constraints
    """`exact` is in float64, and `single` in float32."""
    violation_bits: np.ndarray
    """`single.violation`, viewed as integers."""
    nominees: np.ndarray
    row_mask: int
    """Point i lies in row i // `_LANES`. This masks the low bits in which a nominee holds its row."""
    column_orders: np.ndarray
    """The indices of the coordinates, forwards and backwards."""
    duals: np.ndarray
    """Room for R⁻¹."""


def workspace(n: int, width: int, rank_bound: int) -> Workspace:
    """Allocate a workspace for n points that have `width` coordinates, which is 0 if they are wide."""
    side = (rank_bound + 8) // 16 * 16 + 24  # rows that are no power of two apart do not compete for the cache
    length = (max(n, side) // _LANES + 1) * _LANES
    doubles, singles, squares = np.zeros((8, length)), np.zeros((4, length), np.float32), np.empty((2, side, side))
    support = _Support(np.zeros(side, np.int64), squares[0], *doubles[:4])
    exact, single = _Constraints(*doubles[4:]), _Constraints(*singles)
    nominees, row_mask = np.zeros(_LANES, np.int32), 2 ** (n // _LANES).bit_length() - 1
    orders = np.array([np.arange(width), np.arange(width)[::-1]], np.int64)
    return Workspace(support, exact, single, single.violation.view(np.int32), nominees, row_mask, orders, squares[1])


@subroutine
def _dot(left: np.ndarray, right: np.ndarray, count: int) -> float:
    """The inner product of the first `count` entries."""
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@subroutine
def _subtract_rows(values: np.ndarray, rows: np.ndarray, chosen: np.ndarray, amounts: np.ndarray, count: int) -> None:
    """values −= amounts @ rows[chosen], four rows to a pass."""
    for a in range(0, count - 3, 4):
        row0, row1, row2, row3 = rows[chosen[a]], rows[chosen[a + 1]], rows[chosen[a + 2]], rows[chosen[a + 3]]
        amount0, amount1, amount2, amount3 = amounts[a], amounts[a + 1], amounts[a + 2], amounts[a + 3]
        for i in range(len(row0)):
            values[i] -= amount0 * row0[i] + amount1 * row1[i] + amount2 * row2[i] + amount3 * row3[i]
    for a in range(count - count % 4, count):
        row0, amount0 = rows[chosen[a]], amounts[a]
        for i in range(len(row0)):
            values[i] -= amount0 * row0[i]


@subroutine
def _solve_transposed(factor: np.ndarray, inverse: np.ndarray, values: np.ndarray, first: Any, size: int) -> None:
    """values ← R⁻ᵀ values, for values that are zero before `first`. Four unknowns to a pass."""
    a = first
    while a + 4 <= size:
        row0, row1, row2, row3 = factor[a, a:], factor[a + 1, a:], factor[a + 2, a:], factor[a + 3, a:]
        rest = values[a:size]
        x0 = rest[0] * inverse[a]
        x1 = (rest[1] - x0 * row0[1]) * inverse[a + 1]
        x2 = (rest[2] - x0 * row0[2] - x1 * row1[2]) * inverse[a + 2]
        x3 = (rest[3] - x0 * row0[3] - x1 * row1[3] - x2 * row2[3]) * inverse[a + 3]
        rest[0], rest[1], rest[2], rest[3] = x0, x1, x2, x3
        for i in range(4, len(rest)):
            rest[i] -= x0 * row0[i] + x1 * row1[i] + x2 * row2[i] + x3 * row3[i]
        a += 4
    while a < size:
        values[a] *= inverse[a]
        for i in range(a + 1, size):
            values[i] -= values[a] * factor[a, i]
        a += 1


@subroutine
def _solve(factor: np.ndarray, inverse: np.ndarray, right: np.ndarray, values: np.ndarray, size: int) -> None:
    """values ← R⁻¹ right. Four unknowns to a pass."""
    a = size
    while a % 4:
        a -= 1
        x0 = right[a]
        for i in range(a + 1, size):
            x0 -= factor[a, i] * values[i]
        values[a] = x0 * inverse[a]
    while a:
        a -= 4
        row0, row1, row2, row3 = factor[a, a:], factor[a + 1, a:], factor[a + 2, a:], factor[a + 3, a:]
        rest = values[a:size]
        x0, x1, x2, x3 = right[a], right[a + 1], right[a + 2], right[a + 3]
        for i in range(4, len(rest)):
            x0 -= row0[i] * rest[i]
            x1 -= row1[i] * rest[i]
            x2 -= row2[i] * rest[i]
            x3 -= row3[i] * rest[i]
        x3 *= inverse[a + 3]
        x2 = (x2 - row2[3] * x3) * inverse[a + 2]
        x1 = (x1 - row1[3] * x3 - row1[2] * x2) * inverse[a + 1]
        x0 = (x0 - row0[3] * x3 - row0[2] * x2 - row0[1] * x1) * inverse[a]
        rest[0], rest[1], rest[2], rest[3] = x0, x1, x2, x3


@subroutine
def _products(gram: np.ndarray, coordinates: np.ndarray, offset: float, support: _Support, size: int, new: int) -> None:
    """scratch ← K[S, new]."""
    points, products, own = support.points, support.scratch, coordinates[new]
    if len(own) == 0:
        for a in range(size):
            products[a] = gram[new, points[a]] + offset
        return
    for a in range(0, size, 4):  # the arrays have room beyond `size`
        row0, row1 = coordinates[points[a]], coordinates[points[a + 1]]
        row2, row3 = coordinates[points[a + 2]], coordinates[points[a + 3]]
        x0 = x1 = x2 = x3 = 0.0
        for i in range(len(own)):
            x0 += row0[i] * own[i]
            x1 += row1[i] * own[i]
            x2 += row2[i] * own[i]
            x3 += row3[i] * own[i]
        products[a], products[a + 1], products[a + 2], products[a + 3] = x0, x1, x2, x3


@subroutine
def _remove(support: _Support, size: int, place: int) -> None:
    """Remove the point at `place` from the support, and make the factor triangular again with Givens rotations."""
    factor, reduced = support.factor, support.reduced
    for a in range(place + 1):
        row = factor[a, place:size]
        for i in range(len(row) - 1):
            row[i] = row[i + 1]
    for a in range(place, size - 1):
        support.points[a], support.weights[a] = support.points[a + 1], support.weights[a + 1]
        # The upper row has moved left already; the lower one moves as it is rotated.
        upper, lower = factor[a, a : size - 1], factor[a + 1, a:size]
        inverse = 1 / np.sqrt(upper[0] * upper[0] + lower[1] * lower[1])
        cosine, sine = upper[0] * inverse, lower[1] * inverse
        for i in range(len(upper)):
            above, below = upper[i], lower[i + 1]
            upper[i], lower[i] = cosine * above + sine * below, cosine * below - sine * above
        above, below = reduced[a], reduced[a + 1]
        reduced[a], reduced[a + 1] = cosine * above + sine * below, cosine * below - sine * above
        support.inverse_diagonal[a] = inverse


@subroutine
def _advance(support: _Support, size: int, signs: np.ndarray) -> int:
    """Move the weights towards the optimum in `scratch`, stopping where the first of them reaches zero. Returns the
    place of that weight, or −1 if the optimum was reached."""
    weights, optimum = support.weights, support.scratch
    step, blocker = 1.0, -1
    for a in range(size):
        if optimum[a] * signs[support.points[a]] <= 0:
            reach = weights[a] / (weights[a] - optimum[a]) if weights[a] != optimum[a] else 0.0
            if reach <= step:
                step, blocker = reach, a
    for a in range(size):
        weights[a] = optimum[a] if blocker < 0 else weights[a] + step * (optimum[a] - weights[a])
    return blocker


@subroutine
def _append(support: _Support, size: int, new: int, pivot: float, unmet: float) -> None:
    """Add point `new` to the support with a weight of 0. `scratch` holds its column of the factor, `pivot` is its
    squared distance from the support's span, and `unmet` is its demand − K u at the optimum without it."""
    root = np.sqrt(pivot)
    for a in range(size):
        support.factor[a, size] = support.scratch[a]
    support.factor[size, size], support.inverse_diagonal[size] = root, 1 / root
    support.points[size], support.weights[size], support.reduced[size] = new, 0.0, unmet / root


@subroutine
def _nominate(violation_bits: np.ndarray, nominees: np.ndarray, row_mask: int) -> None:
    """Find the worst violation in each lane, which the CPU does for many lanes at once. Point i is in lane i %
    `_LANES`.

    Positive floats are ordered as their bits are. So a nominee is one integer: the violation's bits, with the lowest
    ones replaced by the point's row.
    """
    for lane in range(_LANES):
        nominees[lane] = 0
    for row in range(len(violation_bits) // _LANES):
        bits = violation_bits[row * _LANES :]
        for lane in range(len(nominees)):
            key = np.int32((bits[lane] & ~row_mask) | row)
            nominees[lane] = key if key > nominees[lane] else nominees[lane]


@subroutine
def _take_worst(nominees: np.ndarray, row_mask: int) -> Any:
    """Remove the worst of the remaining nominees and return its point, or −1 if none is left."""
    worst, place = np.int32(0), 0
    for lane in range(_LANES):
        worst = nominees[lane] if nominees[lane] > worst else worst
    for lane in range(_LANES):
        place = max(place, lane * (nominees[lane] == worst))
    nominees[place] = 0
    return (worst & row_mask) * _LANES + place if worst > row_mask else -1


@inlined
def _pose(points: KernelPoints, signs: np.ndarray, overlaps: np.ndarray, margin: float, room: Workspace) -> float:
    """Write one problem's signs and demand into the workspace, and return the problem's scale.

    The scale is the largest overlap or violation of a unit point. The demand is divided by it, and each sign by its
    point's norm, so that all tolerances are relative.
    """
    exact, single, scale = room.exact, room.single, 0.0
    for i in range(len(signs)):
        exact.signs[i] = signs[i] * points.inverse_norms[i]
        exact.demand[i] = overlaps[i] + signs[i] * margin
        size = max(abs(overlaps[i] * exact.signs[i]), exact.demand[i] * exact.signs[i])
        if size > scale:
            scale = size
    scale = scale if scale > 0 else 1.0
    for i in range(len(signs)):
        exact.demand[i] /= scale
    for i in range(len(signs)):
        single.demand[i], single.signs[i] = exact.demand[i], exact.signs[i]
    return scale


@inlined
def _descend(support: _Support, size: int, signs: np.ndarray) -> int:
    """Move the weights to the optimum on the support, dropping each point whose weight reaches zero on the way.
    Returns the support's new size."""
    while True:
        _solve(support.factor, support.inverse_diagonal, support.reduced, support.scratch, size)
        blocker = _advance(support, size, signs)
        if blocker < 0:
            return size
        _remove(support, size, blocker)
        size -= 1


@inlined
def _violations(own: _Constraints, n: int, shift: Any, rows: np.ndarray, chosen: np.ndarray, count: int) -> None:
    """violation ← signs · (demand − shift − amounts @ rows[chosen]), in the precision of `own` and `rows`."""
    for i in range(n):
        own.violation[i] = own.demand[i] - shift
    _subtract_rows(own.violation, rows, chosen, own.amounts, count)
    for i in range(n):
        own.violation[i] *= own.signs[i]


@inlined
def _screen(points: KernelPoints, room: Workspace, size: int, shift: float, is_exact: bool, step: int) -> None:
    """Find how far every point violates its constraint. The float32 violations are always filled, and the float64
    ones too if `is_exact`.

    This needs K u, which is `shift`, the constant coordinate's part, plus a weighted sum of `points.rows`. For wide
    points those are the support's rows of the Gram matrix. For narrow points they are all rows of the transposed
    coordinates, taken forwards and backwards on alternate steps, so that the first ones are still in the CPU's cache.
    """
    support, exact, single, (n, width) = room.support, room.exact, room.single, points.coordinates.shape
    chosen, count = support.points, size
    if width and size:
        chosen, count = room.column_orders[step % 2], width
        for i in range(width):
            support.scratch[i] = 0.0
        _subtract_rows(support.scratch, points.coordinates, support.points, support.weights, size)
    for a in range(count):
        exact.amounts[a] = single.amounts[a] = -support.scratch[chosen[a]] if width else support.weights[a]
    if is_exact:
        _violations(exact, n, shift, points.rows, chosen, count)
        for i in range(n):
            single.violation[i] = exact.violation[i]
    else:
        _violations(single, n, np.float32(shift), points.single_rows, chosen, count)


@inlined
def _admit(points: KernelPoints, room: Workspace, size: int, n_nominees: int, total: float, is_exact: bool) -> int:
    """Add the worst nominees to the support, each only if it is still violated after those before it. Returns the
    support's new size.

    A point that depends on the support gets a tiny pivot, which puts the optimum far along a ray. The next descent
    then exchanges the point that blocks the ray for the new one. If none blocks it, the problem is infeasible, and the
    weights grow until it is given up.
    """
    support, exact, screened = room.support, room.exact, room.single.violation
    for a in range(size):
        screened[support.points[a]] = 0
    _nominate(room.violation_bits, room.nominees, room.row_mask)
    has_grown, tolerance, n_refused = False, _TOLERANCE + _ROUNDING * total, 0
    for _ in range(n_nominees + size // 8):
        new = _take_worst(room.nominees, room.row_mask)
        if new < 0 or screened[new] < (tolerance if is_exact else _SINGLE_TOLERANCE):
            break
        _products(points.rows, points.coordinates, points.offset, support, size, new)
        _solve_transposed(support.factor, support.inverse_diagonal, support.scratch, np.int64(0), size)
        unmet, squared_norm = exact.demand[new] - _dot(support.scratch, support.reduced, size), points.norms[new] ** 2
        pivot = squared_norm - _dot(support.scratch, support.scratch, size) if size < points.rank_bound else 0.0
        is_dependent = pivot < _DEPENDENT * squared_norm
        if unmet * exact.signs[new] < max(tolerance, _STILL_VIOLATED * screened[new]) or (is_dependent and has_grown):
            n_refused += 1
            if has_grown and n_refused >= _PATIENCE:
                break
            continue
        _append(support, size, new, max(pivot, _LEAST_PIVOT * squared_norm), unmet)
        size, has_grown, n_refused = size + 1, True, 0
        if points.rank_bound <= _CLASSIC_RANK or is_dependent or size == points.rank_bound:
            break
    return size


@inlined
def _record(room: Workspace, size: int, scale: float, weights: np.ndarray, evidence: np.ndarray) -> float:
    """Write one answer's multipliers and its row of `Evidence`. Returns its `Evidence.clearance`."""
    support, (demand, signs, violation, _) = room.support, room.exact
    value = total = gap = residual = 0.0
    for a in range(size):
        point = support.points[a]
        weight = support.weights[a] / signs[point]  # the multiplier of the unit point
        weights[point] = abs(support.weights[a]) * scale
        value += weight * (demand[point] * signs[point] + violation[point])
        total += abs(weight)
        gap += abs(weight * violation[point])
        residual = max(residual, abs(violation[point]) if weight >= 0 else np.inf)
        violation[point] = -np.inf
    worst = -np.inf
    for i in range(len(weights)):
        if violation[i] > worst:
            worst = violation[i]
    evidence[0], evidence[1], evidence[2] = scale, value, total
    evidence[3], evidence[4], evidence[5] = gap, max(residual, worst), -worst
    return -worst


@inlined
def _record_losses(room: Workspace, size: int, scale: float, groups: np.ndarray, losses: np.ndarray) -> None:
    """Write one answer's row of `Solution.losses`.

    Row a of R⁻¹ is the direction that only point a adds to the support's span, and the point's loss is the squared
    length of the projection along it: u² / (K⁻¹)ₐₐ. With groups, that direction is first made orthogonal to those of
    the later points of its group, so that a group's losses add up to the loss without all of it.
    """
    support, duals = room.support, room.duals
    for a in range(size - 1, -1, -1):
        for i in range(size):
            duals[a, i] = i == a
        _solve_transposed(support.factor, support.inverse_diagonal, duals[a], a, size)
        dual = duals[a, a:size]
        for other in range(a + 1, size if len(groups) else 0):
            if groups[support.points[other]] == groups[support.points[a]]:
                later = duals[other, a:size]
                shared = _dot(dual, later, len(dual)) / _dot(later, later, len(dual))
                for i in range(len(dual)):
                    dual[i] -= shared * later[i]
        along = _dot(dual, support.reduced[a:size], len(dual))
        losses[support.points[a]] = along * along / _dot(dual, dual, len(dual)) * scale * scale


@lean_kernel
def solve_problems(
    points: KernelPoints, problems: tuple, settings: tuple, chosen: np.ndarray, answers: tuple, room: Workspace
) -> None:
    """Solve the `chosen` problems in turn, and fill their rows of the `answers`.

    Large supports have much in common from target to target, so a problem starts from the support of the one before
    if their signs are the same and clearly separable. Inseparable signs have many optimal supports, whose choice must
    stay independent from target to target.

    Args:
        problems: the `sign_table`, `sign_rows`, `overlaps` and `margin` of a `ConeProblems`.
        settings: each point's group, or `EACH_POINT_ALONE`; the sum of weights beyond which a problem is given up;
            and the number of nominees that a step considers while the support is small.
        answers: the zeroed `weights` and `losses` of a `Solution`, and a table with the columns of `Evidence`. If
            `losses` has no rows, they are not computed. The evidence comes from the points, not from the factor.
    """
    sign_table, sign_rows, overlaps, margin = problems
    groups, largest_total, n_nominees = settings
    weights, losses, evidence = answers
    support, warm_signs = room.support, -1
    size: Any = np.int64(0)  # for a plain 0, numba would compile the subroutines twice
    for problem in chosen:
        scale = _pose(points, sign_table[sign_rows[problem]], overlaps[problem], margin, room)
        if sign_rows[problem] != warm_signs:
            size = 0
        for a in range(size):
            support.reduced[a], support.weights[a] = room.exact.demand[support.points[a]], 0.0
        _solve_transposed(support.factor, support.inverse_diagonal, support.reduced, np.int64(0), size)

        is_exact, has_grown, steps_left = False, True, 100 + 10 * points.rank_bound
        while has_grown or not is_exact:
            if has_grown:
                size = _descend(support, size, room.exact.signs)
            total = shift = 0.0
            for a in range(size):
                total += abs(support.weights[a]) * points.norms[support.points[a]]
                shift += points.offset * support.weights[a]
            steps_left -= 1
            is_given_up = steps_left == 0 or size > points.rank_bound or not total <= largest_total
            is_exact |= is_given_up or not has_grown
            _screen(points, room, size, shift, is_exact, steps_left)
            if is_given_up:
                break
            new_size = _admit(points, room, size, n_nominees, total, is_exact)
            size, has_grown = new_size, new_size > size

        clearance = _record(room, size, scale, weights[problem], evidence[problem])
        is_good_start = 2 * size > points.rank_bound > _CLASSIC_RANK and clearance > CLEAR_SLACK
        warm_signs = sign_rows[problem] if is_good_start else -1
        if len(losses):
            _record_losses(room, size, scale, groups, losses[problem])

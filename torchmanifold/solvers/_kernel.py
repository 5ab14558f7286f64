"""The compiled active-set solver. It takes one problem after another, and updates one Cholesky factor.

In u = signs · λ, the optimum on a support S solves K[S, S] u = demand[S], with K the Gram matrix. A step screens all
points for violated constraints, admits a few of the worst to S, and then moves towards the new optimum. Points whose
weight reaches zero on the way leave, as in Lawson and Hanson, "Solving Least Squares Problems". Screening is in float32
until that finds nothing more, and then in float64.
"""

from typing import Any, NamedTuple

import numpy as np

from torchmanifold._compiled import lean_kernel, subroutine

CLEAR_SLACK = 1e-6  # one that float32's rounding noise does not explain
_LANES = 32  # points are dealt into this many lanes, and each lane nominates its worst violator
# A target inside the cone has many optimal supports. Up to this rank that is common even for separable signs, so the
# choice is made the classic way: from nothing, one worst violator at a time.
_CLASSIC_RANK = 16
_SINGLE_TOLERANCE = 1e-5
_TOLERANCE = 1e-10
_ROUNDING = 1e-15  # of a violation, per unit of total weight
_DEPENDENT = 1e-11  # a squared sine with the support's span, below which a point may lie in it
_LEAST_PIVOT = 1e-22
_PATIENCE = 3  # nominees in a row that are no longer violated, after which a step admits no more
_STILL_VIOLATED = 0.3  # the share of its violation that a nominee must keep, after those admitted before it


class _Support(NamedTuple):
    """The first `size` entries of each array are in use."""

    points: np.ndarray
    factor: np.ndarray
    """Upper triangular R, with RᵀR = K[S, S]."""
    inverse_diagonal: np.ndarray
    reduced: np.ndarray
    """R⁻ᵀ demand[S]."""
    weights: np.ndarray
    """The current u."""
    scratch: np.ndarray


@subroutine
def _dot(left: np.ndarray, right: np.ndarray, count: int) -> float:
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
    """Take a column out of the factor, and restore its triangle with Givens rotations."""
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
    """Move the weights towards the optimum in `scratch`. Returns the place of one that reaches zero first, or −1."""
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
    """The factor's new column is in `scratch`."""
    root = np.sqrt(pivot)
    for a in range(size):
        support.factor[a, size] = support.scratch[a]
    support.factor[size, size], support.inverse_diagonal[size] = root, 1 / root
    support.points[size], support.weights[size], support.reduced[size] = new, 0.0, unmet / root


@subroutine
def _nominate(violation_bits: np.ndarray, nominees: np.ndarray, row_mask: int) -> None:
    """Each lane's worst violation, with its row in the low bits. Positive floats are ordered as their bits are."""
    for lane in range(_LANES):
        nominees[lane] = 0
    for row in range(len(violation_bits) // _LANES):
        bits = violation_bits[row * _LANES :]
        for lane in range(len(nominees)):
            key = np.int32((bits[lane] & ~row_mask) | row)
            nominees[lane] = key if key > nominees[lane] else nominees[lane]


@subroutine
def _take_worst(nominees: np.ndarray, row_mask: int) -> Any:
    """The index of the worst nominee that is left, or −1."""
    worst, place = np.int32(0), 0
    for lane in range(_LANES):
        worst = nominees[lane] if nominees[lane] > worst else worst
    for lane in range(_LANES):
        place = max(place, lane * (nominees[lane] == worst))
    nominees[place] = 0
    return (worst & row_mask) * _LANES + place if worst > row_mask else -1


@subroutine
def _loss(support: _Support, size: int, a: int, groups: np.ndarray, duals: np.ndarray) -> float:
    """What the squared norm loses when point a leaves the support, after the later points of its group.

    `duals[a]`, row a of R⁻¹, is the direction that only this point adds to the span. Alone, it loses u² / (K⁻¹)ₐₐ.
    """
    dual, reduced = duals[a, a:size], support.reduced[a:size]
    for other in range(a + 1, size if len(groups) else 0):
        if groups[support.points[other]] == groups[support.points[a]]:
            earlier = duals[other, a:size]
            shared = _dot(dual, earlier, len(dual)) / _dot(earlier, earlier, len(dual))
            for i in range(len(dual)):
                dual[i] -= shared * earlier[i]
    along = _dot(dual, reduced, len(dual))
    return along * along / _dot(dual, dual, len(dual))


def workspace(n: int, width: int, rank_bound: int) -> tuple[np.ndarray, ...]:
    """The last arguments of `solve_problems`."""
    room = (rank_bound + 8) // 16 * 16 + 24  # rows that are no power of two apart do not compete for the cache
    length = (max(n, room) // _LANES + 1) * _LANES
    indices = np.zeros((3, room), np.int64)
    indices[1, :width], indices[2, :width] = np.arange(width), np.arange(width)[::-1]
    singles = np.zeros((5, length), np.float32)
    return indices, np.empty((2, room, room)), np.zeros((9, length)), singles, singles.view(np.int32)


@lean_kernel
def solve_problems(
    rows: np.ndarray,
    single_rows: np.ndarray,
    coordinates: np.ndarray,
    offset: float,
    norms: np.ndarray,
    rank_bound: int,
    sign_table: np.ndarray,
    sign_rows: np.ndarray,
    overlaps: np.ndarray,
    margin: float,
    groups: np.ndarray,
    largest_total: float,
    n_nominees: int,
    chosen_problems: np.ndarray,
    weights: np.ndarray,
    losses: np.ndarray,
    evidence: np.ndarray,
    indices: np.ndarray,
    squares: np.ndarray,
    doubles: np.ndarray,
    singles: np.ndarray,
    bits: np.ndarray,
) -> None:
    """Fill the chosen rows of `weights`, of `evidence` and, unless it is empty, of `losses`.

    The first ten arguments are those of `SharedPoints` and `ConeProblems`. `evidence` has the
    columns of `Evidence`, and comes
    from the points, not from the factor. A problem is given up when its weights add up to more than `largest_total`.
    """
    n, width = coordinates.shape
    factor, duals, inverse_diagonal, scratch = squares[0], squares[1], doubles[0], doubles[1]
    support = _Support(indices[0], factor, inverse_diagonal, doubles[2], doubles[3], scratch)
    demand, signs, violation, amounts, inverse_norms = doubles[4], doubles[5], doubles[6], doubles[7], doubles[8]
    single_demand, single_signs, single_amounts, screened = singles[0], singles[1], singles[2], singles[3]
    screened_bits, nominees = bits[3], bits[4, :_LANES]
    row_mask, is_classic = n // _LANES, rank_bound <= _CLASSIC_RANK
    while row_mask & (row_mask + 1):
        row_mask |= row_mask >> 1
    for i in range(n):
        inverse_norms[i] = 1 / norms[i]

    size: Any = np.int64(0)  # for a plain 0, numba would compile the subroutines twice
    warm_signs = -1
    for problem in chosen_problems:
        # Signs carry the inverse norms, and the demand its scale, so that tolerances are relative.
        scale = _pose(sign_table[sign_rows[problem]], overlaps[problem], margin, inverse_norms, signs, demand, n)
        for i in range(n):
            single_demand[i], single_signs[i] = demand[i], signs[i]
        if sign_rows[problem] != warm_signs:
            size = 0
        for a in range(size):
            support.reduced[a], support.weights[a] = demand[support.points[a]], 0.0
        _solve_transposed(factor, inverse_diagonal, support.reduced, np.int64(0), size)

        is_exact, has_grown, total, steps_left = False, True, 0.0, 100 + 10 * rank_bound
        while has_grown or not is_exact:
            # Descend to the optimum on the support.
            while has_grown:
                _solve(factor, inverse_diagonal, support.reduced, scratch, size)
                blocker = _advance(support, size, signs)
                if blocker < 0:
                    break
                _remove(support, size, blocker)
                size -= 1
            total = shift = 0.0
            for a in range(size):
                total += abs(support.weights[a]) * norms[support.points[a]]
                shift += offset * support.weights[a]
            steps_left -= 1
            is_given_up = steps_left == 0 or size > rank_bound or not total <= largest_total
            is_exact |= is_given_up or not has_grown

            # Screen. K u is a sum of rows of the Gram matrix, or of the transposed coordinates. Those are taken
            # forwards and backwards in turn, so that the first ones are still in the cache.
            chosen, count = support.points, size
            if width and size:
                chosen, count = indices[1 + steps_left % 2], width
                for i in range(width):
                    scratch[i] = 0.0
                _subtract_rows(scratch, coordinates, support.points, support.weights, size)
            for a in range(count):
                amounts[a] = -scratch[chosen[a]] if width else support.weights[a]
                single_amounts[a] = amounts[a]
            if is_exact:
                for i in range(n):
                    violation[i] = demand[i] - shift
                _subtract_rows(violation, rows, chosen, amounts, count)
                for i in range(n):
                    violation[i] *= signs[i]
                    screened[i] = violation[i]
            else:
                for i in range(n):
                    screened[i] = single_demand[i] - np.float32(shift)
                _subtract_rows(screened, single_rows, chosen, single_amounts, count)
                for i in range(n):
                    screened[i] *= single_signs[i]
            if is_given_up:
                break
            for a in range(size):
                screened[support.points[a]] = 0
            _nominate(screened_bits, nominees, row_mask)

            # Admit the nominees that are still violated after those before them.
            has_grown, tolerance, n_refused = False, _TOLERANCE + _ROUNDING * total, 0
            for _ in range(n_nominees + size // 8):
                new = _take_worst(nominees, row_mask)
                if new < 0 or screened[new] < (tolerance if is_exact else _SINGLE_TOLERANCE):
                    break
                _products(rows, coordinates, offset, support, size, new)
                _solve_transposed(factor, inverse_diagonal, scratch, np.int64(0), size)
                unmet, squared_norm = demand[new] - _dot(scratch, support.reduced, size), norms[new] * norms[new]
                pivot = squared_norm - _dot(scratch, scratch, size) if size < rank_bound else 0.0
                is_dependent = pivot < _DEPENDENT * squared_norm
                if unmet * signs[new] < max(tolerance, _STILL_VIOLATED * screened[new]) or (is_dependent and has_grown):
                    n_refused += 1
                    if has_grown and n_refused >= _PATIENCE:
                        break
                    continue
                # With a tiny pivot the optimum lies far along a ray. The point that blocks it is thereby exchanged
                # for the new one. If none does, the problem is infeasible, and the weights grow too large.
                _append(support, size, new, max(pivot, _LEAST_PIVOT * squared_norm), unmet)
                size, has_grown, n_refused = size + 1, True, 0
                if is_classic or is_dependent or size == rank_bound:
                    break

        clearance = _record(support, size, scale, demand, signs, violation[:n], weights[problem], evidence[problem])
        # Large supports have much in common from target to target, so the next problem with these signs starts here.
        # Not so for inseparable signs: they have many optimal supports, whose choice must stay independent.
        is_good_start = 2 * size > rank_bound and clearance > CLEAR_SLACK and not is_classic
        warm_signs = sign_rows[problem] if is_good_start else -1
        for a in range(size - 1 if len(losses) else -1, -1, -1):
            for i in range(size):
                duals[a, i] = i == a
            _solve_transposed(factor, inverse_diagonal, duals[a], a, size)
            losses[problem, support.points[a]] = _loss(support, size, a, groups, duals) * scale * scale


@subroutine
def _pose(
    given_signs: np.ndarray,
    overlaps: np.ndarray,
    margin: float,
    inverse_norms: np.ndarray,
    signs: np.ndarray,
    demand: np.ndarray,
    n: int,
) -> float:
    """Fill `signs` and `demand`. Returns the scale: the largest overlap or violation of a unit point."""
    scale = 0.0
    for i in range(n):
        signs[i] = given_signs[i] * inverse_norms[i]
        demand[i] = overlaps[i] + given_signs[i] * margin
        size = max(abs(overlaps[i] * signs[i]), demand[i] * signs[i])
        if size > scale:
            scale = size
    scale = scale if scale > 0 else 1.0
    for i in range(n):
        demand[i] /= scale
    return scale


@subroutine
def _record(
    support: _Support,
    size: int,
    scale: float,
    demand: np.ndarray,
    signs: np.ndarray,
    violation: np.ndarray,
    weights: np.ndarray,
    evidence: np.ndarray,
) -> float:
    """Write out one answer, and return its clearance."""
    value = total = gap = residual = 0.0
    for a in range(size):
        point = support.points[a]
        weight = support.weights[a] / signs[point]  # that of the unit point
        weights[point] = abs(support.weights[a]) * scale
        value += weight * (demand[point] * signs[point] + violation[point])
        total += abs(weight)
        gap += abs(weight * violation[point])
        residual = max(residual, abs(violation[point]) if weight >= 0 else np.inf)
        violation[point] = -np.inf
    worst = -np.inf
    for i in range(len(violation)):
        if violation[i] > worst:
            worst = violation[i]
    evidence[0], evidence[1], evidence[2] = scale, value, total
    evidence[3], evidence[4], evidence[5] = gap, max(residual, worst), -worst
    return -worst

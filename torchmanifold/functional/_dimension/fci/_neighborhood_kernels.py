"""`_neighborhoods` as compiled loops over a table of squared distances, one centre at a time."""

import math

import numpy as np

from torchmanifold._compiled import in_threads, kernel
from torchmanifold.functional._dimension.fci._sphere_fit import BINS, N_QUANTILES, ON_THE_MEAN

_CENTERS_AT_ONCE = 25
_INFINITY_BITS = np.float32(np.inf).view(np.int32)


def neighborhoods(
    table: np.ndarray, centers: np.ndarray, sizes: list[int], picks: list[np.ndarray], n_probes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Distance quantiles and δ, each by centre and size.

    The last `len(picks)` sizes are sampled: `picks` holds, by size and centre, the ranks of the neighbours to fit.
    """
    n_small = len(sizes) - len(picks)
    small = np.array(sizes[:n_small])
    quantiles = np.empty((len(centers), len(sizes), 2, N_QUANTILES))
    delta = np.empty((len(centers), len(sizes)))

    def work(part: slice) -> None:
        # Unsigned indices spare the kernels a test for negative ones.
        ranked = np.argsort(table[centers[part]], axis=1).astype(np.uint32)
        # The table is read faster in order, and the order within a shell between two sizes does not matter.
        shells = [np.sort(shell, axis=1) for shell in np.split(ranked, sizes, axis=1)[:-1]]
        neighbors = np.concatenate(shells, axis=1)
        if n_small:
            k = sizes[n_small - 1]
            pairs = np.empty((k, k), np.float32)
            running = np.empty(k), np.empty(k, np.float32), np.empty(k, np.float32)
            _nested(table, neighbors, small, pairs, running, _pair_scratch(k), quantiles[part], delta[part])

        totals = np.zeros((len(ranked), len(table)))  # from each point to all of a neighbourhood
        for index, chosen in enumerate(picks, start=n_small):
            members = neighbors[:, : sizes[index]]
            _add_rows(table, np.sort(members, axis=1) if index == n_small else shells[index], totals)
            drawn = np.take_along_axis(ranked, chosen[part], axis=1)
            innermost = _sampled(table, members, drawn, totals, quantiles[part, index])
            with np.errstate(divide="ignore", invalid="ignore"):
                delta[part, index] = innermost / _spacing(table, members, drawn[:, :n_probes].copy())

    in_threads(work, len(centers), _CENTERS_AT_ONCE)
    return quantiles, delta


def distance_quantiles(distances: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """`(b, 2, Q)` from `(b, k, k)` squared distances and `(b, k)` squared radii, both in float32."""
    quantiles = np.empty((len(radii), 2, N_QUANTILES))

    def work(sets: slice) -> None:
        scratch = _pair_scratch(radii.shape[1])
        for index in range(sets.start, sets.stop):
            pairs, squares = np.ascontiguousarray(distances[index]), np.ascontiguousarray(radii[index])
            _pair_quantiles(pairs, squares, scratch, quantiles[index])

    in_threads(work, len(radii), max(1, 2**19 // radii.shape[1] ** 2))
    return quantiles


def _pair_scratch(k: int) -> tuple[np.ndarray, ...]:
    """The working memory of `_pair_quantiles` for up to `k` points. Kernels that allocate none compile faster."""
    return np.empty(k, np.float32), np.empty(k, np.int32), np.empty(k, np.uint16), np.empty(2 * BINS, np.int32)


@kernel
def _pair_quantiles(
    distances: np.ndarray, radii: np.ndarray, scratch: tuple[np.ndarray, ...], quantiles: np.ndarray
) -> None:
    """Fill one set's `(2, Q)` quantiles, from the lower triangle of its first `len(radii)` points."""
    inverse, shift, bins, counts = scratch
    k, mean = len(radii), 0.0
    for i in range(k):
        mean += radii[i] / k
    n_placed = 0
    for i in range(k):
        placed = radii[i] > ON_THE_MEAN * mean
        inverse[i] = 1 / math.sqrt(radii[i]) if placed else 0.0
        shift[i] = 0 if placed else BINS  # into bins that are never read
        n_placed += placed
    for index in range(2 * BINS):
        counts[index] = 0

    middle, first, last = np.float32(BINS / 2), np.float32(0), np.float32(BINS - 1)
    for i in range(k):
        if shift[i]:
            continue
        radius, scale = radii[i], inverse[i] * np.float32(BINS / 4)
        # r²/4 = (1 − cos) / 2 and 2 cos = (rᵢ² + rⱼ² − distance) / (rᵢ rⱼ). On its own, this loop is vectorised.
        for j in range(i):
            place = middle + (distances[i, j] - radius - radii[j]) * scale * inverse[j]
            place = place if place > first else first
            place = place if place < last else last
            bins[j] = np.int32(place) + shift[j]
        for j in range(i):
            counts[bins[j]] += 1

    total = n_placed * (n_placed - 1) // 2
    index, below = 0, counts[0]
    for level in range(N_QUANTILES):
        wanted = ((2 * level + 1) * total + 2 * N_QUANTILES - 1) // (2 * N_QUANTILES)  # (level + ½) / Q, rounded up
        while below < wanted:
            index += 1
            below += counts[index]
        quantiles[0, level] = (index + 0.5) / BINS
        quantiles[1, level] = (below - counts[index] / 2) / total


@kernel
def _nested(
    table: np.ndarray,
    neighbors: np.ndarray,
    sizes: np.ndarray,
    pairs: np.ndarray,
    running: tuple[np.ndarray, ...],
    scratch: tuple[np.ndarray, ...],
    quantiles: np.ndarray,
    delta: np.ndarray,
) -> None:
    """Exact, on all pairs. Each neighbourhood adds its further points to the one before."""
    totals, closest, radii = running
    for center in range(len(neighbors)):
        members, done, all_pairs = neighbors[center], 0, 0.0
        for index in range(len(sizes)):
            size = sizes[index]
            for i in range(done, size):
                point, total, least = members[i], 0.0, np.float32(np.inf)
                for j in range(i):
                    distance = table[point, members[j]]
                    pairs[i, j] = distance
                    least = distance if distance < least else least
                for j in range(i):
                    distance = pairs[i, j]
                    total += distance
                    totals[j] += distance
                    closest[j] = distance if distance < closest[j] else closest[j]
                totals[i], closest[i] = total, least
                all_pairs += total
            done = size

            spacing, innermost = 0.0, math.inf
            for i in range(size):
                # The squared distance to the mean is the mean one to the points, less half that between them.
                radius = (totals[i] - all_pairs / size) / size
                radius = radius if radius > 0 else 0.0
                radii[i] = radius
                innermost = radius if radius < innermost else innermost
                spacing += math.sqrt(closest[i]) / size
            delta[center, index] = math.sqrt(innermost) / spacing
            _pair_quantiles(pairs, radii[:size], scratch, quantiles[center, index])


def _sampled(
    table: np.ndarray, members: np.ndarray, drawn: np.ndarray, totals: np.ndarray, quantiles: np.ndarray
) -> np.ndarray:
    """Fill `quantiles` from the pairs of the `drawn` members; return the distance from each mean to its closest."""
    size, k = members.shape[1], drawn.shape[1]
    between = np.take_along_axis(totals, members, axis=1).mean(axis=1, keepdims=True)
    radii = np.maximum((totals - between / 2) / size, 0).astype(np.float32)
    pairs, scratch = np.empty((k, k), np.float32), _pair_scratch(k)
    for center, sample in enumerate(np.sort(drawn, axis=1)):
        _gather(table, sample, pairs)
        _pair_quantiles(pairs, radii[center, sample], scratch, quantiles[center])
    return np.sqrt(np.take_along_axis(radii, members, axis=1).min(axis=1))


@kernel
def _gather(table: np.ndarray, sample: np.ndarray, pairs: np.ndarray) -> None:
    for i in range(len(sample)):
        point = sample[i]
        for j in range(i):
            pairs[i, j] = table[point, sample[j]]


def _spacing(table: np.ndarray, members: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """For each centre, the mean distance from its `probes` to their closest other member."""
    floors = np.full((len(members), len(table)), np.inf, np.float32)
    np.put_along_axis(floors, members, 0, axis=1)
    closest = np.empty(probes.shape, np.float32)
    # Floats that are not negative have the order of their bits, and only a minimum of integers is vectorised.
    _closest(table.view(np.int32), floors.view(np.int32), probes, closest.view(np.int32))
    return np.sqrt(closest).mean(axis=1)


@kernel
def _closest(table: np.ndarray, floors: np.ndarray, probes: np.ndarray, closest: np.ndarray) -> None:
    """The least of each probe's distances to other points, after raising them to its centre's `floors`."""
    for center in range(len(probes)):
        for index in range(probes.shape[1]):
            point, least = probes[center, index], _INFINITY_BITS
            floors[center, point] = _INFINITY_BITS
            for other in range(len(table)):
                distance, floor = table[point, other], floors[center, other]
                distance = distance if distance > floor else floor
                least = distance if distance < least else least
            floors[center, point] = 0
            closest[center, index] = least


@kernel
def _add_rows(table: np.ndarray, rows: np.ndarray, totals: np.ndarray) -> None:
    """Add the table's `rows[c]`, which are sorted, to `totals[c]`.

    The centres advance together, so that they read the same part of the table while it is in the cache.
    """
    n_centers, n_rows = rows.shape
    whole = n_rows - n_rows % 4
    for start in range(0, whole, 4):
        for center in range(n_centers):
            a, b, c, d = rows[center, start], rows[center, start + 1], rows[center, start + 2], rows[center, start + 3]
            for other in range(len(table)):
                totals[center, other] += table[a, other] + table[b, other] + table[c, other] + table[d, other]
    for index in range(whole, n_rows):
        for center in range(n_centers):
            a = rows[center, index]
            for other in range(len(table)):
                totals[center, other] += table[a, other]

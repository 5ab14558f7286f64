"""Choose the neighbourhoods of local FCI, and measure each: the quantiles of its pair distances, and its δ.

A neighbourhood of up to 512 points is measured on all of its pairs. In a larger one, the mean and the member closest
to it are still exact, but the pairs are those of 512 random members. The first 64 of these, the *probes*, give the
mean distance to a nearest neighbour.
"""

import numpy as np

from torchmanifold._tensors import Random, chunks, in_threads
from torchmanifold.functional._dimension._distances import Distances, DistanceTable
from torchmanifold.functional._dimension.fci._pair_quantiles import N_QUANTILES, measure_nested_sets, pair_quantiles

_FIT_POINTS = 512  # their 130,000 pairs put the floor under GoF near 0.001
_N_PROBES = 64
_CENTERS_PER_TASK = 25


def measure_neighborhoods(
    distances: Distances, centers: np.ndarray, sizes: list[int], random: Random
) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles and δ of the `size` points nearest to each centre, for each of the increasing `sizes`.

    The shapes are `(n_centers, n_sizes, 2, N_QUANTILES)` and `(n_centers, n_sizes)`. `random` must draw on the CPU.
    """
    found = [_measure_chunk(distances, centers[rows], sizes, random) for rows in chunks(len(centers), distances.n)]
    quantiles, delta = zip(*found, strict=True)
    return np.concatenate(quantiles), np.concatenate(delta)


def _measure_chunk(
    distances: Distances, centers: np.ndarray, sizes: list[int], random: Random
) -> tuple[np.ndarray, np.ndarray]:
    """Do the work of `measure_neighborhoods` for centres so few that their distances to all points fit in memory."""
    small = [size for size in sizes if size <= _FIT_POINTS]
    large = sizes[len(small) :]
    drawn_ranks = {size: _draw_ranks(len(centers), size, random) for size in large}
    quantiles = np.empty((len(centers), len(sizes), 2, N_QUANTILES))
    delta = np.empty((len(centers), len(sizes)))

    def measure(part: slice) -> None:
        ranked = _nearest_first(distances, centers[part])
        if small:
            quantiles[part, : len(small)], delta[part, : len(small)] = _measure_small(distances, ranked, small)
        for size, radii in zip(large, distances.to_means(ranked, large), strict=True):
            drawn = np.take_along_axis(ranked, drawn_ranks[size][part], axis=1)
            found = _measure_large(distances, ranked[:, :size], drawn, radii)
            quantiles[part, sizes.index(size)], delta[part, sizes.index(size)] = found

    if isinstance(distances, DistanceTable):
        in_threads(measure, len(centers), _CENTERS_PER_TASK)
    else:  # torch computes these distances, on threads of its own or on an accelerator
        measure(slice(0, len(centers)))
    return quantiles, delta


def _nearest_first(distances: Distances, centers: np.ndarray) -> np.ndarray:
    """Return, for each centre, all points in order of their distance from it. Equally distant ones keep their order.

    Ties are common in float32, and the order that `argsort` gives them depends on the CPU. It would decide which
    points are members, and which are drawn. Sorting a distance's bits with its row is faster than a stable sort.
    """
    bits = distances.to_all(centers).cpu().numpy().view(np.uint32).astype(np.uint64)
    keys = (bits << np.uint64(32)) | np.arange(distances.n, dtype=np.uint64)
    # The low half of a key is the row. Unsigned indices spare the kernels a test for negative ones.
    return np.sort(keys, axis=1).astype(np.uint32)


def _draw_ranks(n_centers: int, size: int, random: Random) -> np.ndarray:
    """Draw, for each centre, the ranks of the members whose pairs are fitted, in random order."""
    return np.argsort(-random.uniform(n_centers, size).numpy(), axis=1)[:, :_FIT_POINTS].copy()


def _measure_small(distances: Distances, ranked: np.ndarray, sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles and δ of the small neighbourhoods `ranked[center, :size]`, from all of their pairs."""
    # A table is read faster in order, and the order of the points that join at one size does not matter.
    members = np.hstack([np.sort(joining, axis=1) for joining in np.split(ranked, sizes, axis=1)[:-1]])
    if isinstance(distances, DistanceTable):
        return measure_nested_sets(distances.table, members, sizes)
    # Each centre gets a table of its own members.
    everyone = np.arange(sizes[-1], dtype=np.uint32)[None]
    quantiles, delta = zip(
        *(measure_nested_sets(distances.among(own), everyone, sizes) for own in members), strict=True
    )
    return np.concatenate(quantiles), np.concatenate(delta)


def _measure_large(
    distances: Distances, members: np.ndarray, drawn: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles and δ of large neighbourhoods, from a sample of their members.

    Each array has a row for each neighbourhood: its `members`, those of them that were `drawn`, and the squared
    distances from its mean to all points (`radii`).
    """
    samples = np.sort(drawn, axis=1)
    own_radii = np.take_along_axis(radii, samples, axis=1)
    if isinstance(distances, DistanceTable):
        quantiles = pair_quantiles(distances.table, samples, own_radii)
    else:
        everyone = np.arange(samples.shape[1], dtype=np.uint32)[None]
        tables = zip(map(distances.among, samples), own_radii, strict=True)
        quantiles = np.concatenate([pair_quantiles(table, everyone, own[None]) for table, own in tables])
    innermost = np.sqrt(np.take_along_axis(radii, members, axis=1).min(axis=1))
    spacing = np.sqrt(distances.to_closest_member(members, drawn[:, :_N_PROBES])).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return quantiles, innermost / spacing

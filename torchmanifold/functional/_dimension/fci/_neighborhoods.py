"""What local FCI needs of each neighbourhood: the quantiles of its pair distances, and its curvature index δ."""

import numpy as np
import torch
from torch import Tensor

from torchmanifold._tensors import Random, chunks
from torchmanifold.functional._dimension._distances import Distances
from torchmanifold.functional._dimension.fci import _neighborhood_kernels, _sphere_fit, _sphere_kernels

_FIT_POINTS = 512  # their 130,000 pairs put the floor under GoF near 0.001
_SPACING_PROBES = 64


def measure_neighborhoods(
    distances: Distances, centers: Tensor, sizes: list[int], random: Random
) -> tuple[Tensor, np.ndarray]:
    """The quantiles and δ, each by centre and size. `random` draws on the CPU."""
    quantiles, deltas = [], []
    for rows in chunks(len(centers), distances.n):
        picks = [_picks(len(centers[rows]), size, random) for size in sizes if size > _FIT_POINTS]
        if distances.compiled and distances.table is not None:
            table, chosen = distances.table.numpy(), centers[rows].numpy()
            found, delta = _neighborhood_kernels.neighborhoods(table, chosen, sizes, picks, _SPACING_PROBES)
            quantiles.append(torch.from_numpy(found))
        else:
            batched, delta = _batched(distances, centers[rows].to(distances.points.device), sizes, picks)
            quantiles.append(batched)
        deltas.append(delta)
    return quantiles[0] if len(quantiles) == 1 else torch.cat(quantiles), np.concatenate(deltas)


def distance_quantiles(pairs: Tensor, radii: Tensor, compiled: bool) -> Tensor:
    if compiled:
        return torch.from_numpy(_neighborhood_kernels.distance_quantiles(pairs.numpy(), radii.numpy()))
    return _sphere_fit.distance_quantiles(pairs, radii)


def fit_spheres(quantiles: Tensor, compiled: bool) -> _sphere_fit.SphereFits:
    return _sphere_kernels.fit_spheres(quantiles.numpy()) if compiled else _sphere_fit.fit_spheres(quantiles)


def _picks(n_centers: int, size: int, random: Random) -> np.ndarray:
    """For each centre, the ranks of the neighbours whose pairs are fitted, in random order."""
    return np.argsort(-random.uniform(n_centers, size).numpy(), axis=1)[:, :_FIT_POINTS].copy()


def _batched(
    distances: Distances, centers: Tensor, sizes: list[int], picks: list[np.ndarray]
) -> tuple[Tensor, np.ndarray]:
    neighbors = distances.nearest(centers, sizes[-1])[1]
    n_small = len(sizes) - len(picks)
    by_size = _small_neighborhoods(distances, neighbors, sizes[:n_small]) if n_small else []
    for size, chosen in zip(sizes[n_small:], picks, strict=True):
        by_size.append(_large_neighborhood(distances, neighbors[:, :size], torch.from_numpy(chosen).to(centers.device)))
    quantiles, delta = zip(*by_size, strict=True)
    return torch.stack(quantiles, dim=1), torch.stack(delta, dim=1).double().cpu().numpy()


def _small_neighborhoods(distances: Distances, neighbors: Tensor, sizes: list[int]) -> list[tuple[Tensor, Tensor]]:
    """Exact, on all pairs. Neighbourhoods are nested, so one block of distances serves every size."""
    quantiles: list[list[Tensor]] = [[] for _ in sizes]
    deltas: list[list[Tensor]] = [[] for _ in sizes]
    for rows in chunks(len(neighbors), sizes[-1] * (sizes[-1] + distances.cost_per_point), budget=2**21):
        members = neighbors[rows, : sizes[-1]]
        block = distances.between(members, members)
        for index, size in enumerate(sizes):
            inner = block[:, :size, :size]
            radii = _sphere_fit.squared_radii(inner)
            quantiles[index].append(distance_quantiles(inner, radii, distances.compiled))
            inner.diagonal(dim1=1, dim2=2).fill_(torch.inf)
            deltas[index].append(radii.amin(dim=1).sqrt() / inner.amin(dim=2).sqrt().mean(dim=1))
            inner.diagonal(dim1=1, dim2=2).zero_()
    return [(torch.cat(q), torch.cat(delta)) for q, delta in zip(quantiles, deltas, strict=True)]


def _large_neighborhood(distances: Distances, members: Tensor, picks: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and its closest point are exact; the pairs and the spacing come from a sample."""
    size, radii = members.shape[1], distances.to_own_mean(members)
    quantiles, spacing = [], []
    cost = max(_FIT_POINTS**2, size * (_SPACING_PROBES + distances.cost_per_point))
    for rows in chunks(len(members), cost, budget=2**21):
        sample = members[rows].gather(1, picks[rows])
        pairs = distances.between(sample, sample)
        quantiles.append(distance_quantiles(pairs, radii[rows].gather(1, picks[rows]), distances.compiled))
        to_members = distances.between(sample[:, :_SPACING_PROBES], members[rows])
        to_members.scatter_(2, picks[rows, :_SPACING_PROBES, None], torch.inf)
        spacing.append(to_members.amin(dim=2).sqrt().mean(dim=1))
    return torch.cat(quantiles), radii.amin(dim=1).sqrt() / torch.cat(spacing)

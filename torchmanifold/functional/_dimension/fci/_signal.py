"""Local FCI within the subspace that repeats with the stimulus: Figure 6 of Fadanni et al., "Exploring neural
manifolds across a wide range of intrinsic dimensions"."""

from dataclasses import dataclass

from torch import Tensor

from torchmanifold._errors import OptionError, check_count, check_number
from torchmanifold._tensors import Array, Random, as_feature_matrix
from torchmanifold.functional._dimension._spectrum import reliable_spectrum
from torchmanifold.functional._dimension.fci._fci import LocalFciResult, local_fci
from torchmanifold.functional._factors import class_means
from torchmanifold.functional._held_out import example_indices, split_in_half
from torchmanifold.functional._manifolds import as_manifolds

_LEAST_NEIGHBORHOODS = (
    3  # by default, responses are averaged if the stimuli fill this many of the smallest neighbourhoods
)


@dataclass(frozen=True)
class SignalFciResult:
    """The result of `signal_fci`: the intrinsic and the linear dimension of what repeats with the stimulus."""

    dimension: Tensor
    """The mode of the kept local dimensions within the signal subspace."""
    median: Tensor
    """The median of the kept local dimensions."""
    low: Tensor
    """The 10th percentile of the kept local dimensions."""
    high: Tensor
    """The 90th percentile of the kept local dimensions."""
    n_components: Tensor
    """The dimension of the signal subspace, and so the linear dimension of the signal."""
    participation_ratio: Tensor
    """(Σλ)² / Σλ², where λ is `signal_variance`."""
    reliable_fraction: Tensor
    """The share of the variance that repeats."""
    signal_variance: Tensor
    """The variance that repeats along each principal component, as a share of the total. It can be negative."""
    averaged: bool
    """Whether the points were the stimuli's mean responses, and not single ones."""
    local: LocalFciResult
    """The whole result of `local_fci` within the signal subspace."""


def signal_fci(
    features: Array,
    stimuli: Array,
    *,
    variance: float = 0.99,
    average: bool | None = None,
    n_centers: int = 100,
    min_size: int = 10,
    gof_filter: bool = True,
    groups: Array | None = None,
    seed: int = 0,
) -> SignalFciResult:
    """The intrinsic dimension of the responses to repeated stimuli, without the directions that hold only noise.

    Half of each stimulus's repeats give principal components, and the other half say how much variance repeats
    along each. The stimuli's means over that second half, whose noise did not shape the components, are projected
    on the leading ones and go to `local_fci`.

    See Figure 6 of Fadanni et al., "Exploring neural manifolds across a wide range of intrinsic dimensions".

    Args:
        features: `(n, N)` single responses.
        stimuli: `(n,)` labels, each of which comes at least twice.
        variance: the share of the repeating variance that the subspace holds.
        average: False projects every single response instead, so that the noise within the subspace counts too.
            That is the default below 3 · `min_size` stimuli, whose means are too few for local FCI.
        n_centers, min_size, gof_filter: as in `local_fci`.
        groups: `(n,)` the example or trial of each point, whose points stay in one half, as copies of a row do.
        seed: of the halves and the centres.

    >>> import torch
    >>> from torchmanifold.synthetic import plane
    >>> responses = plane(300).repeat(2, 1)
    >>> round(float(signal_fci(responses, torch.arange(300).repeat(2)).dimension))
    2
    """
    check_number("variance", variance, above=0, most=1)
    check_count("n_centers", n_centers)
    check_count("min_size", min_size, least=5)
    if not isinstance(average, bool | None):
        raise OptionError(f"Expected `average` to be True, False or None, got {average!r}.")
    cloud = as_feature_matrix(features, "features")
    manifolds = as_manifolds(cloud, stimuli, "stimuli")
    stimulus_of, n_stimuli = manifolds.class_of, len(manifolds.classes)
    if n_stimuli < 3:
        raise ValueError(f"A signal subspace needs at least 3 stimuli, got {n_stimuli}.")

    random = Random(seed, stimulus_of.device, "repeats")
    in_first = split_in_half(manifolds, example_indices(cloud, stimulus_of, groups), random)
    first, second = (class_means(cloud.standard[half], stimulus_of[half]) for half in (in_first, ~in_first))
    spectrum, components = reliable_spectrum(first, second, variance)

    averaged = n_stimuli >= _LEAST_NEIGHBORHOODS * min_size if average is None else average
    responses = second if averaged else cloud.standard
    projected = responses @ components[: int(spectrum.variance_dimension)].T
    local = local_fci(projected, n_centers=n_centers, min_size=min_size, gof_filter=gof_filter, seed=seed)
    return SignalFciResult(
        dimension=local.dimension,
        median=local.median,
        low=local.low,
        high=local.high,
        n_components=spectrum.variance_dimension,
        participation_ratio=spectrum.participation_ratio,
        reliable_fraction=spectrum.reliable_fraction,
        signal_variance=spectrum.signal_variance,
        averaged=averaged,
        local=local,
    )

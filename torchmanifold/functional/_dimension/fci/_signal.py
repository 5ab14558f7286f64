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

_NEIGHBORHOODS = 3


@dataclass(frozen=True)
class SignalFciResult:
    dimension: Tensor
    median: Tensor
    low: Tensor
    high: Tensor
    """These four are those of `local`."""
    n_components: Tensor
    """The dimension of the signal subspace, and so the linear dimension of the signal."""
    participation_ratio: Tensor
    reliable_fraction: Tensor
    signal_variance: Tensor
    """These three are as in `cross_validated_pca`."""
    averaged: bool
    """Whether the points were the stimuli's mean responses, and not single ones."""
    local: LocalFciResult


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

    Args:
        features: `(n, N)` single responses.
        stimuli: `(n,)` labels, each of which comes at least twice.
        variance: the share of the repeating variance that the subspace holds.
        average: False projects every single response instead, so that the noise within the subspace counts too.
            That is the default below 3 · `min_size` stimuli, whose means are too few for local FCI.
        n_centers, min_size, gof_filter: as in `local_fci`.
        groups: `(n,)` the example or trial of each point, whose points stay in one half. So do copies.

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

    averaged = n_stimuli >= _NEIGHBORHOODS * min_size if average is None else average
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

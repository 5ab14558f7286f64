"""The table of named analyses, and the checking of what a user asks for."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchmanifold import functional as F
from torchmanifold._errors import OptionError, check_count, closest, warn

Analyses: TypeAlias = str | Sequence[str | Callable[..., Any]] | Mapping[str, Any]

DEFAULT_ANALYSES = ("glue", "hebbian", "local_fci")
FROM_SAMPLE = ("groups", "steps")
"""Keyword arguments that describe the points, and so are not options."""


@dataclass(frozen=True)
class Analysis:
    function: Callable[..., Any]
    takes: str | None
    """Its second argument: "labels", "latents", "latents or labels", "optional labels", or None."""
    values: str = ""
    """The scalar fields of its result, which are logged. Empty for a user's function."""
    details: str = ""
    """The array fields, which are kept for plots."""
    options: Mapping[str, Any] = field(default_factory=dict)
    shuffle_control: bool = False


def _hebbian(
    features: Tensor, latents: Tensor, *, n_train: int | None = None, n_tasks: int = 300, seed: int = 0
) -> SimpleNamespace:
    """The formula and its simulation at `n_train`, and both curves."""
    if n_train is None:
        n_train = 100 if len(features) > 110 else max(1, len(features) // 2)
    check_count("n_train", n_train)
    sizes = np.unique([n_train, 3, 10, 30, 100, 300, 1000])
    testable, at = sizes[sizes < max(len(features), 4)], int(np.searchsorted(sizes, n_train))
    simulation = F.simulated_hebbian_error(features, latents, n_train=testable, n_tasks=n_tasks, seed=seed)
    formula = F.hebbian_error(features, latents, n_train=sizes)
    if at >= len(testable):
        warn(f"`n_train` leaves none of the {len(features)} points to test on, so `simulated_error` is NaN.")
    simulated, stderr = (
        torch.cat([curve, curve.new_full((len(sizes) - len(testable),), torch.nan)])
        for curve in (simulation.error, simulation.error_stderr)
    )
    curves = {"error": formula.error, "optimal_error": formula.optimal_error, "simulated_error": simulated}
    return SimpleNamespace(
        **{**vars(formula), **{name: curve[at] for name, curve in curves.items()}},
        **{f"curve_{name}": curve for name, curve in curves.items()},
        simulated_error_stderr=stderr[at],
        n_train=n_train,
        curve_n_train=sizes,
    )


ANALYSES = {
    "glue": Analysis(
        F.glue,
        "labels",
        "capacity capacity_stderr dimension radius utility center_alignment axis_alignment "
        "center_axis_alignment center_norm anchor_radius separable_fraction neurons_needed "
        "packable_classes readout_error",
        "classes class_capacity class_dimension class_center_norm class_anchor_radius "
        "signed_center_alignment_matrix axis_alignment_matrix center_axis_alignment_matrix",
    ),
    "mean_field": Analysis(
        F.mean_field_capacity,
        "labels",
        "capacity capacity_stderr radius dimension center_correlation rank",
        "classes class_capacity class_radius class_dimension",
    ),
    "sparse": Analysis(
        F.sparse_capacity,
        "labels",
        "capacity homogeneous_capacity radius dimension center_correlation rank",
        "classes class_capacity class_radius class_dimension",
    ),
    "simulated": Analysis(
        F.simulated_capacity,
        "labels",
        "capacity critical_dimension critical_dimension_stderr median_capacity separable_fraction",
        "dimensions probability",
    ),
    "hebbian": Analysis(
        _hebbian,
        "latents or labels",
        "error simulated_error simulated_error_stderr optimal_error correlation signal_signal_factorization "
        "signal_noise_factorization participation_ratio n_train",
        "curve_n_train curve_error curve_simulated_error curve_optimal_error",
    ),
    "local_fci": Analysis(
        F.local_fci,
        None,
        "dimension low high kept_fraction n_duplicates",
        "local_size local_dimension local_gof local_delta local_kept",
    ),
    "fci": Analysis(F.fci, None, "dimension gof n_duplicates"),
    "spectrum": Analysis(
        F.spectrum,
        "optional labels",
        "variance_dimension participation_ratio parallel_analysis pca_radius pca_dimension",
        "explained_variance class_pca_radius class_pca_dimension",
    ),
    "neighbors": Analysis(
        F.neighbors, None, "mle two_nn two_nn_decimated n_duplicates", "decimation_size decimation_two_nn"
    ),
    "shattering": Analysis(
        F.shattering,
        "labels",
        "n_decodable n_dichotomies decodable_fraction dimension",
        "population_size population_decodable",
    ),
    "twist": Analysis(
        F.twist_axes,
        "latents",
        "n_significant mean_accuracy mean_angle twist_r2 linear_r2",
        "axes accuracy baseline threshold significant angles steps accuracy_over_time emergence",
    ),
}


def resolve(analyses: Analyses | None) -> dict[str, Analysis]:
    """Check names and options, and return each analysis with its options filled in."""
    if analyses is None:
        analyses = DEFAULT_ANALYSES
    if isinstance(analyses, str) or callable(analyses):
        analyses = [analyses]
    if not isinstance(analyses, Mapping):
        named = [
            (getattr(item, "__name__", "custom").strip("<>"), item) if callable(item) else (item, None)
            for item in analyses
        ]
        if not all(isinstance(name, str) for name, _ in named) or len(dict(named)) < len(named):
            raise OptionError(
                f"Expected `analyses` to list distinct names or functions, got {analyses!r}. To give options "
                "or name a function, use a mapping such as {'glue': {'n_draws': 100}, 'mine': function}."
            )
        analyses = dict(named)
    if not analyses:
        raise OptionError(f"`analyses` is empty. Choose from {', '.join(ANALYSES)}.")
    return {name: _resolve_one(name, request) for name, request in analyses.items()}


def _resolve_one(name: str, request: Any) -> Analysis:
    if callable(request):
        if name in ANALYSES or "/" in name:
            raise OptionError(f"{name!r} is built in or holds a '/'. Give your function another name.")
        return Analysis(request, "optional labels")
    if name not in ANALYSES:
        raise OptionError(
            f"Unknown analysis {name!r}; the closest are {closest(name, ANALYSES)}. "
            f"Choose from {', '.join(ANALYSES)}, or pass a function."
        )
    if not isinstance(request, Mapping | None):
        raise OptionError(f"Expected the options of {name!r} to be a mapping, got {request!r}.")
    analysis, options = ANALYSES[name], dict(request or {})
    parameters = inspect.signature(analysis.function).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in FROM_SAMPLE}
    if analysis.takes:
        defaults["shuffle_control"] = False
    for option, value in options.items():
        if option not in defaults:
            raise OptionError(f"{name!r} has no option {option!r}. Its options are {', '.join(defaults)}.")
        if isinstance(defaults[option], bool) and not isinstance(value, bool):
            raise OptionError(f"Expected the option `{option}` of {name!r} to be True or False, got {value!r}.")
    check_count("seed", options.get("seed", 0), least=0)
    shuffle_control = options.pop("shuffle_control", False)
    # Every function checks its options before its data, so a call with no data checks just the options.
    try:
        analysis.function(*[np.empty((0, 0))] * (2 if analysis.takes else 1), **options)
    except (OptionError, TypeError) as error:
        raise OptionError(f"In the options of {name!r}: {error}") from None
    except ValueError:
        pass
    return replace(analysis, options=options, shuffle_control=shuffle_control)

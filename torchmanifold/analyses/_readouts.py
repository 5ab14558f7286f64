"""The entries in the table of analyses for the methods that train readouts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchmanifold import functional as F
from torchmanifold.analyses._entry import Analysis, AnalysisInput, Curve, Measure, Takes


def _require_single_features(data: AnalysisInput, options: Mapping[str, Any]) -> None:
    if len(options.get("population_sizes", ())) and data.width < data.layer_width:
        raise ValueError("`population_sizes` needs single features, but these were projected. Set `max_features=None`.")


def _round_the_picture(result: Mapping[str, Any], data: AnalysisInput) -> dict[str, Any]:
    """Three decimals are more than a plot shows, and keep reports small."""
    return {name: result[name].round(decimals=3) for name in ("picture_means", "picture_points")}


def _mark_projected_units(result: Mapping[str, Any], data: AnalysisInput) -> dict[str, Any]:
    return {"marks": ["surrogate of projected features"] if data.width < data.layer_width else []}


LINEAR_PROBE = Analysis(
    name="linear_probe",
    title="Linear probe",
    function=F.linear_probe,
    takes=Takes.LABELS,
    measures=(
        Measure(
            "accuracy",
            "Higher means that a linear readout, trained on this sample, names the class of more held-out points.",
            better="higher",
            uncertainty="accuracy_uncertainty",
            paired=F.paired_accuracy_uncertainty,
        ),
        Measure("accuracy_uncertainty"),
        Measure("chance"),
    ),
    details=("classes", "class_accuracy"),
)

KNN = replace(
    LINEAR_PROBE,
    name="knn",
    title="Nearest-neighbour accuracy",
    function=F.knn,
    measures=(
        replace(LINEAR_PROBE.measures[0], sentence="Higher means that more points have neighbours of their own class."),
        *LINEAR_PROBE.measures[1:],
    ),
)

COLLAPSE = Analysis(
    name="collapse",
    title="Neural collapse",
    function=F.collapse,
    takes=Takes.LABELS,
    measures=(
        Measure("nc1", "Lower means that classes are tighter, along the directions between their means.", called="NC1"),
        Measure("nc2", "Lower means that the class means lie at more equal angles, as on a regular simplex."),
    ),
)

HEBBIAN = Analysis(
    name="hebbian",
    title="Hebbian multitask error",
    function=F.hebbian_curves,
    takes=Takes.LATENTS_OR_LABELS,
    measures=(
        Measure(
            "error",
            "The formula's prediction of how often a simple readout errs on a new task; chance is 0.5.",
            better="lower",
        ),
        Measure(
            "simulated_error",
            "Lower means that real, simple readouts learn new tasks from few examples; chance is 0.5.",
            better="lower",
            stderr="simulated_error_stderr",
            leads_on_classes=True,  # the formula assumes Gaussian latents, which one-hot rows are not
            called="Simulated Hebbian error",
        ),
        Measure("correlation", "Higher means that single features follow the latents more closely.", better="higher"),
        Measure(
            "signal_signal_factorization",
            "Nearer to 1 means that the latents have more orthogonal directions.",
            better="higher",
        ),
        Measure(
            "signal_noise_factorization",
            "Higher means that noise lies further from the latents' directions.",
            better="higher",
        ),
        Measure("participation_ratio", "Higher means that the variance is spread over more directions."),
        Measure("simulated_error_stderr"),
        Measure("optimal_error"),
        # The optimal code's fourth term, its signal-noise factorisation, is always infinite.
        Measure("optimal_correlation"),
        Measure("optimal_signal_signal_factorization"),
        Measure("optimal_participation_ratio"),
        Measure("n_train"),
    ),
    details=("curve_n_train", "curve_error", "curve_simulated_error", "curve_optimal_error"),
)

SHATTERING = Analysis(
    name="shattering",
    title="Shattering",
    function=F.shattering,
    takes=Takes.LABELS,
    measures=(
        Measure("n_decodable", "More means that a linear readout can learn more of the ways to split the conditions."),
        Measure("dimension", "One less than the most conditions that a linear readout can split in nearly every way."),
        Measure("n_dichotomies"),
        Measure("decodable_fraction"),
    ),
    details=("population_size", "population_decodable"),
    curves=(
        Curve(
            "population",
            "population_size",
            "population_decodable",
            "The curve shows how many features a readout needs before more dichotomies can be decoded.",
        ),
    ),
    check=_require_single_features,
)

TWIST = Analysis(
    name="twist",
    title="Twist axes",
    function=F.twist_axes,
    takes=Takes.LATENTS,
    measures=(
        Measure("n_significant", "The number of factors and products of factors that can be decoded above chance."),
        Measure("mean_angle", "Nearer to 90 degrees means more independent axes; noise also gives 90 degrees."),
        Measure("mean_accuracy"),
        Measure("twist_r2"),
        Measure("linear_r2"),
    ),
    details=(
        "axes",
        "accuracy",
        "baseline",
        "threshold",
        "significant",
        "angles",
        "steps",
        "accuracy_over_time",
        "emergence",
        "emergence_low",
        "emergence_high",
        "picture_means",
        "picture_factors",
        "picture_points",
        "picture_condition",
    ),
    finish=_round_the_picture,
)

SELECTIVITY = Analysis(
    name="selectivity",
    title="Mixed selectivity",
    function=F.selectivity,
    takes=Takes.LATENTS,
    measures=(
        Measure("twist_decodable", "The decodable splits of the conditions that no flat code of the factors allows."),
        Measure("flat_decodable", "The decodable splits of the conditions that a flat code of the factors allows too."),
        Measure("n_twist"),
        Measure("n_flat"),
        Measure("pure_twist_decodable"),
        Measure("pure_flat_decodable"),
    ),
    details=("population_size", "population_decodable", "pure_population_decodable"),
    curves=(
        Curve(
            "population",
            "population_size",
            "population_decodable",
            "The curve shows how many features a readout needs before more dichotomies can be decoded.",
        ),
        Curve(
            "pure_population",
            "population_size",
            "pure_population_decodable",
            "Where each feature follows one factor only, the curve stops at the splits that a flat code allows.",
        ),
    ),
    check=_require_single_features,
    finish=_mark_projected_units,
)

ABSTRACTION = Analysis(
    name="abstraction",
    title="Abstraction",
    function=F.abstraction,
    takes=Takes.LATENTS,
    measures=(
        Measure(
            "ccgp",
            "Higher means that a factor's readout carries over to conditions that it never saw; chance is 0.5.",
            better="higher",
        ),
        Measure(
            "parallelism",
            "Nearer to 1 means that a factor moves the features in the same direction in every context.",
            better="higher",
        ),
    ),
    details=("factor_ccgp", "factor_parallelism"),
)

ENTRIES = (LINEAR_PROBE, HEBBIAN, SHATTERING, TWIST, SELECTIVITY, ABSTRACTION, KNN, COLLAPSE)

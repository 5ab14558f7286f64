"""The entries in the table of analyses for the estimators of dimension."""

from collections.abc import Mapping
from typing import Any

from torchmanifold import functional as F
from torchmanifold.analyses._entry import Analysis, AnalysisInput, Curve, Measure, Takes


def _count_all_duplicates(result: Mapping[str, Any], data: AnalysisInput) -> dict[str, Any]:
    """Add the duplicates that the sample left out to those that the estimator found itself."""
    return {"n_duplicates": result["n_duplicates"] + data.n_duplicates}


def _mark_single_responses(result: Mapping[str, Any], data: AnalysisInput) -> dict[str, Any]:
    return {"marks": [] if result["averaged"] else ["single responses, with their noise"]}


def _mark_centred_features(result: Mapping[str, Any], data: AnalysisInput) -> dict[str, Any]:
    return {"marks": ["standardised"] if data.is_standardized else []}


LOCAL_FCI = Analysis(
    name="local_fci",
    title="Local FCI dimension",
    function=F.local_fci,
    takes=Takes.NOTHING,
    measures=(
        Measure(
            "median",
            "The number of degrees of freedom that small, flat neighbourhoods show, as their median.",
            called="Local FCI's median dimension",
        ),
        Measure("dimension", "The most frequent dimension of those neighbourhoods. It jumps more than their median."),
        Measure("low"),
        Measure("high"),
        Measure("kept_fraction"),
        Measure("n_duplicates"),
    ),
    details=("local_size", "local_dimension", "local_gof", "local_delta", "local_kept"),
    finish=_count_all_duplicates,
)

FCI = Analysis(
    name="fci",
    title="FCI dimension",
    function=F.fci,
    takes=Takes.NOTHING,
    measures=(
        Measure("dimension", "The dimension of the whole cloud; it reads high where the cloud is curved."),
        Measure("gof"),
        Measure("n_duplicates"),
    ),
    finish=_count_all_duplicates,
)

SPECTRUM = Analysis(
    name="spectrum",
    title="Spectrum",
    function=F.spectrum,
    takes=Takes.OPTIONAL_LABELS,
    measures=(
        Measure("participation_ratio", "Higher means that the variance is spread over more principal components."),
        Measure(
            "variance_dimension", "The number of principal components that explain the chosen share of the variance."
        ),
        Measure("parallel_analysis", "The number of principal components that stand above those of shuffled features."),
        Measure(
            "pca_radius", "Lower means that each class's total spread is smaller, relative to the norm of its centre."
        ),
        Measure("pca_dimension", "Lower means that each class's variance lies along fewer directions."),
        Measure(
            "rankme",
            "The number of directions in use. It falls towards 1 where features collapse.",
            called="RankMe",
            follows_width=True,
        ),
        Measure(
            "alpha",
            "How steeply variance falls from one principal component to the next. Collapse raises it.",
            follows_width=True,
        ),
    ),
    details=("explained_variance", "class_pca_radius", "class_pca_dimension"),
    finish=_mark_centred_features,
)

NEIGHBORS = Analysis(
    name="neighbors",
    title="Nearest-neighbour dimension",
    function=F.neighbors,
    takes=Takes.NOTHING,
    measures=(
        Measure("mle", "The dimension that nearest neighbours show; it reads low above about 10."),
        Measure("two_nn", "The dimension at the very smallest scale, which noise inflates."),
        Measure("two_nn_decimated"),
        Measure("n_duplicates"),
    ),
    details=("decimation_size", "decimation_two_nn"),
    finish=_count_all_duplicates,
    curves=(
        Curve(
            "decimation",
            "decimation_size",
            "decimation_two_nn",
            "Fewer points probe a larger scale; a plateau is the dimension between noise and curvature.",
        ),
    ),
)

SIGNAL_FCI = Analysis(
    name="signal_fci",
    title="Local FCI dimension of the signal",
    function=F.signal_fci,
    takes=Takes.LABELS,
    measures=(
        Measure("dimension", "The degrees of freedom within the directions that repeat with the stimulus."),
        Measure("n_components", "The number of principal components that hold the variance which repeats."),
        Measure("median"),
        Measure("low"),
        Measure("high"),
        Measure("participation_ratio"),
        Measure("reliable_fraction"),
    ),
    details=("signal_variance",),
    finish=_mark_single_responses,
)

ENTRIES = (SIGNAL_FCI, LOCAL_FCI, FCI, SPECTRUM, NEIGHBORS)

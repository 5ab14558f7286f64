"""The entries in the table of analyses for the four capacities, and the margin."""

from collections.abc import Mapping
from typing import Any

from torchmanifold import functional as F
from torchmanifold.analyses._capacity_effects import paired_deviation, sketch_effects
from torchmanifold.analyses._capacity_picture import picture
from torchmanifold.analyses._entry import Analysis, AnalysisInput, Curve, Measure, Takes

_BY_DICHOTOMY = (
    "dichotomies",
    "dichotomy_capacity",
    "dichotomy_radius",
    "dichotomy_dimension",
    "dichotomy_center_alignment",
    "dichotomy_axis_alignment",
    "dichotomy_center_axis_alignment",
)
_ALIGNMENT_MATRICES = ("signed_center_alignment_matrix", "axis_alignment_matrix", "center_axis_alignment_matrix")
_MAX_STORED_SIGNS = 10_000  # details are stored for every layer and epoch


def _finish_glue(result: Mapping[str, Any], data: AnalysisInput) -> dict[str, Any]:
    """Adapt a `GlueResult` to a report.

    This rescales two readings to the layer's full width, drops arrays that are too large to store, and adds summaries.
    """
    # These two readings depend on the number of features, and should use the layer's own, not the projection's.
    widening = data.layer_width / data.width
    fields = {
        "packable_classes": result["packable_classes"] * widening,
        "readout_error": result["readout_error"] / widening,
    }
    influence, noise = (result[name].numpy() for name in ("capacity_influence", "capacity_influence_noise"))
    fields["capacity_effects"] = sketch_effects(influence, noise)

    signs = result["dichotomies"].numpy().astype(int)
    if 0 < signs.size <= _MAX_STORED_SIGNS:
        fields["dichotomies"] = signs
        fields |= {name: None for name in _BY_DICHOTOMY if result[name].isnan().all()}
    else:
        fields |= dict.fromkeys(_BY_DICHOTOMY)
    assert data.labels is not None
    return fields | picture(data.features, data.labels, result["anchor_weight"].numpy())


GLUE = Analysis(
    name="glue",
    title="GLUE capacity and geometry",
    function=F.glue,
    takes=Takes.LABELS,
    measures=(
        Measure(
            "capacity",
            "Higher means that a linear readout needs fewer features to separate the classes.",
            better="higher",
            uncertainty="capacity_uncertainty",
            stderr="capacity_stderr",
            paired=paired_deviation,
        ),
        Measure(
            "dimension",
            "Lower means that each class varies along fewer of the directions that matter to a readout.",
            better="lower",
            follows_width=True,
        ),
        Measure(
            "radius",
            "Lower means that each class is smaller, relative to its distance from the others.",
            better="lower",
            follows_width=True,
        ),
        Measure(
            "utility",
            "The part of capacity that dimension and radius leave over; it falls as classes shrink to points.",
            follows_width=True,
        ),
        Measure(
            "center_alignment",
            "Higher means that class centres point in more similar directions, which costs capacity.",
            better="lower",
            follows_width=True,
        ),
        Measure(
            "axis_alignment",
            "Higher means that classes vary along the same directions, which adds capacity.",
            follows_width=True,
        ),
        Measure(
            "center_axis_alignment",
            "Higher means that classes vary more along the directions of other classes' centres.",
            follows_width=True,
        ),
        Measure("capacity_stderr"),
        Measure("capacity_uncertainty"),
        Measure("center_norm"),
        Measure("anchor_radius"),
        Measure("separable_fraction"),
        Measure("neurons_needed"),
        Measure("packable_classes"),
        Measure("readout_error"),
    ),
    details=(
        "classes",
        "class_capacity",
        "class_dimension",
        "class_center_norm",
        "class_anchor_radius",
        *_ALIGNMENT_MATRICES,
        *_BY_DICHOTOMY,
        "picture_points",
        "picture_class",
        "picture_anchor_weight",
    ),
    details_by_step=("classes", *_ALIGNMENT_MATRICES),
    finish=_finish_glue,
    chance=F.chance_of_dichotomies,
)

MEAN_FIELD = Analysis(
    name="mean_field",
    title="Mean-field capacity",
    function=F.mean_field_capacity,
    takes=Takes.LABELS,
    measures=(
        Measure(
            "capacity",
            "Higher means that more randomly labelled classes fit per feature; points give 2.",
            better="higher",
            stderr="capacity_stderr",
        ),
        Measure(
            "radius",
            "Lower means that each class's anchors spread less, relative to the norm of its centre.",
            better="lower",
            follows_width=True,
        ),
        Measure(
            "dimension",
            "Lower means that each class's anchors spread along fewer directions.",
            better="lower",
            follows_width=True,
        ),
        Measure("capacity_stderr"),
        Measure("center_correlation"),
        Measure("rank"),
    ),
    details=("classes", "class_capacity", "class_radius", "class_dimension"),
    chance=F.mean_field_chance,
)

SPARSE = Analysis(
    name="sparse",
    title="Sparse replica capacity",
    function=F.sparse_capacity,
    takes=Takes.LABELS,
    measures=(
        Measure(
            "capacity",
            "Higher means easier one-vs-rest separation by a readout with a free intercept; it does not compare "
            "with the other capacities.",
            better="higher",
        ),
        Measure(
            "radius",
            "Lower means that each class's extreme points lie nearer to its centre.",
            better="lower",
            follows_width=True,
        ),
        Measure(
            "dimension",
            "Lower means that each class's extreme points span fewer directions.",
            better="lower",
            follows_width=True,
        ),
        Measure("homogeneous_capacity"),
        Measure("center_correlation"),
        Measure("rank"),
    ),
    details=("classes", "class_capacity", "class_radius", "class_dimension"),
    chance=F.sparse_chance,
)

SIMULATED = Analysis(
    name="simulated",
    title="Simulated capacity",
    function=F.simulated_capacity,
    takes=Takes.LABELS,
    measures=(
        Measure(
            "capacity", "Higher means that the classes stay separable in fewer random projections.", better="higher"
        ),
        Measure("critical_dimension", stderr="critical_dimension_stderr"),
        Measure("critical_dimension_stderr"),
        Measure("median_capacity"),
        Measure("separable_fraction"),
    ),
    details=("dimensions", "probability"),
    curves=(
        Curve(
            "separability",
            "dimensions",
            "probability",
            "The further left a curve rises, the fewer random projections keep the classes separable.",
        ),
    ),
    chance=F.chance_of_dichotomies,
)

MARGIN = Analysis(
    name="margin",
    title="Margin",
    function=F.margin,
    takes=Takes.LABELS,
    measures=(
        Measure(
            "mean",
            "Higher means that a readout can keep each class further from its boundary.",
            better="higher",
            follows_width=True,
            called="The margin",
        ),
        Measure("separable_fraction"),
    ),
    details=("classes", "class_margin"),
)

ENTRIES = (GLUE, MEAN_FIELD, SPARSE, SIMULATED, MARGIN)

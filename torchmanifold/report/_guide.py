"""The measures that the page plots, each with one sentence on how to read it."""

MEASURES = {
    "glue/capacity": "Higher means that a linear readout needs fewer features to separate the classes.",
    "glue/dimension": "Lower means that each class varies along fewer of the directions that matter to a readout.",
    "glue/radius": "Lower means that each class is smaller, relative to its distance from the others.",
    "glue/utility": "Higher means that more of the classes' extent explains the capacity; it falls as they shrink.",
    "glue/center_alignment": "Higher means that class centres point in more similar directions, which costs capacity.",
    "glue/axis_alignment": "Higher means that classes vary along the same directions, which adds capacity.",
    "glue/center_axis_alignment": "Higher means that classes vary more along the directions of other classes' centres.",
    "mean_field/capacity": "Higher means that more randomly labelled classes fit per feature; points give 2.",
    "mean_field/radius": "Lower means that each class's anchors spread less, relative to the norm of its centre.",
    "mean_field/dimension": "Lower means that each class's anchors spread along fewer directions.",
    "sparse/capacity": "Higher means easier one-vs-rest separation; the theory reads high for few classes.",
    "sparse/radius": "Lower means that each class's extreme points lie nearer to its centre.",
    "sparse/dimension": "Lower means that each class's extreme points span fewer directions.",
    "simulated/capacity": "Higher means that the classes stay separable in fewer random projections.",
    "hebbian/error": "Lower means that a simple readout learns new tasks from few examples; chance is 0.5.",
    "hebbian/simulated_error": "The error of real Hebbian readouts; trust it where it differs from the formula.",
    "hebbian/correlation": "Higher means that single features follow the latents more closely.",
    "hebbian/signal_signal_factorization": "Nearer to 1 means that the latents have more orthogonal directions.",
    "hebbian/signal_noise_factorization": "Higher means that noise lies further from the latents' directions.",
    "hebbian/participation_ratio": "Higher means that the variance is spread over more directions.",
    "local_fci/dimension": "The number of degrees of freedom that small, flat neighbourhoods show.",
    "fci/dimension": "The dimension of the whole cloud; it reads high where the cloud is curved.",
    "spectrum/participation_ratio": "Higher means that the variance is spread over more principal components.",
    "spectrum/variance_dimension": "The number of principal components that explain the chosen share of the variance.",
    "spectrum/parallel_analysis": "The number of principal components that stand above those of shuffled features.",
    "spectrum/pca_radius": "Lower means that each class's total spread is smaller, relative to the norm of its centre.",
    "spectrum/pca_dimension": "Lower means that each class's variance lies along fewer directions.",
    "neighbors/mle": "The dimension that nearest neighbours show; it reads low above about 10.",
    "neighbors/two_nn": "The dimension at the very smallest scale, which noise inflates.",
    "shattering/n_decodable": "More means that a linear readout can learn more of the ways to split the conditions.",
    "shattering/dimension": "One less than the most conditions that a linear readout can split in nearly every way.",
    "twist/n_significant": "The number of factors and products of factors that can be decoded above chance.",
    "twist/mean_angle": "Nearer to 90 degrees means more independent axes; noise also gives 90 degrees.",
}
USERS_MEASURE = "A value from your own function."
BUILT_IN = {key.partition("/")[0] for key in MEASURES}

HEAT_MAP = "Follow a row to see one layer learn, and a column to see the whole network at one time."
ALIGNMENT = "Each cell is the cosine between two classes; bright blocks are groups of classes that share directions."
MULTISCALE = "Each dot is one neighbourhood; a band of kept dots that stays level across sizes is a dimension to trust."
HEBBIAN = "The error falls with more examples; the dotted line is the least that the formula gives for any code."
DRIVERS = "Bars to the right raised capacity and bars to the left lowered it; they add up to the diamond exactly."
TWIST = "Blue axes are significant: above the mark for shuffled labels and, for products, right in every condition."

CURVES = {
    "separability": (
        "simulated/dimensions",
        "simulated/probability",
        "The further left a curve rises, the fewer random projections keep the classes separable.",
    ),
    "decimation": (
        "neighbors/decimation_size",
        "neighbors/decimation_two_nn",
        "Fewer points probe a larger scale; a plateau is the dimension between noise and curvature.",
    ),
    "population": (
        "shattering/population_size",
        "shattering/population_decodable",
        "The curve shows how many features a readout needs before more dichotomies can be decoded.",
    ),
}
"""Details that are one curve a layer: the keys of x and of y, and how to read them."""

"""The captions of the pictures, which say how to read each kind."""

HEAT_MAP = "Follow a row to see one layer learn, and a column to see the whole network at one time."
ALIGNMENT = "A cell of the matrix is the cosine between two classes; blocks are groups that share directions."
CKA = (
    "A cell is near 1 where two layers arrange the examples alike. It is grey where their points differ, as tokens "
    "do from whole examples."
)
MULTISCALE = "Each dot is one neighbourhood; a band of kept dots that stays level across sizes is a dimension to trust."
HEBBIAN = "The error falls with more examples; the dotted line is the least that the formula gives for any code."
DRIVERS = (
    "Capacity is utility × (1 + radius⁻²) / dimension. Bars to the right raised it and bars to the left lowered it; "
    "they add up to the diamond exactly. A change within its uncertainty gets no bars."
)
CLASSES = "Rings mark the anchor points, which decide capacity. Classes that overlap here may still be separable."
DICHOTOMIES = "Each point is one split of the classes, and has no error bar. The hardest splits are named first."
TWIST_SPACE = "A flat code keeps the conditions in a plane; a twist lifts opposite corners along the product's axis."
ERRORS = "Bars and bands, where a measure has them, are ±1 uncertainty."
SOME_LAYERS = "Curves against the epoch show an even choice of the layers."
METRICS = "The metrics that the run itself logged."
TWIST = "Blue axes are significant: above the mark for shuffled labels and, for products, right in every condition."

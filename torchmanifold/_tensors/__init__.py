"""Users' arrays in, float64 tensors out; and the few tensor tools that every method needs.

All mathematics runs in float64, which autocast, TF32 and the default dtype leave alone.
"""

from torchmanifold._tensors._input import (
    MAX_POINTS,
    Array,
    FeatureMatrix,
    as_feature_matrix,
    as_matrix,
    as_tensor,
    check_same_length,
    check_size,
    to_double,
)
from torchmanifold._tensors._linear import (
    BLOCK_ELEMENTS,
    CHUNK_ELEMENTS,
    ROUNDING,
    chunks,
    gram_matrix,
    inner_products,
    principal_directions,
    span_coordinates,
    standardize,
    submatrices,
)
from torchmanifold._tensors._random import Random, scramble
from torchmanifold._tensors._threads import in_threads, one_blas_thread, side_by_side

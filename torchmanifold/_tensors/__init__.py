"""The tensor tools that every method needs: checked input, linear algebra, seeded draws and threads.

All mathematics runs in float64, which autocast, TF32 and the default dtype leave alone. *Points* are the rows of an
`(n, N)` matrix: n examples with N features each. *Standardised* points have mean 0 and a root mean square length of 1,
so that a threshold means the same in every layer. Their *Gram matrix* holds the inner products of all pairs.

    _input.py     turns users' arrays into checked float64 tensors; `FeatureMatrix` lets analyses share a Gram matrix
    _linear.py    standardising, inner products and spans; `chunks` cuts work into parts of bounded memory
    _random.py    seeded draws that leave the global generators alone, and a hash of integers
    _threads.py   runs NumPy and compiled kernels on plain threads, which sleep when they have no work
"""

from torchmanifold._tensors._input import (
    MAX_POINTS,
    Array,
    FeatureMatrix,
    as_feature_matrix,
    as_matrix,
    as_tensor,
    as_tensors_on,
    check_same_length,
    check_size,
    moved_together,
    to_double,
)
from torchmanifold._tensors._linear import (
    BLOCK_ELEMENTS,
    ROUNDING,
    chunks,
    gram_matrix,
    inner_products,
    matrix_product,
    principal_directions,
    span_coordinates,
    standardize,
    submatrices,
)
from torchmanifold._tensors._random import Random, scramble
from torchmanifold._tensors._threads import (
    cached_property,
    in_threads,
    one_blas_thread,
    sharing_the_cores,
    side_by_side,
    without_warnings,
)

"""The mathematics, as pure functions: arrays in, a frozen result out. All compute in float64 on the input's device.

`features` are `(n, N)`: n points, each the response of N units to one input. The points of one class are its
*manifold*, and P is the number of classes. A *readout* is a linear classifier on the features. A *dichotomy* gives
every class a sign, +1 or −1, and is *separable* if some readout puts every point on the side of its class's sign.

There are three families of methods, each explained in its folder's `__init__`:

    _capacity/     How many classes per feature can a readout separate, and what geometry decides that?
                   glue, simulated_capacity, mean_field_capacity, sparse_capacity, ball_capacity, margin
    _dimension/    How many degrees of freedom do the points have?
                   fci, local_fci, signal_fci, neighbors, spectrum, cross_validated_pca
    _readouts/     How well does a trained readout do on points that it has not seen?
                   linear_probe, knn, collapse, hebbian_error, simulated_hebbian_error, optimal_code, shattering,
                   twist_axes, selectivity, pure_surrogate, abstraction

`_cka.py` compares two sets of features of the same points. The other files beside them are shared:

    _manifolds.py   `Manifolds`: checked features with their classes
    _factors.py     binary factors, whose combinations are the conditions of an experiment
    _held_out.py    splits into training and held-out points that keep each example's points together
    _equal_rows.py  which rows are equal up to rounding, and whether chance explains that
    _copies.py      which examples are copies of others, and so must be held out together

Names that are imported here but not in `__all__` serve the package's other folders, and are not public.
"""

from torchmanifold.functional._capacity._ball import ball_capacity
from torchmanifold.functional._capacity._chance import chance_of_dichotomies
from torchmanifold.functional._capacity._margin import MarginResult, margin
from torchmanifold.functional._capacity._mean_field import MeanFieldResult, mean_field_capacity, mean_field_chance
from torchmanifold.functional._capacity._simulated import SimulatedResult, simulated_capacity
from torchmanifold.functional._capacity._sparse import SparseResult, sparse_capacity, sparse_chance
from torchmanifold.functional._capacity._task import check_task, draw_dichotomies, preprocess, solve_task, split_task
from torchmanifold.functional._capacity.glue._glue import glue
from torchmanifold.functional._capacity.glue._result import GlueResult
from torchmanifold.functional._cka import cka, cka_of_sketches, sketch_gram
from torchmanifold.functional._copies import classes_of_latents
from torchmanifold.functional._dimension._neighbors import NeighborsResult, neighbors
from torchmanifold.functional._dimension._spectrum import (
    CrossValidatedPcaResult,
    SpectrumResult,
    cross_validated_pca,
    spectrum,
)
from torchmanifold.functional._dimension.fci._fci import FciResult, LocalFciResult, fci, local_fci
from torchmanifold.functional._dimension.fci._signal import SignalFciResult, signal_fci
from torchmanifold.functional._equal_rows import first_equal_rows, is_equal_by_chance
from torchmanifold.functional._held_out import deal_folds
from torchmanifold.functional._manifolds import Manifolds
from torchmanifold.functional._readouts._abstraction import AbstractionResult, abstraction
from torchmanifold.functional._readouts._accuracy import paired_accuracy_uncertainty
from torchmanifold.functional._readouts._collapse import CollapseResult, collapse
from torchmanifold.functional._readouts._knn import KnnResult, knn
from torchmanifold.functional._readouts._linear_probe import (
    LinearProbeResult,
    linear_probe,
)
from torchmanifold.functional._readouts._selectivity import SelectivityResult, pure_surrogate, selectivity
from torchmanifold.functional._readouts._shattering import ShatteringResult, shattering
from torchmanifold.functional._readouts.hebbian._curves import hebbian_curves
from torchmanifold.functional._readouts.hebbian._formula import HebbianResult, OptimalCode, hebbian_error, optimal_code
from torchmanifold.functional._readouts.hebbian._simulation import SimulatedHebbianResult, simulated_hebbian_error
from torchmanifold.functional._readouts.twist._twist import TwistResult, twist_axes

__all__ = [
    "AbstractionResult",
    "CollapseResult",
    "CrossValidatedPcaResult",
    "FciResult",
    "GlueResult",
    "HebbianResult",
    "KnnResult",
    "LinearProbeResult",
    "LocalFciResult",
    "MarginResult",
    "MeanFieldResult",
    "NeighborsResult",
    "OptimalCode",
    "SelectivityResult",
    "ShatteringResult",
    "SignalFciResult",
    "SimulatedHebbianResult",
    "SimulatedResult",
    "SparseResult",
    "SpectrumResult",
    "TwistResult",
    "abstraction",
    "ball_capacity",
    "cka",
    "collapse",
    "cross_validated_pca",
    "fci",
    "glue",
    "hebbian_error",
    "knn",
    "linear_probe",
    "local_fci",
    "margin",
    "mean_field_capacity",
    "neighbors",
    "optimal_code",
    "pure_surrogate",
    "selectivity",
    "shattering",
    "signal_fci",
    "simulated_capacity",
    "simulated_hebbian_error",
    "sparse_capacity",
    "spectrum",
    "twist_axes",
]

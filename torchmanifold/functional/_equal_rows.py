"""The package's one answer to two questions: which rows are equal up to rounding, and could chance explain that?

One input gives features that differ in their last bits when it comes in batches of different sizes, so copies of an
example are seldom exactly equal. `first_equal_rows` finds them. Each of its users adds only a policy:

- The estimators of dimension drop every repeated row (`_dimension/_duplicates.py`).
- Readouts keep copies within a class on one side of a split (`_copies.py`).
- GLUE names equal rows that have different labels (`_capacity/glue/_inseparable.py`).
- The sample leaves out a point that repeats the label, input and features of another (`sampling/_repeats.py`).

The readouts and the sample also ask `is_equal_by_chance`, because different trials do give the same few spike counts.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from torchmanifold._compiled import kernel

_EPSILON = float(np.finfo(np.float32).eps)
# How far rounding is taken to reach, in epsilons of a row's distance from the origin and from the mean.
_REACH_OF_OFFSET, _REACH_OF_SPREAD = 16, 32
_GAP = 4  # distinct points must lie this many times further apart than copies
_STRAYS = 0.1  # the most rows that may lie in that gap, as a share of those below it
_FEW_VALUES, _VISITS = 32, 5
_FALSE_ALARM = 0.05  # the accepted risk that any row of a sample is taken for a copy when it is equal by chance


def first_equal_rows(points: np.ndarray, within: np.ndarray | None = None, tolerance: float = 0.0) -> np.ndarray:
    """For each row, the index of the first row that equals it up to float32's rounding, which may be itself.

    Two rows are equal if they differ by at most one last bit, in the mean over their features. Rows that are further
    apart, but within the reach of rounding, are equal if a gap parts such distances from all larger ones.

    Args:
        points: `(n, N)` in float64, before any centring: the size of the values tells how coarsely they were rounded.
        within: `(n,)` integers, such as classes. Only rows that share one are compared.
        tolerance: also take rows for equal that differ by this share of their distance from the mean.
    """
    n, width = points.shape
    within = np.zeros(n, np.int64) if within is None else within
    from_mean = _distances_from(points, points.mean(axis=0))
    # Values with more digits than float32 holds were never rounded to it at their present offset.
    from_origin = from_mean
    if _fits_float32(points):
        # A constant feature is rounded alike in every row, however large it is.
        origin = np.where((_some_rows(points) == points[0]).all(axis=0), points[0], 0)
        from_origin = np.maximum(_distances_from(points, origin), from_mean)
    surely_equal = np.maximum(_EPSILON * from_origin, tolerance * from_mean)
    reach = _EPSILON * (_REACH_OF_OFFSET * from_origin + _REACH_OF_SPREAD * from_mean)

    # Close rows are close along any direction, so each is compared only with those just before it along one.
    # A random direction sees about 1 / √N of a distance, and hardly ever three times that, so it can be stretched.
    direction = np.random.default_rng(0).normal(size=width)
    positions = np.einsum("ij,j->i", points, direction * max(1, width**0.5 / 3) / np.linalg.norm(direction))
    distance, partner = np.maximum(_GAP * reach, surely_equal), np.full(n, -1)
    order = np.lexsort((positions, within))
    _find_closest_before(np.ascontiguousarray(points), within, positions, order, surely_equal, distance, partner)
    distance[partner < 0] = np.inf

    is_sure, relative = distance <= surely_equal, distance / reach
    linked = np.flatnonzero(is_sure | (relative <= _start_of_gap(relative[~is_sure])))
    links = coo_array((np.ones(len(linked)), (linked.astype(np.int32), partner[linked].astype(np.int32))), (n, n))
    set_of = connected_components(links, directed=False)[1]
    return np.unique(set_of, return_index=True)[1][set_of]


def is_equal_by_chance(points: np.ndarray, first_of: np.ndarray, class_of: np.ndarray) -> np.ndarray:
    """For each row that has equals, whether different examples of its class could plausibly give it more than once.

    The expected number of such rows is the size of the class times, for each active feature of the row, the share of
    the class that has the same value, or ½ if that is less. A feature is at rest, and not active, if it is zero or has
    the value of most other rows. Resting features are no evidence, since units often fall silent together.

    Args:
        points: `(n, N)`.
        first_of: the result of `first_equal_rows`, within classes or parts of them.
        class_of: `(n,)` indices from 0.
    """
    n, n_equal = len(points), np.bincount(first_of)
    rows, sizes = np.flatnonzero(n_equal > 1), np.bincount(class_of)[class_of]
    expected = sizes.astype(float)
    for column in points.T:
        if not column[rows].any():
            continue
        _, value_of, in_sample = np.unique(column[first_of], return_inverse=True, return_counts=True)
        _, cell_of, in_class = np.unique(class_of * n + value_of, return_inverse=True, return_counts=True)
        is_usual = in_sample[value_of[rows]] - n_equal[rows] > (n - n_equal[rows]) / 2
        active = rows[(column[rows] != 0) & ~is_usual]
        # If a feature is continuous, only other rows can show that one of its values tends to recur.
        n_same = in_class[cell_of[active]] - (0 if are_few_states(len(in_sample), n) else n_equal[active])
        expected[active] *= np.minimum(n_same / sizes[active], 0.5)
        rows = rows[expected[rows] >= _FALSE_ALARM / n]
    return np.isin(first_of, rows)


def are_few_states(n_states: int, n_rows: int) -> bool:
    """Whether rows or values that fall into `n_states` kinds are discrete: the kinds are few, and each comes often."""
    return n_states <= min(_FEW_VALUES, n_rows / _VISITS)


def _distances_from(points: np.ndarray, center: np.ndarray) -> np.ndarray:
    """Each row's distance from `center`, or the median distance if that is larger."""
    distances = cdist(center[None], points)[0]
    # A short row is what is left of sums of ordinary size, and carries their errors.
    return np.maximum(distances, np.median(distances))


def _some_rows(points: np.ndarray) -> np.ndarray:
    return points[:: max(1, len(points) // 64)]


def _fits_float32(points: np.ndarray) -> bool:
    some = _some_rows(points)
    with np.errstate(over="ignore"):
        return bool((some.astype(np.float32) == some).all())


def _start_of_gap(distances: np.ndarray) -> float:
    """The distance up to which rows are copies, or 0 if none are. Distances are shares of the reach of rounding.

    Copies leave a gap above them. Distinct points that merely lie close, as dense ones do at a large offset,
    do not: they grow more numerous with distance.
    """
    best, fewest = 0.0, _STRAYS
    for cut in 2.0 ** np.arange(-5, 0.1, 0.5):
        below = np.count_nonzero(distances <= cut)
        inside = np.count_nonzero(distances <= _GAP * cut) - below
        beyond = len(distances) - 1 - below - inside  # the first row has none before it
        if below > 0 and beyond > 0 and inside / below <= fewest:
            best, fewest = cut, inside / below
    return best


@kernel
def _find_closest_before(
    points: np.ndarray,
    within: np.ndarray,
    positions: np.ndarray,
    order: np.ndarray,
    close_enough: np.ndarray,
    distance: np.ndarray,
    partner: np.ndarray,
) -> None:
    """Find each row's closest `partner` among the rows before it in `order`, and lower its `distance` to that one's.

    Only rows nearer than the initial `distance` count, and the search ends at one that is `close_enough`.
    """
    for place in range(len(order)):
        row = order[place]
        for earlier in range(place - 1, -1, -1):
            other = order[earlier]
            if within[other] != within[row] or positions[row] - positions[other] > distance[row]:
                break
            squared, limit = 0.0, distance[row] * distance[row]
            for feature in range(points.shape[1]):
                difference = points[row, feature] - points[other, feature]
                squared += difference * difference
                if squared >= limit:
                    break
            if squared < limit:
                distance[row], partner[row] = np.sqrt(squared), other
                if distance[row] <= close_enough[row]:
                    break

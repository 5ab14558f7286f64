"""Rows that are equal up to float32's rounding are dropped; rows that are merely close are not."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchmanifold import functional as F
from torchmanifold import synthetic
from torchmanifold.functional._dimension._duplicates import distinct_points
from torchmanifold.sampling._sketch import sketch

ESTIMATES = [(F.local_fci, "dimension"), (F.fci, "dimension"), (F.neighbors, "two_nn"), (F.neighbors, "mle")]


def rounded_again(rows, last_bits=2):
    """As if computed in another order: every value moves by a few of its last bits."""
    steps = torch.randint(-last_bits, last_bits + 1, rows.shape, dtype=torch.int32)
    return torch.where(rows == 0, 0, (rows.view(torch.int32) + steps).view(torch.float32))


def n_dropped(points):
    return distinct_points(points, least=1)[1]


@pytest.mark.parametrize(("function", "field"), ESTIMATES)
@pytest.mark.parametrize(("offset", "n_repeats", "last_bits"), [(0, 50, 0), (0, 50, 8), (1000, 50, 3), (0, 2700, 3)])
def test_repeats_change_no_estimate(function, field, offset, n_repeats, last_bits):
    points = synthetic.hypercube(300, dimension=4, n_features=40) + offset
    repeats = rounded_again(points[torch.randint(300, (n_repeats,))], last_bits)
    result = function(torch.cat([points, repeats]))
    assert result.n_duplicates == n_repeats
    assert float(getattr(result, field)) == pytest.approx(float(getattr(function(points), field)))


@given(
    offset=st.sampled_from([0, 30, 1000]),
    scale=st.sampled_from([1e-8, 1, 1e8]),
    width=st.sampled_from([5, 64, 700]),
    n_repeats=st.integers(0, 600),
    last_bits=st.integers(0, 4),
)
def test_the_first_of_each_group_is_kept_in_order(offset, scale, width, n_repeats, last_bits):
    torch.manual_seed(0)
    points = (torch.randn(100, width) + offset) * scale
    source = torch.cat([torch.arange(100), torch.randint(100, (n_repeats,))])[torch.randperm(100 + n_repeats)]
    rows = rounded_again(points[source], last_bits)
    first = np.sort(np.unique(source, return_index=True)[1])
    assert distinct_points(rows, least=1)[0].points.equal(rows[first].double())


def test_repeats_are_found_after_features_were_scaled_in_float64():
    points = synthetic.hypercube(300, dimension=4, n_features=40)
    rows = torch.cat([points, rounded_again(points[:80], 4)]).double()
    assert n_dropped((rows - rows.mean(dim=0)) / rows.std(dim=0)) == 80


@pytest.mark.parametrize("offset", [0, 100])
def test_repeats_are_found_after_a_sketch(offset):
    points = synthetic.hypercube(200, dimension=4, n_features=6000) + offset / 77  # 77² is about 6,000

    rows = torch.cat([points, rounded_again(points[:120])])
    assert n_dropped(sketch(rows, np.arange(len(rows)), 64, seed=0)) == 120


def test_close_but_distinct_points_stay():
    cube = synthetic.hypercube(400, dimension=4, n_features=40)
    clusters = torch.randn(8, 40).repeat(50, 1)
    cases = {
        "twins": torch.cat([cube, cube + 2e-5 * cube.std() * torch.randn_like(cube)]),
        "collapsed classes": clusters + 1e-4 * cube,
        "tight classes far out in float64": clusters.double() + 1e-3 * cube.double() + 1e7,
        "dense and far out": synthetic.plane(500) + 300,
        "a dense core among large outliers": synthetic.exponential_embedding(2000, dimension=3),
    }
    assert {name: n_dropped(points) for name, points in cases.items()} == dict.fromkeys(cases, 0)


def test_repeats_are_told_from_twins_in_one_sample():
    cube = synthetic.hypercube(400, dimension=4, n_features=40)
    twins = cube[:100] + 1e-4 * cube.std() * torch.randn(100, 40)
    assert n_dropped(torch.cat([cube, twins, rounded_again(cube[50:250], 4)])) == 200


def test_a_layer_that_holds_only_rounding_gets_no_number():
    with pytest.raises(ValueError, match="duplicates, exact or up to float32's rounding"):
        F.local_fci(rounded_again(torch.randn(3, 50).repeat(100, 1)))

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmanifold import functional as F
from torchmanifold import synthetic


@settings(max_examples=8)
@given(scale=st.sampled_from([1e-8, 7.0, 1e8]), offset=st.floats(-1e5, 1e5))
def test_scale_and_shift_change_nothing(scale, offset):
    points = synthetic.hypercube(150, dimension=4, n_features=9).double()
    for function, field in [
        (F.local_fci, "dimension"),
        (F.fci, "dimension"),
        (F.neighbors, "mle"),
        (F.spectrum, "participation_ratio"),
    ]:
        plain, changed = (float(getattr(function(one), field)) for one in (points, (points + offset) * scale))
        assert changed == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize("function", [F.local_fci, F.fci, F.neighbors, F.spectrum])
def test_no_number_is_made_up(function):
    with pytest.raises(ValueError, match="Too few points"):
        function(torch.randn(2, 5))
    with pytest.raises(ValueError, match="constant"):
        function(torch.ones(100, 5))


def test_equidistant_points_have_no_dimension():
    for function, message in [
        (F.local_fci, "No local fit passes"),
        (F.fci, "No sphere fits"),
        (F.neighbors, "equally far"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(torch.eye(60))

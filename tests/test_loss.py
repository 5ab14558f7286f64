import pytest
import torch

import torchmanifold as tm
from tests.support import blobs
from torchmanifold import functional as F


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": False, "bias": False},
        {"dichotomies": "pairwise"},
        {"bias": "free"},
        {"solver": "torch"},
        pytest.param({"solver": "qpth"}, marks=pytest.mark.qpth),
    ],
)
def test_gradcheck(options):
    features, labels = blobs(9, width=12)
    loss = tm.CapacityLoss(n_draws=6, **options)
    assert torch.autograd.gradcheck(lambda x: loss(x, labels), features.double().requires_grad_())


def test_it_is_one_over_capacity(digits):
    loss = tm.CapacityLoss(n_draws=1000)(*digits)
    assert float(loss) == pytest.approx(1 / float(F.glue(*digits, n_draws=1000).capacity), rel=0.05)


def test_descent_raises_capacity(device):
    features, labels = blobs(45, width=60)
    features = (features + 3 * torch.randn(45, 60)).to(device).requires_grad_()
    before = F.glue(features, labels).capacity
    optimizer = torch.optim.Adam([features], lr=0.2)
    for step in range(25):
        optimizer.zero_grad()
        tm.CapacityLoss(n_draws=30)(features, labels, step=step).backward()
        optimizer.step()
    assert F.glue(features, labels).capacity > 1.5 * before


def test_batches_that_lack_classes():
    features, loss = (
        torch.randn(12, 30, requires_grad=True),
        tm.CapacityLoss(dichotomies=[[1, 1, -1, -1], [1, -1, 1, 1]]),
    )
    assert loss(features, torch.tensor([0, 3] * 6)) > 0
    for labels in (torch.zeros(12), torch.tensor([2, 3] * 6)):
        (gradient,) = torch.autograd.grad(value := loss(features, labels), features)
        assert value == 0
        assert not gradient.any()


def test_autocast():
    features, labels = blobs(30)
    layer = torch.nn.Linear(24, 64)
    with torch.autocast("cpu", torch.bfloat16):
        hidden = layer(features)
        inside = tm.CapacityLoss()(hidden, labels)
    inside.backward()
    assert inside.dtype == torch.float32
    assert inside == tm.CapacityLoss()(hidden.float(), labels)
    assert layer.weight.grad.isfinite().all()
    assert layer.weight.grad.any()


def test_each_step_has_fresh_draws():
    features, labels = blobs(30)
    loss = tm.CapacityLoss(n_draws=3)
    values = torch.stack([loss(features, labels, step=step) for step in range(150)])
    assert values[7] == loss(features, labels, step=7)
    assert len(values.unique()) == 150
    # Fresh draws average out, so the mean over the steps is as good as one step with many draws.
    expected = 1 / float(F.glue(features, labels, n_draws=3000).capacity)
    assert float(values.mean()) == pytest.approx(expected, abs=4 * float(values.std()) / 150**0.5)


@pytest.mark.parametrize("options", [{"dichotomies": "pairwise"}, {"bias": "free"}, {"center": False, "bias": False}])
def test_its_options_mean_what_they_do_in_glue(options):
    features, labels = blobs(40, n_classes=4, width=60)
    expected = F.glue(features, labels, n_draws=2000, **options)
    n_classes = 2 if "dichotomies" in options else 4
    loss = tm.CapacityLoss(n_draws=2000, **options)(features, labels)
    assert float(loss) == pytest.approx(float(expected.neurons_needed) / n_classes, rel=0.07)


@pytest.mark.parametrize("dichotomies", ["one_vs_rest", [[1, -1, 1, -1], [1, 1, -1, -1]]])
def test_one_hot_rows_are_class_numbers(dichotomies):
    features, labels = blobs(30)
    labels[labels == 2] = 3  # the batch lacks a class, whose column is all zero
    loss = tm.CapacityLoss(n_draws=6, dichotomies=dichotomies)
    assert loss(features, torch.eye(4)[labels]) == loss(features, labels)

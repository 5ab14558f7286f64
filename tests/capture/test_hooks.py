"""Which calls the hooks read, and that they leave nothing behind."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmanifold as tm
from tests.capture.support import (
    LABELS,
)
from tests.support import QUICK, Lambda, Spy, blobs, captured, loader, mlp, n_hooks, our_warnings


def test_values_are_those_before_an_in_place_relu():
    model, inputs = nn.Sequential(nn.Linear(5, 7), nn.ReLU(inplace=True)), torch.randn(12, 5)
    assert_close(captured(model, [(inputs, LABELS)], "0"), model[0](inputs))


def test_a_network_that_runs_twice_is_flagged_but_a_shared_activation_is_not():
    model, batches = mlp().eval(), [blobs()]
    with pytest.warns(tm.ManifoldWarning, match="last call is measured"):
        captured(model, batches, "relu", forward=lambda m, batch: (m(batch[0]), m(-batch[0])))
    shared = Lambda(lambda m, x: m.act(m.b(m.act(m.a(x)))), a=nn.Linear(24, 9), b=nn.Linear(9, 9), act=nn.Tanh())
    with our_warnings() as messages:
        captured(shared, batches, "act")
        captured(model, batches, "relu:0", forward=lambda m, batch: (m(batch[0]), m(-batch[0])))
    assert messages == []


@pytest.mark.filterwarnings("ignore:.*last call")
def test_a_later_call_on_a_few_rows_is_passed_over():
    model, batches = mlp(), [blobs()]
    found = captured(model, batches, "hidden", forward=lambda m, batch: (m(batch[0]), m(batch[0][:4])))
    assert_close(found, captured(model, batches, "hidden"))


def test_stacked_views_are_never_read_as_the_batch():
    model, batches = nn.Sequential(nn.Conv1d(2, 12, 1)), [(torch.randn(12, 2, 5), LABELS)]
    with pytest.raises(ValueError, match="several rows for each of 12"):
        captured(model, batches, "0", forward=lambda m, batch: m(batch[0].repeat(2, 1, 1)))
    with pytest.warns(tm.ManifoldWarning, match="Most of the model's layers"):
        tm.probe(mlp(), [blobs()], analyses=QUICK, forward=lambda m, batch: m(batch[0].repeat(2, 1)))


def test_a_wide_layer_is_sketched_on_kept_rows_only():
    pooled = []
    model, inputs = nn.Upsample(size=802_816), torch.randn(120, 1, 500)
    batches = [(part, torch.arange(10) % 2) for part in inputs.split(10)]
    sketch = captured(
        model, batches, "output", max_features=2048, samples_per_class=4, pooling=lambda x: pooled.append(len(x)) or x
    )
    exact = captured(model, batches, "output", samples_per_class=4)
    assert sketch.shape == (8, 2048)
    assert_close(torch.pdist(sketch), torch.pdist(exact), rtol=0.08, atol=0)
    assert sum(pooled) < 50


def test_every_layer_sees_the_same_rows_whatever_the_batch_size():
    model, spies = nn.Sequential(nn.Identity(), nn.Identity()), [Spy(), Spy()]
    for spy, batch_size in zip(spies, (7, 200), strict=True):
        tm.probe(model, loader(300, batch_size), ["0", "1"], {"spy": spy}, samples_per_class=5)
    assert all(features.equal(spies[0].features[0]) for spy in spies for features in spy.features)


def test_nothing_is_left_behind_even_after_an_exception():
    model = mlp().train()
    model.drop.eval()
    modes, weights, state = (
        [one.training for one in model.modules()],
        copy.deepcopy(model.state_dict()),
        torch.get_rng_state(),
    )
    batches = [blobs(), (torch.ones(200, 1), torch.arange(200))]
    tm.probe(model, batches[:1], analyses=QUICK)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        tm.probe(model, batches, analyses=QUICK)
    assert n_hooks(model) == 0
    assert [one.training for one in model.modules()] == modes
    assert torch.get_rng_state().equal(state)
    assert_close(model.state_dict(), weights, rtol=0, atol=0)
    torch.save(copy.deepcopy(model), io.BytesIO())


def test_too_many_points_are_refused():
    with pytest.raises(ValueError, match=r"limit is 20,000 points.*samples_per_class"):
        tm.probe(nn.Identity(), [blobs(20_001, width=2)], "input", QUICK, samples_per_class=None)

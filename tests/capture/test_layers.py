"""Naming layers, and choosing them automatically."""

from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmanifold as tm
from tests.capture.support import LABELS
from tests.support import Lambda, Spy, blobs, captured, mlp


def layers_of(model, batches, layers):
    return tm.probe(model, batches, layers, {"spy": Spy()}).layers


def test_each_call_of_a_shared_module_has_a_name():
    model = Lambda(lambda m, x: m.act(m.linear(m.act(x))), act=nn.Tanh(), linear=nn.Linear(5, 5))
    batches = [(inputs := torch.randn(12, 5), LABELS)]
    assert_close(captured(model, batches, "act"), model(inputs))
    assert_close(captured(model, batches, "act:1"), model(inputs))
    assert_close(captured(model, batches, "act:0"), inputs.tanh())
    with pytest.raises(ValueError, match=r"'act:2' never ran.*2 calls"):
        captured(model, batches, "act:2")


def test_layers_that_do_not_run_or_exist():
    model = Lambda(
        lambda m, x: m.attention(x, x, x), attention=nn.MultiheadAttention(4, 2, batch_first=True), spare=nn.ReLU()
    )
    seen = []
    batches = ((seen.append(1) or torch.randn(12, 3, 4), LABELS) for _ in range(9))
    with pytest.raises(ValueError, match="no layer 'atention'; the closest are 'attention'"):
        captured(model, batches, "atention")
    assert not seen
    for name in ("spare", "attention.out_proj"):
        with pytest.raises(ValueError, match=f"'{name}' never ran.*closest are"):
            captured(model, batches, name)
    assert len(seen) == 2


def test_names_globs_and_types():
    def stage():
        return nn.Sequential(nn.Linear(24, 24), nn.ReLU())

    model, batches = nn.Sequential(OrderedDict(layer1=stage(), layer2=stage(), head=nn.Linear(24, 3))), [blobs()]
    assert layers_of(model, batches, ["head", "layer*", "input"]) == ["input", "layer1", "layer2", "head"]
    assert layers_of(model, batches, "layer?.0") == ["layer1.0", "layer2.0"]
    assert layers_of(model, batches, nn.ReLU) == layers_of(model, batches, "type:ReLU") == ["layer1.1", "layer2.1"]
    assert layers_of(nn.Sequential(OrderedDict(net=model)), batches, ["layer2"]) == ["layer2"]
    with pytest.raises(ValueError, match=r"'a\.layer2' or 'b\.layer2'"):
        layers_of(nn.Sequential(OrderedDict(a=model, b=model)), batches, ["layer2"])
    with pytest.raises(ValueError, match="'heda' in `pooling` matches no"):
        tm.probe(model, batches, ["head"], pooling={"heda": "mean"})


def test_compiled_models_keep_names_and_numbers():
    model, batches, graphs = mlp().eval(), [blobs()], []
    expected = captured(model, batches, "hidden")
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    with torch.no_grad():
        compiled(batches[0][0])
    assert_close(captured(nn.Sequential(OrderedDict(net=compiled)), batches, "net.hidden"), expected)
    assert_close(captured(compiled, batches, "hidden"), expected)
    assert len(graphs) == 1
    compiled(batches[0][0][:5])
    assert len(graphs) == 2  # compiling is back on


def test_a_deep_model_is_thinned_evenly_from_its_first_layer_to_its_last():
    model = nn.Sequential(*(nn.Linear(5, 5) for _ in range(39)))
    listed = tm.list_layers(model, torch.randn(12, 5))
    assert [one.name for one in listed if one.default] == [*map(str, range(0, 37, 2)), "37", "38"]

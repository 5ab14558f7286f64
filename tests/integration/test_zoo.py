"""Every default layer against features that are extracted directly, from each example alone and without padding.

`pytest -m zoo` runs the architectures that are left out of the quick part.
"""

import pytest
import torch
from torch import nn

import torchmanifold as tm
from tests.integration.zoo import LANDMARKS, QUICK, ZOO
from tests.support import Spy, our_warnings


def first_tensor(output):
    if isinstance(output, torch.Tensor):
        return output
    return first_tensor(next(iter(output.values() if hasattr(output, "values") else output)))


def extracted(model, layers, example):
    found, plain = {"input": first_tensor(example)}, getattr(model, "get_base_model", lambda: model)()
    hooks = [
        plain.get_submodule(name).register_forward_hook(
            lambda _, __, output, name=name: found.update({name: first_tensor(output).clone()})
        )
        for name in layers
        if name != "input"
    ]
    with torch.no_grad():
        model(**example) if isinstance(example, dict) else model(example)
    for hook in hooks:
        hook.remove()
    return found


def points(outputs):
    """Each example's values, averaged over the axes whose lengths differ between examples."""
    steps = [axis for axis in range(outputs[0].ndim) if len({one.shape[axis] for one in outputs}) > 1]
    return torch.stack([(one.mean(steps) if steps else one).flatten() for one in outputs])


def with_spread(model):
    """As after training: untrained, these networks give all inputs nearly the same features."""
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 1.0
        if isinstance(module, nn.Linear) and not module.weight.any():
            nn.init.normal_(module.weight)
    return model


@pytest.mark.parametrize("name", [pytest.param(one, marks=() if one in QUICK else pytest.mark.zoo) for one in ZOO])
def test_default_layers_equal_direct_extraction_without_an_alarm(name):
    build, make_batch = ZOO[name]
    model, (inputs, alone) = with_spread(build()), make_batch()
    if isinstance(inputs, torch.Tensor):
        with torch.no_grad():
            model(inputs)  # gives batch normalisation its statistics
    is_padded = isinstance(inputs, dict) and "attention_mask" in inputs
    labels = torch.arange(6) % 2
    batch = {**inputs, "label": labels} if isinstance(inputs, dict) else (inputs, labels)

    spy = Spy()
    with our_warnings() as messages:
        report = tm.probe(
            model, [batch], None, {"spy": spy}, pooling="mean" if is_padded else "flatten", max_features=None
        )
    assert messages == []
    assert len(report.layers) >= 3
    assert " ".join(LANDMARKS.get(name, [])) in " ".join(report.layers)
    direct = [extracted(model.eval(), report.layers, example) for example in alone]
    for layer, features in zip(report.layers, spy.features, strict=True):
        expected = first_tensor(inputs).flatten(1) if layer == "input" else points([one[layer] for one in direct])
        tolerance = 1e-3 * float(expected.std(dim=0).mean() + 0.1 * expected.abs().max())
        assert torch.allclose(features.float(), expected, atol=tolerance, rtol=1e-3), layer

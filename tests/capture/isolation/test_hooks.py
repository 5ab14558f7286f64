"""Our hooks do not show in copies of the model, and a replicated model is measured on one device."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torchmanifold as tm
from tests.support import QUICK, Lambda, loader, mlp, n_hooks

KEY = "glue/capacity/hidden"


def users_hook(module, args, output):
    return None


def saved(model):
    torch.save(model, file := io.BytesIO())
    assert b"torchmanifold" not in file.getvalue()
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, saved, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_made_during_a_watched_batch_has_only_the_users_hooks(duplicate):
    model = mlp().eval()
    model.hidden.register_forward_hook(users_hook)
    tracker, second = (tm.Tracker(model, ["first", "hidden"], QUICK) for _ in range(2))
    for inputs, _ in second.watch(tracker.watch(loader())):
        model(inputs)
        twin = duplicate(model)
        twin(-inputs)
        assert n_hooks(twin) == 1 and not twin._forward_pre_hooks_with_kwargs
    assert tracker.latest == second.latest == pytest.approx(tracker.measure(loader(), epoch=1))
    assert vars(model.hidden._forward_hooks) == {}


def test_tracing_during_a_watched_batch_is_not_measured():
    model = mlp().eval()
    tracker = tm.Tracker(model, "hidden", QUICK)
    for inputs, _ in tracker.watch(loader()):
        model(inputs)
        torch.jit.trace(model, -inputs, check_trace=False)
    assert tracker.latest == pytest.approx(tracker.measure(loader(), epoch=1))


def replica(module):
    twin = module._replicate_for_data_parallel()
    twin._modules.update({name: replica(child) for name, child in module._modules.items()})
    for name, weight in module._parameters.items():
        setattr(twin, name, weight.detach())
    return twin


class TwoDevices(nn.DataParallel):
    """Replicates and runs as `nn.DataParallel` does, without the copies between GPUs."""

    def __init__(self, module):
        super().__init__(module)
        self.device_ids = [0, 1]

    def forward(self, inputs):
        with ThreadPoolExecutor(2) as pool:
            return torch.cat(list(pool.map(lambda part: replica(self.module)(part), inputs.chunk(2))))


@pytest.mark.parametrize("is_nested", [False, True])
def test_data_parallel_gives_the_plain_value_with_one_devices_share(is_nested):
    network, sizes = mlp().eval(), set()
    scaled = [(inputs.tanh(), labels) for inputs, labels in loader()]
    plain = tm.Tracker(network, "hidden", QUICK).measure(scaled)[KEY]
    network.hidden.register_forward_hook(lambda module, args, output: sizes.add(len(output)))
    model = TwoDevices(network)
    model = Lambda(lambda self, inputs: self.net(inputs), net=model) if is_nested else model

    tracker = tm.Tracker(model, "hidden", QUICK)
    assert tracker.measure(scaled)[KEY] == pytest.approx(plain, rel=1e-4)
    for inputs, _ in tracker.watch(loader(), epoch=1):
        assert len(model(inputs.tanh())) == len(inputs)
    assert tracker.latest[KEY] == pytest.approx(plain, rel=1e-4)
    assert max(sizes) == 8
    assert n_hooks(model) == 1

"""What is copied, what is put back, and what is said where something cannot be."""

import gc
import itertools
import weakref
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import accelerate
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchmanifold as tm
from tests.support import QUICK, Lambda, Spy, blobs, loader, mlp, our_warnings
from torchmanifold.capture import devices_of, own_randomness

GLOBAL_GENERATOR = np.random.default_rng(0)


def probed(model, batches=None, layer="output"):
    with our_warnings() as messages:
        tm.probe(model, loader() if batches is None else batches, layer, {"spy": Spy()})
    return messages


class Packed(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("weight", torch.randn(37, 37))

    def forward(self, inputs):
        return inputs @ self.weight


def test_weights_that_are_only_read_are_not_copied():
    def count_blocks(*_):
        storages = [one for one in gc.get_objects() if type(one) is torch.UntypedStorage]
        counts.append(len({one.data_ptr() for one in storages if one.nbytes() == 37 * 37 * 4}))

    model, counts = nn.Sequential(Packed(), Packed()), []
    model[0].register_forward_hook(count_blocks)
    gc.collect()
    assert probed(model, [blobs(15, width=37)]) == []
    assert set(counts) == {2}


def test_a_layer_that_merges_weights_in_eval_is_left_as_it_was():
    class Merging(nn.Linear):
        is_merged = False

        def train(self, mode=True):
            if self.is_merged == mode:
                self.weight.data += -0.1 if mode else 0.1
                self.is_merged = not mode
            return super().train(mode)

    model = Merging(24, 30)
    weight = model.weight.clone()
    assert probed(model) == []
    assert model.weight.equal(weight)
    assert model.training and not model.is_merged


def test_gradients_of_a_model_that_adapts_at_test_time_are_put_back():
    def adapt(self, inputs):
        with torch.enable_grad():
            self.layer(inputs).square().mean().backward()
        self.optimizer.step()
        return self.layer(inputs)

    model = Lambda(adapt, layer=nn.Linear(24, 30))
    model.optimizer = torch.optim.Adam(model.parameters())
    weight, model.layer.bias.grad = model.layer.weight.clone(), torch.ones(30)
    assert probed(model) == []
    assert model.layer.weight.equal(weight) and model.layer.weight.grad is None
    assert model.layer.bias.grad.equal(torch.ones(30))
    assert not model.optimizer.state


def test_a_scripted_modules_buffers_and_mode_are_put_back():
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("count", torch.zeros(1))

        def forward(self, inputs):
            return inputs + self.count.add_(1)

    model = nn.Sequential(torch.jit.script(Counting()), nn.ReLU())
    assert probed(model) == []
    assert model[0].count == 0 and model[0].training


def test_a_batch_that_the_model_changes_in_place_is_put_back():
    features, labels = blobs()
    probed(nn.Sequential(nn.ReLU(inplace=True), nn.Linear(24, 30)), [(features, labels)])
    assert features.equal(blobs()[0])


def test_a_generator_that_the_data_sets_code_names_is_put_back():
    def noise():
        return GLOBAL_GENERATOR.random()

    class Noisy(torch.utils.data.TensorDataset):
        def __getitem__(self, row):
            features, label = super().__getitem__(row)
            return features + noise(), label

    state = GLOBAL_GENERATOR.bit_generator.state
    probed(mlp(), DataLoader(Noisy(*blobs()), 16))
    assert GLOBAL_GENERATOR.bit_generator.state == state


def test_an_open_file_is_rewound_and_an_image_stays_usable():
    class Lines:
        def __iter__(self):
            self.image.load()
            return (blobs(seed=int(line)) for line in self.file)

    Path("lines.txt").write_text("1\n2\n3\n")
    Image.new("L", (4, 4), 7).save("image.png")
    data = Lines()
    with open("lines.txt") as data.file, Image.open("image.png") as data.image:
        data.file.readline()
        assert probed(mlp(), data) == []
        assert data.file.read() == "2\n3\n"
        assert data.image.getpixel((0, 0)) == 7


@pytest.mark.parametrize("write", [lambda values: values.__iadd__(1e-6), np.random.default_rng(0).shuffle])
def test_a_write_that_bypasses_torch_is_named(write):
    def run(self, inputs):
        write(self.first.weight.detach().numpy())
        return self.second(self.first(inputs))

    model = Lambda(run, first=nn.Linear(24, 30), second=nn.Linear(30, 30))
    (message,) = [one for one in probed(model) if "put back" in one]
    assert "Measuring changed model.first.weight, which could not be put back" in message


@pytest.mark.parametrize("make", [lambda items: (one for one in items * 9), itertools.cycle, lambda one: iter(one * 9)])
def test_an_iterator_that_we_used_up_is_named_and_an_idle_one_is_not(make):
    class Stream:
        def __iter__(self):
            return itertools.islice(self.batches, 3)

    data, model = Stream(), mlp()
    data.batches, model.for_training = make([blobs(seed=0), blobs(seed=1)]), make([1, 2])
    list(data)
    assert [message.split(",")[0] for message in probed(model, data) if "put back" in message] == [
        "Measuring changed loader.batches"
    ]


@pytest.mark.parametrize("make", [iter, lambda one: itertools.islice(one, 4), lambda one: (batch for batch in one)])
def test_an_iterator_that_is_the_loader_is_used_up_without_a_word(make):
    class Endless:
        def __len__(self):
            raise NotImplementedError

    model, without_a_length = mlp(), Endless()
    model.training_data = weakref.proxy(without_a_length)  # a proxy looks like an iterator
    assert probed(model, make(loader())) == []


def test_a_live_iterator_with_workers_is_not_rewound_against_its_queues():
    class Prefetching:
        def __iter__(self):
            return itertools.islice(self.batches, 3)

    data, (inputs, labels) = Prefetching(), blobs()
    data.batches = iter(DataLoader(TensorDataset(inputs, labels), batch_size=15, num_workers=1, timeout=60))
    assert "Measuring changed loader.batches" in probed(mlp(), data)[-1]
    assert torch.equal(torch.cat([batch for batch, _ in data.batches]), inputs[45:])


def test_a_text_file_in_the_middle_of_a_loop_is_named():
    class Lines:
        def __iter__(self):
            return (blobs(seed=int(line)) for line in self.file)

    Path("lines.txt").write_text("1\n2\n3\n")
    data = Lines()
    with open("lines.txt") as data.file:
        next(iter(data))
        (message,) = probed(mlp(), data)
    assert "Measuring changed loader.file" in message


@pytest.mark.parametrize(
    ("make", "n_warnings"), [(lambda: pd.DataFrame(np.ones((9, 2))), 0), (lambda: np.ones((3000, 3000), order="F"), 1)]
)
def test_data_that_are_scaled_on_first_use_are_scaled_once(make, n_warnings):
    class Scaled:
        def __iter__(self):
            if not self.is_scaled:
                self.table[0] = self.table[0] / 2
                self.is_scaled = True
            yield blobs()

    data = Scaled()
    data.table, data.is_scaled = make(), False
    assert len(probed(mlp(), data)) == n_warnings
    list(data)
    assert data.table[0][0] == 0.5


def test_a_pass_that_is_cut_short_leaves_accelerate_as_it_was():
    accelerator = accelerate.Accelerator(cpu=True)
    before = accelerator.gradient_state.active_dataloader  # the state is global, and may hold another test's loader
    tm.probe(mlp(), accelerator.prepare(loader()), "hidden", QUICK, max_batches=2)
    assert accelerator.gradient_state.active_dataloader is before


@pytest.mark.parametrize(
    "offload",
    [
        partial(accelerate.dispatch_model, device_map={"0": "disk", "1": "cpu", "2": "cpu"}, main_device="cpu"),
        accelerate.disk_offload,
    ],
)
def test_an_offloaded_model_gives_the_value_of_the_plain_one(offload):
    model = nn.Sequential(nn.Linear(24, 60), nn.ReLU(), nn.Linear(60, 3))
    plain = tm.probe(model, loader(), "1", QUICK).value("glue/capacity", "1")
    model = offload(model, offload_dir="offloaded")
    assert tm.probe(model, loader(), "1", QUICK).value("glue/capacity", "1") == pytest.approx(plain)
    assert model[0].weight.is_meta


def test_every_device_of_the_model_is_seeded_and_put_back(monkeypatch):
    """There is no accelerator to test on, so this one only keeps seeds."""
    seeds, current = {0: 10, 1: 11, 2: 12}, [0]

    @contextmanager
    def on(device):
        current.append(device.index)
        yield
        current.pop()

    backend = SimpleNamespace(
        device=on,
        manual_seed=lambda seed: seeds.update({current[-1]: seed}),
        get_rng_state=lambda device: seeds[device.index],
        set_rng_state=lambda state, device: seeds.update({device.index: state}),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda device: backend)
    model = nn.Sequential(nn.Linear(2, 2, device="meta"), nn.Linear(2, 2, device="meta"))
    for index, layer in enumerate(model, start=1):
        layer._hf_hook = SimpleNamespace(execution_device=f"xpu:{index}")
    with own_randomness(devices_of(model), 5):
        assert seeds == {0: 10, 1: 5, 2: 5}
    assert seeds == {0: 10, 1: 11, 2: 12}


@pytest.mark.parametrize("name", ["Strategy", "Trainer", "Fabric", "NDFrame", "FSDPModule", "OrderedDict"])
def test_a_users_class_is_not_taken_for_a_librarys_of_the_same_name(name):
    def counting(self, inputs):
        self.helper.count += 1
        return self.network(inputs)

    model = Lambda(counting, network=mlp())
    model.helper = type(name, (), {})()
    model.helper.count = 0
    tm.probe(model, loader(), "network.hidden", QUICK)
    assert model.helper.count == 0

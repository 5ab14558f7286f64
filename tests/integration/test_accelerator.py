"""Capture, the Metric and Lightning on an accelerator. Where the machine has none, it is a simulated one."""

import lightning as L
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn

import torchmanifold as tm
from tests.simulated_device import TRAFFIC
from tests.support import Classifier, Lambda, Spy, blobs, callback, fit, loader, mlp, our_warnings
from torchmanifold import functional as F

pytestmark = pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")


def values_of(report):
    return {(one.layer, one.epoch, key): value for one in report.measurements for key, value in one.values.items()}


def assert_same(report, expected):
    assert values_of(report) == pytest.approx(values_of(expected), rel=2e-3, nan_ok=True)
    assert [one.marks for one in report.measurements] == [one.marks for one in expected.measurements]


def images():
    model = nn.Sequential(nn.Conv2d(1, 12, 3), nn.BatchNorm2d(12), nn.ReLU(), nn.Conv2d(12, 12, 3), nn.ReLU())
    features, labels = blobs(60, width=100)
    return model, list(zip(features.view(-1, 1, 10, 10).split(20), labels.split(20), strict=True))


def sentences():
    def run(m, x, attention_mask):
        return m.mix(m.embed(x).tanh() * attention_mask[..., None])

    labels, mask = torch.arange(60) % 3, torch.arange(7) < torch.randint(2, 8, (60, 1))
    tokens = 5 * labels[:, None] + torch.randint(8, (60, 7))
    rows = torch.arange(60).split(20)
    batches = [{"x": tokens[some], "attention_mask": mask[some], "labels": labels[some]} for some in rows]
    return Lambda(run, embed=nn.Embedding(20, 40), mix=nn.Linear(40, 40)), batches


def call_with_the_mask(model, batch):
    return model(batch["x"], attention_mask=batch["attention_mask"])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (images, {"max_features": 128}),
        (images, {"pooling": "pixels", "samples_per_class": 10}),
        (sentences, {"pooling": "mean", "forward": call_with_the_mask}),
        (sentences, {"pooling": "last", "forward": call_with_the_mask}),
        (sentences, {"pooling": "steps", "forward": call_with_the_mask, "samples_per_class": 10}),
    ],
)
def test_capture_gives_the_points_of_the_cpu(accelerator, make, options):
    (model, batches), spies = make(), [Spy(), Spy()]
    reports = [
        tm.probe(model.to(device), batches, None, {"spy": spy}, **options)
        for device, spy in zip(["cpu", accelerator], spies, strict=True)
    ]
    assert_same(*reports)
    assert len(spies[0].features) >= 2
    for expected, found in zip(spies[0].features, spies[1].features, strict=True):
        assert found.device.type == accelerator.type
        torch.testing.assert_close(found.cpu(), expected, rtol=1e-2, atol=1e-2)


def test_results_of_the_functions_stay_on_the_device(accelerator):
    features, labels = blobs(90, width=120)
    for result in (F.glue(features.to(accelerator), labels), F.local_fci(features.to(accelerator))):
        tensors = [one for one in vars(result).values() if isinstance(one, torch.Tensor)]
        assert {one.device.type for one in tensors} == {"cpu" if accelerator.type == "mps" else accelerator.type}


def test_the_metric_takes_batches_of_the_device(accelerator):
    features, labels = blobs(90, width=120)
    metrics = {"cpu": tm.ManifoldMetric(max_features=100), accelerator: tm.ManifoldMetric(max_features=100)}
    for device, metric in metrics.items():
        for rows in torch.arange(90).split(32):
            metric.to(device).update(features[rows].to(device), labels[rows].to(device), indices=rows.to(device))
    expected, found = (metric.compute() for metric in metrics.values())
    assert found["glue/capacity"].device.type == accelerator.type
    assert {key: float(found[key]) for key in found} == pytest.approx({k: float(expected[k]) for k in found}, rel=2e-3)


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


def test_lightning_trains_alike_with_and_without_us(accelerator):
    def train(device, *callbacks):
        torch.manual_seed(0)
        model = Classifier()
        model.network.drop = nn.Identity()  # a real device draws other numbers than the CPU
        fit(*callbacks, model=model, strategy=SingleDeviceStrategy(device, AnyDevice()), accelerator="auto")
        return model.state_dict()

    class Devices(L.Callback):
        def on_validation_start(self, _, module):
            seen.add(module.device.type)

    seen, ours = set(), [callback(["first", "hidden"], baseline=True) for _ in range(2)]
    torch.testing.assert_close(train(accelerator, ours[0], Devices()), train(accelerator), rtol=0, atol=0)
    train("cpu", ours[1])
    assert seen == {accelerator.type}
    assert_same(ours[0].report, ours[1].report)


def test_a_measurement_seldom_waits_for_the_device(accelerator):
    if accelerator.type != "sim":
        pytest.skip("only the simulated device counts")

    def waits(layers, n_batches, analyses):
        batches = [[one.to(accelerator) for one in batch] for batch in loader(320, 320 // n_batches)]
        tracker = tm.Tracker(mlp().to(accelerator), layers, analyses, samples_per_class=None)
        with our_warnings():
            tracker.measure(batches, epoch=0)
            TRAFFIC.clear()
            tracker.measure(batches, epoch=1)
        return TRAFFIC["waits"]

    assert 10 < waits(["first", "relu"], 2, None) / 2 < 100
    # The layers of a batch come to the host together, so further batches cost the same for one layer as for three.
    spy = {"spy": Spy()}
    one, three = (waits(some, 8, spy) - waits(some, 4, spy) for some in (["first"], ["first", "norm", "relu"]))
    assert one == three > 0

"""The Tracker in plain loops, Fabric and accelerate."""

import io
import uuid
from collections import OrderedDict
from pathlib import Path

import accelerate
import fsspec
import lightning as L
import pytest
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.testing import assert_close

import torchmanifold as tm
from tests.support import QUICK, blobs, callback, fit, loader, mlp, n_hooks, our_warnings

KEY = "glue/capacity/hidden"


def probed(model, batches):
    return tm.probe(model, batches, "hidden", QUICK).value("glue/capacity", "hidden")


def prepared(library):
    """A model, its optimiser, the two loaders, and the way to run a backward pass."""
    torch.manual_seed(0)
    model = mlp()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
    loaders = [loader(shuffle=True), loader(seed=1)]
    if library == "fabric":
        fabric = L.Fabric(accelerator="cpu", precision="bf16-mixed")
        return (*fabric.setup(model, optimizer), *fabric.setup_dataloaders(*loaders), fabric.backward)
    if library == "accelerate":
        config = accelerate.DataLoaderConfiguration(use_seedable_sampler=True, data_seed=0)
        accelerator = accelerate.Accelerator(cpu=True, dataloader_config=config)
        return (*accelerator.prepare(model, optimizer, *loaders), accelerator.backward)
    return model, optimizer, *loaders, torch.Tensor.backward


@pytest.mark.parametrize("library", ["torch", "fabric", "accelerate"])
def test_training_is_bit_identical_and_both_ways_measure_what_probe_does(library):
    def train(is_measured):
        model, optimizer, training, validation, backward = prepared(library)
        tracker = tm.Tracker(model, "hidden", QUICK)
        for epoch in range(2):
            model.train()
            for step, (inputs, labels) in enumerate(training):
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(inputs), labels)
                if is_measured and step == 2:  # in the middle of the loader that it measures, and of a step
                    tracker.measure(training, epoch, split="train")
                backward(loss)
                optimizer.step()
            model.eval()
            for inputs, _ in tracker.watch(validation, epoch) if is_measured else validation:
                model(inputs)
        return model, validation, tracker

    model, validation, tracker = train(is_measured=True)
    assert_close(model.state_dict(), train(is_measured=False)[0].state_dict(), rtol=0, atol=0)
    watched = tracker.latest
    assert tracker.measure(validation, epoch=2) == watched
    assert watched[KEY] == probed(model, validation)
    assert tracker.report.splits == ["val", "train"]
    assert [epoch for epoch, _ in tracker.report.history("glue/capacity", "hidden")] == [0, 1, 2]
    assert all(type(value) is float for value in watched.values())
    assert n_hooks(model) == 0


def test_wrappers_change_no_name():
    def network():
        torch.manual_seed(0)
        blocks = {f"block{index}": nn.Sequential(nn.Linear(24, 24), nn.ReLU()) for index in range(3)}
        return nn.Sequential(OrderedDict(blocks))

    expected = tm.probe(network(), loader(), None, QUICK).rows()
    checkpointed = network()
    checkpointed.block1 = checkpoint_wrapper(checkpointed.block1)
    for model in (checkpointed, L.Fabric(accelerator="cpu").setup(checkpointed)):
        assert tm.probe(model, loader(), None, QUICK).rows() == expected
        assert len({one.name for one in tm.list_layers(model, blobs())}) == 1 + 3 * 3
    released_name = "block1._checkpoint_wrapped_module.1"
    assert tm.probe(checkpointed, loader(), released_name, QUICK).layers == [released_name]


def test_its_state_resumes_the_report():
    model, file = mlp(), io.BytesIO()
    first, second = (tm.Tracker(model, "hidden", QUICK) for _ in range(2))
    for epoch in (0, 1):
        first.measure(loader(), epoch, metrics={"accuracy": torch.tensor(0.5)})
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    with our_warnings() as messages:
        values = [second.measure(loader(seed=epoch), epoch)[KEY] for epoch in (1, 2)]
    assert second.report.history("glue/capacity", "hidden") == [(0, first.latest[KEY]), (1, values[0]), (2, values[1])]
    assert (second.report.metrics[0]["values"], messages) == ({"accuracy": 0.5}, [])
    with pytest.warns(tm.ManifoldWarning, match="other samples_per_class"):
        tm.Tracker(model, "hidden", QUICK, samples_per_class=9).load_state_dict(first.state_dict())


def test_a_forgotten_epoch_does_not_lose_a_measurement_in_silence():
    tracker = tm.Tracker(mlp(), "hidden", QUICK)
    tracker.measure(loader())
    with pytest.warns(tm.ManifoldWarning, match="replaced one of the same `epoch`"):
        assert KEY.join(["train/", ""]) in tracker.measure(loader(seed=2), prefix="train/")


def test_a_watched_loop_that_ends_early_leaves_no_hook():
    tracker = tm.Tracker(model := mlp().eval(), "hidden", QUICK)
    with pytest.warns(tm.ManifoldWarning, match="ended before its loader"), pytest.raises(ZeroDivisionError):
        for inputs, _ in tracker.watch(loader()):
            model(inputs).sum().item() // 0
    assert (n_hooks(model), tracker.report.measurements) == (0, [])


def test_mistakes_raise_at_first_and_later_faults_end_no_run():
    with pytest.raises(ValueError, match="closest are 'hidden'"):
        tm.Tracker(mlp(), "hiden")
    with pytest.raises(ValueError, match="'samples_per_class'"):
        tm.Tracker(mlp(), sample_per_class=3)
    tracker, broken = tm.Tracker(mlp(), "hidden", QUICK), [(torch.ones(4, 2), torch.arange(4))]
    with pytest.raises(ValueError, match=r"`\[\(inputs, labels\)\]`"):
        tracker.measure(blobs())
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        tracker.measure(broken)
    tracker.measure(loader())
    with pytest.warns(tm.ManifoldWarning, match="could not be run"):
        assert torch.tensor(tracker.measure(broken, epoch=1)[KEY]).isnan()


@pytest.mark.parametrize("through", ["tracker", "callback"])
def test_a_url_is_no_local_folder(through):
    url = f"memory://{uuid.uuid4().hex}/run"
    if through == "tracker":
        one = tm.Tracker(mlp(), "hidden", QUICK, url)
        one.measure(loader())
    else:
        fit(one := callback(output_dir=url, plots="end"), max_epochs=1)
    assert tm.Report.load(url).rows() == one.report.rows()
    assert b"<html" in fsspec.filesystem("memory").cat(f"{url}/report.html")
    assert list(Path().iterdir()) == []
    with pytest.raises(ValueError, match="fsspec"):
        tm.Tracker(mlp(), output_dir="nowhere://run")

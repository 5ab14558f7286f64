"""The callback beside Lightning's other parts, and in its other namespace."""

import re
import subprocess
import sys
from pathlib import Path

import lightning as L
import pytest
import rich
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import CSVLogger, MLFlowLogger
from lightning.pytorch.tuner import Tuner
from lightning.pytorch.utilities import CombinedLoader
from torch import nn

import torchmanifold as tm
from tests.support import QUICK, ROOT, Classifier, callback, fit, loader, mlp, our_warnings, trainer

KEY = "glue/capacity/hidden"


def probed(model, batches):
    return tm.probe(model, batches, "hidden", QUICK).value("glue/capacity", "hidden")


def test_the_old_namespace_gives_the_same_run():
    """In a process of its own, because importing `pytorch_lightning` redirects Lightning's messages."""
    done = subprocess.run(
        [sys.executable, "-m", "tests.integration.old_namespace_run", Path.cwd()],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    fit(one := callback(baseline=True))
    for name in ("watching", "own loader"):
        histories = [report.history("glue/capacity", "hidden") for report in (tm.Report.load(name), one.report)]
        assert dict(histories[0]) == pytest.approx(dict(histories[1]))


def test_named_loaders_are_splits_of_one_report():
    one = callback(loader={"train": loader(), "val": loader(seed=1)}, baseline=True, every_n_epochs=2)
    run = fit(one, model=(model := Classifier()), max_epochs=3)
    assert one.report.splits == ["val", "train"]
    for split, key, data in [("val", KEY, loader(seed=1)), ("train", f"train/{KEY}", loader())]:
        history = one.report.history("glue/capacity", "hidden", split=split)
        assert [epoch for epoch, _ in history] == [-1, 0, 2]
        assert history[-1][1] == probed(model, data) == pytest.approx(float(run.callback_metrics[key]))
    assert run.validate(model, loader(), verbose=False)[0][f"train/{KEY}"] == pytest.approx(history[-1][1])


@pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="It came with Lightning 2.6.")
@pytest.mark.parametrize("averaging_first", [True, False])
def test_averaged_weights_are_measured_in_either_order(averaging_first):
    averaging = callbacks.WeightAveraging(avg_fn=torch.optim.swa_utils.get_ema_avg_fn(0.99))
    one, model = callback(loader=loader(seed=2)), Classifier()
    fit(*[averaging, one][:: 1 if averaging_first else -1], model=model)
    assert one.report.value("glue/capacity", "hidden") == probed(model, loader(seed=2))
    with pytest.warns(tm.ManifoldWarning, match="before averaging"):
        fit(averaging, callback(loader=loader()), validation=[], max_epochs=1)


def test_each_loader_has_its_own_column(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr(rich.get_console(), "width", 200)  # it may have read the variable already
    model, loaders = Classifier(), [loader(seed=1), loader(seed=2)]
    results = trainer(callback(), logger=(logger := CSVLogger("logs"))).test(model, loaders)
    expected = [probed(model, one) for one in loaders]
    (row,) = [line for line in capsys.readouterr().out.splitlines() if f"test/{KEY} " in line]
    assert [float(number) for number in re.findall(r"\d\.\d+", row)] == pytest.approx(expected)
    assert [results[0][f"test/{KEY}/dataloader_idx_{index}"] for index in (0, 1)] == pytest.approx(expected)
    assert f"test/{KEY}/dataloader_idx_1" in Path(logger.log_dir, "metrics.csv").read_text()


def test_a_monitor_sees_either_of_two_loaders_every_epoch():
    saver = callbacks.ModelCheckpoint("saved", monitor=f"{KEY}/dataloader_idx_0", mode="max")
    fit(one := callback(), saver, validation=[loader(seed=1), loader(seed=2)], max_epochs=3, enable_checkpointing=True)
    values = [value for _, value in one.report.history("glue/capacity", "hidden", split="val/0")]
    assert (len(values), float(saver.best_model_score)) == (3, pytest.approx(max(values)))


def test_the_tuner_is_no_run():
    class Tunable(Classifier):
        lr = 0.05

    run, model = trainer(one := callback(baseline=True)), Tunable()
    with our_warnings() as messages:
        Tuner(run).lr_find(model, loader(), loader(seed=1), num_training=8)
        assert one.report.measurements == []
        run.fit(model, loader(), loader(seed=1))
    assert ([epoch for epoch, _ in one.report.history("glue/capacity", "hidden")], messages) == ([-1, 0, 1], [])


@pytest.mark.parametrize("mode", ["min_size", "max_size_cycle"])
def test_loaders_that_are_combined_into_one_batch(mode):
    class Paired(Classifier):
        def validation_step(self, batch):
            self(batch["b"][0])

    def combined():
        return CombinedLoader({"a": loader(), "b": loader(seed=1)}, mode)

    with pytest.raises(ValueError, match=r"a batch of each of its loaders at once.*`unpack=`"):
        trainer(callback()).fit(Paired(), loader(), combined())
    one, model = callback(unpack=lambda batch: batch["b"], baseline=True), Paired()
    untrained = probed(model, loader(seed=1))
    trainer(one, max_epochs=1).fit(model, loader(), combined())
    assert one.report.history("glue/capacity", "hidden") == [(-1, untrained), (0, probed(model, loader(seed=1)))]


@pytest.mark.filterwarnings("ignore:.*dataloader_iter")
def test_a_step_that_fetches_its_own_batches():
    class Fetching(Classifier):
        def validation_step(self, dataloader_iter):
            self(next(dataloader_iter)[0][0])

    with pytest.raises(ValueError, match=r"fetches its own batches.*`loader=`"):
        fit(callback(), model=Fetching())
    run = fit(callback(loader=loader(seed=1)), model=(model := Fetching()))
    assert float(run.callback_metrics[KEY]) == pytest.approx(probed(model, loader(seed=1)))


@pytest.mark.parametrize("layer", ["hidden:0", "hidden.call_0"])
def test_a_call_of_a_layer_names_a_checkpoint(layer):
    name = "{epoch}-{glue/capacity/hidden.call_0:.3f}"
    saver = callbacks.ModelCheckpoint("saved", name, monitor=f"glue/capacity/{layer}", auto_insert_metric_name=False)
    fit(one := callback([layer]), saver, max_epochs=1, enable_checkpointing=True)
    assert Path(saver.best_model_path).name == f"0-{one.report.value('glue/capacity', layer):.3f}.ckpt"


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_mlflows_local_store(monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    logger = MLFlowLogger(tracking_uri=Path("mlruns").absolute().as_uri())
    one = callback(["network", "network.hidden", "relu.call_0"], baseline=True, plots="end")
    fit(one, logger=logger)
    for layer in one.report.layers:
        stored = logger.experiment.get_metric_history(logger.run_id, f"glue/capacity/{layer}")
        expected = [value for _, value in one.report.history("glue/capacity", layer)]
        assert [metric.value for metric in stored] == pytest.approx(expected)


def test_the_runs_own_validation_metrics_join_the_report():
    class Logging(Classifier):
        def training_step(self, batch):
            self.log("train_loss", loss := super().training_step(batch))
            return loss

        def validation_step(self, batch):
            self.log("in_steps", self(batch[0]).sum() * 0 + self.current_epoch)

        def on_validation_epoch_end(self):
            self.log("at_the_end", 10.0 + self.current_epoch)

    fit(one := callback(output_dir="out"), callback(["first"]), model=Logging())
    expected = [{"in_steps": epoch, "at_the_end": 10 + epoch} for epoch in (0, 1)]
    assert [entry["values"] for entry in tm.Report.load("out").metrics] == expected
    assert [(entry["epoch"], entry["step"]) for entry in one.report.metrics] == [(0, 6), (1, 12)]


def test_our_passes_log_nothing_of_the_models():
    class Counting(Classifier):
        def forward(self, inputs):
            if not self.training:
                self.log("rows", float(len(inputs)), reduce_fx="sum", batch_size=1)
            return self.network(inputs)

    run = fit(
        callback(),
        callback(["first"], loader=loader(), baseline=True),
        model=Counting(),
        num_sanity_val_steps=0,
        max_epochs=1,
    )
    assert run.callback_metrics["rows"] == 90


class Conditioned(L.LightningModule):
    def __init__(self, step):
        super().__init__()
        self.network, self.step = mlp(), step
        self.network.norm = nn.Identity()

    def forward(self, inputs, gain=None):
        return self.network(inputs if gain is None else inputs * gain)

    def training_step(self, batch):
        return self(batch[0]).sum()

    def validation_step(self, batch):
        self.step(self, batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


def test_the_baseline_calls_the_model_as_validation_does_or_says_that_it_cannot():
    batches = [(inputs, labels, torch.rand(len(inputs), 24)) for inputs, labels in loader()]
    validation = torch.utils.data.DataLoader(batches, None)
    with our_warnings() as messages:
        fit(one := callback(baseline=True), model=Conditioned(lambda m, b: m(b[0], b[2])), validation=validation)
    assert (len({value for _, value in one.report.history("glue/capacity", "hidden")}), messages) == (1, [])
    for step, n_sanity in [(lambda m, b: m(b[0] * b[2]), 2), (lambda m, b: m(b[0], b[2]), 0)]:
        with pytest.warns(tm.ManifoldWarning, match="other inputs than the batch holds"):
            fit(callback(baseline=True), model=Conditioned(step), validation=validation, num_sanity_val_steps=n_sanity)


def test_only_the_main_keys():
    run = fit(one := callback(analyses=None, log_keys="main"), max_epochs=1)
    logged = {key.removesuffix("/hidden") for key in run.callback_metrics}
    assert {"glue/capacity", "glue/capacity_uncertainty", "glue/separable_fraction", "hebbian/error"} <= logged
    assert "glue/neurons_needed" in set(one.report.keys) - logged

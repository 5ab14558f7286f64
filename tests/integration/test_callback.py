import io
import math
import pickle
import random
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, RichProgressBar, TQDMProgressBar
from torch import nn
from torch.utils.data import DataLoader, Dataset

import torchmanifold as tm
from tests.support import (
    QUICK,
    ROOT,
    Classifier,
    Spy,
    blobs,
    callback,
    fit,
    loader,
    mlp,
    n_hooks,
    our_warnings,
    trainer,
)

KEY = "glue/capacity/hidden"


def epochs(one, split=None):
    return [epoch for epoch, _ in one.report.history("glue/capacity", "hidden", split=split)]


def probed(model, batches):
    return tm.probe(model, batches, "hidden", QUICK).value("glue/capacity", "hidden")


class Augmented(Dataset):
    """Draws from every global generator."""

    def __len__(self):
        return 90

    def __getitem__(self, index):
        features, labels = blobs()
        return features[index] + 0.1 * (torch.randn(24) + random.random() + np.random.rand()), labels[index]


def test_no_argument_is_needed():
    one = tm.ManifoldCallback()
    run = fit(one)
    assert len(one.report.layers) == 5
    for key in ("glue/capacity", "hebbian/error", "local_fci/dimension"):
        assert float(run.callback_metrics[f"{key}/network.hidden"]) == pytest.approx(
            one.report.value(key, "network.hidden")
        )


@pytest.mark.parametrize("options", [{}, {"loader": loader(seed=1)}], ids=["watching", "own loader"])
def test_it_measures_what_probe_measures(options):
    one = callback(baseline=True, **options)
    untrained = probed(model := Classifier(), loader(seed=1))
    run = fit(one, model=model)
    assert epochs(one) == [-1, 0, 1]
    assert one.report.value("glue/capacity", "hidden", epoch=-1) == untrained
    assert one.report.value("glue/capacity", "hidden") == probed(model, loader(seed=1))
    assert n_hooks(model) == 0
    torch.save(model.network, io.BytesIO())
    assert pickle.loads(pickle.dumps(one)).report.rows() == one.report.rows()
    assert run.callback_metrics[KEY] > 0


@pytest.mark.parametrize("source", ["validation", "own loader", "training loader", "persistent training loader"])
def test_final_weights_are_bit_identical(source):
    def weights(measured):
        L.seed_everything(0, verbose=False)
        workers = {"num_workers": 1, "persistent_workers": True} if "persistent" in source else {}
        generator = torch.Generator().manual_seed(1) if source == "training loader" else None
        training = DataLoader(Augmented(), 16, shuffle=True, generator=generator, **workers)
        own = {"validation": None, "own loader": DataLoader(Augmented(), 30, shuffle=True)}.get(source, training)
        analyses = {**QUICK, "noisy": lambda *_: torch.rand(()) + random.random() + np.random.rand()}
        model = Classifier()
        model.network.hidden.eval()
        callbacks = [callback(None, analyses, loader=own, baseline=True)] * measured
        trainer(*callbacks, val_check_interval=0.5).fit(model, training, loader(seed=1))
        return model.state_dict(), [module.training for module in model.modules()]

    torch.testing.assert_close(weights(True), weights(False), rtol=0, atol=0)


def test_a_shuffled_own_loader_gives_the_same_inputs_every_epoch():
    spy = Spy()
    fit(callback(["input"], {"spy": spy}, loader=loader(shuffle=True), samples_per_class=5))
    assert spy.features[0].equal(spy.features[1])


class Fill(nn.Module):
    def __init__(self, value):
        super().__init__()
        self.value = value

    def forward(self, inputs):
        return torch.full_like(inputs, self.value)


class WithSideBranch(Classifier):
    def __init__(self, side):
        super().__init__()
        self.side = side

    def forward(self, inputs):
        if self.side is not None and (self.current_epoch == 0 or not isinstance(self.side, nn.Identity)):
            self.side(inputs)
        return self.network(inputs)


@pytest.mark.parametrize(
    ("side", "cause"), [(Fill(0), "constant"), (Fill(math.nan), "NaN or inf"), (nn.Identity(), "did not run")]
)
def test_a_bad_layer_gives_nan_and_one_warning(side, cause):
    with our_warnings() as messages:
        run = fit(callback(["side", "hidden"], None), model=WithSideBranch(side), max_epochs=3)
    assert run.current_epoch == 3
    assert run.callback_metrics["glue/capacity/side"].isnan()
    assert run.callback_metrics[KEY].isfinite()
    assert len(messages) == 1
    assert "'side'" in messages[0]
    assert cause in messages[0]


def test_failures_after_the_start_never_end_the_run(tmp_path):
    calls = []

    def fragile(features, labels):
        calls.append(1)
        return {"ratio": 1 / (2 - len(calls))}

    class BreakTheFolder(L.Callback):
        def on_train_start(self, *_):
            (tmp_path / "out").rmdir()
            (tmp_path / "out").touch()

    with our_warnings() as messages:
        run = fit(callback(analyses={"fragile": fragile, **QUICK}, output_dir="out"), BreakTheFolder())
    assert run.callback_metrics["fragile/ratio/hidden"].isnan()
    assert run.callback_metrics[KEY].isfinite()
    assert ["could not be saved" in messages[0], "ZeroDivisionError" in messages[1], len(messages)] == [True, True, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": ["network.hiden"]}, "closest are 'network.hidden'"),
        ({"layers": ["side"]}, "'side' never ran"),
        ({"unpack": lambda batch: batch[0]}, "Expected `unpack`"),
        ({"select": lambda output: output.sum(0)}, "no batch axis"),
        ({"loader": [(torch.ones(4, 2), torch.arange(4))]}, "cannot be multiplied"),
    ],
)
def test_mistakes_raise_before_the_first_step(options, message):
    model = Classifier()
    model.side = nn.ReLU()
    with pytest.raises((ValueError, RuntimeError), match=message):
        fit(callback(**options), model=model)
    assert model.global_step == 0
    assert n_hooks(model) == 0


def test_an_exception_in_validation_leaves_no_hook():
    with pytest.raises(RuntimeError):
        fit(callback(), model=(model := Classifier()), validation=[(torch.ones(4, 2), torch.arange(4))])
    assert n_hooks(model) == 0


def test_the_sanity_check_logs_nothing():
    class Check(L.Callback):
        def on_train_start(self, run, module):
            seen.append((dict(run.callback_metrics), list(one.report.measurements)))

    seen, one = [], callback()
    fit(one, Check())
    assert seen == [({}, [])]


@pytest.mark.parametrize("options", [{}, {"loader": loader()}])
def test_fast_dev_run(options):
    assert fit(callback(**options), fast_dev_run=True).callback_metrics[KEY] > 0


def test_without_validation():
    with pytest.raises(ValueError, match=r"no validation pass.*loader="):
        fit(callback(), validation=[])
    with pytest.warns(tm.ManifoldWarning, match="limit_val_batches"):
        fit(callback(), limit_val_batches=0)
    stopper = EarlyStopping(KEY, mode="max", stopping_threshold=0)
    assert fit(stopper, one := callback(loader=loader()), validation=[]).current_epoch == 1
    assert epochs(one) == [0]


def test_a_module_without_forward():
    class Bare(Classifier):
        forward = L.LightningModule.forward

        def training_step(self, batch):
            return self.network(batch[0]).square().mean()

    assert fit(callback(loader=loader()), model=Bare(), validation=[]).callback_metrics[KEY] > 0
    model = Bare()
    model.teacher = mlp()
    with pytest.raises(ValueError, match="forward="):
        fit(callback(["network.hidden"], loader=loader()), model=model, validation=[])


def test_the_baseline_works_before_validation_is_set_up():
    fit(one := callback(baseline=True), check_val_every_n_epoch=2, num_sanity_val_steps=0)
    assert epochs(one) == [-1, 1]


def test_loaders_and_stages_stay_apart():
    one, loaders = callback(), [loader(seed=1), loader(seed=2)]
    run = fit(one, model=(model := Classifier()), validation=loaders)
    expected = [probed(model, loader(seed=seed)) for seed in (1, 2, 3, 4)]
    logged = [float(run.callback_metrics[f"{KEY}/dataloader_idx_{index}"]) for index in (0, 1)]
    logged += [run.validate(model, loader(seed=3), verbose=False)[0][KEY]]
    logged += [run.test(model, loader(seed=4), verbose=False)[0][f"test/{KEY}"]]
    assert logged == pytest.approx(expected)
    assert one.report.splits == ["val/0", "val/1", "validate", "test"]
    assert [one.report.value("glue/capacity", "hidden", split=split) for split in one.report.splits] == expected


def test_several_validations_in_an_epoch_are_all_kept():
    fit(one := callback(), val_check_interval=3)
    assert [(made.epoch, made.step) for made in one.report.measurements] == [(0, 3), (0, 6), (1, 9), (1, 12)]


def test_monitors_see_this_epoch_and_the_last_value_when_it_is_skipped():
    class Record(EarlyStopping):
        def _run_early_stopping_check(self, run):
            seen.append(float(run.callback_metrics[KEY]))
            super()._run_early_stopping_check(run)

    seen, one, saver = [], callback(every_n_epochs=2), ModelCheckpoint("best", monitor=KEY, mode="max")
    fit(Record(KEY, patience=9), saver, one, max_epochs=4, enable_checkpointing=True)
    (_, first), (_, second) = one.report.history("glue/capacity", "hidden")
    assert epochs(one) == [0, 2]
    assert seen == pytest.approx([first, first, second, second])
    assert float(saver.best_model_score) == pytest.approx(max(first, second))


@pytest.mark.parametrize("at_epoch_end", [True, False])
@pytest.mark.parametrize("every", [1, 3])
def test_resuming_continues_the_history(at_epoch_end, every):
    def callbacks():
        saver = ModelCheckpoint("saved", "last", save_on_train_epoch_end=at_epoch_end, enable_version_counter=False)
        return callback(baseline=True, every_n_epochs=every), EarlyStopping(KEY, patience=9), saver

    fit(*(first := callbacks()), enable_checkpointing=True)
    assert first[0].state_key in torch.load("saved/last.ckpt", weights_only=True)["callbacks"]
    fit(*(second := callbacks()), enable_checkpointing=True, max_epochs=4, ckpt_path="saved/last.ckpt")
    assert epochs(second[0]) == [-1, *range(0, 4, every)]
    assert second[0].report.measurements[1].values == first[0].report.measurements[1].values


def test_testing_the_best_checkpoint_keeps_the_history():
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    run = fit(one := callback(), saver, max_epochs=3, enable_checkpointing=True)
    run.test(dataloaders=loader(), ckpt_path="saved/epoch=0.ckpt", verbose=False)
    assert epochs(one) == [0, 1, 2]


def test_evaluated_checkpoints_keep_their_epochs_and_the_folder_loses_nothing():
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    fit(trained := callback(output_dir="out"), saver, max_epochs=3, enable_checkpointing=True)
    one = callback(output_dir="out")
    with pytest.warns(tm.ManifoldWarning, match=r"results\.1\.json"):
        for epoch in (0, 1):
            trainer(one).validate(Classifier(), loader(seed=1), f"saved/epoch={epoch}.ckpt", verbose=False)
    assert (
        one.report.history("glue/capacity", "hidden", split="validate")
        == trained.report.history("glue/capacity", "hidden")[:2]
    )
    assert tm.Report.load("out/results.1.json").rows() == trained.report.rows()
    assert not Path("out/results.2.json").exists()


def test_a_run_that_ends_before_validation_says_so():
    with pytest.warns(tm.ManifoldWarning, match="Nothing was measured"):
        fit(callback(), max_steps=2)


def test_a_second_run_does_not_overwrite_the_first():
    fit(one := callback(), max_epochs=3)
    fit(one)
    assert (epochs(one), epochs(one, "run 1:val")) == ([0, 1], [0, 1, 2])


def test_two_callbacks():
    first, second = callback(), callback(samples_per_class=5)
    assert first.state_key != second.state_key
    with pytest.warns(tm.ManifoldWarning, match="same keys"):
        run = fit(first, second)
    assert float(run.callback_metrics[KEY]) == pytest.approx(first.report.value("glue/capacity", "hidden"))
    assert float(run.callback_metrics[f"manifold2/{KEY}"]) == pytest.approx(
        second.report.value("glue/capacity", "hidden")
    )
    with pytest.raises(ValueError, match="its own `output_dir`"):
        fit(callback(output_dir="a"), callback(["out"], output_dir="a"))


def test_a_compiled_module_is_measured_and_stays_compiled():
    graphs, model = [], Classifier()
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    fit(one := callback(), callback(["first"]), model=compiled)
    assert one.report.value("glue/capacity", "hidden") == probed(model, loader(seed=1))
    before = len(graphs)
    torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(graph) or graph)(torch.ones(1))
    assert len(graphs) == before + 1 > 1


@pytest.mark.parametrize("precision", ["bf16-true", "bf16-mixed", "64-true"])
def test_precisions(precision):
    run = fit(one := callback(["input", "hidden"], baseline=True), precision=precision)
    features, labels = blobs(seed=1)
    features = features.bfloat16() if precision == "bf16-true" else features
    expected = float(tm.functional.glue(features, labels, n_draws=12).capacity)
    assert float(run.callback_metrics["glue/capacity/input"]) == pytest.approx(expected, rel=1e-6)
    assert one.report.value("glue/capacity", "input", epoch=-1) == pytest.approx(expected)


def test_latents_come_from_the_batch():
    features, labels = blobs(200)
    batches = [(features, labels, features[:, :4])]
    fit(
        one := callback(["input"], ["hebbian"], unpack=tuple, samples_per_class=None),
        validation=DataLoader(batches, None),
    )
    expected = tm.functional.hebbian_error(features, features[:, :4]).error
    assert one.report.value("hebbian/error", "input") == pytest.approx(float(expected))


@pytest.mark.parametrize("bar", [TQDMProgressBar, RichProgressBar])
def test_long_analyses_show_progress(bar, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr("torchmanifold.callback._trainer._PATIENCE", 0)
    run = fit(callback(["first", "hidden"]), bar(), enable_progress_bar=True)
    output = capsys.readouterr().out
    assert run.current_epoch == 2
    assert "Epoch 1" in output[output.index("Manifolds") :]


def test_progress_can_be_turned_off(capsys, monkeypatch):
    monkeypatch.setattr("torchmanifold.callback._trainer._PATIENCE", 0)
    fit(callback(progress=False), TQDMProgressBar(), enable_progress_bar=True, max_epochs=1)
    output = capsys.readouterr().out
    assert "Epoch 0" in output and "Manifolds" not in output


def test_stored_state_of_version_1_opens():
    state = torch.load(ROOT / "tests/formats/callback_state_v1.pt", weights_only=True)
    one = callback()
    one.load_state_dict(state[one.state_key])
    assert epochs(one) == [0, 1]
    with pytest.raises(ValueError, match="Upgrade"):
        one.load_state_dict({"version": 3})

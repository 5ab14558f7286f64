"""`background=True` in both callbacks, beside the same callback in the foreground."""

import csv
import json
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import TrainerCallback

import torchmanifold as tm
from tests import huggingface_support as hf
from tests.support import QUICK, Classifier, callback, fit, gated, loader, workers
from torchmanifold.huggingface import ManifoldTrainerCallback

KEY = "glue/capacity/hidden"
pytestmark = pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")


def logged(table, key):
    with open(table.experiment.metrics_file_path) as file:
        return [(int(row["step"]), int(row["epoch"]), float(row[key])) for row in csv.DictReader(file) if row[key]]


def events(folder):
    return EventAccumulator(str(folder), {"images": 0, "scalars": 0}).Reload()


def assert_close(rows, expected):
    torch.testing.assert_close(rows, expected, rtol=1e-6, atol=0)


class Gatekeeper(L.Callback):
    """Lets the worker finish only after the checkpoint of epoch 0."""

    def on_train_batch_start(self, run, *_):
        if run.current_epoch == 1:
            Path("release").touch()


def test_lightning_logs_saves_and_resumes_as_in_the_foreground():
    analyses = {**QUICK, "where": gated(Path("release").absolute())}
    ours = callback(analyses=analyses, background=True, output_dir="out", plots="always", log_keys="main")
    table, board = CSVLogger("table"), TensorBoardLogger("board")
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    options = {"max_epochs": 3, "enable_checkpointing": True}
    run = fit(ours, callback(prefix="plain/"), Gatekeeper(), saver, logger=[table, board], **options)

    assert len(logged(table, KEY)) == 3
    assert_close(logged(table, KEY), logged(table, f"plain/{KEY}"))
    assert [image.step for image in events(board.log_dir).Images("plots/overview")] == [12, 18]  # once it is a curve
    assert tm.Report.load("out").rows() == ours.report.rows()
    assert Path("out/report.html").exists()
    assert not workers()
    torch.testing.assert_close(run.model.state_dict(), fit(max_epochs=3).model.state_dict(), rtol=0, atol=0)
    assert KEY in run.validate(run.model, loader(seed=1), verbose=False)[0]

    states = [torch.load(f"saved/epoch={epoch}.ckpt", weights_only=True)["callbacks"] for epoch in (0, 2)]
    assert [state[ours.state_key]["version"] for state in states] == [2, 1]
    resumed, later = callback(analyses=analyses), CSVLogger("later")
    fit(resumed, ckpt_path="saved/epoch=0.ckpt", max_epochs=2, logger=later)
    assert [epoch for epoch, _ in resumed.report.history("glue/capacity", "hidden")] == [0, 1]
    assert_close(logged(later, KEY)[0], logged(table, KEY)[0])
    assert [row[:2] for row in logged(later, KEY)] == [row[:2] for row in logged(table, KEY)[:2]]


def test_a_run_without_validation_that_fails_keeps_its_baseline_and_its_epochs():
    class Failing(Classifier):
        def training_step(self, batch):
            return 1 / (self.current_epoch - 2) * super().training_step(batch)

    options, table = {"loader": loader(seed=1), "baseline": True}, CSVLogger("table")
    with pytest.raises(ZeroDivisionError):
        callbacks = callback(background=True, **options), callback(prefix="plain/", **options)
        fit(*callbacks, model=Failing(), validation=(), max_epochs=3, logger=table)
    assert [epoch for _, epoch, _ in logged(table, KEY)] == [-1, 0, 1]
    assert_close(logged(table, KEY), logged(table, f"plain/{KEY}"))
    assert not workers()


def test_late_values_keep_the_models_own_steps_and_keys_of_their_own():
    class WithItsOwnSteps(Classifier):
        def on_validation_epoch_end(self):
            self.log("step", 100.0 + self.current_epoch)

    table = CSVLogger("table")
    fit(callback(background=True), callback(seed=1), model=WithItsOwnSteps(), max_epochs=2, logger=table)
    rows = list(csv.DictReader(Path(table.experiment.metrics_file_path).read_text().splitlines()))
    for key in (KEY, f"manifold1/{KEY}"):
        assert [float(row["step"]) for row in rows if row[key]] == [100, 101]


class Plateau(Classifier):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": f"a/{KEY}"}}


@pytest.mark.parametrize(
    "options",
    [
        lambda: ([EarlyStopping(f"a/{KEY}")], None),
        lambda: ([ModelCheckpoint(filename="{a/train/glue/radius/hidden:.2f}")], None),
        lambda: ([], Plateau()),
    ],
)
def test_lightning_refuses_a_monitor_of_our_keys(options):
    others, model = options()
    ours = callback(background=True, prefix="a/", loader={"train": loader()})
    with pytest.raises(ValueError, match="an older value would decide"):
        fit(ours, *others, model=model, enable_checkpointing=True)
    assert not workers()


def test_hugging_face_refuses_a_monitor_of_our_keys():
    with pytest.raises(ValueError, match="metric_for_best_model"):
        hf.trainer(hf.callback(background=True), metric_for_best_model=hf.KEY).train()


def test_hugging_face_logs_and_resumes_as_in_the_foreground():
    class Release(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_save = True  # later than our callback has seen the step

        def on_step_begin(self, args, state, control, **_):
            if state.global_step == 2:
                Path("release").touch()

    def make(**options):
        return ManifoldTrainerCallback([hf.LAYER], {**QUICK, "where": gated(Path("release").absolute())}, **options)

    ours, plain = make(background=True, plots="never"), hf.callback(prefix="plain/")
    # The evaluations are at steps 2, 4 and 6, and there is a checkpoint at every step.
    options = {"eval_strategy": "steps", "eval_steps": 2, "save_strategy": "no"}
    run = hf.trainer(ours, plain, Release(), report_to=["tensorboard"], metric_for_best_model="loss", **options)
    run.train()

    def history(trainer, key):
        return [(entry["step"], entry[key]) for entry in trainer.state.log_history if key in entry]

    expected = history(run, hf.KEY.replace("eval_", "eval_plain/"))
    assert [step for step, _ in expected] == [2, 4, 6]
    assert_close(history(run, hf.KEY), expected)
    scalars = events(next(Path("run").glob("**/events.out.*")).parent).Scalars(hf.KEY.replace("eval_", "eval/"))
    assert_close([(one.step, one.value) for one in scalars], expected)
    assert not workers()

    for step, n_stored in [(2, 0), (3, 1)]:
        stored = json.loads(Path(f"run/checkpoint-{step}/trainer_state.json").read_text())["stateful_callbacks"]
        state = next(state for key, state in stored.items() if "where" in key)
        assert len(json.loads(state["report"])["measurements"]) == n_stored
        resumed = make(plots="never")
        again = hf.trainer(resumed, **options)
        again.train(resume_from_checkpoint=f"run/checkpoint-{step}")
        assert [one.step for one in resumed.report.measurements] == [2, 4, 6]
        assert [at for at, _ in history(again, hf.KEY)] == [2, 4, 6]
        assert_close(history(again, hf.KEY)[0], expected[0])

"""The callback in the real `transformers.Trainer`."""

from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader
from transformers import (
    EarlyStoppingCallback,
    GPT2Config,
    GPT2LMHeadModel,
)

import torchmanifold as tm
from tests.huggingface_support import KEY, LAYER, bert, callback, collate, texts, trainer
from tests.support import QUICK, n_hooks, our_warnings
from torchmanifold.huggingface import ManifoldTrainerCallback


def history(one, split=None):
    return one.report.history("glue/capacity", LAYER, split=split)


def tracked(model, rows):
    tracker = tm.Tracker(model, [LAYER], QUICK, pooling="mean")
    return tracker.measure(DataLoader(rows, 7, collate_fn=collate))[f"glue/capacity/{LAYER}"]


def test_it_changes_no_weight_and_logs_what_the_tracker_measures(capsys):
    one, plain = callback(baseline=True, plots="end", log_keys="main", output_dir="out"), trainer()
    plain.train()
    run = trainer(one, report_to=["tensorboard"])
    with our_warnings() as messages:
        run.train()
    torch.testing.assert_close(run.model.state_dict(), plain.model.state_dict(), rtol=0, atol=0)
    assert (messages, n_hooks(run.model)) == ([], n_hooks(plain.model))
    assert "glue/" not in capsys.readouterr().out

    epochs, values = zip(*history(one), strict=True)
    assert epochs == (-1, 0, 1)
    assert [values[0], values[-1]] == pytest.approx([tracked(bert(), texts(1)), tracked(run.model, texts(1))], rel=1e-5)
    assert [entry[KEY] for entry in run.state.log_history if KEY in entry] == list(values)
    events = EventAccumulator(str(next(iter(Path("run").glob("runs/*"))))).Reload()
    assert [event.value for event in events.Scalars(f"eval/glue/capacity/{LAYER}")] == pytest.approx(values)
    assert events.Tags()["images"] == ["eval/plots/overview"]
    saved = tm.Report.load("out")
    assert (saved.rows(), list(saved.metrics[0]["values"])) == (one.report.rows(), ["eval_loss"])


@pytest.mark.parametrize("restore", [False, True])
def test_the_history_survives_a_resume(restore):
    options = {"save_strategy": "epoch", "num_train_epochs": 3, "restore_callback_states_from_checkpoint": restore}
    trainer(first := callback(baseline=True), **options).train()
    trainer(second := callback(baseline=True), **options).train(resume_from_checkpoint="run/checkpoint-6")
    assert [epoch for epoch, _ in history(second)] == [-1, 0, 1, 2]
    assert history(second)[:3] == history(first)[:3]


def test_early_stopping_and_the_best_model_can_monitor_a_key():
    monitoring = {"metric_for_best_model": KEY, "load_best_model_at_end": True, "save_strategy": "epoch"}
    one = callback(every_n_epochs=2)
    run = trainer(EarlyStoppingCallback(2, 1e9), one, num_train_epochs=9, **monitoring)
    run.train()
    assert [epoch for epoch, _ in history(one)] == [0, 2]
    assert run.state.best_metric == max(value for _, value in history(one))
    assert run.evaluate()[KEY] == pytest.approx(run.state.best_metric)
    assert f"test_glue/capacity/{LAYER}" in run.evaluate(texts(2), metric_key_prefix="test")
    assert one.report.splits == ["val", "validate", "test"]


def test_several_evaluation_sets_and_own_loaders_are_splits():
    one, own = callback(), callback(loader={"train": DataLoader(texts(0), 16, collate_fn=collate)}, prefix="own/")
    run = trainer(one, own, evaluation={"a": texts(1), "b": texts(2)}, num_train_epochs=1)
    run.train()
    expected = [tracked(run.model, texts(seed)) for seed in (1, 2, 0)]
    assert [history(one, "val/a")[0][1], history(one, "val/b")[0][1], history(own)[0][1]] == pytest.approx(
        expected, rel=1e-5
    )
    logged = {key for entry in run.state.log_history for key in entry}
    assert {f"eval_b_glue/capacity/{LAYER}", f"eval_train_own/glue/capacity/{LAYER}"} <= logged


def test_without_evaluation():
    with pytest.raises(ValueError, match=r"`eval_strategy`.*`loader=`"):
        trainer(callback(), eval_strategy="no").train()
    run = trainer(one := callback(loader=DataLoader(texts(1), 16, collate_fn=collate)), eval_strategy="no")
    run.train()
    assert [entry[KEY] for entry in run.state.log_history if KEY in entry] == [value for _, value in history(one)]
    assert len(history(one)) == 2


def test_a_mistake_raises_before_the_first_step():
    run = trainer(ManifoldTrainerCallback([LAYER], select=lambda output: None))
    with pytest.raises(ValueError, match="holds no tensor"):
        run.train()
    assert run.state.global_step == 0


def test_word_manifolds_of_a_language_model():
    def as_text(rows):
        batch = collate(rows)
        return batch | {"labels": batch["input_ids"].masked_fill(batch["input_ids"] == 0, -100)}

    model = GPT2LMHeadModel(GPT2Config(vocab_size=40, n_embd=64, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0))
    one = ManifoldTrainerCallback(
        None, QUICK, pooling="steps", classes="frequent", max_classes=4, samples_per_class=8, plots="never"
    )
    with our_warnings() as messages:
        trainer(one, model=model, collator=as_text, num_train_epochs=1).train()
    assert [message for message in messages if "linearly separable" not in message] == []
    assert "transformer.h.1" in one.report.layers
    # A word that opens two texts has one state in both.
    assert all(28 <= made.sizes["n_points"] <= 32 for made in one.report.measurements)


def test_a_skipped_epoch_shows_the_last_value_of_a_set_whose_name_begins_anothers():
    key = KEY.replace("eval_", "eval_mnli_")
    sets = {"mnli": texts(1), "mnli_mm": texts(2)}
    run = trainer(callback(every_n_epochs=2), evaluation=sets, metric_for_best_model=key, save_strategy="epoch")
    run.train()
    assert [run.state.best_metric] == [entry[key] for entry in run.state.log_history if key in entry]

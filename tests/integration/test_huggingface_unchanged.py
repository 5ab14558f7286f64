"""The rest of `transformers.Trainer` behaves as it does without our callback."""

from pathlib import Path

import optuna
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, IterableDataset
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainerCallback

from tests.huggingface_support import KEY, LAYER, bert, callback, collate, texts, trainer
from tests.support import QUICK
from torchmanifold.huggingface import ManifoldTrainerCallback


def epochs(one):
    return [measurement.epoch for measurement in one.report.measurements]


def search(*callbacks, objective=None):
    data = {"train_dataset": texts(0), "eval_dataset": texts(1), "data_collator": collate}
    run = Trainer(model_init=bert, args=trainer(num_train_epochs=1).args, callbacks=list(callbacks), **data)
    rates = [1e-4, 1e-2]
    best = run.hyperparameter_search(
        lambda trial: {"learning_rate": trial.suggest_categorical("learning_rate", rates)},
        objective,
        n_trials=2,
        backend="optuna",
        sampler=optuna.samplers.GridSampler({"learning_rate": rates}, seed=0),
    )
    return best.hyperparameters, best.objective


def test_a_search_has_its_own_objective_and_may_ask_for_ours():
    assert search(callback(), callback(prefix="second/")) == search()
    one = callback()
    _, best = search(one, callback(prefix="second/"), objective=lambda metrics: metrics[KEY])
    assert best == min(measurement.values["glue/capacity"] for measurement in one.report.measurements)


def test_other_callbacks_get_all_their_arguments_with_our_values():
    class Reader(TrainerCallback):
        def on_log(self, args, state, control, logs, optimizer, lr_scheduler, **_):
            rates.extend([optimizer.param_groups[0]["lr"]] * (KEY in logs))

    rates = []
    trainer(Reader(), callback(), lr_scheduler_type="constant").train()
    assert rates == [1e-3, 1e-3]


def test_the_model_card_is_the_same_also_if_we_join_on_a_resume():
    trainer(num_train_epochs=1, save_strategy="epoch").train()
    cards = []
    for callbacks in ([], [callback(repeats=2, samples_per_class=5)]):
        run = trainer(*callbacks)
        run.train(resume_from_checkpoint="run/checkpoint-3")
        run.create_model_card()
        cards.append(Path("run/README.md").read_text())
    assert cards[0] == cards[1]
    assert any(KEY in entry for entry in run.state.log_history)


def test_the_best_models_values_are_filed_under_its_epoch():
    best = {"load_best_model_at_end": True, "metric_for_best_model": "loss", "greater_is_better": True}
    run = trainer(one := callback(), save_strategy="epoch", num_train_epochs=3, **best)
    run.train()
    run.evaluate()
    first, *_, evaluated = one.report.measurements
    assert (evaluated.split, evaluated.epoch, evaluated.step) == ("validate", 0, 3)
    assert evaluated.values == pytest.approx(first.values)


def test_with_several_gpus_one_gets_only_its_share():
    whole = trainer(callback()).evaluate()[KEY]
    run, sizes = trainer(callback(), per_device_eval_batch_size=4), []
    run.args._n_gpu = 4
    run.model.get_submodule(LAYER).register_forward_hook(lambda module, args, output: sizes.append(len(args[0])))
    assert run.evaluate()[KEY] == pytest.approx(whole, rel=1e-4)
    assert sizes[:3] == [16] * 3 and max(sizes[3:]) == 4


def test_our_passes_never_build_a_vocabularys_logits():
    def as_text(rows):
        batch = collate(rows)
        return batch | {"labels": batch["input_ids"].masked_fill(batch["input_ids"] == 0, -100)}

    model = GPT2LMHeadModel(GPT2Config(vocab_size=40, n_embd=64, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0))
    calls = []
    for name in ("transformer.h.1", "lm_head"):
        model.get_submodule(name).register_forward_hook(lambda *_, name=name: calls.append(name))
    one = ManifoldTrainerCallback("transformer.h.0", QUICK, pooling="steps", max_classes=3, plots="never")
    metrics = trainer(one, model=model, collator=as_text).evaluate()
    assert metrics["eval_glue/capacity/transformer.h.0"] > 0
    assert calls[:6] == ["transformer.h.1", "lm_head"] * 3
    # Up to four trials, and the first of three batches.
    assert set(calls[6:]) == {"transformer.h.1"} and len(calls[6:]) <= 5


def test_without_evaluation_the_pictures_arrive():
    one = callback(loader=[collate(texts(1))], plots="end", log_keys="main")
    trainer(one, eval_strategy="no", report_to=["tensorboard"]).train()
    assert EventAccumulator(str(next(Path("run").glob("runs/*")))).Reload().Tags()["images"] == ["eval/plots/overview"]


@pytest.mark.parametrize("strategy", ["no", "epoch"])
@pytest.mark.parametrize("step", [2, 3, 6])
def test_a_resume_loses_no_epoch_and_repeats_none(strategy, step):
    options = {"eval_strategy": strategy, "save_strategy": "steps", "save_steps": 1, "num_train_epochs": 3}
    first, second = (callback(loader=[collate(texts(1))]) for _ in range(2))
    trainer(first, **options).train()
    trainer(second, **options).train(resume_from_checkpoint=f"run/checkpoint-{step}")
    assert epochs(second) == [0, 1, 2]
    assert second.report.measurements[0].values == pytest.approx(first.report.measurements[0].values)


def test_an_endless_training_stream_obeys_max_steps():
    class Endless(IterableDataset):
        def __iter__(self):
            for seed in range(100):
                yield collate(texts(seed)[:12])
            raise AssertionError("It was read for ever.")

    one = callback(loader={"train": DataLoader(Endless(), None)})
    trainer(one, eval_strategy="no", max_steps=2).train()
    assert one.report.measurements[0].sizes["n_points"] == 24
    assert torch.tensor(one.report.measurements[0].values["glue/capacity"]).isfinite()

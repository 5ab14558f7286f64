"""Which layers are chosen from the flow of data, and how adapters leave their names alone."""

import copy

import numpy as np
import peft
import pytest
import torch
import transformers
from torch import nn

import torchmanifold as tm
from tests.integration.zoo import TEXT
from tests.support import Lambda, Spy, blobs, callback, captured, fit, our_warnings
from torchmanifold.capture.layers import _automatic

TOKENS = {"input_ids": torch.randint(60, (12, 7), generator=torch.Generator().manual_seed(0))}
TEXTS = [{**TOKENS, "label": torch.arange(12) % 2}]


def defaults(model, batch=None):
    return [one.name for one in tm.list_layers(model, batch or blobs(12)) if one.default]


def llama(**config):
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**TEXT | config))


class Branch(nn.Module):
    def __init__(self):
        super().__init__()
        self.up, self.down = nn.Linear(24, 30), nn.Linear(30, 24)

    def forward(self, inputs):
        return self.down(self.up(inputs).relu())


class Block(nn.Module):
    """Two branches of one type, which the data goes around."""

    def __init__(self):
        super().__init__()
        self.branches = nn.ModuleList([Branch(), Branch()])

    def forward(self, inputs):
        for branch in self.branches:
            inputs = inputs + branch(inputs)
        return inputs


class Stage(Block):
    """The same parts, but all the data goes through each."""

    def forward(self, inputs):
        return self.branches[1](self.branches[0](inputs))


@pytest.mark.parametrize(
    ("kind", "expected"),
    [(Block, ["0", "1", "2"]), (Stage, [f"{stage}.branches.{step}" for stage in range(3) for step in range(2)])],
)
def test_the_flow_of_data_and_not_the_types_tells_a_block_from_a_stage(kind, expected):
    chosen = defaults(nn.Sequential(kind(), kind(), kind(), nn.Linear(24, 3)))
    assert [name for name in chosen if name != "input"] == [*expected, "3"]


@pytest.mark.parametrize("hide", [lambda x: (x > 0).float(), lambda x: torch.from_numpy(np.tanh(x.numpy()))])
def test_no_layer_is_lost_where_the_data_cannot_be_followed(hide):
    model = nn.Sequential(nn.Linear(24, 24), Lambda(lambda _, x: hide(x)), *(Block() for _ in range(3)))
    assert defaults(model)[:2] == ["0", "1"]
    assert defaults(model)[-1].startswith("4")


def test_the_classifiers_input_is_chosen_wherever_it_is():
    head = nn.Sequential(nn.LayerNorm(24), nn.Linear(24, 3))
    parts = {"blocks": nn.Sequential(*(Block() for _ in range(5))), "head": head}
    assert defaults(Lambda(lambda self, x: self.head(self.blocks(x)), **parts))[-3:] == ["blocks.4", "head.0", "head"]


@pytest.mark.parametrize(("vocabulary", "last"), [(60, "lm_head"), (32_000, "model.norm")])
def test_only_a_small_vocabularys_head_is_chosen_or_even_run(vocabulary, last):
    model, calls = llama(vocab_size=vocabulary), []
    model.lm_head.register_forward_hook(lambda *_: calls.append(1))
    assert tm.probe(model, TEXTS, None, {"spy": Spy()}, pooling="mean").layers[-1] == last
    assert bool(calls) == (last == "lm_head")


@pytest.mark.parametrize(
    "config",
    [
        peft.LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear"),
        peft.LoraConfig(target_modules=["q_proj", "embed_tokens"], modules_to_save=["lm_head"]),
        peft.IA3Config(task_type="CAUSAL_LM"),
    ],
)
def test_a_fresh_adapter_changes_neither_names_nor_points(config):
    base, before, after = llama(), Spy(), Spy()
    adapted = peft.get_peft_model(copy.deepcopy(base), config)
    names = tm.probe(base, TEXTS, None, {"spy": before}, pooling="mean").layers
    assert tm.probe(adapted, TEXTS, None, {"spy": after}, pooling="mean").layers == names
    torch.testing.assert_close(after.features, before.features)


def test_a_name_with_the_adapters_prefix_is_logged_as_it_was_written():
    model = peft.get_peft_model(llama(), peft.LoraConfig(task_type="CAUSAL_LM"))
    name = "base_model.model.model.layers.1"
    assert tm.probe(model, TEXTS, "base_model.model.model.layers.*", {"spy": Spy()}).layers[-1] == name
    torch.testing.assert_close(captured(model, TEXTS, name), captured(model, TEXTS, "model.layers.1"))


def test_a_resumed_run_keeps_the_layers_that_it_began_with(monkeypatch):
    begun, resumed, fresh = callback(None), callback(None), callback(None)
    with monkeypatch.context() as patch, our_warnings():
        patch.setattr(_automatic, "_FEWEST", 2)  # as if another release had chosen them
        fit(begun, max_epochs=1).save_checkpoint("first.ckpt")
    with our_warnings():
        fit(resumed, ckpt_path="first.ckpt")
        fit(fresh, max_epochs=1)
    assert resumed.report.layers == begun.report.layers != fresh.report.layers
    assert [epoch for epoch, _ in resumed.report.history("glue/capacity", begun.report.layers[0])] == [0, 1]

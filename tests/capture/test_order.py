"""A point belongs to its label, whatever the user's own code does to the order of a batch."""

import random

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmanifold as tm
from tests.capture.support import batches_of, quietly
from tests.support import Spy, our_warnings

LABELS = torch.arange(24) % 3
TEXTS = ["".join(random.Random(seed).choices("abcdefgh", k=3 + seed * 7 % 11)) for seed in range(24)]
LOADER = [(TEXTS[start : start + 12], LABELS[start : start + 12]) for start in (0, 12)]


def tokenize(texts, **_):
    return {"input_ids": [[ord(letter) - 96 for letter in text] for text in texts]}


class Encoder(nn.Module):
    """Sorts texts by length and runs them in chunks, as a SentenceTransformer does."""

    def __init__(self, shows_its_tokenizer=False):
        super().__init__()
        self.embed = nn.Embedding(9, 16)
        self.tokenizer = tokenize if shows_its_tokenizer else None

    def forward(self, input_ids, attention_mask):
        return self.embed(input_ids)

    def encode(self, texts, chunk=32, key=len):
        texts = sorted(texts, key=key, reverse=True)
        for start in range(0, len(texts), chunk):
            rows = map(torch.tensor, tokenize(texts[start : start + chunk])["input_ids"])
            ids = nn.utils.rnn.pad_sequence(list(rows), batch_first=True)
            self(ids, ids > 0)

    def means(self):
        return torch.stack([self.embed(torch.tensor(row)).mean(0) for row in tokenize(TEXTS)["input_ids"]])


def watched(model, batches, step, layer="embed", **options):
    tracker = tm.Tracker(model.eval(), layer, {"spy": (spy := Spy())}, **options)
    with our_warnings() as messages:
        for batch in tracker.watch(batches):
            step(batch)
    return spy.features[0].float() if spy.features else None, messages


@pytest.mark.parametrize("chunk", [32, 5])
def test_a_forward_that_sorts_or_divides_a_batch_gets_one_example_at_a_time(chunk):
    model = Encoder()
    found = quietly(model, LOADER, "embed", pooling="mean", forward=lambda model, batch: model.encode(batch[0], chunk))
    assert_close(found, model.means())


def test_a_watched_loop_that_sorts_texts_is_repaired_by_the_models_tokenizer_or_else_named():
    model = Encoder(shows_its_tokenizer=True)
    found, messages = watched(model, LOADER, lambda batch: model.encode(batch[0]), pooling="mean")
    assert_close(found, model.means())
    assert messages == []

    model = Encoder()
    found, (message,) = watched(model, LOADER, lambda batch: model.encode(batch[0]), pooling="mean")
    assert found is None and "NaN" in message and "sorts each batch's texts by length" in message


@pytest.mark.parametrize("shows_its_tokenizer", [False, True])
def test_a_loop_that_only_tokenises_raises_no_alarm(shows_its_tokenizer):
    model = Encoder(shows_its_tokenizer)
    found, messages = watched(model, LOADER, lambda batch: model.encode(batch[0], key=lambda _: 0), pooling="mean")
    assert_close(found, model.means())
    assert messages == []


def test_a_watched_loop_that_shuffles_and_normalises_tensors_is_repaired():
    model, inputs = nn.Sequential(nn.Linear(6, 8)), torch.randn(24, 6)
    batches = batches_of(inputs, LABELS, size=12)
    found, messages = watched(model, batches, lambda batch: model(2 * batch[0][torch.randperm(12)] - 1), "0")
    assert_close(found, model(2 * inputs - 1))
    assert messages == []


def test_a_watched_loop_that_sorts_by_length_keeps_each_rows_own_mask():
    model, lengths = Encoder(), torch.randint(3, 10, (24, 1))
    ids = torch.randint(1, 9, (24, 9)) * (torch.arange(9) < lengths)
    batches = [{"input_ids": rows, "attention_mask": rows > 0, "y": y} for rows, y in batches_of(ids, LABELS, size=12)]

    def step(batch):
        order = batch["attention_mask"].sum(1).argsort()
        model(batch["input_ids"][order], batch["attention_mask"][order])

    found, _ = watched(model, batches, step, pooling="mean")
    assert_close(found, (model.embed(ids) * (ids > 0)[..., None]).sum(1) / lengths)


def test_long_texts_of_a_small_alphabet_are_matched_with_their_rows():
    model = Encoder(shows_its_tokenizer=True)
    strands = ["".join(random.Random(seed).choices("abcd", k=100 + seed * 37 % 90)) for seed in range(24)]
    found, messages = watched(model, [(strands, LABELS)], lambda batch: model.encode(batch[0]), pooling="mean")
    assert_close(found, torch.stack([model.embed(torch.tensor(row)).mean(0) for row in tokenize(strands)["input_ids"]]))
    assert messages == []


def test_a_divided_batch_is_noticed_when_it_has_as_many_steps_as_examples():
    model, texts = Encoder(), [(text * 4)[:12] for text in TEXTS[:12]]
    options = {"pooling": "mean", "forward": lambda model, batch: model.encode(batch[0], 5, key=str)}
    expected = model.embed(torch.tensor(tokenize(texts)["input_ids"])).mean(1)
    assert_close(quietly(model, [(texts, LABELS[:12])], "embed", **options), expected)

"""Batches and assertions that the tests of capture share."""

import torch
from torch import nn
from torch.testing import assert_close

import torchmanifold as tm
from tests.support import Spy, captured, our_warnings

LABELS = torch.arange(12) % 3


def batches_of(*columns, size=50):
    return list(zip(*(column.split(size) for column in columns), strict=True))


def seen(model, batches, layer="output", **options):
    spy = Spy()
    with our_warnings() as messages:
        report = tm.probe(model, batches, layer, {"spy": spy}, **{"samples_per_class": None} | options)
    assert spy.features, messages
    return spy.features[0].float(), spy.labels[0], messages, report


def quietly(*arguments, **options):
    with our_warnings() as messages:
        found = captured(*arguments, **options)
    assert messages == []
    return found


def token_batches():
    ids, mask = torch.randint(6, (40, 9)), torch.arange(9) < torch.randint(2, 10, (40, 1))
    ids[:, 0] = 6 + torch.arange(40)  # so that no two texts begin alike
    labels = (ids % 6).masked_fill(torch.rand(40, 9) < 0.2, -100)
    batches = [{"x": a, "attention_mask": b, "labels": c} for a, b, c in batches_of(ids, mask, labels, size=9)]
    return ids, mask & (labels >= 0), batches


def padded_batches(width=8):
    """Two batches that are padded to different lengths, with junk in the padding."""
    sequences = [torch.randn(length, width) for length in (3, 5, 2, 4, 1, 3, 2, 2, 3, 1, 2, 3)]
    batches = []
    for rows in (slice(6), slice(6, 12)):
        inputs = nn.utils.rnn.pad_sequence([*sequences[rows], torch.zeros(9 - rows.stop // 6, width)], True, 9.0)[:-1]
        batches.append(((inputs, torch.tensor([len(one) for one in sequences[rows]])), LABELS[rows]))
    return sequences, batches


def padding_mask(inputs, lengths):
    return torch.arange(inputs.shape[1]) >= lengths[:, None]


def assert_padding_is_ignored(model, batches, layer, alone):
    assert_close(captured(model, batches, layer, pooling="steps"), torch.cat(alone))
    assert_close(captured(model, batches, layer, pooling="last"), torch.stack([one[-1] for one in alone]))
    assert_close(captured(model, batches, layer, pooling="mean"), torch.stack([one.mean(0) for one in alone]))
    flat, expected = captured(model, batches, layer), nn.utils.rnn.pad_sequence(alone, True).flatten(1)
    assert_close(flat, nn.functional.pad(expected, (0, flat.shape[1] - expected.shape[1])))

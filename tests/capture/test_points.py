"""From outputs to points: poolings, channels, padding, and steps and pixels with labels of their own."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.testing import assert_close

import torchmanifold as tm
from tests.capture.support import (
    LABELS,
    assert_padding_is_ignored,
    batches_of,
    padded_batches,
    padding_mask,
    seen,
    token_batches,
)
from tests.support import QUICK, Lambda, Spy, captured, unrolled
from torchmanifold import functional as F


def test_a_cell_gives_its_last_step_or_all():
    model, batches = Lambda(unrolled, cell=nn.GRUCell(5, 7)), [(inputs := torch.randn(12, 4, 5), LABELS)]
    assert_close(captured(model, batches, "cell"), model(inputs)[:, -1])
    assert_close(captured(model, batches, "cell", pooling="steps"), model(inputs).flatten(0, 1))
    assert len(captured(model, batches, "cell", pooling="steps", samples_per_class=10)) == 30


def test_poolings_of_a_sequence():
    model, batches = nn.LSTM(5, 7, batch_first=True), [(inputs := torch.randn(12, 4, 5), LABELS)]
    states, (_, memory) = model(inputs)
    expected = {"flatten": states.flatten(1), "mean": states.mean(1), "cls": states[:, 0], "last": states[:, -1]}
    for pooling, values in (expected | {"steps": states.flatten(0, 1), (lambda x: x.amax(1)): states.amax(1)}).items():
        assert_close(captured(model, batches, "output", pooling=pooling), values)
    assert_close(captured(model, batches, "output", select=lambda output: output[1][1][0]), memory[0])
    assert_close(captured(model, batches, "output", pooling={"out*": "last"}), states[:, -1])


def test_mean_pooling_finds_the_channels():
    for convolution, shape in [(nn.Conv1d(2, 6, 1), (12, 2, 9)), (nn.Conv2d(2, 6, 1), (12, 2, 6, 6))]:
        model, inputs = nn.Sequential(convolution, nn.ReLU()), torch.randn(shape)
        assert_close(captured(model, [(inputs, LABELS)], "1", pooling="mean"), model(inputs).flatten(2).mean(2))
        assert_close(captured(model, [(inputs, LABELS)], "input", pooling="mean"), inputs.flatten(1))


def test_channels_follow_the_order_of_running_not_of_declaring():
    parts = {"conv": nn.Conv1d(5, 7, 1), "head": nn.Linear(7, 3), "relu": nn.ReLU()}
    model, inputs = Lambda(lambda m, x: m.head(m.relu(m.conv(x)).mean(2)), **parts), torch.randn(12, 5, 7)
    assert_close(captured(model, [(inputs, LABELS)], "relu", pooling="mean"), model.conv(inputs).relu().mean(2))


def test_self_attention_on_equal_tensors_marks_padding():
    def run(m, x, lengths):
        return m.attention(x + 0, x + 0, x + 0, key_padding_mask=padding_mask(x, lengths))

    model, (sequences, batches) = Lambda(run, attention=nn.MultiheadAttention(8, 2, batch_first=True)), padded_batches()
    assert_padding_is_ignored(model, batches, "attention", [model.attention(one, one, one)[0] for one in sequences])


def test_dict_outputs():
    model = Lambda(lambda m, x: {"loss": x.sum(), "mask": x > 0, "last_hidden_state": 2 * x})
    assert_close(captured(model, [(inputs := torch.randn(12, 5), LABELS)], "output"), 2 * inputs)


def test_packed_sequences():
    def run(m, inputs, lengths):
        return m.lstm(pack_padded_sequence(m.embed(inputs), lengths, batch_first=True, enforce_sorted=False))

    model, (sequences, batches) = Lambda(run, embed=nn.Linear(8, 6), lstm=nn.LSTM(6, 7)), padded_batches()
    assert_padding_is_ignored(model, batches, "lstm", [model.lstm(model.embed(one))[0] for one in sequences])
    assert_padding_is_ignored(model, batches, "embed", [model.embed(one) for one in sequences])


@pytest.mark.filterwarnings("ignore:.*nested tensor")
@pytest.mark.parametrize("batch_first", [True, False])
def test_a_padded_transformer(batch_first):
    def run(m, inputs, lengths):
        embedded = m.embed(inputs if batch_first else inputs.transpose(0, 1))
        return m.encoder(embedded, src_key_padding_mask=padding_mask(inputs, lengths))

    encoder = nn.TransformerEncoder(
        nn.TransformerEncoderLayer(8, 2, 16, batch_first=batch_first), 2, enable_nested_tensor=batch_first
    )
    model, (sequences, batches) = Lambda(run, embed=nn.Linear(8, 8), encoder=encoder).eval(), padded_batches()
    options = {"embed": lambda x: x, "encoder.layers.0": encoder.layers[0], "encoder": encoder}
    for layer, part in options.items():
        assert_padding_is_ignored(model, batches, layer, [part(model.embed(one)) for one in sequences])


@pytest.mark.parametrize("n_steps", [4, 12])
def test_sequence_first_layers(n_steps):
    model = Lambda(lambda m, x: m.head(m.gru(x.transpose(0, 1))[0]), gru=nn.GRU(5, 7), head=nn.Linear(7, 3))
    batches = [(inputs := torch.randn(12, n_steps, 5), LABELS)]
    assert_close(captured(model, batches, "gru", pooling="last"), model.gru(inputs.transpose(0, 1))[0][-1])
    assert_close(captured(model, batches, "head", pooling="last", batch_dim=1), model(inputs)[-1])
    assert_close(captured(model, batches, "head", pooling="last"), model(inputs)[-1])


def test_a_last_batch_as_long_as_the_sequence_keeps_the_axis():
    model, inputs = Lambda(lambda m, x: m.head(x.transpose(0, 1)), head=nn.Linear(5, 3)), torch.randn(12, 4, 5)
    batches = [(inputs[:8], LABELS[:8]), (inputs[8:], LABELS[8:])]
    assert_close(captured(model, batches, "head"), model.head(inputs).flatten(1))


def test_inputs_of_varying_size_ask_for_pooling():
    batches = [(torch.randn(12, 2, size, size), LABELS) for size in (5, 6)]
    with pytest.warns(tm.ManifoldWarning, match="pooling='mean'"):
        tm.probe(nn.Conv2d(2, 30, 1), batches, analyses=QUICK)
    assert captured(nn.Conv2d(2, 30, 1), batches, "output", pooling="mean").shape == (24, 30)


def test_each_token_has_its_own_label():
    ids, kept, batches = token_batches()
    model = Lambda(lambda m, x: m.gru(m.embed(x).transpose(0, 1)), embed=nn.Embedding(46, 5), gru=nn.GRU(5, 12))
    features, labels, messages, _ = seen(model, batches, "gru", pooling="steps")
    assert_close(features, model(ids)[0].transpose(0, 1)[kept])
    assert labels.equal(ids[kept] % 6)
    assert messages == []


def test_a_cell_gets_the_label_of_each_step():
    ids, kept, batches = token_batches()
    model = Lambda(
        lambda m, x: m.head(unrolled(m, m.embed(x))[:, -1]),
        embed=nn.Embedding(46, 5),
        cell=nn.GRUCell(5, 12),
        head=nn.Linear(12, 2),
    )
    features, labels, _, _ = seen(model, batches, "cell", pooling="steps")
    assert_close(features, unrolled(model, model.embed(ids))[kept])
    assert labels.equal(ids[kept] % 6)
    assert tm.probe(model, batches, None, {"spy": Spy()}, pooling="steps").layers == ["embed", "cell"]


def test_label_maps_are_resized_to_each_layer():
    coarse = torch.randint(4, (10, 3, 4))
    maps = coarse.repeat_interleave(4, 1).repeat_interleave(4, 2)
    maps[:, :4, :4] = -100
    patches = Lambda(lambda m, x: x.flatten(2).transpose(1, 2))
    model, images = nn.Sequential(nn.Conv2d(3, 8, 2, 2), nn.Conv2d(8, 9, 2, 2), patches), torch.randn(10, 3, 12, 16)
    for layer, stride in {"0": 2, "1": 4, "2": 4}.items():
        features, labels, messages, _ = seen(model, batches_of(images, maps, size=4), layer, pooling="pixels")
        expected = maps[:, ::stride, ::stride]
        assert_close(features, model[: stride // 2](images).permute(0, 2, 3, 1)[expected >= 0])
        assert labels.equal(expected[expected >= 0])
        assert messages == []
    assert "`ignore_index=255`" in seen(model, [(images, maps.clamp_min(-1) % 256)], "0", pooling="pixels")[2][0]


def test_held_out_splits_keep_an_images_pixels_together():
    """Each image has its own look and one label, so only a leak could predict it."""
    looks, maps = torch.randn(40, 200, 1, 1), (torch.arange(40) % 2).view(-1, 1, 1).expand(-1, 3, 3)
    images = looks + 0.1 * torch.randn(40, 200, 3, 3)
    report = tm.probe(
        nn.Identity(), [(images, maps)], "output", ["linear_probe"], pooling="pixels", samples_per_class=None
    )
    leaky = F.linear_probe(images.permute(0, 2, 3, 1).flatten(0, 2), maps.flatten())
    assert report.value("linear_probe/accuracy", "output") < 0.75 < 0.95 < leaky.accuracy


def test_every_analysis_at_each_time_step():
    labels = torch.arange(120) % 3
    trials = torch.randn(120, 5, 80) + torch.linspace(0, 1.5, 5)[:, None] * torch.randn(3, 1, 80)[labels]
    batches, analyses = batches_of(trials, labels), {**QUICK, "spectrum": {}}
    report = tm.probe(nn.Identity(), batches, "output", analyses, per_step=True, samples_per_class=12)
    report.save("out", html=False)
    by_step = tm.Report.load("out").measurements[0].by_step
    assert by_step["step"] == [0, 1, 2, 3, 4]
    assert np.all(np.diff(by_step["glue/capacity"]) > 0)
    for step in (0, 3):
        alone = tm.probe(
            nn.Identity(), batches, "output", analyses, pooling=lambda x, at=step: x[:, at], samples_per_class=12
        )
        for key in ("glue/capacity", "glue/capacity_uncertainty", "spectrum/participation_ratio"):
            assert by_step[key][step] == pytest.approx(alone.value(key, "output"))
    with pytest.raises(ValueError, match="needs `pooling='steps'`"):
        tm.probe(nn.Identity(), batches, per_step=True, pooling="last")


def test_a_pixel_gets_the_label_under_its_centre():
    """Each position covers 3 × 5 labels, which are unrelated to one another."""
    model, images, maps = nn.Conv2d(3, 8, (3, 5), (3, 5)), torch.randn(6, 3, 12, 15), torch.randint(4, (6, 12, 15))
    assert seen(model, [(images, maps)], pooling="pixels")[1].equal(maps[:, 1::3, 2::5].flatten())


def test_a_subsampled_step_gets_the_label_under_its_centre():
    model, signals, labels = nn.Conv1d(2, 8, 3, 3), torch.randn(6, 2, 15), torch.randint(4, (6, 15))
    assert seen(model, [(signals, labels)], pooling="steps")[1].equal(labels[:, 1::3].flatten())


def test_a_class_token_has_no_label_and_shifts_none():
    ids, kept, batches = token_batches()
    model = Lambda(lambda m, x: m.embed(nn.functional.pad(x, (1, 0), value=46)), embed=nn.Embedding(47, 5))
    features, labels, _, _ = seen(model, batches, "embed", pooling="steps")
    assert_close(features, model.embed(ids)[kept])
    assert labels.equal(ids[kept] % 6)

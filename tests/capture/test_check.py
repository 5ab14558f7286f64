"""What the check by experiment finds out: axes, the order of rows, and whose padding a mask marks."""

import copy
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.testing import assert_close

import torchmanifold as tm
from tests.capture.support import quietly
from tests.support import Lambda, Spy, captured, n_hooks

N = 24
LABELS = torch.arange(N) % 3
LENGTHS = torch.tensor([10, 3, 7, 2, 9, 4, 6, 5] * 3)
MASK = torch.arange(10) < LENGTHS[:, None]


def split(*columns, size=12):
    return [tuple(column[start : start + size] for column in columns) for start in range(0, N, size)]


def dicts(size=12, **columns):
    return [dict(zip(columns, batch, strict=True)) for batch in split(*columns.values(), size=size)]


def masked_mean(values, mask):
    return (values * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)


def flagged(model, batches, layer, cause, **options):
    """The layer's measurement, which names the cause. The layer is not among the defaults."""
    with pytest.warns(tm.ManifoldWarning, match=cause):
        (one,) = tm.probe(model, batches, layer, {"spy": Spy()}, **options).measurements
    with pytest.warns(tm.ManifoldWarning, match=cause):
        assert layer not in tm.probe(model, batches, None, {"spy": Spy()}, **options).layers
    return one


class Spiking(nn.Module):
    """Runs over a leading axis of time, which its convolution folds into the batch."""

    def __init__(self, n_steps):
        super().__init__()
        self.n_steps, self.conv, self.spike = n_steps, nn.Conv2d(2, 12, 3), nn.ReLU()

    def forward(self, images):
        frames = images * torch.arange(1.0, self.n_steps + 1).view(-1, 1, 1, 1, 1)
        return self.spike(self.conv(frames.flatten(0, 1)).unflatten(0, frames.shape[:2]).cumsum(0))


@pytest.mark.parametrize("n_steps", [3, 7, 8, 12, 24])
def test_time_first_layers_even_with_as_many_steps_as_rows_or_channels(n_steps):
    model, images = Spiking(n_steps), torch.randn(N, 2, 5, 5)
    spikes = model(images).transpose(0, 1)
    assert_close(quietly(model, split(images, LABELS), "spike"), spikes.flatten(1))
    assert_close(quietly(model, split(images, LABELS), "spike", pooling="mean"), spikes.mean((1, 3, 4)))
    folded = torch.stack([model.conv(images * (step + 1)) for step in range(n_steps)], dim=1)
    assert_close(quietly(model, split(images, LABELS), "conv"), folded.flatten(1))


@given(order=st.permutations(range(4)), sizes=st.tuples(*[st.sampled_from([1, 2, 7, 8, 12])] * 3))
def test_the_batch_axis_is_found_wherever_it_is(order, sizes):
    model = Lambda(lambda m, x: m.layer(x.view(-1, *sizes).permute(*order)), layer=nn.Tanh())
    inputs = torch.randn(N, np.prod(sizes))
    expected = model(inputs).movedim(order.index(0), 0).flatten(1)
    assert_close(captured(model, split(inputs, LABELS), "layer"), expected)


def test_steps_first_inputs_as_long_as_the_batch():
    model, inputs = (
        Lambda(lambda m, x: m.gru(m.embed(x)), embed=nn.Linear(3, 5), gru=nn.GRU(5, 7)),
        torch.randn(12, N, 3),
    )
    batches = [(inputs[:, :12], LABELS[:12]), (inputs[:, 12:], LABELS[12:])]
    assert_close(quietly(model, batches, "embed", pooling="mean"), model.embed(inputs).mean(0))
    assert_close(quietly(model, batches, "input", pooling="last"), inputs[-1])


def test_a_loop_that_hands_over_a_square_tensor_of_its_own():
    model, x = Lambda(None, head=nn.Linear(3, 5)), torch.randn(N, 12, 3)
    found = quietly(model, split(x, LABELS), "head", forward=lambda m, batch: m.head(batch[0].transpose(0, 1)))
    assert_close(found, model.head(x).flatten(1))

    def repeated_over_time(m, batch):
        return m.head(batch[0][:, 0].expand(12, -1, -1))

    with pytest.raises(ValueError, match="batch_dim=1"):
        captured(model, split(x, LABELS), "head", forward=repeated_over_time)
    found = quietly(model, split(x, LABELS), "head", forward=repeated_over_time, batch_dim={"head": 1})
    assert_close(found, model.head(x[:, 0]).repeat(1, 12))


def test_a_layer_without_a_batch_axis_is_refused_even_if_its_length_fits():
    model = Lambda(lambda m, x: m.head(x + m.place(torch.arange(12))), place=nn.Embedding(12, 4), head=nn.Linear(4, 5))
    batches = split(torch.randn(N, 12, 4), LABELS)
    with pytest.raises(ValueError, match="no batch axis"):
        captured(model, batches, "place")
    assert "place" not in tm.probe(model, batches, None, {"spy": Spy()}).layers


@pytest.mark.parametrize("size", [1, 2, 3, 23])
def test_a_squeezed_batch_of_one(size):
    model = Lambda(lambda m, x: m.head(m.pool(x).squeeze()), pool=nn.AdaptiveAvgPool2d(1), head=nn.Linear(4, 6))
    images = torch.randn(N, 4, 3, 3)
    assert_close(quietly(model, split(images, LABELS, size=size), "head"), model(images))


def shuffling(m, x):
    order = torch.randperm(len(x))
    return m.query(x), m.key(x[order])[order.argsort()]


def two_encoders(run, *parts):
    return Lambda(run, query=nn.Linear(6, 40), key=nn.Sequential(nn.Linear(6, 40), *parts))


@pytest.mark.parametrize("size", [2, 5, 12])
def test_a_shuffled_batch_is_put_back(size):
    model, inputs = two_encoders(shuffling), torch.randn(N, 6)
    assert_close(quietly(model, split(inputs, LABELS, size=size), "key"), model.key(inputs))


@pytest.mark.parametrize(
    "reorder",
    [
        lambda x: x.flip(0),
        lambda x: x.roll(len(x) // 2, 0),
        lambda x: torch.stack(sorted(x, key=lambda row: row[0])),
        lambda x: torch.stack([x[row] for row in np.random.default_rng().permutation(len(x))]),
    ],
    ids=["flip", "roll", "sort", "unseeded shuffle"],
)
def test_rows_that_cannot_be_put_back_give_no_number(reorder):
    model = two_encoders(lambda m, x: (m.query(x), m.key(reorder(x))))
    one = flagged(model, split(torch.randn(N, 6), LABELS), "key", "do not follow their examples")
    assert np.isnan(one.values["spy/value"])


class Noise(nn.Module):
    def __init__(self, size, generator=None):
        super().__init__()
        self.size, self.draw = size, lambda shape: torch.randn(shape, generator=generator)

    def forward(self, inputs):
        return nn.functional.dropout(inputs, 0.5 * (self.size > 1)) + self.size * self.draw(inputs.shape)


@pytest.mark.parametrize(
    "noise", [Noise(0.1), Noise(5), Noise(0.2, torch.Generator())], ids=["weak", "strong", "unseeded"]
)
def test_noise_is_no_alarm_and_hides_no_shuffle(noise):
    batches = split(torch.randn(N, 6), LABELS)
    assert len(quietly(two_encoders(lambda m, x: m.key(x), noise), batches, "key")) == N
    flagged(two_encoders(lambda m, x: (m.query(x), m.key(x.flip(0))), noise), batches, "key", "do not follow")


@pytest.mark.parametrize("is_presorted", [False, True])
def test_a_model_that_sorts_by_length(is_presorted):
    def run(m, inputs, lengths):
        order = torch.arange(len(inputs)) if is_presorted else lengths.argsort(descending=True)
        packed = pack_padded_sequence(m.embed(inputs)[order], lengths[order], batch_first=True)
        states = m.sorted(pad_packed_sequence(m.gru(packed)[0], batch_first=True)[0])
        return m.unsorted(states[order.argsort()])

    model = Lambda(
        run, embed=nn.Linear(3, 5), gru=nn.GRU(5, 7, batch_first=True), sorted=nn.Tanh(), unsorted=nn.Identity()
    )
    rows = LENGTHS.argsort(descending=True) if is_presorted else torch.arange(N)
    inputs, lengths, mask = torch.randn(N, 10, 3), LENGTHS[rows], MASK[rows]
    batches = [((x, length), y) for x, length, y in split(inputs, lengths, LABELS)]
    states = model.gru(model.embed(inputs))[0]
    expected = {"embed": model.embed(inputs), "gru": states, "sorted": states.tanh(), "unsorted": states.tanh()}
    for layer, values in expected.items():
        assert_close(quietly(model, batches, layer, pooling="mean"), masked_mean(values, mask))


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.pooled = nn.Linear(3, 8), nn.Identity()
        self.block = nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)

    def forward(self, x, attention_mask=None):
        mask = torch.ones(x.shape[:2]) if attention_mask is None else attention_mask
        return self.pooled(masked_mean(self.block(self.embed(x), src_key_padding_mask=mask == 0), mask))


def test_a_mask_is_honoured_and_reaches_the_model_wherever_it_is():
    model, x, mask = Encoder().eval(), torch.randn(N, 10, 3), MASK.long()
    forms = [
        (dicts(x=x, attention_mask=mask, y=LABELS, index=torch.arange(N)), {}),
        (split(x, LABELS, mask), {}),
        (split(x, LABELS, torch.arange(N), mask), {}),
        (split(x, mask, LABELS), {}),
        ([{"text": {"x": a, "attention_mask": b}, "label": c, "id": c} for a, b, c in split(x, mask, LABELS)], {}),
        (split(LABELS, mask, x), {"unpack": lambda batch: ((batch[2], batch[1]), batch[0])}),
        (dicts(a=x, b=mask, y=LABELS), {"unpack": lambda one: ({"x": one["a"], "attention_mask": one["b"]}, one["y"])}),
    ]
    for batches, options in forms:
        assert_close(quietly(model, batches, "pooled", **options), model(x, mask))
        assert_close(quietly(model, batches, "block", pooling="mean", **options), model(x, mask))
        assert_close(quietly(model, batches, "embed", pooling="mean", **options), masked_mean(model.embed(x), mask))


@pytest.mark.parametrize(
    ("name", "mask"), [("mask", MASK), ("mask", ~MASK), ("padding_mask", ~MASK), ("pad_mask", MASK)]
)
def test_masks_of_either_polarity(name, mask):
    model, x = nn.Sequential(nn.Linear(3, 8)), torch.randn(N, 10, 3)
    assert_close(quietly(model, dicts(x=x, y=LABELS, **{name: mask}), "0", pooling="mean"), masked_mean(model(x), MASK))


def test_a_decoder_has_its_own_mask_of_the_same_length():
    class Translator(nn.Module):
        def __init__(self):
            super().__init__()
            self.source, self.target = nn.Embedding(9, 8), nn.Embedding(9, 8)
            self.both = nn.Transformer(8, 2, 1, 1, 8, batch_first=True)

        def forward(self, src, tgt):
            masks = {"src_key_padding_mask": src == 0, "memory_key_padding_mask": src == 0}
            return self.both(self.source(src), self.target(tgt), tgt_key_padding_mask=tgt == 0, **masks)

    model, other = Translator().eval(), MASK.roll(3, 0)
    src, tgt = (torch.randint(1, 9, (N, 10)) * mask for mask in (MASK, other))
    batches = [((a, b), y) for a, b, y in split(src, tgt, LABELS)]
    expected = {
        "source": (model.source(src), MASK),
        "target": (model.target(tgt), other),
        "both": (model(src, tgt), other),
    }
    for layer, (values, mask) in expected.items():
        assert_close(quietly(model, batches, layer, pooling="mean"), masked_mean(values, mask))


def test_a_text_mask_is_not_put_on_an_image_layer_of_that_length():
    parts = {"words": nn.Embedding(9, 4), "patches": nn.Linear(3, 4)}
    model = Lambda(lambda m, ids, attention_mask, pixels: (m.words(ids), m.patches(pixels)), **parts)
    pixels = torch.randn(N, 10, 3)
    pixels_first = Lambda(lambda m, ids, attention_mask, pixels: m.patches(pixels.view(-1, 10, 3)), **parts)
    batches = dicts(ids=torch.randint(9, (N, 10)), attention_mask=MASK, pixels=pixels.flatten(1), y=LABELS)
    assert_close(quietly(pixels_first, batches, "patches", pooling="mean"), model.patches(pixels).mean(1))


def test_one_encoder_on_two_texts_gets_the_mask_of_each_call():
    model, x, other = Encoder().eval(), torch.randn(N, 10, 3), MASK.roll(3, 0)

    def forward(m, batch):
        return m(batch[0], batch[2]), m(-batch[0], batch[3])

    batches = split(x, LABELS, MASK, other)
    assert_close(quietly(model, batches, "block:0", pooling="mean", forward=forward), model(x, MASK))
    assert_close(quietly(model, batches, "block:1", pooling="mean", forward=forward), model(-x, other))


def test_a_mask_over_samples_follows_the_convolutions():
    parts = {"first": nn.Conv1d(1, 6, 4, 3), "second": nn.Conv1d(6, 5, 3, 2)}
    model = Lambda(lambda m, wave, attention_mask: m.second(m.first(wave[:, None])), **parts)
    wave, lengths = torch.randn(N, 200), 20 * LENGTHS - torch.arange(N) % 7
    batches = dicts(wave=wave, attention_mask=torch.arange(200) < lengths[:, None], y=LABELS)
    for layer, network in {"first": model.first, "second": nn.Sequential(*parts.values())}.items():
        alone = [network(row[None, :length]).mean(1) for row, length in zip(wave, lengths, strict=True)]
        assert_close(quietly(model, batches, layer, pooling="mean"), torch.stack(alone))


@pytest.mark.parametrize("at_the_start", [True, False])
def test_tokens_that_the_model_adds(at_the_start):
    def run(m, tokens, attention_mask):
        added = tokens[:, :2] + 5
        return m.embed(torch.cat([added, tokens] if at_the_start else [tokens, added], dim=1))

    model, x = Lambda(run, embed=nn.Linear(3, 8)), torch.randn(N, 10, 3)
    mask = nn.functional.pad(MASK, (2, 0) if at_the_start else (0, 2), value=True)
    found = quietly(model, dicts(tokens=x, attention_mask=MASK, y=LABELS), "embed", pooling="mean")
    assert_close(found, masked_mean(model.embed(torch.cat([x[:, :2] + 5, x][:: 1 if at_the_start else -1], 1)), mask))


def test_a_model_that_pads_to_a_length_of_its_own():
    class Windowed(Encoder):
        def forward(self, x, attention_mask):
            extra = -x.shape[1] % 16
            mask = nn.functional.pad(attention_mask, (0, extra))
            return super().forward(nn.functional.pad(x, (0, 0, 0, extra)), mask)

    model, x = Windowed().eval(), torch.randn(N, 10, 3)
    found = quietly(model, dicts(x=x, attention_mask=MASK, y=LABELS), "block", pooling="mean")
    assert_close(found, model(x, MASK))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_part_is_passed_over():
    model, x = nn.Sequential(torch.jit.script(nn.Sequential(nn.Linear(6, 8))), nn.Tanh()), torch.randn(N, 6)
    assert_close(quietly(model, split(x, LABELS), "1"), model(x))
    with warnings.catch_warnings():
        warnings.simplefilter("error", tm.ManifoldWarning)
        assert tm.probe(model, split(x, LABELS), analyses=["spectrum"]).layers == ["input", "1"]


class Careless(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.halved, self.pooled = nn.Linear(3, 8), nn.Tanh(), nn.Tanh()

    def forward(self, x, attention_mask):
        return self.halved(self.embed(x)[:, ::2]), self.pooled(self.embed(x).mean(1))


@pytest.mark.filterwarnings("ignore:.*several times")
@pytest.mark.parametrize(
    ("layer", "cause", "mark"),
    [
        ("halved", "padding counts as data", "padding counts as data"),
        ("pooled", "amount of padding", "depends on padding"),
    ],
)
def test_layers_that_padding_reaches_are_marked(layer, cause, mark):
    batches = dicts(x=torch.randn(N, 10, 3), attention_mask=MASK, y=LABELS)
    assert flagged(Careless(), batches, layer, cause, pooling="mean").marks == {"spy": [mark]}


def test_flattened_padding_names_the_pooling_that_helps():
    batches = dicts(x=torch.randn(N, 10, 3), attention_mask=MASK, y=LABELS)
    with pytest.warns(tm.ManifoldWarning, match=r"mostly measures their lengths.*`pooling='mean'`"):
        assert "block" in tm.probe(Encoder(), batches, ["block"], {"spy": Spy()}).layers


def test_a_first_batch_without_padding_does_not_hide_the_mask():
    model, x, mask = Encoder().eval(), torch.randn(N, 10, 3), MASK | (torch.arange(N) < 12)[:, None]
    assert_close(quietly(model, dicts(x=x, attention_mask=mask, y=LABELS), "block", pooling="mean"), model(x, mask))


def test_a_model_that_takes_only_whole_batches():
    model = Lambda(lambda m, x: m.layer((x + torch.zeros(12, 1, 1)).transpose(0, 1)), layer=nn.Linear(3, 4))
    x = torch.randn(N, 5, 3)
    assert_close(quietly(model, split(x, LABELS), "layer"), model.layer(x).flatten(1))


def test_what_could_not_be_checked_is_said():
    class Graph:
        def __init__(self, nodes):
            self.nodes = nodes

    model, x = Lambda(lambda m, graph: m.layer(graph.nodes), layer=nn.Linear(3, 4)), torch.randn(N, 3)
    with pytest.warns(tm.ManifoldWarning, match="could not be run again.*neither the order"):
        found = captured(model, [(Graph(a), b) for a, b in split(x, LABELS)], "layer")
    assert_close(found, model.layer(x))
    with pytest.raises(ValueError, match=r"as many steps as batch rows.*batch_dim"):
        captured(model, [(Graph(torch.randn(12, 12, 3)), LABELS[:12])], "layer")


def test_it_costs_four_passes_a_run_and_the_default_choice_one():
    model, calls = Encoder(), []
    model.register_forward_pre_hook(lambda *_: calls.append(1))
    tracker = tm.Tracker(model, None, {"spy": Spy()}, pooling="mean")
    for epoch in range(3):
        tracker.measure(dicts(x=torch.randn(N, 10, 3), attention_mask=MASK, y=LABELS), epoch)
    assert len(calls) == 3 * 2 + 4 + 1


class Stateful(nn.Module):
    """Keeps what spiking neurons, queues and caches keep, and hooks itself on its first call."""

    def __init__(self):
        super().__init__()
        self.layer, self.norm = nn.Linear(6, 8), nn.BatchNorm1d(8)
        self.register_buffer("queue", torch.zeros(8))
        self.memory, self.history, self.generator = {"potential": torch.zeros(8)}, [], torch.Generator()

    def forward(self, x):
        if not hasattr(self, "is_hooked"):
            self.is_hooked = bool(self.layer.register_forward_hook(lambda _, __, output: output + 1))
        hidden = self.norm(self.layer(x)) + torch.randn(8, generator=self.generator) + len(self.history)
        self.queue += hidden.detach().mean(0)
        self.memory["potential"] = self.memory["potential"] + hidden.detach().abs().mean(0)
        self.history.append(len(x))
        return nn.functional.dropout(hidden + self.queue + self.memory["potential"] + self.norm.running_mean)


def test_a_watched_loop_computes_the_same_whatever_state_the_model_keeps():
    original, batches = Stateful(), split(torch.randn(N, 6), LABELS)

    def outputs(watch):
        model = copy.deepcopy(original)
        torch.manual_seed(1)
        return [model(x) for x, _ in watch(model)], n_hooks(model)

    watched = outputs(lambda model: tm.Tracker(model, "layer", {"spy": Spy()}).watch(batches))
    assert_close(watched, outputs(lambda model: batches), rtol=0, atol=0)


def test_lazy_modules_draw_the_weights_that_they_would_have():
    def weights(is_watched):
        torch.manual_seed(1)
        model, batches = nn.Sequential(nn.LazyLinear(8)), split(torch.randn(N, 6), LABELS)
        for x, _ in tm.Tracker(model, "0", {"spy": Spy()}).watch(batches) if is_watched else batches:
            model(x)
        return model.state_dict()

    assert_close(weights(True), weights(False), rtol=0, atol=0)


@pytest.mark.parametrize("collate", [list, tuple])
def test_lists_of_images(collate):
    model = Lambda(lambda m, images: m.body(torch.stack([one[:, :4, :4] for one in images])), body=nn.Conv2d(3, 5, 2))
    images = [torch.randn(3, 4 + index % 2, 4) for index in range(N)]
    targets = [{"labels": label[None]} for label in LABELS]
    batches = [(collate(a), collate(b)) for a, b in split(images, targets, size=3)]
    assert_close(quietly(model, batches, "body"), model(images).flatten(1))
    found = quietly(model, batches, "body", unpack=lambda b: (list(b[0]), torch.cat([one["labels"] for one in b[1]])))
    assert_close(found, model(images).flatten(1))


@pytest.mark.filterwarnings("ignore:.*quant")
def test_quantised_outputs():
    model = Lambda(lambda m, x: m.layer(torch.quantize_per_tensor(x, 0.05, 0, torch.qint8)), layer=nn.Identity())
    x = torch.randn(N, 20)
    assert_close(quietly(model, split(x, LABELS), "layer"), model(x).dequantize())


def test_a_block_that_is_given_its_own_output_is_no_second_view():
    model, x = (
        Lambda(lambda m, x: m.block(m.block(x)), block=nn.Sequential(nn.Linear(6, 6), nn.Tanh())),
        torch.randn(N, 6),
    )
    assert_close(quietly(model, split(x, LABELS), "block.1"), model(x))


@pytest.mark.parametrize(
    "window",
    [nn.Conv1d(4, 4, 3, 2, padding=2), nn.Conv1d(4, 4, 3, 2, dilation=3), nn.MaxPool1d(3, 3, ceil_mode=True)],
    ids=["padded", "dilated", "rounding up"],
)
def test_a_mask_is_shortened_as_torch_shortens_each_sequence_alone(window):
    """The padding is made of zeros and the signal is positive, so that a window may reach over the end."""
    model = Lambda(lambda m, x: m.window(m.first(x).abs()), first=nn.Conv1d(2, 4, 1, bias=False), window=window)
    lengths = 6 * LENGTHS + torch.arange(N) % 5
    mask = torch.arange(64) < lengths[:, None]
    x = torch.randn(N, 2, 64) * mask[:, None]
    alone = [model(row[:, :length]).mean(1) for row, length in zip(x, lengths, strict=True)]
    found = quietly(model, dicts(x=x, attention_mask=mask, y=LABELS), "window", pooling="mean")
    assert_close(found, torch.stack(alone))

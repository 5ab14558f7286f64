"""Ordinary habits with real kinds of model: each gives the right points, or a warning that names the cause."""

import numpy as np
import pytest
import torch
import transformers
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchmanifold as tm
from tests.capture.support import quietly, seen
from tests.support import QUICK, Lambda, Spy, blobs, our_warnings
from torchmanifold.capture.layers import _automatic

LABELS = torch.arange(24) % 3
LENGTHS = 4 + torch.arange(24)[:, None] * 5 % 9
MASK = (torch.arange(12) < LENGTHS).long()
IDS = torch.randint(5, 100, (24, 12), generator=torch.Generator().manual_seed(0))


def texts(mask=MASK, **more):
    return [{"input_ids": IDS, "attention_mask": mask, "labels": LABELS, **more}]


def own_steps(states, mask):
    return [row[valid > 0] for row, valid in zip(states, mask, strict=True)]


def gpt2():
    config = transformers.GPT2Config(vocab_size=100, n_embd=32, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0)
    return transformers.GPT2Model(config).eval()


class Tokens(nn.Module):
    """A layer without context, which may return its channels first."""

    def __init__(self, channels_first=False):
        super().__init__()
        self.embed, self.mix = nn.Embedding(100, 16), nn.Conv1d(16, 20, 1) if channels_first else nn.Linear(16, 20)

    def forward(self, input_ids, attention_mask):
        return self.mix(self.embed(input_ids).mT if isinstance(self.mix, nn.Conv1d) else self.embed(input_ids))


@pytest.mark.parametrize("mask", [MASK, MASK.flip(1)], ids=["right", "left"])
@pytest.mark.parametrize("channels_first", [False, True])
def test_a_pooling_function_gets_each_examples_own_steps(mask, channels_first):
    model, axis = Tokens(channels_first), 1 + channels_first
    steps = own_steps(model(IDS, mask).movedim(axis, 1), mask)
    found = quietly(model, texts(mask), "mix", pooling=lambda x: torch.cat([x.select(axis, -1), x.amax(axis)], 1))
    assert_close(found, torch.stack([torch.cat([own[-1], own.amax(0)]) for own in steps]))


@pytest.mark.parametrize("cut", [slice(1, None), slice(None, -1), slice(1, -1), slice(None, None, 2)], ids=str)
def test_the_mask_survives_select(cut):
    model = Tokens()
    found = quietly(model, texts(), "mix", pooling="mean", select=lambda output: 2 * output[:, cut])
    assert_close(found, torch.stack([2 * own.mean(0) for own in own_steps(model(IDS, MASK)[:, cut], MASK[:, cut])]))


def test_longformers_global_token_is_no_padding():
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.LongformerConfig(vocab_size=100, attention_window=16, **sizes)
    model = transformers.LongformerForSequenceClassification(config).eval()
    states = model(IDS, MASK, output_hidden_states=True).hidden_states[1][:, :12]
    assert_close(quietly(model, texts(), "longformer.encoder.layer.0", pooling="cls"), states[:, 0])


def test_padded_pixels_never_count():
    class Detector(nn.Module):
        def __init__(self):
            super().__init__()
            self.stem = nn.Conv2d(3, 8, 2, stride=2)

        def forward(self, pixel_values, pixel_mask=None):
            return self.stem(pixel_values)

    model = Detector()
    sizes, images = torch.randint(1, 5, (24, 2)).tolist(), torch.randn(24, 3, 8, 8)
    mask = torch.stack([nn.functional.pad(torch.ones(2 * h, 2 * w), (0, 8 - 2 * w, 0, 8 - 2 * h)) for h, w in sizes])
    maps = [full[:, :h, :w] for full, (h, w) in zip(model.stem(images), sizes, strict=True)]
    batches = [{"pixel_values": images, "pixel_mask": mask, "labels": LABELS}]
    for pooling, expected in [
        ("mean", torch.stack([own.mean((1, 2)) for own in maps])),
        (lambda x: x.amin((2, 3)), torch.stack([own.amin((1, 2)) for own in maps])),
        ("pixels", torch.cat([own.flatten(1).T for own in maps])),
    ]:
        assert_close(quietly(model, batches, "stem", pooling=pooling), expected)
    assert "`pooling='mean'`" in seen(model, batches, "stem")[2][0]


def test_a_decoders_padding_is_known_when_unpack_gives_other_labels():
    config = transformers.T5Config(vocab_size=100, d_model=16, d_kv=4, d_ff=16, num_layers=1, decoder_start_token_id=0)
    model, targets = transformers.T5ForConditionalGeneration(config).eval(), IDS.masked_fill(MASK == 0, -100)
    inputs = {"input_ids": IDS[:, :7], "decoder_input_ids": model.prepare_decoder_input_ids_from_labels(targets)}
    states = model(**inputs, output_hidden_states=True).decoder_hidden_states[-1]
    options = {"pooling": "mean", "unpack": lambda batch: (inputs, batch["topic"])}
    found = quietly(model, [{**inputs, "labels": targets, "topic": LABELS}], "decoder.final_layer_norm", **options)
    assert_close(found, torch.stack([own.mean(0) for own in own_steps(states, MASK)]))


def test_left_padding_is_named_unless_the_model_is_told_the_positions():
    model, mask = gpt2(), MASK.flip(1)
    _, _, (message,), report = seen(model, texts(mask), "h.1", pooling="last")
    assert "`position_ids`" in message and report.measurements[0].marks == {"spy": ["depends on padding"]}
    found = quietly(model, texts(mask, position_ids=(mask.cumsum(1) - 1).clamp(0)), "ln_f", pooling="last")
    assert_close(found, torch.stack([model(own[None])[0][0, -1] for own in own_steps(IDS, mask)]), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("n_before", "n_after"), [(0, 0), (5, 0), (1, 2)])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_token_gets_the_label_of_the_patch_that_it_lies_on(n_before, n_after, is_shuffled):
    order = torch.randperm(32) if is_shuffled else torch.arange(32)

    def run(m, images):
        tokens = m.patches(images).flatten(2).mT[:, order]
        return m.block(nn.functional.pad(tokens, (0, 0, n_before, n_after)) + 0.3 * tokens.mean(1, keepdim=True))

    model = Lambda(run, patches=nn.Conv2d(3, 16, 4, stride=4), block=nn.Linear(16, 16))
    images, maps = torch.randn(6, 3, 16, 32), torch.randint(3, (6, 16, 32))
    features, labels, messages, _ = seen(model, [(images, maps)], "block", pooling="pixels")
    assert_close(features, model(images)[:, n_before : n_before + 32].flatten(0, 1))
    assert labels.equal(maps[:, 2::4, 2::4].flatten(1)[:, order].flatten()) and messages == []


def test_tokens_that_lie_nowhere_are_refused():
    model = Lambda(lambda m, images: m.mix(images.flatten(1)).view(-1, 16, 8), mix=nn.Linear(3 * 64, 128))
    with pytest.raises(ValueError, match="could not show where its 16 tokens lie"):
        seen(model, [(torch.randn(6, 3, 8, 8), torch.randint(3, (6, 8, 8)))], pooling="pixels")


@pytest.mark.parametrize("given", [IDS, IDS.float()], ids=["ids", "floats"])
def test_of_a_dict_that_extends_the_inputs_the_new_tensor_is_measured(given):
    class Extending(nn.Module):
        def __init__(self):
            super().__init__()
            self.embed = nn.EmbeddingBag(100, 16)

        def forward(self, bundle):
            return {**bundle, "vector": self.embed(bundle["tokens"].long())}

    assert_close(quietly(model := Extending(), [({"tokens": given}, LABELS)], "output"), model.embed(IDS))


def test_a_branch_without_its_residual_stream_is_named_and_an_lstm_cell_is_not():
    block = Lambda(lambda m, branch, stream: (m.mix(branch + stream), branch + stream), mix=nn.Linear(24, 24))
    model = Lambda(lambda m, x: m.cell(torch.add(*m.block(x, 0)))[0], block=block, cell=nn.LSTMCell(24, 8))
    assert "`select=sum`" in seen(model, [blobs()], "block")[2][0]
    assert_close(quietly(model, [blobs()], "block", select=sum), sum(block(blobs()[0], 0)))
    quietly(model, [blobs()], "cell")


def test_the_last_step_of_a_bidirectional_rnn_is_named_with_a_cure_that_works():
    model, trials = nn.LSTM(4, 8, batch_first=True, bidirectional=True), torch.randn(24, 5, 4)
    (message,) = seen(model, [(trials, LABELS)], pooling="last")[2]
    cure = eval(message.split("`pooling=")[1].split("`")[0])
    assert_close(
        quietly(model, [(trials, LABELS)], "output", pooling=cure), model(trials)[1][0].transpose(0, 1).flatten(1)
    )


@pytest.mark.parametrize("where", ["sparse values", "a second input"])
def test_every_value_tells_examples_apart(where):
    sparse, labels = torch.zeros(60, 5000), torch.arange(60) % 3
    sparse[torch.arange(60), 1 + 19 * torch.arange(60)] = 1  # the checksum reads every 19th value
    columns = (sparse, torch.ones(60, 1)) if where == "sparse values" else (torch.ones(60, 1), sparse)
    model = Lambda(lambda m, a, b, y: m.layer(a * b) + 30 * torch.eye(32)[y], layer=nn.Linear(5000, 32))
    loader = DataLoader(TensorDataset(*columns, labels), 16, shuffle=True)
    tracker = tm.Tracker(model.eval(), "output", ["drift"], unpack=lambda batch: (tuple(batch[:2]), batch[2]))
    with our_warnings() as messages:
        for epoch in range(2):
            for batch in tracker.watch(loader, epoch):
                model(*batch)
    assert tracker.latest["drift/cka_with_first/output"] == pytest.approx(1, abs=1e-3)
    assert (tracker.report.measurements[0].sizes["n_points"], messages) == (60, [])


def test_a_backbone_gets_its_stages_and_a_failure_of_ours_shows_its_cause(monkeypatch):
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4, 8], depths=[1, 1], out_features=["stage2"])
    arguments = transformers.ResNetBackbone(config), [(torch.randn(24, 3, 16, 16), LABELS)], None, {"spy": Spy()}
    assert "encoder.stages.1" in tm.probe(*arguments).layers
    monkeypatch.setattr(_automatic, "_gives_large_logits", lambda *_: [] > 1)
    with pytest.warns(tm.ManifoldWarning, match="default layers could not be found.*TypeError"):
        tm.probe(*arguments)


@pytest.mark.parametrize("layers", [None, "blocks.*", ["blocks.1"]])
def test_a_layer_that_training_skips_is_measured_in_evaluation(layers):
    def run(m, x):
        for place, block in enumerate(m.blocks):
            x = x if m.training and place == 1 else block(x)
        return x

    blocks = nn.ModuleList(Lambda(lambda m, x: m.b(m.a(x)), a=nn.Linear(24, 24), b=nn.Linear(24, 24)) for _ in range(6))
    tracker = tm.Tracker(model := Lambda(run, blocks=blocks), layers, QUICK)
    with our_warnings() as messages:
        for inputs, _ in tracker.watch([blobs()], split="train"):
            model(inputs)
    assert layers is None or any("LayerDrop" in message for message in messages)
    assert tracker.measure([blobs()])["glue/capacity/blocks.1"] > 0


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("layers", ["output", None])
def test_an_exported_and_a_scripted_model_give_their_output(layers):
    model, (inputs, labels) = nn.Sequential(nn.Linear(24, 32), nn.ReLU()).eval(), blobs()
    for frozen in (torch.export.export(model, (inputs,)).module(), torch.jit.script(model)):
        report = tm.probe(frozen, [(inputs, labels)], layers, {"spy": (spy := Spy())})
        assert_close(spy.features[report.layers.index("output")].float(), model(inputs))


def test_the_columns_of_several_tasks_are_not_taken_for_steps():
    (message,) = seen(nn.Embedding(100, 8), [(IDS, torch.stack([LABELS, LABELS + 2], 1))], pooling="mean")[2]
    assert "2 columns" in message and "`unpack=`" in message and "steps" not in message


def test_tokens_of_texts_that_begin_alike_count_once():
    ids = torch.randint(5, 9, (40, 6))
    following, options = ids.roll(-1, 1), {"pooling": "steps", "samples_per_class": None}
    prefixes = {tuple(row[: end + 1]) for row in ids.tolist() for end in range(6)}
    with our_warnings():
        report = tm.probe(gpt2(), [(ids, following)], ["wte", "h.1"], ["spectrum"], **options)
    assert [made.sizes["n_points"] for made in report.measurements] == [240, len(prefixes)]
    assert "begins with the same tokens" in report.measurements[1].notes[0]


def test_an_outsized_first_token_is_named_with_its_cure():
    def run(m, input_ids, attention_mask):
        return m.layer(m.embed(input_ids) + 100 * (torch.arange(input_ids.shape[1]) == 0)[:, None])

    model = Lambda(run, embed=nn.Embedding(100, 64), layer=nn.Linear(64, 64))
    assert "`pooling='mean_after_first'`" in seen(model, texts(), "layer", pooling="mean")[2][0]
    assert "-100" in seen(model, texts(labels=IDS % 3), "layer", pooling="steps")[2][0]
    expected = torch.stack([own[1:].mean(0) for own in own_steps(model(IDS, MASK), MASK)])
    assert_close(quietly(model, texts(), "layer", pooling="mean_after_first"), expected)


@pytest.mark.parametrize("as_lists", [False, True])
def test_a_word_is_the_mean_of_its_tokens_with_the_label_of_the_first(as_lists):
    model, tags = Tokens(), torch.randint(3, (24, 12))
    # A special token, a word of two tokens, one of one, a separator, and the second text of a pair.
    word_ids = torch.tensor([-1, 0, 0, 1, -1, 0, 0, 0, 1, 2, 2, 3]).expand(24, -1).masked_fill(MASK == 0, -1)
    spans = [(1, 3), (3, 4), (5, 8), (8, 9), (9, 11), (11, 12)]
    words = [
        (row, start, min(end, n)) for row, n in enumerate(LENGTHS[:, 0].tolist()) for start, end in spans if start < n
    ]
    given = np.where(word_ids < 0, None, word_ids).tolist() if as_lists else word_ids
    features, labels, messages, _ = seen(model, texts(labels=tags, word_ids=given), "mix", pooling="words")
    assert_close(features, torch.stack([model(IDS, MASK)[row, start:end].mean(0) for row, start, end in words]))
    assert (labels.tolist(), messages) == ([tags[row, start] for row, start, _ in words], [])
    with pytest.raises(ValueError, match="needs 'word_ids' in the batch"):
        seen(model, texts(labels=tags), "mix", pooling="words")


def test_an_exported_part_does_not_leave_the_others_training():
    inputs, labels = blobs()
    part = torch.export.export(nn.Linear(24, 16), (inputs,), dynamic_shapes=({0: torch.export.Dim.AUTO},)).module()
    model = nn.Sequential(part, nn.Dropout(), nn.Linear(16, 8))
    assert_close(quietly(model, [(inputs, labels)], "2"), model[2](part(inputs)))
    assert model[1].training


def test_an_output_that_repeats_its_input_or_begins_with_spikes_gives_its_first_tensor():
    (inputs, labels), layer = blobs(), nn.Linear(24, 32)
    repeating = Lambda(lambda m, x: {"embedding": m.layer(x), "scores": x[:, :3], "x": x}, layer=layer)
    spiking = Lambda(lambda m, x: (m.layer(x) > 0, m.layer(x)), layer=layer)
    assert_close(quietly(repeating, [(inputs, labels)], "output"), layer(inputs))
    assert_close(quietly(spiking, [(inputs, labels)], "output"), (layer(inputs) > 0).float())


@pytest.mark.parametrize(("name", "valid_is"), [("pixel_mask", 1), ("pad_mask", 1), ("padding_mask", 0)])
def test_a_mask_of_letterboxed_images_is_read_either_way_round(name, valid_is):
    model, images = nn.Sequential(nn.Conv2d(3, 8, 1), nn.AdaptiveAvgPool2d(1)), torch.randn(24, 3, 8, 8)
    mask = nn.functional.pad(torch.ones(24, 4, 8), (0, 0, 2, 2))
    batches = [{"image": images, name: mask == valid_is, "labels": LABELS}]
    assert_close(quietly(model, batches, "0", pooling="mean"), model[0](images)[:, :, 2:6].mean((2, 3)))
    assert_close(quietly(model, batches, "1", pooling="mean"), model(images).flatten(1))


def test_targets_that_are_named_like_a_mask_lose_no_class():
    batch = {"image": torch.randn(8, 3, 8, 8), "pixel_mask": torch.randint(3, (8, 8, 8))}
    options = {"pooling": "pixels", "unpack": lambda batch: (batch["image"], batch["pixel_mask"])}
    assert seen(nn.Conv2d(3, 8, 1), [batch], **options)[1].equal(batch["pixel_mask"].flatten())


@pytest.mark.parametrize("select", [lambda x: x[:, 1:] - x.mean(1, keepdim=True), lambda x: (x[:, 1:] > 0).float()])
def test_a_select_that_hides_where_the_padding_went_is_named(select):
    assert "padding counts as data" in seen(Tokens(), texts(), "mix", pooling="mean", select=select)[2][0]


def test_tokens_are_placed_in_a_model_that_resizes_its_images():
    def run(m, images):
        return m.block(m.patches(nn.functional.interpolate(images, 56)).flatten(2).mT)

    model, images = Lambda(run, patches=nn.Conv2d(3, 8, 4, 4), block=nn.Linear(8, 8)), torch.randn(4, 3, 32, 32)
    found = quietly(model, [(images, torch.randint(3, (4, 32, 32)))], "block", pooling="pixels")
    assert_close(found, model(images).flatten(0, 1))


def test_a_part_of_a_block_that_never_runs_is_not_taken_for_layerdrop():
    model, inputs = (
        nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, 0, batch_first=True), 1),
        torch.randn(24, 5, 8),
    )
    tracker = tm.Tracker(model, nn.Linear, ["spectrum"], pooling="mean")
    with our_warnings():
        for batch in tracker.watch([(inputs, LABELS)]):
            model(batch[0])
    assert tracker.report.layers == ["layers.0.linear1", "layers.0.linear2"]


@pytest.mark.parametrize("extra", [torch.eye(24).to_sparse_csr, lambda: torch.ones(24, 4, dtype=torch.int16)])
def test_inputs_of_any_layout_and_type_have_fingerprints(extra):
    model, inputs = Lambda(lambda m, x, other: m.layer(x), layer=nn.Linear(6, 8)), torch.randn(24, 6)
    assert_close(seen(model, [((inputs, extra()), LABELS)], "layer")[0], model.layer(inputs))

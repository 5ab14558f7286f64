import copy
import io
from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.testing import assert_close

import torchmanifold as tm
from tests.support import QUICK, Lambda, Spy, blobs, captured, loader, mlp, n_hooks, our_warnings, unrolled

LABELS = torch.arange(12) % 3


def layers_of(model, batches, layers):
    return tm.probe(model, batches, layers, {"spy": Spy()}).layers


def test_values_are_those_before_an_in_place_relu():
    model, inputs = nn.Sequential(nn.Linear(5, 7), nn.ReLU(inplace=True)), torch.randn(12, 5)
    assert_close(captured(model, [(inputs, LABELS)], "0"), model[0](inputs))


def test_each_call_of_a_shared_module_has_a_name():
    model = Lambda(lambda m, x: m.act(m.linear(m.act(x))), act=nn.Tanh(), linear=nn.Linear(5, 5))
    batches = [(inputs := torch.randn(12, 5), LABELS)]
    assert_close(captured(model, batches, "act"), model(inputs))
    assert_close(captured(model, batches, "act:1"), model(inputs))
    assert_close(captured(model, batches, "act:0"), inputs.tanh())
    with pytest.raises(ValueError, match=r"'act:2' never ran.*2 calls"):
        captured(model, batches, "act:2")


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


def test_a_network_that_runs_twice_is_flagged_but_a_shared_activation_is_not():
    model, batches = mlp().eval(), [blobs()]
    with pytest.warns(tm.ManifoldWarning, match="last call is measured"):
        captured(model, batches, "relu", forward=lambda m, batch: (m(batch[0]), m(-batch[0])))
    shared = Lambda(lambda m, x: m.act(m.b(m.act(m.a(x)))), a=nn.Linear(24, 9), b=nn.Linear(9, 9), act=nn.Tanh())
    with our_warnings() as messages:
        captured(shared, batches, "act")
        captured(model, batches, "relu:0", forward=lambda m, batch: (m(batch[0]), m(-batch[0])))
    assert messages == []


@pytest.mark.filterwarnings("ignore:.*last call")
def test_a_later_call_on_a_few_rows_is_passed_over():
    model, batches = mlp(), [blobs()]
    found = captured(model, batches, "hidden", forward=lambda m, batch: (m(batch[0]), m(batch[0][:4])))
    assert_close(found, captured(model, batches, "hidden"))


def test_stacked_views_are_never_read_as_the_batch():
    model, batches = nn.Sequential(nn.Conv1d(2, 12, 1)), [(torch.randn(12, 2, 5), LABELS)]
    with pytest.raises(ValueError, match="several rows for each of 12"):
        captured(model, batches, "0", forward=lambda m, batch: m(batch[0].repeat(2, 1, 1)))
    with pytest.warns(tm.ManifoldWarning, match="Most of the model's layers"):
        tm.probe(mlp(), [blobs()], analyses=QUICK, forward=lambda m, batch: m(batch[0].repeat(2, 1)))


def test_lengths_in_the_place_of_labels_are_flagged():
    ((inputs, lengths), labels), _ = padded_batches()[1]
    with pytest.warns(tm.ManifoldWarning, match="looks like lengths"):
        captured(nn.Identity(), [(inputs[:, :5], lengths.clamp(min=3), labels)], "input", min_samples_per_class=1)


def test_self_attention_on_equal_tensors_marks_padding():
    def run(m, x, lengths):
        return m.attention(x + 0, x + 0, x + 0, key_padding_mask=padding_mask(x, lengths))

    model, (sequences, batches) = Lambda(run, attention=nn.MultiheadAttention(8, 2, batch_first=True)), padded_batches()
    assert_padding_is_ignored(model, batches, "attention", [model.attention(one, one, one)[0] for one in sequences])


def test_dict_outputs():
    model = Lambda(lambda m, x: {"loss": x.sum(), "mask": x > 0, "last_hidden_state": 2 * x})
    assert_close(captured(model, [(inputs := torch.randn(12, 5), LABELS)], "output"), 2 * inputs)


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


def test_an_attention_mask_in_the_batch_marks_padding_on_either_side():
    model, inputs = (
        Lambda(lambda m, tokens, attention_mask: m.embed(tokens), embed=nn.Embedding(50, 4)),
        torch.randint(50, (12, 5)),
    )
    mask = (torch.arange(5) >= (LABELS[:, None])).long()
    batches = [{"tokens": inputs, "attention_mask": mask, "labels": LABELS}]
    assert_padding_is_ignored(
        model, batches, "embed", [model.embed(row[keep == 1]) for row, keep in zip(inputs, mask, strict=True)]
    )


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


def test_layers_that_do_not_run_or_exist():
    model = Lambda(
        lambda m, x: m.attention(x, x, x), attention=nn.MultiheadAttention(4, 2, batch_first=True), spare=nn.ReLU()
    )
    seen = []
    batches = ((seen.append(1) or torch.randn(12, 3, 4), LABELS) for _ in range(9))
    with pytest.raises(ValueError, match="no layer 'atention'; the closest are 'attention'"):
        captured(model, batches, "atention")
    assert not seen
    for name in ("spare", "attention.out_proj"):
        with pytest.raises(ValueError, match=f"'{name}' never ran.*closest are"):
            captured(model, batches, name)
    assert len(seen) == 2


def test_names_globs_and_types():
    def stage():
        return nn.Sequential(nn.Linear(24, 24), nn.ReLU())

    model, batches = nn.Sequential(OrderedDict(layer1=stage(), layer2=stage(), head=nn.Linear(24, 3))), [blobs()]
    assert layers_of(model, batches, ["head", "layer*", "input"]) == ["input", "layer1", "layer2", "head"]
    assert layers_of(model, batches, "layer?.0") == ["layer1.0", "layer2.0"]
    assert layers_of(model, batches, nn.ReLU) == layers_of(model, batches, "type:ReLU") == ["layer1.1", "layer2.1"]
    assert layers_of(nn.Sequential(OrderedDict(net=model)), batches, ["layer2"]) == ["layer2"]
    with pytest.raises(ValueError, match=r"'a\.layer2' or 'b\.layer2'"):
        layers_of(nn.Sequential(OrderedDict(a=model, b=model)), batches, ["layer2"])
    with pytest.raises(ValueError, match="'heda' in `pooling` matches no"):
        tm.probe(model, batches, ["head"], pooling={"heda": "mean"})


def test_compiled_models_keep_names_and_numbers():
    model, batches, graphs = mlp().eval(), [blobs()], []
    expected = captured(model, batches, "hidden")
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    with torch.no_grad():
        compiled(batches[0][0])
    assert_close(captured(nn.Sequential(OrderedDict(net=compiled)), batches, "net.hidden"), expected)
    assert_close(captured(compiled, batches, "hidden"), expected)
    assert len(graphs) == 1
    compiled(batches[0][0][:5])
    assert len(graphs) == 2  # compiling is back on


def test_a_wide_layer_is_sketched_on_kept_rows_only():
    pooled = []
    model, inputs = nn.Upsample(size=802_816), torch.randn(120, 1, 500)
    batches = [(part, torch.arange(10) % 2) for part in inputs.split(10)]
    sketch = captured(
        model, batches, "output", max_features=2048, samples_per_class=4, pooling=lambda x: pooled.append(len(x)) or x
    )
    exact = captured(model, batches, "output", samples_per_class=4)
    assert sketch.shape == (8, 2048)
    assert_close(torch.pdist(sketch), torch.pdist(exact), rtol=0.08, atol=0)
    assert sum(pooled) < 50


def test_every_layer_sees_the_same_rows_whatever_the_batch_size():
    model, spies = nn.Sequential(nn.Identity(), nn.Identity()), [Spy(), Spy()]
    for spy, batch_size in zip(spies, (7, 200), strict=True):
        tm.probe(model, loader(300, batch_size), ["0", "1"], {"spy": spy}, samples_per_class=5)
    assert all(features.equal(spies[0].features[0]) for spy in spies for features in spy.features)


def test_nothing_is_left_behind_even_after_an_exception():
    model = mlp().train()
    model.drop.eval()
    modes, weights, state = (
        [one.training for one in model.modules()],
        copy.deepcopy(model.state_dict()),
        torch.get_rng_state(),
    )
    batches = [blobs(), (torch.ones(200, 1), torch.arange(200))]
    tm.probe(model, batches[:1], analyses=QUICK)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        tm.probe(model, batches, analyses=QUICK)
    assert n_hooks(model) == 0
    assert [one.training for one in model.modules()] == modes
    assert torch.get_rng_state().equal(state)
    assert_close(model.state_dict(), weights, rtol=0, atol=0)
    torch.save(copy.deepcopy(model), io.BytesIO())


def test_batch_forms():
    model, (inputs, labels) = mlp(), blobs()

    def value(batch, **options):
        return tm.probe(model, [batch], "hidden", QUICK, **options).value("glue/capacity", "hidden")

    forms = [
        {"image": inputs, "label": labels, "path": ["a"] * 90},
        {"signal": inputs, "y": labels},
        [inputs, labels, torch.arange(90)],
        (inputs, torch.eye(3)[labels]),
        (inputs, tuple("abc"[one] for one in labels)),
        (torch.cat([inputs, torch.randn(9, 24)]), torch.cat([labels, torch.full((9,), -100)])),
    ]
    assert [value(form) for form in forms] == pytest.approx([value((inputs, labels))] * len(forms), rel=1e-5)
    assert value((labels, inputs), unpack=lambda batch: batch[::-1]) == value((inputs, labels))
    assert value((inputs, labels), forward=lambda module, batch: module(batch[0])) == value((inputs, labels))


@pytest.mark.parametrize("rest", [(), (torch.randn(90, 24),)], ids=["bare", "views"])
def test_batches_without_classes_get_the_label_free_analyses(rest):
    with pytest.warns(tm.ManifoldWarning, match="no class labels"):
        report = tm.probe(mlp(), [(blobs()[0], *rest)], "hidden")
    assert report.keys[0] == "local_fci/dimension"


def test_inputs_of_varying_size_ask_for_pooling():
    batches = [(torch.randn(12, 2, size, size), LABELS) for size in (5, 6)]
    with pytest.warns(tm.ManifoldWarning, match="pooling='mean'"):
        tm.probe(nn.Conv2d(2, 30, 1), batches, analyses=QUICK)
    assert captured(nn.Conv2d(2, 30, 1), batches, "output", pooling="mean").shape == (24, 30)


def test_too_many_points_are_refused():
    with pytest.raises(ValueError, match=r"limit is 20,000 points.*samples_per_class"):
        tm.probe(nn.Identity(), [blobs(20_001, width=2)], "input", QUICK, samples_per_class=None)

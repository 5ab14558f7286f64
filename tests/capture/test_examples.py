"""Each point must be one example, and belong to it alone: in packed rows, beside a cache, and beside other examples."""

import pytest
import torch
import transformers
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchmanifold as tm
from tests.integration.zoo import TEXT
from tests.support import Classifier, Lambda, Spy, blobs, callback, captured, our_warnings, trainer

SORTED = torch.arange(120) // 30


def llama():
    return transformers.LlamaModel(transformers.LlamaConfig(**TEXT, use_cache=False)).eval().requires_grad_(False)


def marks_of(report):
    return {mark for one in report.measurements for marks in one.marks.values() for mark in marks}


def watched(model, batches, layer, **options):
    tracker = tm.Tracker(model, layer, ["spectrum"], **options)
    with our_warnings() as messages:
        for inputs, _ in tracker.watch(batches):
            model(inputs)
    return marks_of(tracker.report), messages


@pytest.mark.parametrize("n_rows", [1, 2])
@pytest.mark.parametrize("first_position", [0, 2])
@pytest.mark.parametrize("pooling", ["mean", "last", "steps"])
def test_each_packed_document_is_an_example(n_rows, first_position, pooling):
    model, documents = llama(), [torch.randint(60, (length,)) for length in (5, 1, 8, 4, 7, 3, 8)]
    positions = [first_position + torch.arange(len(one)) for one in documents]
    batch = {"input_ids": torch.cat(documents).view(n_rows, -1), "position_ids": torch.cat(positions).view(n_rows, -1)}
    alone = model(**batch)[0].flatten(0, 1).split([len(one) for one in documents])
    pool = {"mean": lambda steps: steps.mean(0, keepdim=True), "last": lambda steps: steps[-1:], "steps": torch.clone}
    expected = torch.cat([pool[pooling](one) for one in alone])
    with our_warnings():  # older releases of transformers let the documents attend to each other
        assert_close(captured(model, [batch], "norm", pooling=pooling), expected, atol=1e-4, rtol=1e-4)


def test_only_layers_that_look_across_packed_documents_are_marked():
    class Recurrent(nn.Module):
        def forward(self, input_ids, position_ids):
            return self.rnn(self.embed(input_ids))[0]

    model = Recurrent()
    model.embed, model.rnn = nn.Embedding(60, 30), nn.GRU(30, 30, batch_first=True)
    batch = {"input_ids": torch.arange(60)[None], "position_ids": torch.arange(60)[None] % 4}
    with pytest.warns(tm.ManifoldWarning, match="Layer 'rnn': .*attends across documents"):
        report = tm.probe(model, [batch], ["embed", "rnn"], ["spectrum"], pooling="mean")
    assert [bool(one.marks) for one in report.measurements] == [False, True]


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("layer", ["norm:1", "norm"])
def test_under_a_cached_prefix_the_end_of_the_mask_counts(layer):
    def run(model, batch):
        cache = model(torch.tensor([[5, 6, 7]]).expand(12, -1), use_cache=True).past_key_values
        whole = nn.functional.pad(batch["attention_mask"], (3, 0), value=1)
        return model(batch["input_ids"], attention_mask=whole, past_key_values=cache).last_hidden_state

    model, mask = llama(), (torch.arange(14) < torch.arange(3, 15)[:, None]).long()
    batch = {"input_ids": torch.randint(60, (12, 14)), "attention_mask": mask}
    with our_warnings():
        found = captured(model, [batch], layer, pooling="mean", forward=run)
    assert_close(found, (run(model, batch) * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))


@pytest.mark.parametrize(
    ("middle", "expected"),
    [
        (lambda: nn.BatchNorm1d(48), {"depends on its batch"}),
        (lambda: nn.BatchNorm1d(48, track_running_stats=False).eval(), {"depends on its batch"}),
        (lambda: Lambda(lambda _, x: x + (x @ x.T / 48).softmax(1) @ x), {"depends on its batch"}),
        (lambda: nn.BatchNorm1d(48).eval(), set()),
        (lambda: nn.Dropout(0.1), set()),
        (lambda: nn.LayerNorm(48), set()),
    ],
)
def test_a_layer_that_depends_on_its_batch_mates_is_marked(middle, expected):
    model, batches = nn.Sequential(nn.Linear(24, 48), middle(), nn.Tanh()), [blobs(30, seed=seed) for seed in range(3)]
    marks, messages = watched(model, batches, ["0", "2"])
    assert marks == expected
    assert [message.split(":")[0] for message in messages] == ["Layer '2'"] * len(expected)


def test_a_forgotten_eval_is_marked_in_large_maps_that_we_pool():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU())
    batches = [(torch.randn(10, 3, 32, 32) + label, torch.full((10,), label)) for label in range(3)]
    assert watched(model, batches, "2", pooling="mean")[0] == {"depends on its batch"}


def test_a_padded_batch_with_positions_is_not_taken_for_a_packed_one():
    mask = (torch.arange(6) < torch.arange(12)[:, None] % 6 + 1).long()
    batch = {"input_ids": torch.randint(60, (12, 6)), "attention_mask": mask, "position_ids": torch.arange(6) * mask}
    assert len(captured(llama(), [batch], "norm", pooling="mean")) == 12


@pytest.mark.parametrize(("pooling", "expected"), [("flatten", {"differs between passes"}), ("mean", set())])
def test_shuffled_tokens_are_marked_unless_they_are_averaged(pooling, expected):
    model = Lambda(lambda self, x: self.layer(x[:, torch.randperm(9)]), layer=nn.Linear(5, 30))
    assert watched(model, [(torch.randn(30, 9, 5), SORTED[::4])], "layer", pooling=pooling)[0] == expected


@pytest.mark.parametrize(
    ("labels", "limit", "is_marked"), [(SORTED, 3, True), (SORTED, 6, False), (torch.arange(120) % 4, 3, False)]
)
def test_a_pass_that_is_cut_short_within_a_sorted_set_is_marked(labels, limit, is_marked):
    batches, model, one = DataLoader(TensorDataset(blobs(120)[0], labels), 20), Classifier(), callback()
    model.validation_step = lambda batch, batch_idx=0: model(batch[0]).sum()
    with our_warnings():
        trainer(one, limit_val_batches=limit).validate(model, batches, verbose=False)
        probed = tm.probe(model, batches, "hidden", ["spectrum"], max_batches=limit)
    assert ["part of a sorted set" in marks_of(report) for report in (one.report, probed)] == [is_marked] * 2


class Tabular(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.hidden = nn.Embedding(5, 8), nn.Linear(24 + 24, 40)

    def forward(self, categorical, continuous):
        return self.hidden(torch.cat([self.embed(categorical).flatten(1), continuous], 1))


def test_three_items_fill_forward_first():
    model, spy, categorical, (continuous, labels) = Tabular(), Spy(), torch.randint(5, (30, 3)), blobs(30)
    tm.probe(model, [(categorical, continuous, labels)], "hidden", {"spy": spy})
    order = labels.argsort(stable=True)
    found = spy.features[0][spy.labels[0].argsort(stable=True)]
    assert_close(found.float(), model(categorical, continuous)[order].detach())


@pytest.mark.parametrize("encode", [lambda y: y, lambda y: y[:, None], nn.functional.one_hot])
def test_labels_that_a_conditional_model_needs_stay_the_labels(encode):
    class Conditional(nn.Linear):
        def forward(self, inputs, condition):
            return super().forward(inputs) + condition.reshape(len(inputs), -1)[:, :1]

    (inputs, labels), spy = blobs(30), Spy()
    model = Conditional(24, 30)
    for batch in tm.Tracker(model, "output", {"spy": spy}).watch([(inputs, encode(labels))]):
        model(*batch)
    assert spy.labels[0].bincount().tolist() == [10] * 3


@pytest.mark.parametrize("form", ["edges", "dense", "sparse"])
def test_the_nodes_of_a_graph_are_not_checked_and_not_wrong(form):
    def run(x, adjacency):
        return (dense if form == "edges" else adjacency) @ model.linear(x)

    class Graph(nn.Module):
        def forward(self, x, adjacency):
            return self.out(run(x, adjacency))

    (x, labels), model, spy = blobs(30), Graph(), Spy()
    model.linear, model.out, dense = nn.Linear(24, 40), nn.Tanh(), (torch.rand(30, 30) < 0.2).float()
    adjacency = {"edges": dense.nonzero().T, "dense": dense, "sparse": dense.to_sparse()}[form]
    with our_warnings():
        report = tm.probe(model, [{"x": x, "adjacency": adjacency, "y": labels}], "out", {"spy": spy})
        found = captured(model, [{"x": x, "adjacency": adjacency}], "out")
    assert marks_of(report) == {"not checked"}
    assert_close(found, model(x, adjacency).detach())


@pytest.mark.parametrize("n_axes", [1, 2, 3])
@pytest.mark.parametrize("has_a_channel", [False, True])
def test_label_maps_of_any_rank(n_axes, has_a_channel):
    labels, spy = torch.randint(3, (4, *[6] * n_axes)), Spy()
    images = labels[:, None] + 0.01 * torch.randn(4, 5, *[6] * n_axes)
    model = nn.Sequential(getattr(nn, f"Conv{n_axes}d")(5, 5, 1, groups=5, bias=False), nn.Identity())
    nn.init.ones_(model[0].weight)
    batch = images, labels[:, None] if has_a_channel else labels
    tm.probe(model, [batch], "1", {"spy": spy}, pooling="pixels")
    assert torch.equal(spy.features[0].mean(1).round().long(), spy.labels[0])


def test_a_baseline_follows_the_module_that_validation_calls():
    model, one = Classifier(), callback(["teacher.0"], baseline=True)
    model.teacher = nn.Sequential(nn.Linear(24, 48), nn.ReLU()).requires_grad_(False)
    model.validation_step = lambda batch, batch_idx=0: model.teacher(batch[0]).sum()
    batches = DataLoader(TensorDataset(*blobs()), 30)
    trainer(one, max_epochs=1).fit(model, batches, batches)
    before, after = (value for _, value in one.report.history("glue/capacity", "teacher.0"))
    assert before == pytest.approx(after)


def test_the_channels_of_a_token_mixer_are_not_averaged():
    def mix(self, x):
        tokens = self.embed(x)
        return tokens + self.mixer(tokens.transpose(1, 2)).transpose(1, 2)

    model, x = Lambda(mix, embed=nn.Linear(5, 30), mixer=nn.Linear(9, 9)), torch.randn(12, 9, 5)
    expected = model.mixer(model.embed(x).transpose(1, 2)).mean(2).detach()
    assert_close(captured(model, [x], "mixer", pooling="mean"), expected)


def test_a_first_layer_that_runs_over_time_makes_no_channels():
    def mix(self, x):
        return self.features(self.time(x.transpose(1, 2)).transpose(1, 2))

    model, x = Lambda(mix, time=nn.Linear(30, 14), features=nn.Linear(5, 20)), torch.randn(12, 30, 5)
    assert_close(captured(model, [x], "features", pooling="mean"), model(x).mean(1).detach())


@pytest.mark.parametrize("layer", ["block.inner", "block"])
def test_channels_that_are_as_many_as_the_maps_side(layer):
    def run(self, x):
        return x + self.inner(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)

    block, images = Lambda(run, inner=nn.Linear(6, 6)), torch.randn(12, 3, 6, 6)
    model = Lambda(lambda self, x: self.block(self.stem(x)), stem=nn.Conv2d(3, 6, 1), block=block)
    maps = model.stem(images)
    expected = block(maps).mean((2, 3)) if layer == "block" else block.inner(maps.permute(0, 2, 3, 1)).mean((1, 2))
    assert_close(captured(model, [images], layer, pooling="mean"), expected.detach())

"""Finding the inputs, the targets and the masks in a batch."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmanifold as tm
from tests.capture.support import (
    LABELS,
    assert_padding_is_ignored,
    batches_of,
    padded_batches,
    padding_mask,
    quietly,
    seen,
    token_batches,
)
from tests.support import QUICK, Lambda, blobs, captured, mlp, our_warnings
from torchmanifold import functional as F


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
    assert {key.partition("/")[0] for key in report.keys} == {"local_fci"}


def test_lengths_in_the_place_of_labels_are_flagged():
    ((inputs, lengths), labels), _ = padded_batches()[1]
    with pytest.warns(tm.ManifoldWarning, match="looks like lengths"):
        captured(nn.Identity(), [(inputs[:, :5], lengths.clamp(min=3), labels)], "input", min_samples_per_class=1)


@pytest.mark.filterwarnings("ignore:.*no class labels")
@pytest.mark.parametrize("kind", ["multi-hot", "regression", "vector"])
def test_the_whole_loader_decides_that_targets_are_latents(kind):
    """The first batches look like classes."""
    latents = torch.randn(300, 4)
    features = latents @ torch.randn(4, 30) + torch.randn(300, 30)
    targets = {"multi-hot": (latents > 0).float(), "regression": latents[:, 0].clone(), "vector": latents.clone()}[kind]
    targets[:100] = latents[:100, 0].round() if kind == "regression" else torch.eye(4)[latents[:100].argmax(1)]
    report = tm.probe(nn.Identity(), batches_of(features, targets), "output", samples_per_class=5)
    assert report.measurements[0].sizes["n_points"] == 300
    assert "glue/capacity" not in report.keys
    assert report.value("hebbian/error", "output") == pytest.approx(float(F.hebbian_error(features, targets).error))


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (lambda z: (45 + 12 * z).round(), "whole-number measurements"),
        (lambda z: (45 + 12 * z).round().long(), "whole-number measurements"),
        (lambda z: torch.randint(18, 80, z.shape), "whole-number measurements"),
        (lambda z: (2e5 + 5e4 * z).long(), "whole-number measurements"),
        (lambda z: (2e5 + 5e4 * z).round(), "serve as latents"),
        (lambda z: torch.randint(-1, 5, z.shape), "`ignore_index=-1`"),
    ],
)
def test_labels_that_may_be_no_classes(labels, cause):
    features = torch.randn(1000, 30)
    with our_warnings() as messages:
        tm.probe(nn.Identity(), batches_of(features, labels(features[:, 0])), "output", max_classes=3)
    assert cause in messages[0]


@pytest.mark.parametrize(
    "labels",
    [
        torch.arange(2000) % 100,
        torch.randint(1, 41, (2000,), generator=torch.Generator().manual_seed(0)),
        torch.randint(50, 100, (4000,), generator=torch.Generator().manual_seed(0)),
        100 + 7 * (torch.arange(2000) % 30),
        (torch.arange(2000) % 24) * 15.0,
        torch.arange(2000) % 3 - 1,
        2 * (torch.arange(2000) % 2) - 1,
    ],
    ids=["hundred", "from one", "a later task", "a subset", "angles", "three-way", "signs"],
)
def test_ordinary_classes_get_no_warning(labels):
    assert seen(nn.Identity(), batches_of(torch.randn(len(labels), 9), labels), samples_per_class=20)[2] == []


def test_the_metric_speaks_of_update():
    metric = tm.ManifoldMetric(QUICK)
    metric.update(torch.randn(30, 9))
    with pytest.warns(tm.ManifoldWarning, match=r"`update\(features, labels"):
        metric.compute()


def test_token_labels_without_their_pooling_name_it():
    assert "`pooling='steps'`" in seen(nn.Embedding(46, 5), token_batches()[2], pooling="mean")[2][0]


@pytest.mark.parametrize("size", [3, 64])
def test_the_most_frequent_words_and_named_ones(size):
    frequencies = 1 / torch.arange(1.0, 3001)
    ids = torch.randperm(3000)[torch.multinomial(frequencies, 300 * 20, replacement=True)].view(300, 20)
    model, batches = Lambda(lambda m, x: x[..., None] + torch.randn(*x.shape, 9)), batches_of(ids, ids, size=size)
    most = ids.flatten().bincount().topk(5).indices.sort().values
    options = {"pooling": "steps", "samples_per_class": 40}
    _, labels, messages, report = seen(model, batches, classes="frequent", max_classes=5, **options)
    assert labels.unique().equal(most)
    assert (labels.bincount()[most].tolist(), messages) == ([40] * 5, [])
    assert report.measurements[0].sizes["n_available"] == torch.isin(ids, most).sum()
    assert seen(model, batches, classes=most[:3], **options)[1].unique().equal(most[:3])
    assert "`classes='frequent'`" in seen(model, batches, **options)[2][0]
    assert (
        "No point has these labels of `classes`: 9999" in seen(model, batches, classes=[*most, 9999], **options)[2][0]
    )


def test_frequent_classes_are_found_in_a_sorted_stream():
    labels = torch.cat([torch.arange(300).repeat_interleave(4), torch.arange(300, 303).repeat_interleave(90)])
    options = {"classes": "frequent", "max_classes": 3, "samples_per_class": 20}
    found = seen(nn.Identity(), batches_of(torch.randn(len(labels), 9), labels, size=30), **options)[1]
    assert found.unique(return_counts=True)[1].tolist() == [20] * 3
    assert found.unique().tolist() == [300, 301, 302]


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


def test_an_index_does_not_land_in_an_optional_parameter():
    class Scaled(nn.Module):
        def forward(self, x, scale=1):
            return (x.T * scale).T

    inputs = torch.randn(12, 5)
    assert_close(quietly(Scaled(), [(inputs, LABELS, torch.arange(12))], "output"), inputs)


def test_an_additive_attention_mask_marks_padding_with_large_negative_numbers():
    model, x = nn.Sequential(nn.Linear(3, 8)), torch.randn(12, 5, 3)
    lengths = 3 + LABELS
    batches = [{"x": x, "attention_mask": -1e9 * padding_mask(x, lengths), "y": LABELS}]
    alone = [model(row[:length]).mean(0) for row, length in zip(x, lengths, strict=True)]
    assert_close(quietly(model, batches, "0", pooling="mean"), torch.stack(alone))


def test_step_labels_have_the_steps_first_if_the_inputs_do():
    model, ids = nn.Sequential(nn.Embedding(4, 6)), torch.randint(4, (9, 12))
    features, labels, _, _ = seen(model, [(ids, ids)], "0", pooling="steps", batch_dim=1)
    assert_close(features, model(ids.T).flatten(0, 1))
    assert labels.equal(ids.T.flatten())


def test_one_hot_label_maps_are_read_as_their_classes():
    images, maps = torch.randn(6, 8, 4, 5), torch.randint(3, (6, 4, 5))
    one_hot = torch.eye(3)[maps].permute(0, 3, 1, 2)
    assert seen(nn.Conv2d(8, 9, 1), [(images, one_hot)], pooling="pixels")[1].equal(maps.flatten())

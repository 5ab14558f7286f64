"""What targets are taken for; tokens, pixels and time steps as points."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmanifold as tm
from tests.support import QUICK, Lambda, Spy, our_warnings, unrolled
from torchmanifold import functional as F


def batches_of(*columns, size=50):
    return list(zip(*(column.split(size) for column in columns), strict=True))


def seen(model, batches, layer="output", **options):
    spy = Spy()
    with our_warnings() as messages:
        report = tm.probe(model, batches, layer, {"spy": spy}, **{"samples_per_class": None} | options)
    assert spy.features, messages
    return spy.features[0].float(), spy.labels[0], messages, report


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


def token_batches():
    ids, mask = torch.randint(6, (40, 9)), torch.arange(9) < torch.randint(2, 10, (40, 1))
    labels = ids.masked_fill(torch.rand(40, 9) < 0.2, -100)
    batches = [{"x": a, "attention_mask": b, "labels": c} for a, b, c in batches_of(ids, mask, labels, size=9)]
    return ids, mask & (labels >= 0), batches


def test_each_token_has_its_own_label():
    ids, kept, batches = token_batches()
    model = Lambda(lambda m, x: m.gru(m.embed(x).transpose(0, 1)), embed=nn.Embedding(6, 5), gru=nn.GRU(5, 12))
    features, labels, messages, _ = seen(model, batches, "gru", pooling="steps")
    assert_close(features, model(ids)[0].transpose(0, 1)[kept])
    assert labels.equal(ids[kept])
    assert messages == []


def test_a_cell_gets_the_label_of_each_step():
    ids, kept, batches = token_batches()
    model = Lambda(
        lambda m, x: m.head(unrolled(m, m.embed(x))[:, -1]),
        embed=nn.Embedding(6, 5),
        cell=nn.GRUCell(5, 12),
        head=nn.Linear(12, 2),
    )
    features, labels, _, _ = seen(model, batches, "cell", pooling="steps")
    assert_close(features, unrolled(model, model.embed(ids))[kept])
    assert labels.equal(ids[kept])
    assert tm.probe(model, batches, None, {"spy": Spy()}, pooling="steps").layers == ["embed", "cell"]


def test_token_labels_without_their_pooling_name_it():
    assert "`pooling='steps'`" in seen(nn.Embedding(6, 5), token_batches()[2], pooling="mean")[2][0]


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
        tm.probe(nn.Identity(), batches, per_step=True, pooling="mean")

"""Dimension estimators, held-out readouts, GLUE and the sample find the same copies, and leave the same rows alone."""

import numpy as np
import pytest
import torch

import torchmanifold as tm
from tests.functional.dimension.test_duplicates import rounded_again
from tests.support import Spy, our_warnings
from torchmanifold import functional as F
from torchmanifold._tensors import FeatureMatrix
from torchmanifold.functional._capacity.glue._inseparable import _conflicting_twins
from torchmanifold.functional._held_out import example_indices
from torchmanifold.sampling._repeats import repeated
from torchmanifold.sampling._sample import _POINT

LABELS = torch.arange(200) % 4
# The original of each row: 200 distinct rows, then 80 copies, of which 20 make triples.
SOURCE = torch.cat([torch.arange(200), torch.arange(60), torch.arange(20)])


def examples(features, labels):
    return example_indices(FeatureMatrix(features.double()), labels, None)


def n_left_out_of_the_sample(features, labels):
    metric = tm.ManifoldMetric({"spy": Spy()}, samples_per_class=None, max_samples=None, max_features=None)
    metric.update(features, labels)
    with our_warnings():
        return len(features) - int(metric.compute()["spy/value"])


def repeats(features, **fields):
    points = np.zeros(len(features), _POINT)
    points["latents"] = None
    for name, values in fields.items():
        for point, value in zip(points, values, strict=True):
            point[name] = value
    return np.flatnonzero(repeated(points, features.double().numpy())).tolist()


@pytest.mark.parametrize("width", [3, 40, 2000])
@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (0, 1e-8), (100, 1e8), (100, 1), (1e4, 1), (1e4, 1e-8)])
def test_all_four_find_the_same_copies(offset, scale, width):
    features, labels = rounded_again(((torch.randn(200, width) + offset) * scale)[SOURCE]), LABELS[SOURCE]
    assert F.neighbors(features).n_duplicates == 80
    assert examples(features, labels).equal(SOURCE)
    assert n_left_out_of_the_sample(features, labels) == 80
    assert len(_conflicting_twins(FeatureMatrix(features), labels.numpy())) == 0

    # With other labels they are no copies of an example, but no readout can separate them.
    other_labels = (labels + torch.tensor([0] * 200 + [1] * 60 + [2] * 20)) % 4
    assert examples(features, other_labels).equal(torch.arange(280))
    assert n_left_out_of_the_sample(features, other_labels) == 0
    twins = _conflicting_twins(FeatureMatrix(features), other_labels.numpy())
    assert twins.tolist() == [[int(SOURCE[row]), row] for row in range(200, 280)]


@pytest.mark.parametrize(("offset", "scale", "width"), [(0, 1e-8, 100), (0, 1e8, 100), (100, 1, 5), (1e4, 1, 5)])
def test_glue_names_the_labels_of_a_rounded_copy(offset, scale, width):
    features = scale * torch.randn(40, width) + offset
    features[7] = rounded_again(features[1], last_bits=4)
    with pytest.warns(tm.ManifoldWarning, match="Identical rows.*such as 1 and 3"):
        F.glue(features, LABELS[:40], n_draws=8)


@pytest.mark.parametrize("width", [3, 40, 2000])
def test_all_four_leave_close_points_alone(width):
    features = torch.randn(200, width)[SOURCE] + 1e-4 * torch.randn(280, width)
    assert F.neighbors(features).n_duplicates == 0
    assert examples(features, LABELS[SOURCE]).equal(torch.arange(280))
    assert n_left_out_of_the_sample(features, LABELS[SOURCE]) == 0
    assert len(_conflicting_twins(FeatureMatrix(features), np.arange(280))) == 0


@pytest.mark.parametrize("z_scored", [False, True])
@pytest.mark.parametrize(
    ("width", "rate", "shared_gain"), [(1, 2, 0), (4, 0.7, 0), (8, 0.7, 0), (3, 30, 0), (100, 0.01, 0), (50, 0.3, 1.5)]
)
def test_spike_counts_that_are_equal_by_chance_stay(width, rate, shared_gain, z_scored):
    gain = (shared_gain * torch.randn(1000, 1) - shared_gain**2 / 2).exp()
    counts, labels = torch.poisson(rate * gain.expand(-1, width)), torch.arange(1000) % 4
    assert len(torch.cat([counts, labels[:, None]], dim=1).unique(dim=0)) < 1000
    features = (counts - counts.mean(dim=0)) / (counts.std(dim=0) + 0.1) if z_scored else counts
    assert examples(features, labels).equal(torch.arange(1000))
    assert n_left_out_of_the_sample(features, labels) == 0


@pytest.mark.parametrize(("width", "rate"), [(60, 1), (300, 0.1)])
def test_copies_of_many_spike_counts_are_found(width, rate):
    counts = torch.poisson(torch.full((200, width), float(rate)))[SOURCE]
    assert examples(counts, LABELS[SOURCE]).equal(SOURCE)
    assert n_left_out_of_the_sample(counts, LABELS[SOURCE]) == 80


def test_a_huge_constant_feature_makes_no_copies():
    features = torch.randn(200, 20)
    features[:, 0] = 3e7
    assert n_left_out_of_the_sample(features, LABELS) == F.neighbors(features).n_duplicates == 0


def test_a_row_that_fills_most_of_the_sample_is_no_chance():
    source = torch.cat([torch.arange(200), torch.zeros(300, dtype=torch.long)])
    assert repeats(torch.randn(200, 30)[source]) == list(range(200, 500))


def test_only_the_same_input_may_differ_by_16_bit_rounding():
    originals = torch.randn(200, 40)
    features = torch.cat([originals, originals[SOURCE[200:]].bfloat16().float()])
    assert repeats(features, fingerprint=1 + SOURCE) == list(range(200, 280))
    assert repeats(features, fingerprint=1 + np.arange(280)) == []
    assert repeats(features) == list(range(260, 280))  # these were rounded alike
    assert repeats(torch.randn(2000, 2), fingerprint=np.ones(2000)) == []


def test_a_repeat_has_the_same_step_and_latents():
    features, is_last = torch.randn(200, 40)[SOURCE], np.arange(280) >= 260
    assert repeats(features, step=is_last) == list(range(200, 260))
    assert repeats(features, latents=1.0 * is_last[:, None]) == list(range(200, 260))


def test_a_hundred_thousand_points():
    features = torch.randn(100_000, 16) + 100
    features[-1000:] = rounded_again(features[:1000])
    first_of = F.first_equal_rows(features.double().numpy())
    assert first_of.tolist() == [*range(99_000), *range(1000)]

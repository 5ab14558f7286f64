"""Pairs that are solved in stacks, from the layer's Gram matrix, give what each pair gives alone."""

from itertools import combinations

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torchmanifold import functional as F

pytestmark = pytest.mark.filterwarnings("ignore:.*linearly separable")


def layer(sizes, width, seed=0):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    labels = labels[torch.randperm(len(labels), generator=generator)]
    centers, noise = (torch.randn(count, width, generator=generator).double() for count in (len(sizes), len(labels)))
    return centers[labels] + noise, labels


def assert_pairs_are_as_alone(features, labels, groups=None, **options):
    whole = F.glue(features, labels, dichotomies="pairwise", n_draws=30, groups=groups, **options)
    pairs, influence = list(combinations(labels.unique().tolist(), 2)), torch.zeros(len(labels)).double()
    for index, pair in enumerate(pairs):
        rows = torch.isin(labels, torch.tensor(pair))
        alone = F.glue(features[rows], labels[rows], n_draws=30, **options)
        for name in ("capacity", "radius", "dimension", "center_alignment", "axis_alignment"):
            assert_close(
                getattr(whole, f"dichotomy_{name}")[index], getattr(alone, name), rtol=1e-5, atol=1e-7, equal_nan=True
            )
        influence[rows] += alone.anchor_weight / (len(labels.unique()) - 1)
    assert_close(whole.anchor_weight, influence, rtol=1e-5, atol=1e-7)
    return whole


@settings(max_examples=15)
@given(st.lists(st.integers(1, 9), min_size=3, max_size=5), st.booleans(), st.booleans(), st.integers(0, 99))
def test_any_sizes_and_conventions(sizes, center, bias, seed):
    assert_pairs_are_as_alone(*layer(sizes, 30, seed), center=center, bias=bias or center)


@pytest.mark.parametrize("width", [3, 12])
def test_narrow_layers_whose_pairs_may_be_inseparable(width):
    features, labels = layer([12] * 4, width)
    whole = F.glue(features, labels, dichotomies="pairwise", n_draws=30)
    for index, pair in enumerate(combinations(range(4), 2)):
        rows = torch.isin(labels, torch.tensor(pair))
        assert_close(whole.dichotomy_capacity[index], F.glue(features[rows], labels[rows], n_draws=30).capacity)
    assert (whole.separable_fraction < 1) == (width == 3)


def test_a_pair_that_lies_far_from_the_layers_mean_loses_no_digits():
    features, labels = layer([8] * 4, 40)
    features[labels == 3] = features[labels == 3] * 1e5 + 1e6
    assert_pairs_are_as_alone(features[labels != 3], labels[labels != 3])
    whole, near = (F.glue(features[rows], labels[rows], dichotomies="pairwise") for rows in (labels < 4, labels < 3))
    assert_close(whole.dichotomy_capacity[[0, 1, 3]], near.dichotomy_capacity)


@pytest.mark.parametrize("is_grouped", [False, True])
def test_the_stacks_the_torch_path_and_single_pairs_give_one_error_bar(is_grouped, device, monkeypatch):
    features, labels = layer([9, 9, 7, 8], 40)
    options = {
        "dichotomies": "pairwise",
        "n_draws": 40,
        "groups": labels * 3 + torch.arange(33) % 3 if is_grouped else None,
    }
    stacked, in_torch = (
        F.glue(features, labels, **options),
        F.glue(features.to(device), labels, solver="torch", **options),
    )
    monkeypatch.setattr("torchmanifold.functional._capacity.glue._pairs._LEAST_SPREAD", 2)
    for result in (in_torch, F.glue(features, labels, **options)):
        for name in ("capacity", "radius", "capacity_uncertainty", "capacity_influence"):
            assert_close(getattr(result, name).cpu(), getattr(stacked, name), rtol=1e-5, atol=1e-8)


def test_rows_that_come_twice_leave_the_torch_path_its_error_bar():
    features, labels = (torch.cat([part, part[:12]]) for part in layer([8] * 4, 40))
    in_torch, compiled = (F.glue(features, labels, dichotomies="pairwise", solver=name) for name in ("torch", "numba"))
    assert_close(in_torch.capacity_uncertainty, compiled.capacity_uncertainty, rtol=0.1, atol=0)

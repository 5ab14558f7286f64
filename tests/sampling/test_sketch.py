"""The random projection keeps inner products, and does so without bias."""

import numpy as np
import pytest
import torch

from torchmanifold.sampling import sketch


def test_inner_products_of_positive_features_are_unbiased():
    """Without random signs, features that share a bucket would add up, and these would read 30 times too high."""
    values = torch.rand(2, 4000, dtype=torch.float64)
    products = [np.dot(*sketch(values, np.arange(2), 128, seed)) for seed in range(200)]
    assert np.mean(products) == pytest.approx(float(values[0] @ values[1]), rel=0.04)
    assert np.std(products) > 0


def test_each_feature_goes_to_one_place_with_a_sign():
    matrix = sketch(torch.eye(600), np.arange(600), 16, seed=0)
    assert (np.abs(matrix).sum(axis=1) == 1).all()
    assert abs(matrix.sum()) < 100
    assert np.abs(matrix).sum(axis=0).min() > 15


def test_a_row_does_not_depend_on_its_neighbours_or_on_trailing_zeros():
    values = torch.randn(9, 300, dtype=torch.float64)
    whole = sketch(values, np.arange(9), 32, seed=1)
    rows = np.array([1, 4, 8])
    np.testing.assert_allclose(sketch(values, rows, 32, seed=1), whole[rows])
    np.testing.assert_allclose(sketch(torch.nn.functional.pad(values, (0, 900)), rows, 32, seed=1), whole[rows])

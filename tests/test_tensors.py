import numpy as np
import pytest
import torch

from torchmanifold._tensors import standardize


@pytest.mark.parametrize("requires_grad", [False, True], ids=["NumPy", "torch"])
@pytest.mark.parametrize("center", [False, True])
def test_standardize_matches_its_definition(center, requires_grad):
    points = 5 + 3 * torch.randn(700, 400, dtype=torch.float64)
    moved = points.numpy() - center * points.numpy().mean(axis=0)
    expected = moved / np.sqrt(np.square(moved).sum(axis=1).mean())
    np.testing.assert_allclose(standardize(points.requires_grad_(requires_grad), center).detach(), expected, atol=1e-12)

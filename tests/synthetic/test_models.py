"""The generative models have the geometry that their arguments ask for."""

import pytest
import torch

from torchmanifold import synthetic


def mean_cosine(rows):
    unit = torch.nn.functional.normalize(rows, dim=1)
    return float((unit @ unit.T)[~torch.eye(len(rows), dtype=torch.bool)].mean())


def test_gaussian_manifolds():
    options = {"radius": 0.5, "dimension": 3, "center_correlation": 0.6}
    features, labels = synthetic.gaussian_manifolds(n_classes=4, n_points=300, n_features=2000, **options)
    classes = torch.stack([features[labels == label] for label in range(4)])
    centers = classes.mean(dim=1)
    offsets = classes - centers[:, None]
    assert centers.norm(dim=1).tolist() == pytest.approx([1] * 4, rel=0.06)
    assert mean_cosine(centers) == pytest.approx(0.6, abs=0.05)
    assert float(offsets.norm(dim=2).mean()) == pytest.approx(0.5, rel=0.05)
    assert torch.linalg.matrix_rank(offsets[0], rtol=1e-4) == 3


def test_latents_follow_their_power_law():
    variances = synthetic.power_law_latents(20_000, n_latents=6, decay=1.5).var(dim=0)
    assert variances.tolist() == pytest.approx([rank**-1.5 for rank in range(1, 7)], rel=0.05)


def test_the_twisted_cube_has_orthogonal_features():
    features, _, factors = synthetic.noisy_cube(1, twist=True, noise=0)
    assert features[:, :3].equal(factors)
    assert (features.T @ features).equal(8 * torch.eye(7))


def test_a_hypercube_is_rotated_and_not_stretched():
    variances = torch.linalg.eigvalsh(synthetic.hypercube(20_000, dimension=3, n_features=5).T.cov())
    assert variances.tolist() == pytest.approx([0, 0, 1 / 12, 1 / 12, 1 / 12], abs=0.004)

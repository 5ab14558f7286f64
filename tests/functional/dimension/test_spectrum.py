import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA

from torchmanifold import functional as F
from torchmanifold import synthetic


def test_spectrum_matches_scikit_learn(digits):
    shares = PCA().fit(digits[0]).explained_variance_ratio_
    result = F.spectrum(*digits, variance=0.8)
    assert float(result.participation_ratio) == pytest.approx(1 / np.square(shares).sum())
    assert result.variance_dimension == PCA(0.8).fit(digits[0]).n_components_
    zeros = (digits[0] - digits[0].mean(dim=0))[:50].numpy()
    values = np.linalg.eigvalsh(np.cov(zeros.T, bias=True))
    assert float(result.class_pca_radius[0]) == pytest.approx(values.sum() ** 0.5 / np.linalg.norm(zeros.mean(axis=0)))
    assert float(result.class_pca_dimension[0]) == pytest.approx(values.sum() ** 2 / np.square(values).sum())


def test_bending_misleads_parallel_analysis_but_not_local_fci():
    flat, bent = synthetic.linear_embedding(), synthetic.exponential_embedding()
    assert F.spectrum(flat).parallel_analysis == 6
    assert F.spectrum(bent).parallel_analysis > 9
    assert float(F.local_fci(flat).dimension) == pytest.approx(6, abs=0.5)
    assert float(F.local_fci(bent, gof_filter=False).dimension) == pytest.approx(6, abs=1.5)


def test_cross_validated_pca_ignores_noise():
    responses = torch.randn(1500, 5) @ torch.linalg.qr(torch.randn(60, 5)).Q.T + 0.5 * torch.randn(2, 1500, 60)
    assert F.spectrum(responses[0]).participation_ratio > 25
    result = F.cross_validated_pca(responses)
    assert float(result.participation_ratio) == pytest.approx(5, rel=0.1)
    assert float(result.reliable_fraction) == pytest.approx(5 / (5 + 60 * 0.25), rel=0.1)


def test_parallel_analysis_seldom_finds_components_in_noise():
    # The 95th percentile of 20 shuffles is passed about one time in ten, and their median every other time.
    found = [F.spectrum(torch.randn(30, 4), seed=seed).parallel_analysis > 0 for seed in range(100)]
    assert 1 <= sum(found) <= 22


def test_class_radii_can_be_taken_from_the_origin():
    points = torch.tensor([[9.0, 0], [11, 0], [0, 18], [0, 22], [0, 17], [0, 23]])
    result = F.spectrum(points, [0, 0, 1, 1, 1, 1], center=False)
    assert result.class_pca_radius.tolist() == pytest.approx([1 / 10, 6.5**0.5 / 20])

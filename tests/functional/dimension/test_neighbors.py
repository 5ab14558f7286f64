import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from torchmanifold import functional as F
from torchmanifold import synthetic
from torchmanifold._tensors import Random


def test_neighbor_estimates():
    points = synthetic.hypercube(3000, dimension=3, n_features=12)
    result = F.neighbors(points, n_neighbors=10)
    logs = np.log(np.sort(cdist(points, points), axis=1)[:, 1:11])
    assert float(result.mle) == pytest.approx(1 / (logs[:, -1:] - logs[:, :-1]).mean(), rel=1e-4)
    assert float(result.two_nn) == pytest.approx(3, rel=0.1)


def test_decimation_sees_through_noise():
    result = F.neighbors(synthetic.plane(4000, n_features=20) + 0.004 * torch.randn(4000, 20))
    assert result.two_nn > 5
    assert float(result.two_nn_decimated) == pytest.approx(2, abs=0.5)


def two_nn_by_numpy(*subsets):
    nearest = np.concatenate([np.sort(cdist(points, points), axis=1)[:, 1:3] for points in subsets])
    log_ratios = np.sort(np.log(nearest[:, 1] / nearest[:, 0]))[: len(nearest) * 9 // 10]
    shares = np.arange(1, len(log_ratios) + 1) / len(nearest)
    return np.linalg.lstsq(log_ratios[:, None], -np.log(1 - shares), rcond=None)[0].item()


def test_two_nn_fits_the_smallest_nine_tenths_of_the_ratios_of_every_subset(device):
    points = synthetic.hypercube(200, dimension=3, n_features=12)
    result = F.neighbors(points.to(device))
    shuffled = points[Random(0).permutation(200)].numpy()
    expected = [two_nn_by_numpy(*np.split(shuffled, n_subsets)) for n_subsets in (1, 2, 4)]
    assert result.decimation_size.tolist() == [200, 100, 50]
    assert result.decimation_two_nn.tolist() == pytest.approx(expected, rel=1e-5)
    assert [float(result.two_nn), float(result.two_nn_decimated)] == pytest.approx(
        [expected[0], min(expected)], rel=1e-5
    )

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from torchmanifold import functional as F
from torchmanifold import synthetic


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

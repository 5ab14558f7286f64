"""One reader of labels serves every way in."""

import numpy as np
import pytest
import torch

import torchmanifold as tm
from tests.support import QUICK, blobs
from torchmanifold import functional as F


def by_the_metric(features, labels):
    metric = tm.ManifoldMetric(QUICK)
    metric.update(features, labels)
    return metric.compute()["glue/capacity"]


WAYS_IN = {
    "function": lambda features, labels: F.glue(features, labels, n_draws=12).capacity,
    "loss": tm.CapacityLoss(n_draws=12),
    "metric": by_the_metric,
}


@pytest.mark.parametrize("way_in", WAYS_IN)
def test_rows_with_a_single_one_are_classes_and_other_rows_are_refused(way_in):
    measure, (features, labels) = WAYS_IN[way_in], blobs(30)
    rows = np.eye(3)[labels]
    assert measure(features, rows) == measure(features, torch.from_numpy(rows).bool()) == measure(features, labels)
    for other in ([1, 1, 0], [0, 0, 0], [0.5, 0.5, 0]):
        rows[4] = other
        with pytest.raises(ValueError, match="one class per point"):
            measure(features, rows)

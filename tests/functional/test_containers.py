"""The functions and the Metric take features and labels as users hold them, or say why not."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch

import torchmanifold as tm
from tests.support import QUICK, blobs, our_warnings
from torchmanifold import functional as F
from torchmanifold._labels import as_batch_labels, as_labels

FEATURES, LABELS = (part.numpy() for part in blobs(36, width=20))
FEATURES = FEATURES.round().astype(int)
NAMES = np.array(["cat", "dog", "émeu"])[LABELS]


def by_function(features, labels):
    return float(F.glue(features, labels, n_draws=12).capacity)


def by_metric(features, labels):
    metric = tm.ManifoldMetric(QUICK)
    metric.update(features, labels)
    return float(metric.compute()["glue/capacity"])


def from_matlab(values):
    scipy.io.savemat("a.mat", {"values": values})
    return scipy.io.loadmat("a.mat")["values"]


SAME = {
    "data frame": lambda: (pd.DataFrame(FEATURES), pd.Series(NAMES)),
    "nullable columns": lambda: (pd.DataFrame(FEATURES).convert_dtypes(), pd.Series(LABELS, dtype="Int64")),
    "their values": lambda: (pd.DataFrame(FEATURES).convert_dtypes().to_numpy(), pd.Series(NAMES, dtype="string")),
    "arrow columns": lambda: (pd.DataFrame(FEATURES, dtype="int64[pyarrow]"), pd.Categorical(NAMES)),
    "a column of vectors": lambda: (pd.Series(list(FEATURES)), pd.DataFrame({"kind": NAMES})),
    "binned labels": lambda: (FEATURES, pd.cut(pd.Series(LABELS), [-1, 0, 1, 2]).cat.rename_categories(str)),
    "sparse matrix": lambda: (scipy.sparse.csr_matrix(FEATURES), LABELS),
    "sparse array": lambda: (scipy.sparse.coo_array(FEATURES), LABELS),
    "sparse tensor": lambda: (torch.as_tensor(FEATURES).to_sparse(), LABELS),
    "nothing masked": lambda: (np.ma.array(FEATURES), np.ma.array(LABELS)),
    "row vector": lambda: (FEATURES, from_matlab(LABELS)),
    "cell strings": lambda: (FEATURES, from_matlab(NAMES.astype(object))),
    "bytes": lambda: (FEATURES, np.char.encode(NAMES, "utf-8")),
}
GAP = np.arange(36) == 7
REFUSED = {
    "NaN among strings": ((FEATURES, pd.Series(NAMES).mask(GAP)), "missing values, for 1 of 36 points.*row 7"),
    "NaN in a list": ((FEATURES, pd.Series(NAMES).mask(GAP).tolist()), "row 7"),
    "None": ((FEATURES, np.where(GAP, None, NAMES)), "row 7"),
    "NA": ((FEATURES, pd.Series(LABELS, dtype="Int64").mask(GAP)), "row 7"),
    "no category": ((FEATURES, pd.Series(NAMES, dtype="category").mask(GAP)), "row 7"),
    "masked label": ((FEATURES, np.ma.array(LABELS, mask=GAP)), "row 7"),
    "masked features": ((np.ma.masked_greater(FEATURES, 4), LABELS), "masked entries"),
    "masked rows": ((list(np.ma.masked_greater(FEATURES, 4)), LABELS), "masked entries"),
    "text column": ((pd.DataFrame(FEATURES).assign(remark="ok"), LABELS), "column 'remark'"),
    "one array per class": (([FEATURES[:10], FEATURES[10:]], [0, 1]), "If each is one class"),
    "measurements": ((FEATURES, np.random.default_rng(0).normal(size=36)), "36 distinct.*`latents`"),
}


@pytest.mark.parametrize("analyse", [by_function, by_metric])
@pytest.mark.parametrize("name", SAME)
def test_containers_give_the_plain_arrays_result(name, analyse):
    with our_warnings() as messages:
        assert analyse(*SAME[name]()) == pytest.approx(analyse(FEATURES, LABELS))
    assert messages == []


@pytest.mark.parametrize("analyse", [by_function, by_metric])
@pytest.mark.parametrize("name", REFUSED)
def test_what_would_be_misread_is_refused(name, analyse):
    arguments, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        analyse(*arguments)


def test_a_gap_in_a_nullable_column_is_no_number():
    with pytest.raises(ValueError, match="NaN"):
        by_function(pd.DataFrame(FEATURES, dtype="Int64").mask(FEATURES > 4), LABELS)


def test_doubtful_features_are_named():
    with pytest.warns(tm.ManifoldWarning, match="also 'trialNo', 'label'"):
        by_function(pd.DataFrame(FEATURES).assign(trialNo=range(36), label=LABELS, run_speed=1), LABELS)
    with pytest.warns(tm.ManifoldWarning, match="3 matrices counts as one point"):
        tm.ManifoldMetric().update(np.split(FEATURES, 3))
    with pytest.warns(tm.ManifoldWarning, match="'nan' counts as a class"):
        as_labels(np.array(["a", np.nan]))


def test_fractions_are_classes_in_numeric_order():
    result = F.glue(FEATURES, np.array([22.5, 112.5, 202.5])[LABELS], n_draws=12)
    assert result.classes == (22.5, 112.5, 202.5)
    assert float(result.capacity) == by_function(FEATURES, LABELS)
    assert as_labels(torch.tensor([0.1, 0.1, 0.7, 0.7])).tolist() == [0.1, 0.1, 0.7, 0.7]
    assert as_labels([0.3, 3 * 0.1, 1, 1]).tolist() == [0.3, 0.3, 1, 1]


def test_the_metric_takes_fractions_in_batches_of_any_size():
    angles, metric = np.array([22.5, 45, 112.5])[LABELS], tm.ManifoldMetric(QUICK)
    for rows in np.split(np.arange(36), [1, 2, 5, 14]):
        metric.update(FEATURES[rows], angles[rows])
    assert float(metric.compute()["glue/capacity"]) == pytest.approx(by_metric(FEATURES, LABELS))


@pytest.mark.parametrize("batch", [22.5 * np.arange(16), np.pi / 8 * np.arange(16), np.logspace(-2, 0, 5)])
def test_a_batch_may_hold_each_fraction_once(batch):
    np.testing.assert_allclose(as_batch_labels(batch), batch)

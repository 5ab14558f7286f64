import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare
from torchmetrics import MetricCollection

import torchmanifold as tm
from tests.support import QUICK, Spy, blobs, our_warnings
from torchmanifold import functional as F
from torchmanifold.analyses import ANALYSES
from torchmanifold.synthetic import mixed_selectivity


def kept_rows(labels, batch_size=50, **options):
    """Which rows of a stream end up in the sample."""
    spy, rows = Spy(), torch.arange(len(labels) if hasattr(labels, "__len__") else labels)
    metric = tm.ManifoldMetric({"spy": spy}, **options)
    for batch in rows.split(batch_size):
        metric.update(batch[:, None], labels[batch] if hasattr(labels, "__len__") else None)
    metric.compute()
    return spy.features[0][:, 0].long()


def computed(features, labels, analyses=QUICK, **options):
    metric = tm.ManifoldMetric(analyses, **options)
    metric.update(features, labels)
    return {key: float(value) for key, value in metric.compute().items()}


def test_every_analysis_equals_its_function():
    features, labels, factors = mixed_selectivity(16, n_units=150)
    metric = tm.ManifoldMetric(
        {name: {"n_draws": 8} if name == "simulated" else {} for name in ANALYSES if name != "drift"}
    )
    for rows in torch.arange(128).split(30):
        metric.update(features[rows], labels[rows], latents=factors[rows])
    values = metric.compute()
    expected = {
        "glue/capacity": F.glue(features, labels).capacity,
        "mean_field/radius": F.mean_field_capacity(features, labels).radius,
        "sparse/capacity": F.sparse_capacity(features, labels).capacity,
        "simulated/capacity": F.simulated_capacity(features, labels, n_draws=8).capacity,
        "hebbian/error": F.hebbian_error(features, factors).error,
        "hebbian/simulated_error": F.simulated_hebbian_error(features, factors).error,
        "local_fci/dimension": F.local_fci(features).dimension,
        "fci/dimension": F.fci(features).dimension,
        "spectrum/pca_radius": F.spectrum(features, labels).pca_radius,
        "spectrum/rankme": F.spectrum(features).rankme,
        "knn/accuracy": F.knn(features, labels).accuracy,
        "collapse/nc1": F.collapse(features, labels).nc1,
        "margin/mean": F.margin(features, labels).mean,
        "neighbors/mle": F.neighbors(features).mle,
        "shattering/n_decodable": F.shattering(features, labels).n_decodable,
        "twist/twist_r2": F.twist_axes(features, factors).twist_r2,
    }
    assert {key: float(values[key]) for key in expected} == pytest.approx({k: float(v) for k, v in expected.items()})
    assert not any(value.isnan() for value in values.values())


def test_defaults_and_one_hot_latents(digits):
    values = computed(*digits, analyses=None)
    assert {key.split("/")[0] for key in values} == {"glue", "hebbian", "local_fci"}
    assert values["hebbian/error"] == pytest.approx(float(F.hebbian_error(digits[0], torch.eye(10)[digits[1]]).error))


def test_without_labels(digits):
    with our_warnings() as messages:
        values = computed(digits[0], None, analyses=None)
    assert {key.split("/")[0] for key in values} == {"local_fci"}
    assert len(messages) == 1
    with pytest.warns(tm.ManifoldWarning, match="needs labels"):
        assert np.isnan(computed(digits[0], None)["glue/capacity"])
    assert len(kept_rows(5000, max_samples=300)) == 300


@pytest.mark.parametrize("name", ["glue", "mean_field", "sparse", "simulated", "hebbian", "shattering", "spectrum"])
def test_shuffle_control(name):
    options = {"shuffle_control": True} | ({"n_draws": 9} if name == "simulated" else {})
    values = computed(*blobs(width=100), {name: options})
    key = f"{name}/" + {"hebbian": "correlation", "shattering": "n_decodable", "spectrum": "pca_radius"}.get(
        name, "capacity"
    )
    assert (values[key] / values[f"{key}_shuffled"]) ** (-1 if name == "spectrum" else 1) > 2


@given(batch_size=st.integers(1, 400), seed=st.integers(0, 50), is_sorted=st.booleans())
def test_the_sample_does_not_depend_on_batch_size(batch_size, seed, is_sorted):
    labels = torch.randint(12, (400,), generator=torch.Generator().manual_seed(seed))
    labels = labels.sort().values if is_sorted else labels
    options = {"samples_per_class": 7, "max_classes": 5, "seed": seed}
    rows = kept_rows(labels, batch_size, **options)
    assert rows.equal(kept_rows(labels, 400, **options))
    assert labels[rows].unique(return_counts=True)[1].tolist() == [7] * 5


def test_rows_and_classes_are_sampled_uniformly():
    labels = torch.arange(200) // 20
    rows = torch.cat([kept_rows(labels, samples_per_class=4, max_classes=3, seed=seed) for seed in range(300)])
    assert chisquare((rows % 20).bincount()).pvalue > 0.01
    assert chisquare(labels[rows].bincount() / 4).pvalue > 0.01


def test_a_thousand_classes_give_the_same_subset_in_any_order():
    labels = torch.arange(3000) % 1000
    shuffled = labels[torch.randperm(3000)]
    assert labels[kept_rows(labels)].unique().equal(shuffled[kept_rows(shuffled)].unique())
    assert len(labels[kept_rows(labels)].unique()) == 50


def test_memory_is_flat_over_a_million_rows():
    metric, sizes = tm.ManifoldMetric(QUICK), []
    for batch in range(200):
        metric.update(torch.randn(5000, 16), torch.full((5000,), batch // 2 % 10))
        if batch in (19, 199):
            sizes.append(len(pickle.dumps(metric)))
    assert sizes[1] < 1.3 * sizes[0] < 300_000


def test_small_classes_are_left_out_with_one_warning():
    features, labels = blobs()
    metric = tm.ManifoldMetric(QUICK)
    with our_warnings() as messages:
        for _ in range(2):
            metric.reset()
            metric.update(features, labels)
            metric.update(torch.randn(3, 24), torch.tensor([7, 8, -100]))
            capacity = metric.compute()["glue/capacity"]
    assert messages == ["Classes with fewer than 2 points are left out: 7, 8."]
    assert float(capacity) == computed(features, labels)["glue/capacity"]


def test_label_forms():
    features, labels = blobs()
    forms = [torch.eye(3)[labels], [f"class {one}" for one in labels], labels.float(), labels[:, None], 5 * labels - 2]
    assert all(computed(features, form) == computed(features, labels) for form in forms)


def test_indices_make_repeats_count_once():
    features, labels = blobs()
    metric = tm.ManifoldMetric(QUICK, samples_per_class=20)
    for rows in (torch.randperm(90), torch.arange(30)):
        metric.update(features[rows], labels[rows], indices=rows)
    assert float(metric.compute()["glue/capacity"]) == computed(features, labels, samples_per_class=20)["glue/capacity"]


def test_calling_it_analyses_nothing():
    spy = Spy()
    metric = tm.ManifoldMetric({"spy": spy})
    assert [metric(*blobs(30, seed=seed)) for seed in range(3)] == [{}] * 3
    assert not spy.features
    assert metric.compute() == {"spy/value": 90}


def test_it_keeps_its_own_copy():
    features, labels = blobs()
    metric, expected = tm.ManifoldMetric(QUICK), computed(features, labels)
    metric.update(features.requires_grad_(), labels)
    features.data.zero_()
    labels.zero_()
    assert metric.compute() == expected


def test_a_collection_does_not_merge_different_metrics():
    metrics = {"few": tm.ManifoldMetric({"a": Spy()}, samples_per_class=12), "many": tm.ManifoldMetric({"b": Spy()})}
    collection = MetricCollection(metrics)
    for seed in range(3):
        collection.update(*blobs(30, seed=seed))
    assert collection.compute() == {"a/value": 36, "b/value": 90}
    assert len(collection.compute_groups) == 2


@pytest.mark.parametrize(
    "change",
    [
        copy.deepcopy,
        lambda one: pickle.loads(pickle.dumps(one)),
        lambda one: one.clone(),
        lambda one: torch.nn.Sequential(one).half()[0],
    ],
)
def test_copies_and_half_precision_keep_the_sample(change):
    features, labels = blobs()
    metric = tm.ManifoldMetric(QUICK)
    metric.update(features[:50], labels[:50])
    metric = change(metric)
    metric.update(features[50:], labels[50:])
    assert metric.compute() == computed(features, labels)


@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (1e8, 0), (1, 1e7)])
def test_scale_and_offset_survive_the_sketch(scale, offset):
    features, labels = blobs(150, width=400)
    changed = computed(features.double() * scale + offset, labels, None, max_features=200)
    assert changed == pytest.approx(computed(features, labels, None, max_features=200), rel=1e-3)


def test_the_sketch_keeps_the_geometry(digits):
    wide = (digits[0].float() @ torch.randn(64, 20_000)).relu()
    sketched, whole = (
        computed(wide, digits[1], {"glue": {"n_draws": 1000}}, max_features=limit) for limit in (2048, None)
    )
    for name in ("capacity", "radius", "dimension", "packable_classes", "readout_error"):
        assert sketched[f"glue/{name}"] == pytest.approx(whole[f"glue/{name}"], rel=0.05)


@pytest.mark.parametrize(
    ("features", "labels", "cause"),
    [
        (torch.zeros(90, 5), blobs()[1], "constant"),
        (torch.full((90, 5), torch.inf), blobs()[1], "NaN or infinite"),
        (blobs()[0], torch.zeros(90), "one class"),
        (torch.empty(0, 5), torch.empty(0), "no points"),
    ],
)
def test_bad_features_give_nan_and_one_warning(features, labels, cause):
    with our_warnings() as messages:
        values = computed(features, labels)
    assert values.keys() == computed(*blobs()).keys()
    assert np.isnan(list(values.values())).all()
    assert len(messages) == 1
    assert cause in messages[0]


def test_a_users_function():
    def spread(features, labels):
        return {"total": features.var(dim=0).sum(), "classes": len(labels.unique())}

    features, labels = blobs()
    expected = {"spread/total": float(features.var(dim=0).sum()), "spread/classes": 3}
    assert computed(features, labels, [spread]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"analyses": ["glu"]}, "closest are 'glue'"),
        ({"analyses": []}, "empty"),
        ({"analyses": {"glue": {"draws": 3}}}, "no option 'draws'"),
        ({"analyses": {"glue": {"n_draws": 0}}}, "n_draws"),
        ({"analyses": {"glue": {"center": "no"}}}, "True or False"),
        ({"analyses": {"glue": {"bias": "no"}}}, "True, False or 'free'"),
        ({"analyses": {"sparse": {"decorrelate": "pca"}}}, "clld"),
        ({"analyses": {"hebbian": {"n_train": [1, 2]}}}, "n_train"),
        ({"analyses": {"fci": {"shuffle_control": True}}}, "no option"),
        ({"samples_per_class": 1}, "samples_per_class"),
        ({"sample_per_class": 5}, "sample_per_class"),
    ],
)
def test_options_are_checked_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        tm.ManifoldMetric(**options)


def test_bad_updates_raise_and_lose_nothing():
    features, labels = blobs()
    metric = tm.ManifoldMetric(QUICK)
    metric.update(features, labels)
    for arguments, message in [
        ((features, labels[1:]), "mismatched"),
        ((features[:, 1:], labels), "24 features"),
        ((features,), "integer labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            metric.update(*arguments)
    assert metric.compute() == computed(features, labels)


def test_a_custom_sync_function_gathers_the_samples():
    """Two threads stand for two processes of a framework other than torch.distributed."""
    features, labels = blobs()
    barrier, board = threading.Barrier(2, timeout=60), {}

    def run(rank):
        def gather(tensor, group):
            board[rank] = tensor
            barrier.wait()
            gathered = [board[0], board[1]]
            barrier.wait()
            return gathered

        metric = tm.ManifoldMetric({"spy": Spy()}, dist_sync_fn=gather, distributed_available_fn=lambda: True)
        rows = torch.arange(90).tensor_split([50])[rank]
        metric.update(features[rows], labels[rows])
        return float(metric.compute()["spy/value"])

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, range(2))) == [90, 90]


def test_plot_shows_one_result_or_a_history():
    metric, history = tm.ManifoldMetric(QUICK), []
    for seed in range(3):
        metric.reset()
        metric.update(*blobs(seed=seed))
        history.append(metric.compute())
    capacities = [float(values["glue/capacity"]) for values in history]
    assert np.ravel(metric.plot()[1].lines[0].get_ydata()) == pytest.approx(capacities[-1:])
    assert metric.plot(history)[1].lines[0].get_ydata() == pytest.approx(capacities)

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import torchmanifold as tm
from tests.support import is_separable
from torchmanifold import functional as F
from torchmanifold._tensors import Random
from torchmanifold.functional._capacity.glue import _draws, _values
from torchmanifold.synthetic import gaussian_manifolds

MEASURES = ["capacity", "dimension", "radius", "utility", "center_alignment", "axis_alignment"]


def measures(result):
    return [float(getattr(result, name)) for name in MEASURES]


def prepared(features):
    centered = np.asarray(features, float) - np.asarray(features, float).mean(axis=0)
    return np.c_[centered / np.sqrt(np.square(centered).sum(axis=1).mean()), np.ones(len(centered))]


@pytest.mark.parametrize(
    ("bias", "expected"),
    [(True, [0.495, 1.68, 0.82, 0.336, 0.228, 0.181]), (False, [0.179, 1.08, 0.70, 0.063, 0.203, 0.163])],
)
@pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")
def test_known_values_on_digits(digits, bias, expected):
    assert measures(F.glue(*digits, bias=bias, n_draws=1000)) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize(
    ("model", "expected", "centers", "axes"),
    [
        ({"radius": 0.5}, [0.70, 3.2, 0.50, 0.45], 0, 0),
        ({}, [0.42, 3.7, 0.97, 0.77], 0, 0),
        ({"dimension": 10}, [0.26, 8.1, 0.80, 0.83], 0, 0),
        ({"center_correlation": 0.5}, [0.34, 3.8, 1.29, 0.81], 0.52, 0),
        ({"axis_correlation": 0.8}, [0.48, 2.8, 0.99, 0.67], 0, 0.39),
    ],
)
def test_known_values_on_the_gaussian_model(model, expected, centers, axes):
    samples = (gaussian_manifolds(n_points=200, n_features=1000, seed=seed, **model) for seed in range(4))
    found = np.mean(
        [measures(F.glue(*one, center=False, bias=False, n_draws=600, seed=seed)) for seed, one in enumerate(samples)],
        axis=0,
    )
    assert found[:4] == pytest.approx(expected, rel=0.06)
    assert found[4] == pytest.approx(centers, abs=0.1 if centers == 0 else 0.05)
    assert found[5] == pytest.approx(axes, abs=0.05)


def test_equals_the_definition_with_explicit_anchors():
    features, labels = gaussian_manifolds(n_classes=4, n_points=12, n_features=70, dimension=20, radius=1.5)
    features, labels, n_draws = features[5:], labels[5:].numpy(), 40
    x, targets = prepared(features), Random(0).normal(n_draws, 71).numpy()
    anchors, a = np.full((n_draws, 4, 71), np.nan), []
    for draw, t in enumerate(targets):
        weights, residual = nnls(x.T * np.where(labels == draw % 4, 1, -1), t)
        a.append(t @ t - residual**2)
        for label in np.unique(labels[weights > 0]):
            anchors[draw, label] = np.average(x[labels == label], axis=0, weights=weights[labels == label])
    centers, b, c, axis_cosines, mixed_cosines = np.nanmean(anchors, axis=0), [], [], [], []

    def mean_cosine(left, right):
        left, right = (rows[:, :-1] / np.linalg.norm(rows[:, :-1], axis=1, keepdims=True) for rows in (left, right))
        return np.abs(left @ right.T)[~np.eye(len(left), dtype=bool)].mean()

    for t, rows in zip(targets, anchors, strict=True):
        active = ~np.isnan(rows[:, 0])
        s0, s1 = centers[active], (rows - centers)[active]
        b.append(s1 @ t @ np.linalg.pinv(s1 @ s1.T) @ (s1 @ t))
        c.append(s1 @ t @ np.linalg.pinv(s0 @ s0.T + s1 @ s1.T) @ (s1 @ t))
        axis_cosines.append(mean_cosine(s1, s1))
        mixed_cosines.append(mean_cosine(s0, s1))
    result = F.glue(features, labels, n_draws=n_draws)
    by_class = np.reshape(a, (-1, 4)).mean(axis=0)
    a, b, c = np.mean(a), np.mean(b), np.mean(c)
    expected = [4 / a, b / 4, (c / (b - c)) ** 0.5, c / a, mean_cosine(centers, centers), np.mean(axis_cosines)]
    assert measures(result) == pytest.approx(expected, rel=1e-6)
    assert float(result.center_axis_alignment) == pytest.approx(np.mean(mixed_cosines), rel=1e-6)
    np.testing.assert_allclose(result.class_capacity, 4 / by_class, rtol=1e-6)
    np.testing.assert_allclose(result.class_center_norm, np.linalg.norm(centers[:, :-1], axis=1), rtol=1e-6)
    readings = [float(result.neurons_needed), float(result.packable_classes), float(result.readout_error)]
    assert readings == pytest.approx([a, 70 * 4 / a, a / 70])


@pytest.mark.parametrize("dichotomies", ["one_vs_rest", "random", [[1, 1, -1, -1], [1, -1, 1, -1]]])
def test_capacity_is_its_three_factors(dichotomies):
    result = F.glue(*gaussian_manifolds(n_classes=4), dichotomies=dichotomies)
    assert float(result.capacity) == pytest.approx(
        float(result.utility * (1 + result.radius**-2) / result.dimension), rel=1e-12
    )


def test_a_table_of_dichotomies_follows_the_sorted_classes():
    features, labels = gaussian_manifolds(n_classes=3)
    table = F.glue(features, labels, dichotomies=2 * torch.eye(3) - 1)
    assert measures(table) == pytest.approx(measures(F.glue(features, labels)))


def test_pairwise_is_the_mean_of_two_class_analyses():
    features, labels = gaussian_manifolds(n_classes=3, n_points=20)
    masks = [torch.isin(labels, torch.tensor(pair)) for pair in itertools.combinations(range(3), 2)]
    expected = np.mean([measures(F.glue(features[mask], labels[mask])) for mask in masks], axis=0)
    assert measures(F.glue(features, labels, dichotomies="pairwise")) == pytest.approx(expected)


def test_orthogonal_points_have_capacity_two():
    result = F.glue(torch.eye(40), torch.arange(40), center=False, bias=False, dichotomies="random", n_draws=2000)
    assert float(result.capacity) == pytest.approx(2, abs=4 * float(result.capacity_stderr))
    assert (float(result.radius), float(result.dimension)) == (0, 0)


def test_standard_error_matches_the_spread_over_seeds():
    data = gaussian_manifolds(n_classes=4, n_points=10, n_features=30)
    results = [F.glue(*data, n_draws=60, seed=seed) for seed in range(60)]
    spread = np.std([float(result.capacity) for result in results])
    assert np.mean([float(result.capacity_stderr) for result in results]) == pytest.approx(spread, rel=0.25)


@given(scale=st.sampled_from([1e-8, 0.3, 1e8]), offset=st.floats(-1e4, 1e4), seed=st.integers(0, 100))
def test_scale_shift_order_and_names_change_nothing(scale, offset, seed):
    features, labels = gaussian_manifolds(n_classes=3, n_points=10, n_features=80, dimension=20, seed=seed)
    order = np.random.default_rng(seed).permutation(30)
    changed = F.glue((features.double()[order] + offset) * scale, np.array(["a", "b", "c"])[labels[order]], n_draws=24)
    assert measures(changed) == pytest.approx(measures(F.glue(features, labels, n_draws=24)), rel=1e-6)
    assert changed.classes == ("a", "b", "c")


def test_draws_are_independent_of_data_made_with_the_same_seed():
    torch.manual_seed(0)
    features, labels = torch.randn(64, 256), torch.arange(64) % 2
    same, other = (F.glue(features, labels, bias=False, center=False, seed=seed) for seed in (0, 1))
    assert float(same.capacity) == pytest.approx(float(other.capacity), rel=0.1)


def test_rotation_changes_only_the_draws(digits):
    rotation = torch.linalg.qr(torch.randn(64, 64, dtype=torch.float64)).Q
    plain, rotated = (F.glue(features, digits[1], n_draws=600) for features in (digits[0], digits[0] @ rotation))
    assert float(rotated.capacity) == pytest.approx(float(plain.capacity), abs=5 * float(plain.capacity_stderr))


def test_repeated_points_change_nothing():
    features, labels = gaussian_manifolds(n_classes=3, n_points=20, dimension=30)
    twice = F.glue(features.repeat(2, 1), labels.repeat(2))
    assert measures(twice) == pytest.approx(measures(F.glue(features, labels)), rel=1e-6)


@pytest.mark.parametrize("width", [3, 8, 12, 20])
def test_separable_fraction_agrees_with_a_linear_program(digits, width):
    features = digits[0] @ torch.randn(64, width, dtype=torch.float64)
    expected = np.mean([is_separable(prepared(features), np.where(digits[1] == one, 1, -1)) for one in range(10)])
    with pytest.warns(tm.ManifoldWarning, match="linearly separable") as caught:
        result = F.glue(features, digits[1], n_draws=20)
    assert len(caught) == 1
    assert float(result.separable_fraction) == pytest.approx(expected)
    assert result.capacity.isfinite()


@pytest.mark.filterwarnings("ignore:.*separable")
@pytest.mark.parametrize("width", [40, 1200])
def test_rounding_noise_does_not_separate_a_layer_of_low_rank(digits, width):
    narrow = digits[0] @ torch.randn(64, 8, dtype=torch.float64)
    wide = narrow @ torch.linalg.qr(torch.randn(width, 8, dtype=torch.float64)).Q.T
    exact, rounded = F.glue(wide, digits[1]), F.glue(wide.float(), digits[1])
    assert float(rounded.capacity) == pytest.approx(float(exact.capacity), rel=1e-4)
    assert rounded.separable_fraction == F.glue(narrow, digits[1]).separable_fraction < 1
    assert F.simulated_capacity(wide.float(), digits[1], n_draws=10).separable_fraction == rounded.separable_fraction


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64, torch.float16, torch.bfloat16, np.float32, np.int16])
def test_any_dtype(digits, dtype):
    features = digits[0].to(dtype) if isinstance(dtype, torch.dtype) else digits[0].numpy().astype(dtype)
    assert measures(F.glue(features, digits[1], n_draws=10)) == pytest.approx(measures(F.glue(*digits, n_draws=10)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": torch.full((100, 5), torch.nan)}, "NaN"),
        ({"features": torch.ones(100, 5)}, "constant"),
        ({"features": torch.randn(5, 100)}, "Transpose"),
        ({"features": torch.empty(0, 5)}, "empty"),
        ({"labels": torch.zeros(100)}, "one class"),
        ({"labels": torch.arange(99) % 2}, "mismatched lengths"),
        ({"labels": torch.rand(100)}, "fractions"),
        ({"labels": [None, 1] * 50}, "missing"),
        ({"dichotomies": "all"}, "one_vs_rest"),
        ({"dichotomies": [[1, -1, 1]]}, "one column per class"),
        ({"n_draws": 0}, "n_draws"),
        ({"n_draws": 10**7}, "limit"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    features, labels = gaussian_manifolds()
    with pytest.raises(ValueError, match=message):
        F.glue(**{"features": features, "labels": labels} | change)


@pytest.mark.parametrize("function", [F.glue, F.simulated_capacity, lambda *_, **options: tm.CapacityLoss(**options)])
@pytest.mark.parametrize("options", [{"bias": "false"}, {"bias": "Free"}, {"bias": ""}, {"center": "free"}])
def test_other_strings_are_not_taken_as_true(function, options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` to be True"):
        function(*gaussian_manifolds(), **options)


@pytest.mark.parametrize("options", [{}, {"dichotomies": "pairwise"}, {"bias": "free"}])
@pytest.mark.parametrize("noise", [0, 1e-7])
@pytest.mark.parametrize("width", [20, 300])
def test_identical_rows_with_different_labels_are_named(width, noise, options):
    features, labels = gaussian_manifolds(n_classes=4, n_points=15, n_features=width, radius=0.4, dimension=30)
    features[50] = features[3] * (1 + noise * torch.randn(width))
    with pytest.warns(tm.ManifoldWarning, match="Identical rows.*labels, such as 0 and 3") as caught:
        result = F.glue(features, labels, n_draws=40, **options)
    assert "wider" not in " ".join(str(one.message) for one in caught)
    assert float(result.separable_fraction) == pytest.approx(5 / 6 if "dichotomies" in options else 1 / 2)


def test_identical_rows_are_not_blamed_for_a_narrow_layer():
    features, labels = torch.randn(90, 3), torch.arange(90) % 3
    features[3] = features[0]  # of one class
    with pytest.warns(tm.ManifoldWarning, match="values. Use a wider layer"):
        F.glue(features, labels)
    features[1] = features[0]
    with pytest.warns(tm.ManifoldWarning, match="Identical rows.*Other dichotomies need a wider layer"):
        F.glue(features, labels)


def planted(radii=(0.5,) * 6, dimensions=(4,) * 6):
    """Six classes with orthogonal centres and axes, as (centres, axes, coefficients)."""
    basis = torch.linalg.qr(torch.randn(200, 126)).Q.T
    coefficients = torch.randn(6, 60, 20) * (torch.arange(20) < torch.tensor(dimensions)[:, None, None])
    coefficients = torch.nn.functional.normalize(coefficients, dim=2) * torch.tensor(radii)[:, None, None]
    return basis[:6].clone(), basis[6:].reshape(6, 20, 200).clone(), coefficients


def glue_of(centers, axes, coefficients, **options):
    features = (centers[:, None] + coefficients @ axes).flatten(0, 1)
    return F.glue(features, torch.arange(6).repeat_interleave(60), **options)


def test_each_dichotomy_shows_which_class_is_hard_and_why():
    has_class_2 = torch.tensor([2 in pair for pair in itertools.combinations(range(6), 2)])
    large = glue_of(*planted(radii=(0.5, 0.5, 1.5, 0.5, 0.5, 0.5)), dichotomies="pairwise")
    assert large.dichotomy_capacity[has_class_2].max() < large.dichotomy_capacity[~has_class_2].min()
    assert large.dichotomy_radius[has_class_2].min() > large.dichotomy_radius[~has_class_2].max()
    spread = glue_of(*planted(dimensions=(3, 3, 20, 3, 3, 3)), dichotomies="pairwise")
    assert spread.dichotomy_dimension[has_class_2].min() > spread.dichotomy_dimension[~has_class_2].max()

    centers, axes, coefficients = planted()
    centers[1] = 0.9 * centers[0] + 0.44 * centers[1]
    axes[3], axes[5, 0] = axes[2], centers[4]
    paper = {"center": False, "bias": False}
    close = glue_of(centers, axes, coefficients, n_draws=600, **paper)
    assert set(close.dichotomy_capacity.topk(2, largest=False).indices.tolist()) == {0, 1}
    assert set(close.dichotomy_radius.topk(2).indices.tolist()) == {0, 1}
    pairs = glue_of(centers, axes, coefficients, dichotomies="pairwise", **paper)
    for name, expected in {"center": [0, 1], "axis": [2, 3], "center_axis": [4, 5]}.items():
        most_aligned = getattr(pairs, f"dichotomy_{name}_alignment").argmax()
        assert pairs.dichotomies[most_aligned].nonzero()[:, 0].tolist() == expected


@pytest.mark.parametrize("width", [30, 200])
def test_each_dichotomy_is_an_analysis_of_its_own_draws(width, monkeypatch):
    data = gaussian_manifolds(n_classes=4, n_points=15, n_features=width, radius=0.6)
    monkeypatch.setattr(_values, "chunks", lambda count, _: [slice(0, 3), slice(3, count)])
    result, targets = F.glue(*data, n_draws=48), Random(0).normal(48, width + 1).numpy()
    assert result.dichotomies.equal(2 * torch.eye(4, dtype=torch.float64) - 1)
    monkeypatch.undo()
    for index, signs in enumerate(result.dichotomies):
        monkeypatch.setattr(_draws, "_targets", lambda *_, index=index: targets[index::4])
        alone = F.glue(*data, dichotomies=signs[None], n_draws=12)
        for name in ("capacity", "radius", "dimension", "center_alignment", "axis_alignment", "center_axis_alignment"):
            assert float(getattr(result, f"dichotomy_{name}")[index]) == pytest.approx(float(getattr(alone, name)))


def test_too_few_draws_give_a_dichotomy_no_geometry():
    data = gaussian_manifolds(n_classes=4)
    result = F.glue(*data, n_draws=36)
    assert result.dichotomy_capacity.equal(result.class_capacity)
    assert result.dichotomy_radius.isnan().all()
    assert F.glue(*data, dichotomies="random").dichotomy_radius.shape == (0,)


def test_each_pair_is_its_own_analysis():
    features, labels = gaussian_manifolds(n_classes=3, n_points=20)
    result, alone = F.glue(features, labels, dichotomies="pairwise"), F.glue(features[labels != 1], labels[labels != 1])
    assert result.dichotomies.tolist() == [[1, -1, 0], [1, 0, -1], [0, 1, -1]]
    for name in ("capacity", "radius", "dimension", "center_alignment", "axis_alignment", "center_axis_alignment"):
        assert float(getattr(result, f"dichotomy_{name}")[1]) == pytest.approx(float(getattr(alone, name)))


def details(features, labels, **options):
    whole = {"samples_per_class": None, "max_classes": None}
    return (
        tm.probe(torch.nn.Identity(), [(features, labels)], "output", {"glue": options}, **whole)
        .measurements[0]
        .details
    )


@pytest.mark.parametrize("width", [2, 400])
def test_the_picture_of_a_plane_is_that_plane_with_its_corners_as_anchors(width):
    corners = torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    square = torch.cat([corners, torch.rand(26, 2) - 0.5])
    plane = torch.cat([square + torch.tensor(center) for center in ([0, 0], [9, 0], [0, 7])])
    found = details(plane @ torch.linalg.qr(torch.randn(width, 2)).Q.T, torch.arange(90) // 30)
    points, weight = (torch.tensor(found[f"glue/picture_{name}"]) for name in ("points", "anchor_weight"))
    scale = (plane - plane.mean(dim=0)).square().sum(dim=1).mean().sqrt()
    torch.testing.assert_close(torch.pdist(points).sort()[0], torch.pdist(plane / scale).sort()[0], atol=2e-3, rtol=0)
    for label in range(3):
        own = torch.tensor(found["glue/picture_class"]) == label
        is_corner = (points[own] - points[own].mean(dim=0)).norm(dim=1).argsort().argsort() >= 26
        assert float(weight[own].sum()) == pytest.approx(1, abs=0.03)
        # Other points serve only where the target lies inside the cone, so that any of them will do.
        assert weight[own][is_corner].sum() > 0.5


def test_details_stay_small():
    data = gaussian_manifolds(n_classes=30, n_points=25, radius=0.3)
    found = details(*data, n_draws=30)
    assert len(found["glue/picture_points"]) == 200
    assert np.shape(found["glue/dichotomies"]) == (30, 30)
    assert "glue/dichotomies" not in details(*data, n_draws=4, dichotomies="random")


def test_anchor_radius_of_balls_is_their_radius():
    # The anchors of a small ball lie evenly on its surface, and their centre is the ball's.
    centers, axes, coefficients = planted(radii=(0.1,) * 6, dimensions=(2,) * 6)
    result = glue_of(centers, axes, coefficients, center=False, bias=False, dichotomies="random", n_draws=600)
    np.testing.assert_allclose(result.class_anchor_radius, 0.1, rtol=0.05)

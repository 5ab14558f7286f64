"""Barely inseparable layers have huge multipliers. Their answers must be right, and wrong ones must not pass."""

import clarabel
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from tests.support import is_separable
from torchmanifold import functional as F
from torchmanifold.solvers import (
    EACH_POINT_ALONE,
    ConeProblems,
    SharedPoints,
    _batched,
    _careful,
    _leave_one_out,
    _project,
    are_separable,
    project_onto_cones,
    project_with_free_intercept,
    separability,
)
from torchmanifold.synthetic import gaussian_manifolds

SOLVERS = ["numba", "torch", pytest.param("qpth", marks=pytest.mark.qpth)]


def posed(points, signs, targets, margin=0.0):
    return ConeProblems(SharedPoints(torch.tensor(points)), signs, np.arange(len(signs)), targets @ points.T, margin)


def clarabel_norm(points, signs, target, margin=0.0, n_free=0):
    """‖t − v‖² from the primal problem, in which the last `n_free` coordinates cost nothing."""
    counted = np.arange(len(target)) < len(target) - n_free
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    problem = (sparse.diags(counted * 1.0).tocsc(), -target * counted, sparse.csc_matrix(signs[:, None] * points))
    cones = [clarabel.NonnegativeConeT(len(points))]
    found = clarabel.DefaultSolver(*problem, np.full(len(points), -margin), cones, settings).solve()
    return np.square((found.x - target) * counted).sum()


def barely_inseparable(overlap, width):
    """Two classes on either side of a plane, but for 12 · `width` points that cross it by `overlap`."""
    random = np.random.default_rng(0)
    points, signs = random.normal(size=(16 * width, width)), np.resize([1.0, -1.0], 16 * width)
    points[:, 0] = signs * (1 + np.abs(points[:, 0]))
    points[: 12 * width, 0] = -overlap * signs[: 12 * width]
    rotation = np.linalg.qr(random.normal(size=(width, width)))[0]
    return points @ rotation, np.tile(signs, (8, 1)), random.normal(size=(8, width))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("overlap", [1e-2, 1e-4, 1e-6, 1e-7])
@pytest.mark.parametrize("width", [6, 20])
def test_any_size_of_multiplier_gives_the_right_value(width, overlap, solver):
    points, signs, targets = barely_inseparable(overlap, width)
    result = project_onto_cones(points, signs, targets, solver=solver)
    assert result.weights.sum(dim=1).max() > 0.1 / overlap
    # The cone is the whole space, so each target is its own projection.
    np.testing.assert_allclose(result.squared_norm, np.square(targets).sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("margin", [0, -0.3, 0.3])
def test_a_narrow_relu_layer_matches_clarabel(digits, margin, solver):
    random = np.random.default_rng(1)
    hidden = np.maximum(digits[0].numpy()[::2] / 16 @ random.normal(size=(64, 24)), 0)
    points = np.c_[hidden - hidden.mean(axis=0), np.ones(250)]
    signs, targets = np.where(digits[1].numpy()[::2] == np.arange(10)[:, None], 1.0, -1), random.normal(size=(10, 25))
    separable = np.array([is_separable(points, row) for row in signs])
    assert 0 < separable.mean() < 1
    np.testing.assert_array_equal(are_separable(np.linalg.qr(points)[0], signs), separable)
    if margin > 0:
        signs, targets = signs[separable], targets[separable]
    expected = [clarabel_norm(points, row, target, margin) for row, target in zip(signs, targets, strict=True)]
    found = project_onto_cones(points, signs, targets, margin=margin, solver=solver).squared_norm
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@given(n=st.integers(2, 40), width=st.integers(1, 40), margin=st.sampled_from([0, -0.5, 0.5]), seed=st.integers(0, 999))
def test_every_solver_gives_the_same_answer(n, width, margin, seed):
    random = np.random.default_rng(seed)
    points, targets = random.normal(size=(n, width)), random.normal(size=(6, width))
    signs = np.tile(np.sign(random.normal(size=(2, width)) @ points.T), (3, 1))
    problems = posed(points, signs, targets, margin)
    expected = [clarabel_norm(points, row, target, margin) for row, target in zip(signs, targets, strict=True)]
    shared_signs = ConeProblems(problems.points, signs[:2], np.arange(6) % 2, problems.overlaps, margin)  # starts warm
    for solution in (
        _project.solve_with_kernel(shared_signs),
        _project.project(problems, "torch"),
        _careful.solve_carefully(problems, np.zeros((6, n))),
        _careful.solve_carefully(problems, np.ones((6, n))),
    ):
        np.testing.assert_allclose(solution.squared_norm, expected, rtol=1e-6, atol=1e-8)


def test_the_batched_solver_needs_no_help_on_a_wide_layer():
    random = np.random.default_rng(0)
    parts = random.normal(size=(90, 200)), np.sign(random.normal(size=(12, 90))), random.normal(size=(12, 200))
    batched = _batched.solve_in_batches(posed(*parts), [_project.search, _project.polish])
    np.testing.assert_allclose(batched.weights, _project.solve_with_kernel(posed(*parts)).weights, atol=1e-9)


@pytest.mark.parametrize("size", [1e3, 1e9, 1e15])
def test_huge_weights_do_not_excuse_a_wrong_answer(size):
    # The first two points cancel, so any weight on both is free. The third should have a weight of 1.
    problems = posed(np.array([[1.0, 0], [-1, 0], [0, 1]]), np.ones((1, 3)), np.array([[0.0, 1]]))

    def certified(weights):
        return _batched.solve_in_batches(problems, [lambda *_: torch.tensor([weights], dtype=torch.float64)])

    assert certified([10, 10, 1]).squared_norm == pytest.approx(1)
    assert np.isnan(certified([size, size, 0.999]).squared_norm)
    assert np.isnan(certified([size, size, 0]).squared_norm)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("width", [3, 12, 80])
def test_a_free_intercept_matches_clarabel(width, solver):
    random = np.random.default_rng(0)
    labels = np.arange(48) % 4
    points = np.c_[(random.normal(size=(4, width))[labels] + random.normal(size=(48, width))) / width**0.5, np.ones(48)]
    signs, targets = np.where(labels == np.arange(12)[:, None] % 4, 1.0, -1), random.normal(size=(12, width + 1))
    solution = project_with_free_intercept(posed(points, signs, targets), solver)
    expected = [clarabel_norm(points, row, target, n_free=1) for row, target in zip(signs, targets, strict=True)]
    np.testing.assert_allclose(solution.squared_norm, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("groups", [EACH_POINT_ALONE, np.arange(30) // 3], ids=["points", "groups"])
def test_losses_are_those_of_a_projection_without_the_points(groups):
    random = np.random.default_rng(0)
    points, target = (
        random.normal(size=(10, 50)).repeat(3, axis=0) + random.normal(size=(30, 50)),
        random.normal(size=50),
    )
    problems = posed(points, np.sign(random.normal(size=(1, 10))).repeat(3, axis=1), target[None])
    solution = _project.solve_with_kernel(problems, groups)
    group_of, is_support = groups if len(groups) else np.arange(30), solution.weights[0] > 0
    expected = [
        solution.squared_norm[0] - np.square(target @ np.linalg.qr(points[is_support & (group_of != one)].T)[0]).sum()
        for one in range(group_of.max() + 1)
    ]
    for losses in (solution.losses, _leave_one_out.losses_on_supports(problems, solution.weights, groups)):
        np.testing.assert_allclose(np.bincount(group_of, losses[0]), expected, atol=1e-9)


@pytest.mark.parametrize("groups", [EACH_POINT_ALONE, np.arange(30) // 3], ids=["points", "groups"])
def test_losses_hold_when_opposite_points_nearly_coincide(groups):
    random = np.random.default_rng(0)
    points, target = random.normal(size=(30, 50)) / 7, random.normal(size=50)
    points[15:] = points[:15] + 1e-8 * random.normal(size=(15, 50))
    problems = posed(points, np.repeat([[1.0, -1.0]], 15, axis=1), target[None])
    solution = _project.project(problems, "numba", groups)
    assert solution.weights.max() > 1e6
    group_of, is_support = groups if len(groups) else np.arange(30), solution.weights[0] > 0
    expected = [
        solution.squared_norm[0] - np.square(target @ np.linalg.qr(points[is_support & (group_of != one)].T)[0]).sum()
        for one in range(group_of.max() + 1)
    ]
    np.testing.assert_allclose(np.bincount(group_of, solution.losses[0]), expected, atol=1e-4)


@pytest.mark.parametrize("n_strays", [1, 30])
def test_every_point_that_decides_separability_is_a_candidate(n_strays):
    random = np.random.default_rng(0)
    points, signs = np.c_[random.normal(size=(80, 3)), np.ones(80)], np.resize([1.0, -1.0], 80)
    points[:, 0] += 4 * signs * np.where(np.arange(80) < n_strays, -1, 1)
    found = separability(SharedPoints(torch.tensor(points)), signs[None], None)
    decisive = [row for row in range(80) if is_separable(np.delete(points, row, axis=0), np.delete(signs, row))]
    assert not found.separable[0]
    assert decisive == ([0] if n_strays == 1 else [])
    assert found.may_be_decisive[0, decisive].all()
    assert found.may_be_decisive.sum() <= 5 * len(decisive)


@pytest.mark.filterwarnings("ignore:.*separable")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_layers_at_the_edge_of_separability_get_a_number(digits, dtype):
    fractions = []
    for seed in range(12):
        torch.manual_seed(seed)
        hidden = torch.relu(digits[0].float() / 16 @ torch.randn(64, 40) - 1).to(dtype)
        result = F.glue(hidden, digits[1], n_draws=40, seed=seed)
        assert 10 / 41 < result.capacity < 2
        fractions.append(float(result.separable_fraction))
    assert 0.3 < np.mean(fractions) < 1


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_rounding_does_not_thicken_a_flat_class(seed):
    # The first class surrounds the origin within a subspace of its own, so the cone holds that subspace and no more.
    random = np.random.default_rng(seed)
    classes = [(random.normal(size=(60, 4)) + shift) @ random.normal(size=(4, 100)) for shift in (0, 3)]
    features, labels = np.concatenate(classes), np.arange(120) // 60
    with pytest.warns(match="Only 0% of the dichotomies"):
        exact, rounded = (F.glue(one, labels, center=False, bias=False) for one in (features, features.astype("f4")))
    assert exact.neurons_needed < 7.5
    assert float(rounded.capacity) == pytest.approx(float(exact.capacity), rel=1e-3)


@pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")
@pytest.mark.parametrize("bias", [True, "free"])
def test_a_saturated_softmax_gets_a_number(bias):
    for seed in range(6):
        logits, labels = gaussian_manifolds(n_classes=6, n_points=40, n_features=20, radius=4, dimension=3, seed=seed)
        result = F.glue((30 * logits).softmax(dim=1), labels, n_draws=12, bias=bias)
        assert 0 < result.neurons_needed < 30

import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize, nnls

import torchmanifold as tm
from torchmanifold import functional as F
from torchmanifold._tensors import FeatureMatrix
from torchmanifold.solvers import (
    ConeProblems,
    SharedPoints,
    _active_set,
    _batched,
    _careful,
    _points,
    _project,
    _qpth,
    project_onto_cones,
)

SOLVERS = ["numba", "torch", pytest.param("qpth", marks=pytest.mark.qpth)]


def problem(kind, n_problems=12):
    random = np.random.default_rng(0)
    n, width = {"narrow": (150, 70), "very narrow": (80, 6), "inseparable": (160, 60)}.get(kind, (90, 200))
    points = random.normal(size=(n, width))
    signs = np.sign(random.normal(size=(n_problems, n)))
    if "narrow" in kind:
        signs = np.sign(random.normal(size=(n_problems, width)) @ points.T)
    elif kind == "duplicated":
        points[n // 2 :] = points[: n // 2]
    elif kind == "zero rows":
        points[::5] = 0
    elif kind == "low rank":
        points = points[:, :20] @ random.normal(size=(20, width))
    elif kind == "uneven norms":
        points *= np.logspace(-3, 3, n)[:, None]
    return points, signs, random.normal(size=(n_problems, width))


def posed(points, signs, targets, margin=0.0):
    return ConeProblems(SharedPoints(torch.tensor(points)), signs, np.arange(len(signs)), targets @ points.T, margin)


def nnls_norms(points, signs, targets):
    cones = (points.T * row for row in signs)
    return np.array([t @ t - nnls(cone, t, maxiter=10**5)[1] ** 2 for cone, t in zip(cones, targets, strict=True)])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "kind", ["wide", "narrow", "very narrow", "duplicated", "inseparable", "zero rows", "low rank", "uneven norms"]
)
def test_matches_nnls(kind, solver, device):
    points, signs, targets = problem(kind)
    given_points = torch.tensor(points) if device.type == "mps" else torch.tensor(points, device=device)
    result = project_onto_cones(given_points, signs, targets, solver=solver)
    expected = nnls_norms(points, signs, targets)
    assert result.converged.all()
    np.testing.assert_allclose(result.squared_norm.cpu(), expected, rtol=0, atol=1e-6 * expected.mean())
    rebuilt = np.square((result.weights.cpu().numpy() * signs) @ points).sum(axis=1)
    np.testing.assert_allclose(rebuilt, expected, rtol=0, atol=1e-6 * expected.mean())


@pytest.mark.qpth
@pytest.mark.parametrize("kind", ["wide", "narrow", "duplicated", "inseparable"])
def test_qpth_is_accurate_before_any_repair(kind):
    points, signs, targets = problem(kind)
    weights = _batched.solve_in_batches(posed(points, signs, targets), [_qpth.solve_with_qpth]).weights
    expected = nnls_norms(points, signs, targets)
    norms = np.square((weights * signs) @ points).sum(axis=1)
    np.testing.assert_allclose(norms, expected, rtol=0, atol=1e-4 * expected.mean())


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_every_solver_gives_the_same_geometry(solver):
    features, labels = tm.synthetic.gaussian_manifolds(n_classes=3, n_points=15, dimension=30)
    for function in (F.glue, F.mean_field_capacity):
        ours, theirs = (function(features, labels, n_draws=30, solver=name) for name in ("numba", solver))
        for name in ("capacity", "radius", "dimension", "capacity_stderr"):
            assert float(getattr(theirs, name)) == pytest.approx(float(getattr(ours, name)), rel=1e-6)


def test_missing_qpth_names_the_extra():
    program = "import sys; sys.modules['qpth'] = None; import torchmanifold.solvers as s; "
    program += "s.project_onto_cones([[1]], [[1]], [[1]], solver='qpth')"
    assert (
        "torchmanifold[qpth]" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("margin", [0.7, -0.4])
@pytest.mark.parametrize("kind", ["wide", "very narrow"])
def test_margin_matches_the_primal_problem(kind, margin, solver):
    points, signs, targets = problem(kind, n_problems=2)
    points, targets = points[:30, :40], targets[:, :40]
    result = project_onto_cones(points, signs[:, :30], targets, margin=margin, solver=solver)
    for row, t, found in zip(signs[:, :30], targets, result.squared_norm, strict=True):
        cone = row[:, None] * points
        constraint = {"type": "ineq", "fun": lambda v, cone=cone: -margin - cone @ v, "jac": lambda v, cone=cone: -cone}
        primal = minimize(
            lambda v, t=t: (np.square(v - t).sum(), 2 * (v - t)),
            t,
            jac=True,
            constraints=constraint,
            method="SLSQP",
            tol=1e-12,
        )
        assert float(found) == pytest.approx(primal.fun, rel=1e-6)


@pytest.mark.parametrize("kind", ["inseparable", "duplicated", "zero rows"])
def test_infeasible_margin_is_not_passed_off_as_solved(kind):
    with pytest.warns(tm.ManifoldWarning, match="3 of them are infeasible"):
        result = project_onto_cones(*problem(kind, 3), margin=0.5)
    assert not result.converged.any()
    assert result.squared_norm.isinf().all()


def test_wrong_answers_fail_the_check(monkeypatch):
    monkeypatch.setattr(_project, "search", lambda batch, weights: weights + 0.01)
    repaired = project_onto_cones(*problem("wide"), solver="torch")
    np.testing.assert_allclose(repaired.squared_norm, nnls_norms(*problem("wide")))

    monkeypatch.setattr(_active_set, "NOMINEES", 0)  # the kernel then stops before its first step
    monkeypatch.setattr(_careful, "_solve", lambda *_: np.nan)
    with pytest.warns(tm.ManifoldWarning, match="did not converge"):
        result = project_onto_cones(*problem("wide"))
    assert not result.converged.any()
    assert result.squared_norm.isnan().all()
    with pytest.raises(RuntimeError, match="could not verify"):
        F.glue(*tm.synthetic.gaussian_manifolds())


@given(
    n=st.integers(1, 120),
    width=st.integers(1, 130),
    rank=st.integers(1, 130),
    scale=st.sampled_from([1e-8, 1.0, 1e8]),
    rounded=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_any_problem_meets_the_optimality_conditions(n, width, rank, scale, rounded, seed):
    random = np.random.default_rng(seed)
    points = random.normal(size=(n, rank)) @ random.normal(size=(rank, width)) / rank**0.5
    points = scale * (points.round() if rounded else points)
    signs, targets = np.sign(random.normal(size=(5, n)) + 1), random.normal(size=(5, width))
    result = project_onto_cones(points, signs, targets)
    assert result.converged.all()
    projection = (result.weights.numpy() * signs) @ points
    assert (result.weights >= 0).all()
    assert (signs * ((targets - projection) @ points.T)).max() <= 1e-7 * scale * width
    np.testing.assert_allclose(((targets - projection) * projection).sum(axis=1), 0, atol=1e-6 * width)


def test_tiny_problems_whose_supports_empty_out():
    for seed in range(60):
        random = np.random.default_rng(seed)
        parts = random.normal(size=(6, 20)) + 2, np.sign(random.normal(size=(12, 6)) + 1), random.normal(size=(12, 20))
        np.testing.assert_allclose(project_onto_cones(*parts).squared_norm, nnls_norms(*parts), atol=1e-9)


def test_a_batch_of_several_chunks_equals_its_parts():
    random = np.random.default_rng(0)
    points, targets = random.normal(size=(2100, 4)) + 5, random.normal(size=(1100, 4))
    whole = project_onto_cones(points, np.ones((1100, 2100)), targets)
    tail = project_onto_cones(points, np.ones((5, 2100)), targets[-5:])
    torch.testing.assert_close(whole.squared_norm[-5:], tail.squared_norm)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([[1.0]], [[0]], [[1.0]]), {}, r"only \+1 and -1"),
        (([[1.0]], [[1, 1]], [[1.0]]), {}, "shapes"),
        (([[np.nan]], [[1]], [[1.0]]), {}, "NaN"),
        (([[1.0]], [[1]], [[1.0]]), {"solver": "cvxopt"}, "'auto', 'numba', 'torch', 'qpth'"),
        (([[1.0]], [[1]], [[1.0]]), {"margin": np.inf}, "margin"),
        ((np.ones((20_001, 1)), np.ones((1, 20_001)), [[1.0]]), {}, "limit is 20,000.*samples_per_class"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        project_onto_cones(*arguments, **options)


def test_narrow_layers_need_no_gram_matrix(monkeypatch, digits):
    with monkeypatch.context() as patch:
        patch.setattr(_points, "_NARROW", 80)
        patch.setattr(FeatureMatrix, "gram", None)
        expected = F.glue(*digits)
    monkeypatch.setattr(_points, "_NARROW", 0)
    monkeypatch.setattr(_points, "_POINTS_PER_COORDINATE", 1000)
    through_gram = F.glue(*digits)
    for name in ("capacity", "dimension", "radius", "axis_alignment_matrix", "center_axis_alignment_matrix"):
        torch.testing.assert_close(getattr(through_gram, name), getattr(expected, name), rtol=1e-6, atol=1e-8)


def test_narrow_problems_with_many_optimal_supports_get_that_of_nnls():
    random = np.random.default_rng(0)
    points, targets = random.normal(size=(200, 5)), random.normal(size=(30, 5))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    expected = [nnls(points.T, target)[0] for target in targets]
    np.testing.assert_allclose(project_onto_cones(points, np.ones((30, 200)), targets).weights, expected, atol=1e-9)

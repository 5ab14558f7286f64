"""The Hebbian formula against its definitions, its simulation and a plain loop."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchmanifold as tm
from tests.support import our_warnings
from torchmanifold import functional as F
from torchmanifold.functional._readouts.hebbian._simulation import _draws
from torchmanifold.synthetic import power_law_code, power_law_latents

SIZES = [10, 30, 100, 300, 1000]


@pytest.mark.parametrize("noise", [0, 1])
def test_formula_agrees_with_simulation(noise):
    data = power_law_code(8000, noise=noise)
    formula, simulation = F.hebbian_error(*data, n_train=SIZES), F.simulated_hebbian_error(*data, n_train=SIZES)
    torch.testing.assert_close(formula.error, simulation.error, atol=0.02, rtol=0)
    assert (formula.optimal_error < formula.error).all()
    assert formula.signal_noise_factorization.isinf() == (noise == 0)


def test_fixed_task_agrees_with_simulation():
    data = power_law_code(8000, decay=1, noise=0.3)
    errors = []
    for task in torch.eye(40)[[0, 39]]:
        errors.append(float(F.hebbian_error(*data, task=task).error))
        assert errors[-1] == pytest.approx(float(F.simulated_hebbian_error(*data, task=task).error), abs=0.02)
    assert errors[0] < errors[1] - 0.1


@pytest.mark.parametrize("width", [20, 900])
def test_terms_equal_their_definitions_with_singular_latents(width):
    z = np.eye(6)[np.arange(120) % 6]
    x = z @ np.random.default_rng(0).normal(size=(6, width)) + np.random.default_rng(1).normal(size=(120, width))
    joint = np.cov(x.T, z.T)
    psi, phi, omega = joint[:width, :width], joint[:width, width:], joint[width:, width:]
    inverse, overlap = np.linalg.pinv(omega, rcond=1e-10), np.trace(phi @ phi.T)
    c, ratio = overlap / (psi.trace() * omega.trace()), psi.trace() ** 2 / (psi @ psi).trace()
    f = overlap**2 / (omega.trace() * np.trace(phi.T @ phi @ inverse @ phi.T @ phi))
    s = overlap**2 / (omega.trace() * np.trace(phi.T @ (psi - phi @ inverse @ phi.T) @ phi))
    error = np.arctan(np.sqrt(np.pi / (2 * 50 * c**2 * ratio) + 1 / f + 1 / s - 1)) / np.pi
    result = F.hebbian_error(x + 1e3, z * 7, n_train=50)
    names = ["error", "correlation", "participation_ratio", "signal_signal_factorization", "signal_noise_factorization"]
    assert [float(getattr(result, name)) for name in names] == pytest.approx([error, c, ratio, f, s])


@pytest.mark.parametrize("n_train", [3, 200])
def test_minimising_the_error_finds_the_optimal_spectrum(n_train):
    left, values, _ = torch.linalg.svd(
        (z := power_law_latents(300, n_latents=5, decay=1.5).double()) - z.mean(dim=0), False
    )

    def error(log_variances):
        return float(F.hebbian_error(left.numpy() * np.exp(log_variances / 2), left * values, n_train=n_train).error)

    found, optimal = minimize(error, np.zeros(5), tol=1e-9), F.optimal_code(z, n_train=n_train)
    np.testing.assert_allclose(np.exp(found.x) / np.exp(found.x).sum(), optimal.spectrum, rtol=2e-3)
    assert found.fun == pytest.approx(float(optimal.error), abs=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"latents": torch.ones(200, 2)}, "constant"),
        ({"latents": torch.randn(199, 2)}, "mismatched"),
        ({"n_train": 0}, "n_train"),
        ({"n_train": 200}, "none of the 200 points"),
        ({"task": [1, 2]}, "one weight for each of 40"),
    ],
)
def test_bad_hebbian_input(change, message):
    features, latents = power_law_code(200)
    with pytest.raises(ValueError, match=message):
        F.simulated_hebbian_error(**{"features": features, "latents": latents} | change)


def test_a_correlation_at_the_sampling_floor_is_flagged():
    with pytest.warns(UserWarning, match="by chance"):
        result = F.hebbian_error(torch.randn(500, 2048), torch.eye(10)[torch.arange(500) % 10])
    assert float(result.correlation) == pytest.approx(1 / 500, rel=0.05)


@pytest.mark.parametrize(
    ("n_points", "n_features", "noise", "reads_low"),
    [(60, 1000, 0, False), (200, 1000, 1, False), (1000, 80, 3, False), (200, 1000, 4, True), (200, 80, 4, True)],
)
def test_the_formula_warns_just_where_simulation_refutes_it(n_points, n_features, noise, reads_low):
    data, n_train = power_law_code(n_points, n_features=n_features, noise=noise), min(100, n_points // 2)
    with our_warnings() as from_function:
        result = F.hebbian_error(*data, n_train=n_train)
    metric = tm.ManifoldMetric(["hebbian"])
    metric.update(data[0], None, latents=data[1])
    with our_warnings() as from_analysis:
        values = metric.compute()
    assert result.correlation < 3.5 / n_points
    assert (values["hebbian/simulated_error"] - result.error > 0.05) == reads_low
    assert bool(from_function) == bool(from_analysis) == reads_low


@pytest.mark.parametrize("width", [20, 300])
def test_the_simulation_is_the_hebbian_rule(width):
    features, latents = power_law_code(150, n_latents=4, n_features=width, noise=2)
    x, z = (values.double().numpy() - values.double().numpy().mean(axis=0) for values in (features, latents))
    tasks, orders = _draws(0, 20, 4, 150, 90)
    errors = np.empty((2, 20))
    for (row, p), (column, task) in itertools.product(enumerate([90, 7]), enumerate(tasks)):
        labels, taught = np.sign(z @ task), orders[column, :p]
        errors[row, column] = np.delete(np.sign(x @ (labels[taught] @ x[taught])) != labels, taught).mean()
    result = F.simulated_hebbian_error(features, latents, n_train=[90, 7], n_tasks=20)
    np.testing.assert_allclose(result.error, errors.mean(axis=1))
    np.testing.assert_allclose(result.error_stderr, errors.std(axis=1, ddof=1) / 20**0.5)


def test_the_optimal_terms_are_those_of_a_code_built_from_the_optimal_spectrum():
    latents = power_law_latents(300, n_latents=8, decay=1).double()
    axes = torch.linalg.svd(latents - latents.mean(dim=0), full_matrices=False).U
    optimal = F.optimal_code(latents, n_train=[3, 30, 300])
    for index, n_train in enumerate([3, 30, 300]):
        built = F.hebbian_error(axes * optimal.spectrum[index].sqrt(), latents, n_train=n_train)
        for term in ("correlation", "signal_signal_factorization", "signal_noise_factorization", "participation_ratio"):
            assert float(getattr(optimal, term)[index]) == pytest.approx(float(getattr(built, term)))
            assert float(getattr(built, f"optimal_{term}")) == pytest.approx(float(getattr(built, term)))
    assert (optimal.correlation.diff() < 0).all()
    assert (optimal.participation_ratio.diff() > 0).all()

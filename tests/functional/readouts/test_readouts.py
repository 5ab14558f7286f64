import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.svm import LinearSVC

import torchmanifold as tm
from tests.support import is_separable, our_warnings
from torchmanifold import functional as F
from torchmanifold import plots
from torchmanifold.functional._readouts._decoding import Decoder
from torchmanifold.functional._readouts.hebbian._simulation import _draws
from torchmanifold.synthetic import mixed_selectivity, noisy_cube, power_law_code, power_law_latents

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


def test_the_batched_svm_matches_scikit_learn(digits):
    decoder = Decoder(digits[0], torch.arange(500) % 2 == 0, penalty=0.05)
    labels = torch.where(digits[1][::2] < 3, 1.0, -1.0).double()
    direction, intercept = decoder.fit(labels[None])
    svm = LinearSVC(C=0.05, class_weight="balanced", intercept_scaling=100, tol=1e-9, dual=False).fit(
        decoder.train, labels
    )
    np.testing.assert_allclose(direction, svm.coef_, atol=0.01)
    np.testing.assert_allclose(intercept, svm.intercept_, atol=0.01)


def test_a_cube_decodes_exactly_its_separable_dichotomies():
    features, conditions, factors = noisy_cube()
    result = F.shattering(features, conditions)
    corners = np.c_[factors[::100], np.ones(8)]
    assert (result.worst_accuracy >= 0.75).tolist() == [is_separable(corners, signs) for signs in result.dichotomies]
    assert (result.n_decodable, result.n_dichotomies) == (104, 256)


def test_the_twisted_cube_is_shattered_and_shuffled_conditions_are_not():
    features, conditions, _ = noisy_cube(twist=True)
    result = F.shattering(features, conditions)
    assert (result.n_decodable, result.dimension) == (256, 7)
    assert F.shattering(features, conditions[torch.randperm(800)]).n_decodable == 2


def test_accuracy_is_on_held_out_points():
    assert F.shattering(torch.randn(160, 400), torch.arange(160) % 4).n_decodable == 2


def test_points_of_one_trial_stay_on_one_side():
    trials = torch.arange(80).repeat_interleave(8)
    features = torch.randn(80, 200)[trials] + 0.1 * torch.randn(640, 200)
    assert F.shattering(features, trials % 4).n_decodable == 16
    assert F.shattering(features, trials % 4, groups=trials).n_decodable == 2


def test_dimension_rises_with_diversity():
    results = [F.shattering(*mixed_selectivity(diversity=diversity)[:2]) for diversity in (0, 0.05, 1)]
    assert results[0].dimension < results[1].dimension < results[2].dimension == 7
    assert F.shattering(*mixed_selectivity(pure=True)[:2]).n_decodable == 104


def test_more_units_decode_more():
    result = F.shattering(*mixed_selectivity()[:2], population_sizes=[2, 10, 93], n_populations=2)
    assert (result.population_decodable.diff() > 0).all()
    assert result.population_decodable[-1] == result.n_decodable


def test_many_conditions_are_sampled():
    conditions = torch.arange(400) % 40
    result = F.shattering(torch.eye(40)[conditions] + 0.02 * torch.randn(400, 40), conditions, max_dichotomies=64)
    assert (result.n_decodable, result.n_dichotomies, result.dimension) == (64, 64, 39)


def test_twist_axes_of_the_cube_and_of_its_twist():
    features, _, factors = noisy_cube()
    flat = F.twist_axes(features, factors)
    assert flat.axes == tuple(axis for size in (1, 2, 3) for axis in itertools.combinations(range(3), size))
    assert (flat.accuracy > flat.threshold).tolist() == [True] * 3 + [False] * 4
    assert flat.linear_r2 > 0.99
    twisted = F.twist_axes(noisy_cube(twist=True)[0], factors)
    assert twisted.n_significant == 7
    assert twisted.twist_r2 > 0.99
    assert float(twisted.linear_r2) == pytest.approx(3 / 7, abs=0.02)
    assert float(twisted.mean_angle) == pytest.approx(90, abs=2)
    np.testing.assert_allclose(twisted.baseline, 0.5, atol=0.03)


@pytest.mark.parametrize("sizes", [[120, 100, 100, 80], [360, 120, 120, 40]])
def test_unequal_conditions_do_not_twist_a_flat_code(sizes):
    factors = torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]]).repeat_interleave(torch.tensor(sizes), dim=0)
    for _ in range(5):
        assert F.twist_axes(factors + 0.1 * torch.randn(factors.shape), factors).significant.tolist() == [
            True,
            True,
            False,
        ]


def test_labels_are_shuffled_between_whole_trials():
    trials, factors = torch.arange(80).repeat_interleave(20), noisy_cube(10)[2]
    features = torch.randn(80, 50)[trials] + 0.1 * torch.randn(1600, 50)
    result = F.twist_axes(features, factors[trials], groups=trials)
    assert result.n_significant == 0
    assert float(result.threshold.mean()) == pytest.approx(0.5 + 3 * 0.5 / 40**0.5, abs=0.04)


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


def test_the_picture_shows_each_condition_at_its_corner():
    features, _, factors = noisy_cube(twist=True)
    result = F.twist_axes(features, factors)
    corners = torch.stack([result.picture_factors[:, axis].prod(dim=1) for axis in result.axes], dim=1)
    np.testing.assert_allclose(result.picture_means, corners, atol=0.06)
    assert result.picture_condition.bincount().tolist() == [20] * 8
    assert float((result.picture_points - corners[result.picture_condition]).std()) == pytest.approx(0.1, abs=0.02)


def test_emergence_intervals_cover_fresh_trials():
    factors = torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]]).repeat(40, 1)
    ramp = 0.1 * torch.arange(12)[:, None] * torch.tensor([1, 0.8])
    results = [
        F.twist_axes(factors[:, None] * ramp + torch.randn(160, 12, 2), factors, n_shuffles=20, max_axes=2, seed=seed)
        for seed in range(20)
    ]
    times, low, high = (
        torch.stack([getattr(result, f"emergence{end}") for result in results]).nan_to_num(12)
        for end in ("", "_low", "_high")
    )
    typical = times.median(dim=0).values
    assert ((low <= typical) & (typical <= high)).double().mean() >= 0.85
    assert ((high - low).mean(dim=0) < 5 * times.std(dim=0)).all()


EMERGENCE = [1, 1, 2, 4, np.nan, 4, 6]


def planted_onsets():
    clean, conditions, factors = noisy_cube(40, twist=True, noise=0)
    onsets = torch.tensor([1, 1, 2, 4, 4, 99, 6])  # x, y, z, xy, yz, xz, xyz
    return clean[:, None] * (torch.arange(10)[:, None] >= onsets) + 0.3 * torch.randn(320, 10, 7), conditions, factors


def test_axes_emerge_when_they_are_planted():
    features, _, factors = planted_onsets()
    result = F.twist_axes(features, factors)
    for times in (result.emergence, result.emergence_high):
        np.testing.assert_equal(times.numpy(), EMERGENCE)
    np.testing.assert_allclose(result.emergence_low, EMERGENCE, atol=1)


def test_emergence_in_trials_of_unequal_length():
    features, _, factors = planted_onsets()
    lengths = torch.where(torch.arange(320) % 9 == 0, 10, 7)
    trials, steps = (torch.arange(10) < lengths[:, None]).nonzero(as_tuple=True)
    with pytest.warns(tm.ManifoldWarning, match="From step 170 on.*fewer than 10 points"):
        result = F.twist_axes(features[trials, steps], factors[trials], groups=trials, steps=100 + 10 * steps)
    np.testing.assert_equal(result.emergence.numpy(), [110, 110, 120, 140, np.nan, 140, np.nan])
    assert result.accuracy_over_time.isnan().any(dim=1).tolist() == [False] * 7 + [True] * 3
    with pytest.raises(ValueError, match=r"`steps` needs.*`groups`"):
        F.twist_axes(features[trials, steps], factors[trials], steps=steps)


def test_the_twist_analysis_reports_emergence(tmp_path):
    batches, model = [planted_onsets()], torch.nn.Sequential(torch.nn.Identity())
    options = {"layers": ["0"], "analyses": ["twist"], "pooling": "steps", "unpack": lambda batch: batch}
    tm.probe(model, batches, samples_per_class=250, **options).save(tmp_path, html=False)
    report = tm.Report.load(tmp_path)
    marks = plots.twist(report, "0").axes[2].lines[0]
    np.testing.assert_equal(marks.get_xdata(), EMERGENCE)
    with pytest.warns(tm.ManifoldWarning, match="From step 0 on.*samples_per_class"):
        sparse = tm.probe(model, batches, **options)
    assert np.isnan(plots.twist(sparse, "0").axes[2].lines[0].get_xdata()).all()


def test_factors_must_be_binary():
    with pytest.raises(ValueError, match="column 1 takes 3 values"):
        F.twist_axes(torch.randn(60, 4), torch.stack([torch.arange(60) % 2, torch.arange(60) % 3], dim=1))

"""The mathematics must not depend on, or change, torch's global settings."""

import subprocess
import sys
from contextlib import contextmanager

import pytest
import torch

import torchmanifold as tm
from torchmanifold import functional as F
from torchmanifold.analyses import ANALYSES
from torchmanifold.synthetic import mixed_selectivity

FEATURES, LABELS, FACTORS = mixed_selectivity(16, n_units=150)


def every_value(device="cpu"):
    options = {name: {"n_draws": 8} if name in ("glue", "simulated", "mean_field") else {} for name in ANALYSES}
    del options["drift"]
    metric = tm.ManifoldMetric(options, max_features=140)
    metric = metric if device == "cpu" else metric.to(device)
    metric.update(FEATURES.to(device), LABELS, latents=FACTORS)
    values = {key: float(value) for key, value in metric.compute().items()}
    values["loss"] = float(tm.CapacityLoss(n_draws=8)(FEATURES.to(device), LABELS))
    values["cka"] = float(F.cka(FEATURES.to(device), FEATURES[:, :9].to(device)))
    values["ball"] = float(F.ball_capacity(0, FEATURES[0, 0].abs().to(device), 3))
    values["repeats"] = float(
        F.cross_validated_pca(FEATURES.view(8, 16, -1).transpose(0, 1).to(device)).reliable_fraction
    )
    return values


@pytest.fixture(scope="module")
def expected():
    return every_value()


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextmanager
def reduced_matmul_precision():
    torch.set_float32_matmul_precision("medium")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    "setting",
    [
        lambda: torch.device("meta"),
        lambda: torch.autocast("cpu", torch.bfloat16),
        lambda: default_dtype(torch.float64),
        lambda: default_dtype(torch.bfloat16),
        reduced_matmul_precision,
        torch.inference_mode,
    ],
    ids=["meta default device", "autocast", "float64 default", "bfloat16 default", "tf32", "inference mode"],
)
def test_global_settings_change_nothing(setting, expected):
    state = torch.get_rng_state()
    with setting():
        assert every_value() == pytest.approx(expected, rel=1e-6)
    assert torch.get_rng_state().equal(state)


def test_every_device_agrees(device, expected):
    assert every_value(device) == pytest.approx(expected, rel=1e-3)


def test_functional_loads_neither_lightning_nor_matplotlib():
    program = "import sys, torchmanifold.functional; print({'lightning', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"

import os

import pytest
import torch
from hypothesis import settings

from tests import simulated_device
from tests.support import first_digits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already use every core
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available(), *["mps"] * torch.backends.mps.is_available()]
if DEVICES == ["cpu"] and simulated_device.IS_POSSIBLE:  # torch allows one kind of accelerator
    DEVICES.append(simulated_device.install())


@pytest.fixture(params=DEVICES, ids=str)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=DEVICES[1:], ids=str)
def accelerator(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def digits():
    return first_digits(50)


@pytest.fixture(autouse=True)
def _seeded_and_in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)

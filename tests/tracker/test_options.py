"""Every way in either honours an option or refuses it by name."""

import numpy as np
import pytest
import torch

import torchmanifold as tm
from tests.support import QUICK, loader, mlp
from torchmanifold.huggingface import ManifoldTrainerCallback

WAYS_IN = {
    "Tracker": lambda **options: tm.Tracker(mlp(), **options),
    "probe": lambda **options: tm.probe(mlp(), loader(), **options),
    "Lightning": tm.ManifoldCallback,
    "Hugging Face": ManifoldTrainerCallback,
}


@pytest.mark.parametrize(
    ("way_in", "option"),
    [
        *[(name, "samples_per_clas") for name in WAYS_IN],
        ("probe", "distributed"),
        ("Tracker", "baseline"),
        ("Lightning", "model"),
        ("Hugging Face", "model"),
    ],
)
def test_an_option_that_it_lacks_is_named(way_in, option):
    with pytest.raises(ValueError, match=f"no option '{option}'"):
        WAYS_IN[way_in](**{option: False})


def test_the_tracker_shows_only_what_the_manual_does():
    members = {name for name in dir(tm.Tracker(mlp())) if not name.startswith("_")}
    storing = {"state_dict", "load_state_dict"}
    assert members == {"measure", "watch", "latest", "collect", "report", "add_metrics", "finish", *storing}


def test_repeats_give_the_mean_and_the_standard_deviation_of_successive_seeds():
    def measured(**options):
        torch.manual_seed(0)
        return tm.Tracker(mlp(), "hidden", QUICK, samples_per_class=10, **options).measure(loader())

    singles = [measured(seed=seed)["glue/capacity/hidden"] for seed in (4, 5, 6)]
    repeated = measured(seed=4, repeats=3)
    assert repeated["glue/capacity/hidden"] == pytest.approx(np.mean(singles))
    assert repeated["glue/capacity_spread/hidden"] == pytest.approx(np.std(singles, ddof=1))

"""A user's function that is named like a built-in analysis is shown as the user's, and the built-in as itself."""

import math
from dataclasses import replace

import pytest
from matplotlib.figure import Figure
from torch import nn

import torchmanifold as tm
from tests.plots.support import Page
from tests.support import QUICK, blobs, mlp
from torchmanifold import compare, plots
from torchmanifold.analyses import ANALYSES, Glossary
from torchmanifold.analyses._table import RESERVED
from torchmanifold.report import Measurement
from torchmanifold.results import main_keys, summary
from torchmanifold.synthetic import mixed_selectivity
from torchmanifold.tracker.drivers._log import _tensorboard_layout, flat_values

pytestmark = pytest.mark.filterwarnings("ignore:.*linearly separable")

RELEASED_KEYS = {
    "linear_probe": "accuracy accuracy_uncertainty chance",
    "selectivity": "twist_decodable flat_decodable n_twist n_flat pure_twist_decodable pure_flat_decodable",
    "abstraction": "ccgp parallelism",
    "signal_fci": "dimension n_components median low high participation_ratio reliable_fraction",
}
FREE_NAMES = [name for name in ANALYSES if name not in RESERVED]


def giving(*keys):
    """A function whose values grow with each key, and differ between layers."""
    return lambda features, labels: {key: features.std() + index for index, key in enumerate(keys)}


def tracked(analyses):
    """Two layers at two epochs, as they are read back from a file."""
    tracker = tm.Tracker(mlp(), ["relu", "hidden"], analyses)
    for epoch in range(2):
        tracker.measure([blobs()], epoch)
    tracker.report.save("saved", html=False)
    return tm.Report.load("saved")


@pytest.mark.parametrize("name", FREE_NAMES)
def test_every_value_is_a_main_key_whatever_it_is_called(name):
    built_in = [measure.name for measure in ANALYSES[name].measures]
    for own in (["value"], built_in[:1], [*built_in, "more"], built_in):
        report, keys = tracked({name: giving(*own)}), [f"{name}/{key}" for key in own]
        assert main_keys(report, None) == keys
        assert keys[0] in summary(report)
        assert "is better" not in summary(report) + report.table(keys[0]) + str(compare(report, key=keys[0]))
        assert list(flat_values(report.measurements[-1:], only_main=True)) == [f"{key}/hidden" for key in keys]
        assert {title: list(charts) for title, charts in _tensorboard_layout(report).items()} == {name: keys}


def test_the_page_gives_the_users_values_and_none_of_the_built_ins_words():
    report = tracked(
        {
            **QUICK,
            "linear_probe": giving("accuracy", "accuracy_uncertainty"),
            "abstraction": giving("ccgp", "parallelism"),
            "selectivity": lambda *_: 7.25,
        }
    )
    report.save("out")
    page = Page("out")
    assert {"linear_probe/accuracy_uncertainty/epochs", "abstraction/ccgp/epochs", "selectivity/value/epochs"} <= set(
        page.images
    )
    assert "7.25" in page.text
    assert page.text.count("A value from your own function.") == 5
    for words in ("Linear probe", "held-out", "Abstraction", "Mixed selectivity", "carries over"):
        assert words not in page.text
    assert math.isnan(report.uncertainty("linear_probe/accuracy", "hidden"))
    for plot in (plots.layers, plots.epochs, plots.heat_map):
        assert plot(report, "linear_probe/accuracy").axes[0].get_title() == "linear_probe/accuracy"


def test_the_metric_plots_the_users_value():
    metric = tm.ManifoldMetric({"linear_probe": giving("mine")})
    metric.update(*blobs())
    assert [line.get_label() for line in metric.plot(ax=Figure().subplots())[1].lines] == ["linear_probe/mine"]


def test_the_built_ins_stay_themselves():
    report = tm.probe(nn.Identity(), [mixed_selectivity(16)], "input", list(RELEASED_KEYS), unpack=tuple)
    assert all(
        math.isfinite(report.value(f"{name}/{keys.split()[0]}", "input")) for name, keys in RELEASED_KEYS.items()
    )
    assert not Glossary.of(report.measurements).replaced


@pytest.mark.parametrize("name", RELEASED_KEYS)
def test_a_built_in_that_failed_in_a_released_report_stays_itself(name):
    """It then has no details, and is known by its keys alone. Whoever adds a measure must keep this true."""
    values = {f"{name}/{key}{suffix}": 0.5 for key in RELEASED_KEYS[name].split() for suffix in ("", "_shuffled")}
    earlier = Measurement("layer", "val", 0, 0, 0, values)
    assert Glossary.of([earlier, replace(earlier, epoch=1, values=dict.fromkeys(values, math.nan))]) == Glossary()


@pytest.mark.parametrize("name", [name for name in FREE_NAMES if name not in RELEASED_KEYS])
def test_a_users_function_in_a_released_report_is_not_taken_for_a_later_analysis(name):
    values = {f"{name}/{measure.name}": 0.5 for measure in ANALYSES[name].measures}
    assert Glossary.of([Measurement("layer", "val", 0, 0, 0, values)]).replaced == {name}


def test_the_built_in_keeps_its_error_at_earlier_epochs_and_does_not_compare_with_a_users():
    report, key = tracked(["linear_probe"]), "linear_probe/accuracy"
    assert report.uncertainty(key, "relu", epoch=0) == pytest.approx(
        report.value(f"{key}_uncertainty", "relu", epoch=0)
    )
    with pytest.warns(tm.ManifoldWarning, match=r"unequal functions \(the built-in and your own\)"):
        compare(report, tracked({"linear_probe": giving("accuracy")}), key)

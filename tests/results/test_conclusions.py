"""Right numbers must not lead to a wrong conclusion: through the order of time, unlike sides, ties or confounds."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchmanifold as tm
from tests.plots.support import Page
from tests.support import QUICK, ROOT, first_digits, our_warnings
from torchmanifold import plots
from torchmanifold.analyses import MARKS
from torchmanifold.results import capacity_changes, findings_of, in_order, summary
from torchmanifold.results.records._sources import text_of

pytestmark = pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")
PIXELS, LABELS = first_digits(20)
FEATURES = ((PIXELS.float() - 5) @ torch.randn(64, 200, generator=torch.Generator().manual_seed(0))).relu() / 30


class Given(nn.Module):
    """Its layers a, b, c and so on output successive runs of columns."""

    def __init__(self, *widths):
        super().__init__()
        self.widths = widths
        for name, _ in zip("abcde", widths, strict=False):
            self.add_module(name, nn.Identity())

    def forward(self, x):
        return [layer(part) for layer, part in zip(self.children(), x.split(self.widths, dim=-1), strict=True)][-1]


def tracker(*widths, analyses=("glue",), **options):
    return tm.Tracker(Given(*widths), list("abcde"[: len(widths)]), analyses, progress=False, **options)


def measured(*layers, labels=LABELS, **options):
    run = tracker(*(one.shape[-1] for one in layers), **options)
    run.measure([(torch.cat(layers, dim=-1), labels)])
    return run.report


def noisy(size):
    return FEATURES + size * torch.randn_like(FEATURES)


def said(report):
    return " ".join(findings_of(report, "val").results)


@pytest.mark.parametrize("as_time", [lambda time: (time, None), lambda time: (0, time), lambda time: (None, time)])
def test_checkpoints_are_ordered_by_time(as_time):
    run = tracker(200)
    for time in (1, 10, 2):
        run.measure([(noisy(3 / time), LABELS)], *as_time(time), metrics={"accuracy": time})
    values = [value for _, value in run.report.history("glue/capacity", "a")]
    assert values == sorted(values)
    assert run.report.value("glue/capacity", "a") == values[-1]
    assert re.search(r"rose in a .* from \w+ 1 to \w+ 10", said(run.report))
    assert tm.compare(run.report)["a"].b == values[-1]
    assert list(plots.metric(run.report, "accuracy").axes[0].lines[0].get_ydata()) == [1, 2, 10]
    assert plots.classes(run.report, "a").axes  # the latest has kept its details


@pytest.mark.parametrize(("order", "words"), [([0, 1, 1], "became separable at epoch 1"), ([1, 1, 0], "stopped being")])
def test_a_turn_in_separability_is_told_and_the_times_are_named(order, words):
    run, layers = tracker(200), [torch.randn(200, 5) @ torch.randn(5, 200), FEATURES]
    for epoch, index in enumerate(order):
        run.measure([(layers[index], LABELS)], epoch)
    period = f"from epoch {order.index(1)} to epoch {order.index(1) + 1}"
    assert words in findings_of(run.report, "val").results[0]
    assert f"no clear change in a {period}" in said(run.report)
    assert period in summary(run.report)
    assert f"Separable only for epoch {2 * order[-1]}: a" in repr(tm.compare(run.report))


def step(index, output):
    return output[:, index]


def picking(index):
    return lambda output: output[:, index]


class Picker:
    def __init__(self, index):
        self.index = index

    def __call__(self, output):
        return output[:, self.index]


def with_a_global(index):
    return eval("lambda output: output[:, INDEX]", {"INDEX": index})


def with_an_empty_cell(cuts=False):
    if cuts:
        index = 0
    return lambda output: output[:, index] if cuts else output


@pytest.mark.parametrize(
    ("first", "second", "flag"),
    [
        ({"pooling": "mean"}, {"pooling": "last"}, "unequal pooling (mean and last)"),
        ({"pooling": "mean"}, {"pooling": {"a": "mean"}}, None),
        ({"max_features": 100}, {"max_features": 300}, "unequal max_features (100 and 300)"),
        ({"max_features": 500}, {"max_features": None}, None),
        ({"select": lambda output: output[:, 0]}, {"select": lambda output: output[:, 1]}, "source of select"),
        ({"select": picking(0)}, {"select": picking(1)}, "source of select"),
        ({"select": partial(step, 0)}, {"select": partial(step, 1)}, "source of select"),
        ({"select": picking([0])}, {"select": picking([1])}, "source of select"),
        ({"select": picking(np.array([0]))}, {"select": picking(np.array([1]))}, "source of select"),
        ({"select": Picker(0)}, {"select": Picker(1)}, "source of select"),
        ({"select": torch.no_grad()(picking(0))}, {"select": torch.no_grad()(picking(1))}, "source of select"),
        ({"select": with_a_global(0)}, {"select": with_a_global(1)}, "source of select"),
        ({"select": torch.no_grad()(picking(1))}, {"select": torch.no_grad()(picking(1))}, None),
        ({"select": with_an_empty_cell()}, {"select": with_an_empty_cell()}, None),
        ({}, {"standardize": True}, "unequal standardize"),
        ({}, {"analyses": {"glue": {"bias": "free"}}}, "unequal bias"),
        ({}, {"analyses": {"glue": {"bias": True, "n_draws": 20}, "fci": {}}}, None),
        ({"max_classes": 4}, {"max_classes": 4, "seed": 1}, "different classes"),
        ({"classes": [0, 1, 2]}, {"classes": [1, 2, 3]}, "different classes"),
        ({"max_classes": 4, "repeats": 3}, {"max_classes": 4, "repeats": 3, "seed": 3}, None),
    ],
)
def test_options_that_change_on_a_resume_are_flagged_if_they_matter(first, second, flag):
    batches = [(torch.stack([FEATURES, noisy(1)], dim=1), LABELS)]
    before, after = (tracker(200, **{"analyses": QUICK, **options}) for options in (first, second))
    before.measure(batches, 0)
    after.load_state_dict(before.state_dict())
    after.measure(batches, 1)
    test = tm.compare(after.report)["a"]
    assert (flag in test.flags[0] and test.significant is None) if flag else not test.flags


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([(None, None), (1, None), (10, None), (2, None)], [0, 1, 3, 2]),
        ([(0, 10), (1, 20), (0, 30)], [0, 1, 2]),
        ([(1, 5), (0, 9), (0, 5)], [2, 1, 0]),
    ],
)
def test_times_without_an_epoch_or_from_a_second_phase_keep_their_place(given, expected):
    assert in_order(given) == [given[index] for index in expected]


def test_fewer_points_are_no_turn_in_separability():
    run = tracker(6)
    for epoch, step in enumerate([1, 10]):
        run.measure([(FEATURES[:40:step, :6] + torch.randn(40 // step, 6), LABELS[:40:step])], epoch)
    assert "became" not in said(run.report)
    assert "from epoch 0 to epoch 1 do not compare" in " ".join(findings_of(run.report, "val").warnings)


def test_a_layer_of_tokens_is_not_ranked_among_pooled_ones():
    steps = torch.stack([noisy(1), noisy(1)], dim=1)
    report = measured(steps, steps, steps, pooling={"a": "steps", "*": "mean"})
    assert "values of a do not compare with those of the other layers" in " ".join(findings_of(report, "val").warnings)


def test_recordings_that_average_unequal_numbers_of_steps_do_not_compare():
    steps = torch.stack([noisy(1) for _ in range(4)], dim=1)
    early, late, long = (
        tm.analyze(steps, LABELS, QUICK, axes="point,time,feature", window=window)
        for window in [(0, 2), (2, 4), (0, 4)]
    )
    assert not tm.compare(early, late)["features"].flags
    assert tm.compare(early, long)["features"].flags == ("unequal numbers of time steps in a point (2 and 4)",)


def test_a_released_report_is_compared_by_its_settings():
    old = tm.Report.load(ROOT / "tests/formats/results_v2.json")
    assert old.measurements[0].conditions["pooling"] == old.settings["pooling"]
    assert old.measurements[0].conditions["glue/bias"] == "True"


def test_frames_of_few_and_of_many_examples_do_not_compare():
    frames, run = (
        FEATURES[:, None] + 0.3 * torch.randn(200, 8, 200),
        tracker(200, pooling="steps", samples_per_class=12),
    )
    is_few = torch.arange(200) % 20 < 2
    for split, rows in [("few", is_few), ("many", ~is_few), ("again", ~is_few.roll(2))]:
        run.measure([(frames[rows], LABELS[rows])], split=split)
    assert "numbers of examples" in tm.compare(run.report, split=("few", "many"))["a"].flags[0]
    assert not tm.compare(run.report, split=("again", "many"))["a"].flags


def test_a_winner_is_named_only_where_it_leads():
    assert "has no clear leader among b, c and d (" in said(measured(noisy(3), noisy(0.5), noisy(0.5), noisy(0.5)))
    assert re.search(r"highest in b \(.*lower in a and c \(", said(measured(noisy(3), noisy(0.3), noisy(3))))


def test_a_factor_is_credited_only_with_an_error_bar_and_equal_widths():
    layers = [tm.synthetic.gaussian_manifolds(n_classes=4, radius=radius, dimension=30) for radius in (1.5, 0.3)]
    (wide, labels), (tight, _) = layers

    def causes(*features, **options):
        (sentence,) = capacity_changes(measured(*features, labels=labels, **options), "val")
        return sentence

    assert "mostly through a lower radius" in causes(wide, tight, repeats=2)
    assert re.search(r"rose ×[\d.]+\. Effects on capacity: ×", causes(wide, tight))
    narrower = causes(wide, tight[:, :120], repeats=2)
    assert "mostly" not in narrower
    assert "max_features=120" in narrower


def test_geometry_across_unequal_widths_is_marked_until_they_are_evened():
    layers = (
        FEATURES,
        FEATURES @ torch.randn(200, 80),
        FEATURES[:, :3],
    )  # the last is inseparable, and so does not count
    report = measured(*layers)
    assert "max_features=80" in tm.compare(report, key="glue/dimension", against="a")["b"].marks[0]
    assert "max_features=80" in report.table("glue/dimension")
    assert "max_features=80" in plots.layers(report, "glue/utility").axes[0].get_title()
    assert "max_features" not in report.table("glue/capacity")
    assert "max_features" not in measured(*layers, max_features=80).table("glue/dimension")


def test_large_units_are_marked_without_a_warning_and_standardizing_undoes_them():
    layers, analyses = (FEATURES, FEATURES * torch.tensor([100] * 3 + [1] * 197)), ["hebbian", "local_fci"]
    with our_warnings() as messages:
        report = measured(*layers, analyses=analyses)
    assert not messages
    assert ["large units" in one.marks.get("local_fci", ()) for one in report.measurements] == [False, True]
    assert "`standardize=True`" in " ".join(findings_of(report, "val").warnings)

    by_hand = measured((FEATURES - FEATURES.mean(0)) / FEATURES.std(0).clamp(min=1e-9), analyses=analyses)
    for one in measured(*layers, analyses=analyses, standardize=True).measurements:
        assert one.values == pytest.approx(by_hand.measurements[0].values, rel=1e-3)
        assert "local_fci" not in one.marks


def test_tables_lead_with_the_number_to_trust_and_explain_their_marks():
    report = measured(FEATURES, noisy(1), analyses=["hebbian", "local_fci"])
    assert summary(report).split()[:3] == ["layer", "hebbian/simulated_error", "local_fci/median"]
    assert "No error bar for local_fci/median. Measuring with `repeats=3`" in summary(report)
    assert "† formula reads high: real readouts do better" in report.table("hebbian/error")
    assert "†" not in report.table("hebbian/simulated_error")
    report.save("out")
    assert "No error bar for error, correlation, signal signal factorization, signal noise" in Page("out").text
    assert "Simulated Hebbian error at epoch 0" in Page("out").text

    features, latents = tm.synthetic.power_law_code(300)
    assert summary(tm.analyze(features, "none", ["hebbian"], latents=latents)).split()[1] == "hebbian/error"


def test_every_mark_has_an_explanation():
    source = "".join(path.read_text() for path in Path(tm.__file__).parent.rglob("*.py"))
    marks = re.findall(r'\bmark="(.+?)"', source) + re.findall(
        r'\bmarks"?(?: =|:) (?:\[\] if .* else )?\["(.+?)"', source
    )
    assert len(marks) > 15
    assert set(marks) <= set(MARKS)


def test_rows_of_one_subject_count_once_in_the_error_bar():
    """Each image gives five nearly equal rows, which say no more than one."""
    groups = np.arange(200).repeat(5)
    rows, labels = FEATURES[groups] + 0.05 * torch.randn(1000, 200), LABELS[groups]
    expected = float(tm.functional.glue(rows, labels, groups=groups).capacity_uncertainty)
    assert expected > 1.3 * float(tm.functional.glue(rows, labels).capacity_uncertainty)

    names = np.array([f"s{group}" for group in groups])
    report = tm.analyze(rows, labels, ["glue"], groups=names)
    assert report.uncertainty("glue/capacity", "features") == pytest.approx(expected, rel=0.1)
    assert report.measurements[0].sizes["n_available_examples"] == 200
    metric = tm.ManifoldMetric(["glue"], samples_per_class=None)
    for part in np.split(np.arange(1000), 4):
        metric.update(rows[part], labels[part], groups=names[part])
    assert float(metric.compute()["glue/capacity_uncertainty"]) == pytest.approx(expected, rel=0.1)
    with pytest.raises(ValueError, match="`groups` in every batch"):
        metric.update(rows, labels)


def test_a_function_is_known_by_its_source_wherever_it_stands():
    same = [
        lambda output: output[:, 0],
        lambda output: output[:, 0],
    ]
    compiled = [eval(f"lambda output: output[:, {index}]") for index in (0, 0, 1)]
    texts = [text_of(function) for function in [*same, lambda output: output[:, 1], *compiled]]
    assert [texts.index(text) for text in texts] == [0, 0, 2, 3, 3, 5]
    assert "lambdaoutput:output[:,0]" in texts[0]


def test_a_report_with_a_hash_of_compiled_code_compares_with_a_new_one():
    batches = [(torch.stack([FEATURES, noisy(1)], dim=1), LABELS)]
    old, new = (tm.probe(torch.nn.Identity(), batches, "output", QUICK, select=picking(0)) for _ in range(2))
    del old.measurements[0].conditions["source of select"]
    old.measurements[0].conditions["code of select"] = "0badc0de"
    assert not tm.compare(old, new)["output"].flags

"""Where a note and its mark go is decided by its fields, whatever its words."""

import dataclasses

import pytest
import torch

import torchmanifold as tm
from tests.support import QUICK, blobs, our_warnings
from torchmanifold import functional as F
from torchmanifold._errors import Note, WarnOnce, warn
from torchmanifold.analyses import ANALYSES


def measured(batch, analyses, **options):
    with our_warnings() as messages:
        (measurement,) = tm.probe(torch.nn.Identity(), [batch], "output", analyses, **options).measurements
    return measurement, messages


@pytest.mark.parametrize("is_routine", [False, True])
def test_an_analysis_marks_its_own_values_by_warning(monkeypatch, is_routine):
    def doubtful(points):
        if len(points.points if hasattr(points, "points") else points):
            warn(Note("odd", "It has two peaks.", mark="odd", is_routine=is_routine))
        return F.fci(points)

    monkeypatch.setitem(ANALYSES, "fci", dataclasses.replace(ANALYSES["fci"], function=doubtful))
    measurement, messages = measured(blobs(), {"fci": {}, **QUICK})
    assert measurement.marks == {"fci": ["odd"]}
    assert measurement.notes == ["fci: It has two peaks."]
    assert messages == ([] if is_routine else ["Layer 'output': fci: It has two peaks."])


def test_a_warning_is_raised_whatever_its_words():
    def failing(features, labels):
        raise ValueError("My histogram has two peaks.")

    _, messages = measured(blobs(), {"local_fci": {}, "mine": failing})
    assert any("My histogram has two peaks." in message for message in messages)


def test_a_doubt_about_labels_marks_only_the_analyses_that_use_them():
    features, labels = blobs(150)
    is_kept = (labels > 0) | (torch.arange(150) < 30)
    measurement, _ = measured((features[is_kept], labels[is_kept]), {"fci": {}, **QUICK})
    assert measurement.marks == {"glue": ["unequal classes"]}


def test_readings_that_count_features_use_the_layers_own_width():
    measurement, _ = measured(blobs(width=400), QUICK, max_features=100)
    values = measurement.values
    assert values["glue/packable_classes"] == pytest.approx(400 * values["glue/capacity"])
    assert values["glue/readout_error"] == pytest.approx(3 / (400 * values["glue/capacity"]))


def test_a_cause_is_named_once_for_each_subject_however_its_figures_change():
    warn_once = WarnOnce()
    with our_warnings() as messages:
        for number in (0, 7):
            warn_once(f"Measuring changed model.{number}.count.")
            warn_once(Note("few", f"There are only {number} points."))
            warn_once(Note.of_error(ValueError(f"It needs 20 points, got {number}.")))
            warn_once(Note.of_error(ValueError(f"blocks.{number} has no shape.")))
    first = ["Measuring changed model.0.count.", "There are only 0 points.", "It needs 20 points, got 0."]
    assert messages == [*first, "blocks.0 has no shape.", "Measuring changed model.7.count.", "blocks.7 has no shape."]


def test_braces_in_a_users_text_stay_text():
    def failing(features, labels):
        raise ValueError("No {in_models} in {0}.")

    features, labels = blobs()
    report = tm.analyze(features, [f"{{{label}}}" for label in labels.tolist()], {"{own}": failing}, progress=False)
    assert report.measurements[0].notes == ["NaN for {own}. No {in_models} in {0}."]

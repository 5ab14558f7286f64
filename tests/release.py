"""Describes what the installed package promises: names, signatures, fields, keys, flags and seeded values.

To pin a release, check it out and run `python -m tests.release tests/formats/release_<name>`, and add that name
to `RELEASES` in `test_release.py`.
"""

import dataclasses
import importlib
import inspect
import json
import os
import re
import sys
import tempfile
import warnings
from contextlib import redirect_stdout, suppress
from io import StringIO
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchmanifold as tm
from tests import huggingface_support as hf
from tests.support import QUICK, ROOT, Classifier, blobs, callback, first_digits, fit, loader, mlp
from torchmanifold.cli import main
from torchmanifold.cli._parser import parse
from torchmanifold.synthetic import gaussian_manifolds, mixed_selectivity

MODULES = [
    *["", ".callback", ".functional", ".huggingface", ".loss", ".metric"],
    *[".plots", ".report", ".solvers", ".synthetic", ".tracker"],
]
ANALYSES = [
    *["glue", "mean_field", "sparse", "simulated", "hebbian", "local_fci"],
    *["fci", "spectrum", "neighbors", "shattering", "twist"],
    *["linear_probe", "selectivity", "abstraction", "signal_fci"],
    *["margin", "knn", "collapse", "drift"],
]
COMMANDS = {"demo": [], "probe": [], "analyze": ["file"], "report": ["folder"]}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in parameters]


def is_public_member(owner, name):
    """Of the Tracker's members, only those in the manual's table were released."""
    if owner is tm.Tracker:
        return f"`{name}" in (ROOT / "docs/callback.md").read_text(encoding="utf-8")
    return not name.startswith("_")


def describe(value):
    if not inspect.isclass(value):
        return {"call": signature(value)} if callable(value) else {"value": repr(value)}
    if issubclass(value, Warning):
        return {}
    own = [vars(base) for base in value.__mro__ if base.__module__.startswith("torchmanifold")]
    members = {name: getattr(value, name) for names in own for name in names if is_public_member(value, name)}
    description = {"members": {name: signature(one) if callable(one) else [] for name, one in members.items()}}
    if dataclasses.is_dataclass(value):
        description["fields"] = [field.name for field in dataclasses.fields(value)]
    if not value.__name__.endswith("Result"):  # users read results, and do not make them
        description["call"] = signature(value)
    return description


def names():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"torchmanifold{suffix}")
        for name in getattr(module, "__all__", ["CapacityLoss"]):
            found[f"{module.__name__}:{name}"] = describe(getattr(module, name))
    return found


def flags():
    found = {}
    for command, arguments in COMMANDS.items():
        with redirect_stdout(StringIO()) as text, suppress(SystemExit):
            main([command, "--help"])
        found[command] = {
            "flags": sorted(set(re.findall(r"(?m)^  (?:-\w, )?(--\w+)", text.getvalue()))),
            "defaults": parse([command, *arguments])[1].as_dict(),
        }
    return found


def every_analysis():
    features, labels, factors = mixed_selectivity(16, n_units=150)
    analyses = {name: {"n_draws": 8} if name == "simulated" else {} for name in ANALYSES}
    analyses["glue"] = {"shuffle_control": True}
    return tm.probe(Classifier().network[2], [(features, labels, factors)], "output", analyses, unpack=tuple)


def report_keys():
    report = every_analysis()
    (one,) = report.measurements
    keys = {"values": one.values, "details": one.details, "sizes": one.sizes, "columns": report.rows()[0]}
    analyzed = tm.analyze(*blobs(), QUICK, progress=False)
    keys |= {
        "settings": report.settings,
        "effects": one.effects,
        "settings of analyze": analyzed.settings,
        "data of analyze": analyzed.settings["data"],
        "layers and splits of analyze": [*analyzed.layers, *analyzed.splits],
        "columns of compare": tm.compare(analyzed, analyzed).to_dataframe().columns,
    }
    return {name: list(found) for name, found in keys.items()}


def logged_keys():
    found = {}
    for name, validation in {"one loader": loader(seed=1), "two loaders": [loader(seed=1), loader(seed=2)]}.items():
        one = callback(analyses=None, prefix="own/")
        run = fit(one, model=(model := Classifier()), validation=validation, max_epochs=1)
        found[f"fit, {name}"] = sorted(run.callback_metrics)
        run.test(model, validation, verbose=False)
        found[f"test, {name}"] = sorted(run.callback_metrics)
        found[f"splits, {name}"] = one.report.splits
    named = callback(loader={"train": loader(), "val": loader(seed=1)}, log_keys="main", repeats=2)
    found["named loaders, main keys, repeats"] = sorted(fit(named, max_epochs=1).callback_metrics)
    found["default layers"] = tm.probe(mlp(), loader(), analyses=QUICK).layers

    tracker = tm.Tracker(mlp(), ["hidden"], repeats=2)
    found["Tracker.measure"] = sorted(tracker.measure(loader(), split="train", prefix="train/"))

    for name, evaluation in {"one set": hf.texts(1), "two sets": {"a": hf.texts(1), "b": hf.texts(2)}}.items():
        run = hf.trainer(one := hf.callback(), evaluation=evaluation, num_train_epochs=1)
        run.train()
        logged = {key for entry in run.state.log_history for key in entry}
        found[f"Hugging Face log history, {name}"] = sorted(key for key in logged if hf.LAYER in key)
        found[f"Hugging Face evaluate, {name}"] = sorted(key for key in run.evaluate() if hf.LAYER in key)
        found[f"Hugging Face splits, {name}"] = one.report.splits
    return found


def glue_values():
    """Of separable layers, through the sample and the sketch: a resumed curve must not jump."""
    cases = {
        "digits": (first_digits(50), {}, {}),
        "sampled and sketched": (gaussian_manifolds(n_classes=8), {}, {"max_classes": 5, "max_features": 150}),
        "pairwise": (gaussian_manifolds(n_classes=3), {"dichotomies": "pairwise"}, {"seed": 3}),
        "random": (gaussian_manifolds(n_classes=5), {"dichotomies": "random"}, {"samples_per_class": 12}),
        "the paper's": (gaussian_manifolds(n_classes=4), {"center": False, "bias": False}, {}),
    }
    found = {}
    for name, (data, options, limits) in cases.items():
        metric = tm.ManifoldMetric({"glue": options}, **limits)
        metric.update(*data)
        found[name] = {key: float(value) for key, value in metric.compute().items()}
        # The jackknife jumps when rounding moves a point into a support, so `seeded_values` holds it.
        del found[name]["glue/capacity_uncertainty"]
    return found


def seeded_values():
    """Of every analysis, and of the other ways in. Fits and counts amplify rounding, so these are held less tightly."""
    found = {"every analysis": every_analysis().measurements[0].values}
    features, labels = first_digits(20)
    plain, stretched = (tm.analyze(points, labels, progress=False) for points in (features, features.square()))
    found["analyze"] = plain.measurements[0].values
    difference = vars(tm.compare(plain, stretched)["features"])
    found["compare"] = {name: value for name, value in difference.items() if not isinstance(value, tuple)}
    found["Tracker"] = tm.Tracker(torch.nn.ReLU(), "output", QUICK, repeats=2, samples_per_class=12).measure(
        [(features, labels)]
    )
    trials, subjects = features.reshape(-1, 4, 16), torch.arange(len(labels)) % 7
    for name, options in {"per step": {"per_step": True}, "groups": {"groups": subjects, "repeats": 2}}.items():
        report = tm.analyze(trials, labels, ["knn", "spectrum"], axes="point,time,feature", progress=False, **options)
        found[f"analyze, {name}"] = last_values(report)
    probe = "probe --model torch.nn:Flatten --data digits --layers output --analyses knn,spectrum --repeats 2"
    for name, choice in {
        "few": "--samples_per_class 8 --max_classes 4",
        "most": "--samples_per_class 120 --max_classes 10",
        "shifted": "--samples_per_class 8 --max_classes 4 --translate 1",
    }.items():
        with redirect_stdout(StringIO()):
            assert main([*probe.split(), *choice.split(), "--out", name]) == 0
        found[f"the probe command, {name}"] = last_values(tm.Report.load(name))
    return found


def last_values(report):
    """The values and sizes of the last repeat, and an error bar over the repeats."""
    last = report.measurements[-1]
    return {**last.values, **last.sizes, "error": report.uncertainty("spectrum/participation_ratio", last.layer)}


def checkpointed_callback():
    return callback(["first", "hidden"], baseline=True, samples_per_class=20, pooling={"first": "mean"})


def stored_states():
    """What the Tracker and the Hugging Face callback put into users' checkpoints."""
    tracker = tm.Tracker(mlp(), ["hidden"], QUICK)
    tracker.measure(loader(), epoch=0, metrics={"accuracy": 0.5})
    run = hf.trainer(hf.callback(samples_per_class=12), num_train_epochs=1)
    run.train()
    ours = {key: state for key, state in run.state.stateful_callbacks.items() if key.startswith("Manifold")}
    return {"Tracker": tracker.state_dict(), "Hugging Face": ours}


def unfinished_tracker(**options):
    analyses = {**QUICK, "drift": {}, "hebbian": {}}
    return tm.Tracker(mlp(), ["first", "hidden"], analyses, samples_per_class=6, max_features=20, repeats=2, **options)


def save_unfinished(target):
    """States with samples that the worker has yet to analyse. It takes seconds to start, so it is not done in time."""
    torch.manual_seed(0)
    tracker, (inputs, labels) = unfinished_tracker(background=True), blobs()
    tracker.measure([(inputs, labels)], 0)
    tracker.finish()
    tracker.measure([(inputs, labels)], 1, prefix="a/")
    tracker.measure([(inputs, labels, torch.ones(90))], 1, split="other", prefix="b/")
    state = tracker.state_dict()
    tracker.finish()
    torch.save({"state": state, "collected": tracker.collect()[1:]}, f"{target}_unfinished.pt")

    one, saver = callback(background=True, samples_per_class=8), ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    fit(one, saver, enable_checkpointing=True)
    checkpoint = torch.load("saved/epoch=0.ckpt")
    del checkpoint["callbacks"][saver.state_key]  # it holds the paths of this run
    torch.save(checkpoint, f"{target}_unfinished.ckpt")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target = Path(sys.argv[1]).absolute()
    os.chdir(tempfile.mkdtemp())
    parts = (names, flags, report_keys, logged_keys, glue_values, seeded_values, stored_states)
    entries = {f"{part.__name__} {name}": entry for part in parts for name, entry in part().items()}
    lines = [f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items()]
    Path(f"{target}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    fit(checkpointed_callback()).save_checkpoint(f"{target}.ckpt")
    save_unfinished(target)

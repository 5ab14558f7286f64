import dataclasses
import doctest
import re
import shlex
from collections import OrderedDict
from importlib import import_module
from pathlib import Path

import pytest
import torch
from torch import nn

import torchmanifold as tm
from tests.support import ROOT, Classifier, loader
from torchmanifold.cli._parser import parse

README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


WITH_A_GIVEN_MODEL = [page for page in PAGES if blocks(page, "python") and page not in (README, TUTORIAL)]


def words_and_numbers(text):
    number = r"[-+]?\d+\.\d+"
    return re.sub(number, "", text).split(), [float(one) for one in re.findall(number, text)]


@pytest.mark.filterwarnings("ignore:.*linearly separable")
@pytest.mark.filterwarnings("error:.*NaN:torchmanifold.ManifoldWarning")
@pytest.mark.parametrize("page", WITH_A_GIVEN_MODEL, ids=lambda page: page.name)
def test_python_blocks_run(page):
    names = {"model": Classifier(), "train_loader": loader(), "val_loader": loader(seed=1)}
    for block in blocks(page, "python"):
        exec(block, names)
    assert names["tm"] is tm


@pytest.mark.filterwarnings("error::torchmanifold.ManifoldWarning")
def test_the_readmes_example_runs_as_typed(capsys):
    exec(blocks(README, "python")[0], {})
    assert capsys.readouterr().out.startswith("glue/capacity  epoch 0")
    assert Path("first_run/report.html").exists()


def test_the_tutorial_prints_what_it_shows(capsys):
    names = {}
    with pytest.warns(tm.ManifoldWarning) as caught:
        for block in blocks(TUTORIAL, "python"):
            exec(block, names)
    ours = [str(one.message) for one in caught if one.category is tm.ManifoldWarning]
    assert [message for message in ours if not re.search("'logits'|unequal points per class", message)] == []
    words, numbers = words_and_numbers(capsys.readouterr().out)
    shown_words, shown_numbers = words_and_numbers("".join(blocks(TUTORIAL, "text")))
    assert words == shown_words
    # Another processor trains slightly different networks.
    assert numbers == pytest.approx(shown_numbers, rel=0.1, abs=0.03)
    assert "GLUE capacity rose in first and second" in Path("manifolds/report.html").read_text(encoding="utf-8")


def test_every_public_name_has_an_example():
    modules = [tm, tm.functional, tm.plots, tm.solvers, tm.synthetic, import_module("torchmanifold.huggingface")]
    items = [getattr(module, name) for module in modules for name in module.__all__]
    called = [item for item in items if callable(item) and not dataclasses.is_dataclass(item)]
    assert [item.__name__ for item in called if ">>> " not in item.__doc__] == []


@pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")
def test_the_examples_of_the_plots_draw():
    """Their doctests are skipped, because each would need a report of its own."""
    features, conditions, factors = tm.synthetic.mixed_selectivity(20)
    trials = features[:, None] + 0.1 * torch.randn(len(features), 2, 1)
    model = nn.Sequential(OrderedDict(relu=nn.ReLU(), hidden=nn.Linear(features.shape[1], 100)))
    analyses = ["glue", "hebbian", "local_fci", "drift", "twist"]
    tracker = tm.Tracker(model, ["relu", "hidden"], analyses, unpack=lambda batch: batch, per_step=True)
    for epoch in range(2):
        tracker.measure([(trials, conditions, factors)], epoch, metrics={"val_accuracy": 0.5})
    names = {"tm": tm, **vars(tm.plots), **dict.fromkeys(("report", "first", "second"), tracker.report)}
    for name in tm.plots.__all__:
        (example,) = doctest.DocTestParser().get_examples(getattr(tm.plots, name).__doc__)
        exec(example.source, names)
        assert names.pop("figure").axes


def test_commands_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("torchmanifold ")]
    assert {parse(command)[0] for command in commands} == {"demo", "probe", "analyze", "report"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_public_name_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    modules = [tm, tm.functional, tm.plots, tm.report, tm.solvers, tm.synthetic]
    assert [name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", text)] == []

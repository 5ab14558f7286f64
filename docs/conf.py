"""Builds the site from the pages here and the docstrings: `sphinx-build -W docs build/site`."""

import dataclasses
import inspect
import shutil
from importlib import import_module
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import torchmanifold
from torchmanifold import Report

project, release = "torchmanifold", torchmanifold.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright, html_show_sourcelink = "furo", project, False, False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 4
html_math_renderer = "mathml"
html_static_path, html_css_files = ["site.css"], ["site.css"]

default_role = "literal"  # docstrings put code between single backticks
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_numpy_docstring, napoleon_use_ivar, napoleon_use_param, napoleon_use_rtype = False, True, False, False
toc_object_entries = False

MODULES = {
    "torchmanifold": "Measure a model or a recording",
    "torchmanifold.huggingface": "Hugging Face",
    "torchmanifold.functional": "Functions on features",
    "torchmanifold.report": "Results",
    "torchmanifold.plots": "Plots",
    "torchmanifold.solvers": "Projection onto cones",
    "torchmanifold.synthetic": "Synthetic data",
}
CONSTANTS = {"COG_TASKS": "The tasks that `cog_trials` makes, each with its family; dm is decision making."}


def directive(module_name, item):
    """The lines that document one public function or class."""
    path = f"{module_name}.{item.__name__}"
    if not inspect.isclass(item):
        return [f".. autofunction:: {path}", ""]
    if dataclasses.is_dataclass(item):  # these are results, which users do not construct
        return [f".. autoclass:: {path}()", "   :members:", "   :inherited-members:", "   :exclude-members: of", ""]
    return [f".. autoclass:: {path}", "   :members:", *(["   :inherited-members:"] if item is Report else []), ""]


def pages_of(module_name):
    """The lines of the page for each public name. A function's result stands on that function's page."""
    module = import_module(module_name)
    items = {name: getattr(module, name) for name in module.__all__}
    if module is not torchmanifold:
        items = {name: item for name, item in items.items() if name not in torchmanifold.__all__}
    pages = {name: directive(module_name, item) for name, item in items.items() if callable(item)}
    for name, item in items.items():
        if not callable(item):
            pages[name] = [f".. data:: {module_name}.{name}", "", f"   {CONSTANTS[name]} ``{item!r}``", ""]
        elif inspect.isfunction(item):
            result = getattr(inspect.signature(item).return_annotation, "__name__", None)
            if result in pages and dataclasses.is_dataclass(items[result]):
                pages[name] += ["Result", "------", "", *pages.pop(result)]
    return pages


def write_reference(app):
    """Write those pages, and for each module one that lists them."""
    folder = Path(app.srcdir, "reference")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for module_name, title in MODULES.items():
        listing = [
            title,
            "=" * len(title),
            "",
            f"These are in ``{module_name}``.",
            "",
            ".. toctree::",
            "   :titlesonly:",
            "",
        ]
        for name, lines in pages_of(module_name).items():
            (folder / f"{module_name}.{name}.rst").write_text(
                "\n".join([name, "=" * len(name), "", *lines]), encoding="utf-8"
            )
            listing.append(f"   {module_name}.{name}")
        (folder / f"{module_name}.rst").write_text("\n".join([*listing, ""]), encoding="utf-8")


def as_mathml(translator, node):
    """Browsers draw MathML themselves, so the formulas need no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def give_empty_type(app, what, name, item, options, lines):
    """Napoleon takes whatever precedes a colon in a field's docstring for the field's type."""
    if what in ("attribute", "property") and lines:
        lines[0] = f": {lines[0]}"


def setup(app):
    app.connect("autodoc-process-docstring", give_empty_type, priority=100)
    app.connect("builder-inited", write_reference)
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))

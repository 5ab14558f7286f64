"""Builds the site from the pages here and the docstrings: `sphinx-build -W docs build/site`."""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import torchmanifold

project, release = "torchmanifold", torchmanifold.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright, html_show_sourcelink = "furo", project, False, False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_math_renderer = "mathml"
smartquotes = False  # or a flag's two dashes would become one

default_role = "literal"  # docstrings put code between single backticks
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_ivar, napoleon_use_rtype, toc_object_entries = True, False, False

MODULES = {
    "torchmanifold": "Measure a model or a recording",
    "torchmanifold.huggingface": "Hugging Face",
    "torchmanifold.functional": "Functions on features",
    "torchmanifold.report": "Results",
    "torchmanifold.plots": "Plots",
    "torchmanifold.solvers": "The solver",
    "torchmanifold.synthetic": "Synthetic data",
}


def directive(module_name, name):
    """The lines that document one public name."""
    item = getattr(import_module(module_name), name)
    if not inspect.isclass(item):
        return [f".. {'autofunction' if callable(item) else 'data'}:: {module_name}.{name}"]
    lines = [f".. autoclass:: {module_name}.{name}{'()' if dataclasses.is_dataclass(item) else ''}", "   :members:"]
    if dataclasses.is_dataclass(item) or name == "Report":
        lines.append("   :inherited-members:")
    return lines


def write_reference(app):
    """Write a page for each public name, and one that lists those of each module."""
    folder = Path(app.srcdir, "reference")
    folder.mkdir(exist_ok=True)
    for module_name, title in MODULES.items():
        names = import_module(module_name).__all__
        names = [name for name in names if module_name != "torchmanifold.report" or name not in torchmanifold.__all__]
        listing = [title, "=" * len(title), "", f"These are in ``{module_name}``.", "", ".. toctree::", ""]
        for name in sorted(names, key=lambda name: (name[0].isupper() and module_name != "torchmanifold", name)):
            lines = [name, "=" * len(name), "", *directive(module_name, name), ""]
            (folder / f"{module_name}.{name}.rst").write_text("\n".join(lines), encoding="utf-8")
            listing.append(f"   {module_name}.{name}")
        (folder / f"{module_name}.rst").write_text("\n".join([*listing, ""]), encoding="utf-8")


def as_mathml(translator, node):
    """Browsers draw MathML themselves, so the formulas need no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    app.connect("builder-inited", write_reference)
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))

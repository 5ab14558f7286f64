"""A folder's `__init__` says what other folders may use. `lint-imports` checks the order of the folders."""

import ast
import re

from tests.support import ROOT

PACKAGE = ROOT / "torchmanifold"


def private_imports(path):
    own_folder = path.relative_to(PACKAGE).parts[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchmanifold."):
            _, folder, *inside = node.module.split(".")
            names = [*inside, *(alias.name for alias in node.names)]
            if folder != own_folder and (inside or any(name.startswith("_") for name in names)):
                yield f"{path.relative_to(PACKAGE)}: {node.module}"


def test_no_folder_reaches_into_anothers_private_files():
    assert [found for path in PACKAGE.rglob("*.py") for found in private_imports(path)] == []


def files_that_hold(pattern):
    paths = sorted(PACKAGE.rglob("*.py"))
    return [path.relative_to(PACKAGE).as_posix() for path in paths if re.search(pattern, path.read_text("utf-8"))]


def test_only_the_ranks_ask_which_rank_this_is():
    """The Metric stands apart from the tracker, and has torchmetrics' own process group."""
    assert files_that_hold(r"get_rank|is_global_zero|process_zero") == ["metric.py", "tracker/_ranks.py"]


def test_nothing_reads_bytecode():
    assert files_that_hold(r"import dis\b|co_code|f_lasti") == []

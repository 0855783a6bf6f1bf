"""The package's files import each other one way."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_of(path): path for path in (ROOT / "adabatch").rglob("*.py")}


def imports(path):
    """Those within functions and under `TYPE_CHECKING` too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


@pytest.mark.slow
def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(imports(path)) & FILES.keys() for module, path in FILES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_the_core_imports_nothing_of_the_product():
    used = {
        name for module, path in FILES.items() if module.startswith("adabatch.core") for name in imports(path)
    }
    assert {name.split(".")[1] for name in used if name.startswith("adabatch")} == {"core"}

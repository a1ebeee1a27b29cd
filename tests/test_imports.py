"""Imports go one way, and the public names are what they claim to be."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import qvqa
import upoqa

ROOT = Path(__file__).parents[1]


def imports(package):
    """For each top-level module or folder, the dotted names that it imports, even inside a function."""
    found = defaultdict(set)
    for path in (ROOT / package).rglob("*.py"):
        part = path.relative_to(ROOT).with_suffix("").parts[1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[part] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path}: a relative import would escape these checks"
                found[part] |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def within(package, names):
    return {name.split(".")[1] for name in names if name.startswith(f"{package}.")}


@pytest.mark.parametrize("package", ["qvqa", "upoqa"])
def test_there_is_no_cycle(package):
    graph = {part: within(package, names) - {part} for part, names in imports(package).items()}
    assert "result" in TopologicalSorter(graph).static_order()


def test_the_optimizer_knows_nothing_quantum():
    libraries = {name.partition(".")[0] for names in imports("upoqa").values() for name in names}
    assert "numpy" in libraries
    assert not [name for name in libraries if name.startswith(("qvqa", "qiskit", "pyscf"))]


def test_qvqa_uses_only_the_optimizers_public_names():
    used = within("upoqa", set().union(*imports("qvqa").values()))
    for path in (ROOT / "qvqa").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "upoqa":
                used.add(node.attr)
    assert "Solver" in used
    assert used <= set(upoqa.__all__)


@pytest.mark.parametrize("package", [qvqa, upoqa])
def test_public_names_exist_and_are_typed_and_documented(package):
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__
    assert [name for name in package.__all__ if name not in manual] == []
    assert Path(package.__file__).with_name("py.typed").exists()

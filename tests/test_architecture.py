"""The rules of docs/architecture.md that a program can check."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

from jdentree.factors.registry import KINDS

ROOT = Path(__file__).parents[1]
LAYERS = re.findall(r"^\| (`\w+(?:/|\.py)`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.M)
DEPTH = {name: depth for depth, row in enumerate(LAYERS) for name in re.findall(r"`(\w+)", row)}
SOURCES = {
    path.relative_to(ROOT / "jdentree"): ast.parse(path.read_text())
    for path in sorted(ROOT.glob("jdentree/**/*.py"))
    if path.parent != ROOT / "jdentree" or not path.stem.startswith("__")
}


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def test_every_layer_is_described_and_every_folder_has_tests():
    assert set(map(layer_of, SOURCES)) == set(DEPTH)
    folders = {layer_of(path) for path in SOURCES if len(path.parts) > 1}
    assert folders | {"gpu"} == {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}


def test_imports_point_down():
    upward = [
        (str(path), node.module)
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jdentree.")
        if DEPTH[node.module.split(".")[1]] < DEPTH[layer_of(path)]
    ]
    assert upward == []


def test_no_files_import_each_other_in_a_circle():
    imports = {
        ".".join(("jdentree", *path.with_suffix("").parts)): {
            node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)
        }
        for path, tree in SOURCES.items()
    }
    assert len(list(TopologicalSorter(imports).static_order())) >= len(SOURCES)


def test_only_its_own_file_names_a_kind():
    """Elsewhere a name may be a default, but is never compared with."""
    asked = [
        (path.name, node.lineno)
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        if any(isinstance(part, ast.Constant) and part.value in KINDS for part in ast.walk(node))
    ]
    assert asked == []

"""The rules of docs/architecture.md that a program can check."""

import ast
import re
from pathlib import Path

from jdentree.factors.registry import KINDS

ROOT = Path(__file__).parents[1]
FOLDERS = re.findall(r"^\| (`\w+/`.*?) \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
DEPTH = {name: depth for depth, row in enumerate(FOLDERS) for name in re.findall(r"`(\w+)/`", row)}
SOURCES = {path: ast.parse(path.read_text()) for path in sorted(ROOT.glob("jdentree/*/*.py"))}


def test_every_folder_is_described_and_has_tests():
    folders = {path.parent.name for path in SOURCES}
    assert folders == set(DEPTH) == {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}


def test_imports_point_down():
    upward = [
        (path.name, node.module)
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jdentree.")
        if DEPTH[node.module.split(".")[1]] < DEPTH[path.parent.name]
    ]
    assert upward == []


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

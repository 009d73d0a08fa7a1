"""What import-linter cannot see: reads of private names, late imports, and the tests' imports."""

import ast
from collections import defaultdict
from pathlib import Path

import pyro_vgc

ROOT = Path(pyro_vgc.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}


def defined_by(node):
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    if isinstance(getattr(node, "ctx", None), ast.Store):
        is_own = isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "self"
        return node.attr if is_own else getattr(node, "id", None)
    return None


def test_no_package_uses_the_private_names_of_another():
    owners, uses = defaultdict(set), []
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            owners[defined_by(node)].add(path.parts[0])
            if isinstance(node, ast.Attribute | ast.alias):
                uses.append((path, getattr(node, "attr", None) or node.name))
    private = [(p, n) for p, n in uses if n.startswith("_") and not n.endswith("__") and owners[n]]
    assert private
    assert [(str(path), name) for path, name in private if path.parts[0] not in owners[name]] == []


def test_our_own_modules_are_imported_at_the_top():
    late = [
        (str(path), node.lineno)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.level and node not in tree.body
    ]
    assert late == []


def imported_by(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    return [node.module] if isinstance(node, ast.ImportFrom) and not node.level else []


def test_no_test_imports_the_benchmarks():
    imports = [
        (str(path), name.split(".")[0])
        for path in Path(__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        for name in imported_by(node)
    ]
    assert imports
    assert [path for path, package in imports if package == "benchmarks"] == []

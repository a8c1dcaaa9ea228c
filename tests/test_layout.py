"""Rules of the source that import-linter cannot hold."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import jaxeco
from tests import cases

ROOT = Path(jaxeco.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields"}


def package(path):
    return path.relative_to(ROOT).parts[0]


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in OF_NAMED_TUPLES


def test_no_package_uses_the_private_names_of_another():
    owners = defaultdict(set)
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(getattr(node, "ctx", None), ast.Store) or isinstance(
                node, ast.FunctionDef
            ):
                name = getattr(node, "attr", None) or getattr(node, "id", None)
                owners[name or getattr(node, "name", "")].add(package(path))
    found = []
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr in owners:
                found += [(path.name, node.attr)] * (package(path) not in owners[node.attr])
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxeco."):
                names = node.module.split(".") + [each.name for each in node.names]
                if names[1] != package(path).removesuffix(".py"):
                    found += [(path.name, name) for name in names if is_private(name)]
    assert not found


def test_no_module_patches_a_class_that_it_imports():
    for path, tree in TREES.items():
        imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
        imported = {each.asname or each.name for node in imports for each in node.names}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                assert getattr(node.value, "id", None) not in imported, (path.name, node.attr)


def outside_families():
    for path, tree in TREES.items():
        if package(path) != "families":
            yield from ((path.name, node) for node in ast.walk(tree))


def test_nothing_outside_the_families_decides_by_a_title():
    """A title may be shown: in a message, a heading or a model's name."""
    shown = {id(x.value) for _, x in outside_families() if isinstance(x, ast.FormattedValue)}
    readers = {
        name
        for name, node in outside_families()
        if isinstance(node, ast.Attribute) and node.attr == "title" and id(node) not in shown
        if ast.unparse(node.value).endswith(("about", "family"))
    }
    assert readers == {"display.py"}
    titles = {cases.model(name)._spec.about.title for name in cases.NAMES}
    constants = (x for x in outside_families() if isinstance(x[1], ast.Constant))
    # A distribution's name is in `__all__`.
    assert {name for name, node in constants if node.value in titles} <= {"__init__.py"}


def test_nothing_outside_the_families_asks_for_a_familys_class_or_its_datas():
    """Import-linter keeps their classes out of reach, which leaves their names and their data."""
    records = {"SurveyRecords", "CaptureRecords", "DistanceRecords", "SpatialRecords"}
    for path, tree in TREES.items():
        for node in ast.walk(tree) if package(path) != "families" else ():
            if isinstance(node, ast.Attribute) and node.attr in ("__name__", "__class__"):
                assert "family" not in ast.unparse(node.value), path.name
            if (
                package(path) == "results"
                and getattr(getattr(node, "func", 0), "id", 0) == "isinstance"
            ):
                assert not records & set(re.findall(r"\w+", ast.unparse(node.args[1]))), path.name


def test_a_warnings_text_is_only_ever_shown_or_saved():
    for name, node in outside_families():
        tested = isinstance(node, ast.Compare) or ast.unparse(
            getattr(node, "func", ast.Constant(0))
        ).endswith(("startswith", "endswith", "search", "match", "find"))
        assert not (tested and re.search(r"\.message\b|\.warnings\b", ast.unparse(node))), name

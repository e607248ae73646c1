"""The rules of the source tree that ruff and the import contracts cannot hold."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

from support.fixed_costs import OF_NUMBERS

ROOT = Path(__file__).parents[2]


def parsed(folder):
    """Each module's syntax tree, by its dotted name."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in sorted((ROOT / folder).rglob("*.py"))
    }
    return {name: ast.parse(path.read_text()) for name, path in paths.items()}


PACKAGE, TESTS = parsed("ivframe"), parsed("tests")


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def imported(tree):
    """The modules that it imports anywhere, be it in a function or only for the type checker."""
    for node in nodes(tree, ast.Import):
        yield from (each.name for each in node.names)
    for node in nodes(tree, ast.ImportFrom):
        assert not node.level, "Imports are absolute."
        for name in (f"{node.module}.{each.name}" for each in node.names):
            yield name if name in PACKAGE else node.module


def test_no_module_imports_itself_through_others():
    imports = {name: set(imported(tree)) & PACKAGE.keys() for name, tree in PACKAGE.items()}
    order = list(TopologicalSorter(imports).static_order())  # which raises, naming any cycle
    assert order.index("ivframe.errors") < order.index("ivframe.results.linear")


def test_no_test_module_is_imported():
    names = {name for tree in TESTS.values() for name in imported(tree)}
    assert [name for name in names if re.search(r"\btest_", name)] == []


def test_the_tests_mirror_the_package():
    folders = {name.split(".")[1] for name in TESTS if ".test_" in name}
    assert {name for name in folders if f"ivframe.{name}" not in PACKAGE} == {"project", "sql"}


def test_each_name_in_the_plugin_chooses_a_module():
    names = [name.rpartition(".")[2] for name in TESTS]
    assert [start for start in OF_NUMBERS if not any(n.startswith(start) for n in names)] == []

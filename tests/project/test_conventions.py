"""The rules of the source tree that ruff and the import contracts cannot hold."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from support.fixed_costs import OF_NUMBERS

from ivframe import tuning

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


def type_names(tree):
    """Those of its classes and its aliases. A type variable is a call, and names no type."""
    yield from (node.name for node in nodes(tree, ast.ClassDef))
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and not isinstance(node.value, ast.Call):
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            yield from re.findall(r"^_?[A-Z][a-z]\w*$", name)


def test_no_type_name_means_two_things():
    homes = defaultdict(list)
    for module, tree in PACKAGE.items():
        for name in type_names(tree):
            homes[name.lstrip("_")].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_every_class_says_what_it_is_in_its_first_line():
    """As far as a pattern can tell: a whole sentence, and not one about a field or a case."""
    sentence = re.compile(r"(?!(Also|As|At|For|From|If|In|It|Its|Only|That|With) )[A-Z].*\.")
    vague = [
        f"{module}.{node.name}"
        for module, tree in PACKAGE.items()
        for node in nodes(tree, ast.ClassDef)
        if not sentence.fullmatch((ast.get_docstring(node) or "").partition("\n")[0])
    ]
    assert vague == []


def test_no_test_module_is_imported():
    names = {name for tree in TESTS.values() for name in imported(tree)}
    assert [name for name in names if re.search(r"\btest_", name)] == []


def test_the_tests_mirror_the_package():
    folders = {name.split(".")[1] for name in TESTS if ".test_" in name}
    assert {name for name in folders if f"ivframe.{name}" not in PACKAGE} == {"project", "sql"}


def test_each_name_in_the_plugin_chooses_a_module():
    names = [name.rpartition(".")[2] for name in TESTS]
    assert [start for start in OF_NUMBERS if not any(n.startswith(start) for n in names)] == []


def patched(tree):
    """The attributes that it replaces, by assignment, with monkeypatch or with mock."""
    for node in nodes(tree, ast.Attribute):
        if not isinstance(node.ctx, ast.Load) and ast.unparse(node.value) != "self":
            yield node.attr
    for call in nodes(tree, ast.Call):
        if re.search(r"(setattr|delattr|patch|patch\.object)$", ast.unparse(call.func)):
            texts = [each.value for each in call.args[:2] if isinstance(each, ast.Constant)]
            yield from (text.rpartition(".")[2] for text in texts[:1] if isinstance(text, str))


def forbidden_patches(tree):
    return [name for name in patched(tree) if name.startswith("_") or name.isupper()]


def test_no_test_patches_a_private_name_or_a_constant():
    found = {name: forbidden_patches(tree) for name, tree in TESTS.items()}
    assert {name: each for name, each in found.items() if each} == {}, "Use the tune fixture."


@pytest.mark.parametrize(
    "code",
    [
        "monkeypatch.setattr(blocks, '_ROWS', 5)",
        "monkeypatch.setattr('ivframe.engine.blocks.ROWS', 5)",
        "monkeypatch.delattr(blocks, '_cut')",
        "mock.patch('ivframe.engine.blocks._cut')",
        "mock.patch.object(blocks, '_cut', None)",
        "blocks._cut = None",
    ],
)
def test_each_way_of_patching_is_noticed(code):
    assert len(forbidden_patches(ast.parse(code))) == 1


def sizes_read(tree):
    return [node for node in nodes(tree, ast.Attribute) if ast.unparse(node.value) == "tuning"]


def test_each_size_is_read_at_the_time_of_use_and_varied_by_a_test():
    sizes, read = {name for name in vars(tuning) if re.fullmatch("[A-Z][A-Z_]+", name)}, set()
    for name, tree in PACKAGE.items():
        assert "ivframe.tuning" not in [node.module for node in nodes(tree, ast.ImportFrom)], name
        statements = [each for function in nodes(tree, ast.FunctionDef) for each in function.body]
        assert set(sizes_read(tree)) == {n for each in statements for n in sizes_read(each)}, name
        read |= {node.attr for node in sizes_read(tree)}
    varied = {node.arg for tree in TESTS.values() for node in nodes(tree, ast.keyword)}
    assert sizes - (read & varied) == set()

"""The estimators and covariances that there are, found from their own declarations.

A declaration is the literal arguments of an `@estimator(...)` or a `@covariance(...)`. They are
read from the source, so that help and completion need not wait for scipy and DuckDB.
"""

import ast
import importlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

# A flag's kind, or else its choices, and its help. `cli/flags.py` has the kinds.
Flags = dict[str, tuple[str | list[str], str]]

# Each estimator that has been imported, whether or not it belongs to this package.
ESTIMATORS: dict[str, Callable[..., Any]] = {}


def estimator_named(name: str) -> Callable[..., Any] | None:
    """The function that users call, which is imported if need be."""
    if name not in ESTIMATORS and name in (declared := declarations("api", "estimator")):
        importlib.import_module("ivframe.api")  # first, so that threads import in one order
        importlib.import_module(f"ivframe.api.{declared[name]['module']}")
    return ESTIMATORS.get(name)


@cache
def declarations(folder: str, decorator: str) -> dict[str, dict[str, Any]]:
    """For each thing in the folder that has the decorator, its arguments and its `module`."""
    found = {}
    for path in sorted((Path(__file__).parent / folder).glob("*.py")):
        source = path.read_text(encoding="utf-8")
        body = ast.parse(source).body if f"\n@{decorator}(" in source else []
        constants = {ast.unparse(n.targets[0]): n.value for n in body if isinstance(n, ast.Assign)}
        constants |= {
            ast.unparse(n.target): n.value for n in body if isinstance(n, ast.AnnAssign) and n.value
        }
        for node in (n for n in body if isinstance(n, ast.FunctionDef | ast.ClassDef)):
            for call in (each for each in node.decorator_list if isinstance(each, ast.Call)):
                if ast.unparse(call.func) == decorator:
                    found[node.name] = {"module": path.stem, **_literals(call, constants)}
    return found


def _literals(call: ast.Call, constants: dict[str, ast.expr]) -> dict[str, Any]:
    """The keyword arguments that are literals, the module's constants, or those joined by |."""

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.BinOp):
            return value(node.left) | value(node.right)
        return ast.literal_eval(
            constants.get(node.id, node) if isinstance(node, ast.Name) else node
        )

    found = {}
    for keyword in call.keywords:
        with suppress(ValueError):
            found[str(keyword.arg)] = value(keyword.value)
    return found

"""Loads the queries in `sql/` and fills them in."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from string import Template

_PACKAGE = Path(__file__).parents[1]
_LINE_WIDTH = 96


def render(name: str, **parts: object) -> str:
    return _template(name).substitute(parts)


def nested(query: str) -> str:
    """A query set on lines of its own, to go inside another's parentheses."""
    return f"\n{query}\n" if "\n" in query else query


def select_list(expressions: Iterable[str]) -> str:
    """Expressions joined by commas, in lines short enough to read."""
    lines: list[str] = []
    for expression in expressions:
        if lines and len(lines[-1]) + len(expression) + 10 <= _LINE_WIDTH:
            lines[-1] += f", {expression}"
        else:
            lines.append(expression)
    return ",\n        ".join(lines)


@cache
def _template(name: str) -> Template:
    # A wheel has the folder inside the package, and a checkout has it alongside.
    folder = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"
    return Template((folder / f"{name}.sql").read_text(encoding="utf-8").strip())

"""Loads the queries in `sql/` and fills them in."""

from collections.abc import Iterable
from functools import cache
from string import Template

from ivframe.sources.macros import sql_text

_LINE_WIDTH = 96


def render(name: str, /, **parts: object) -> str:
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
    return Template(sql_text(name).strip())

"""Translates the engine's SQL, which is DuckDB's, into Spark's.

sqlglot does the syntax. The rules here keep the meaning where the two differ, and make it the same
whatever the session's settings: ANSI mode, string escapes, variable substitution.
"""

import re
from collections.abc import Callable, Collection
from typing import Any

from ivframe.errors import DataError

_INFINITY = "CAST('Infinity' AS DOUBLE)"
_PLAIN_TEXT = re.compile(r"[A-Za-z0-9 _.:+/\[\]-]*")
# A longer argument is bound once by a lambda, or nested uses would double the text at each level.
_LONGEST_REPEATED = 400


def _floor(x: str) -> str:
    """Spark's own is a BIGINT, which large numbers and NaN do not fit."""
    return f"CASE WHEN abs({x}) < 4.6e15D THEN CAST(floor({x}) AS DOUBLE) ELSE {x} END"


def _microseconds(clock: str) -> str:
    """By its fields: Spark's own differences place a clock in the session's zone, with its gaps."""
    days = f"CAST(unix_date(CAST({clock} AS DATE)) AS BIGINT)"
    minutes = f"(({days} * 24 + hour({clock})) * 60 + minute({clock}))"
    return f"{minutes} * 60000000 + CAST(extract(SECOND FROM {clock}) * 1000000 AS BIGINT)"


# Spark gives NULL or raises where IEEE arithmetic gives an infinity or NaN.
_DIVIDED = "coalesce(try_divide({0}, {1}), {0} * pow({1}, -1))"
_FUNCTIONS = {
    "fmod": f"({{0}} - {{1}} * {_floor('try_divide({0}, {1})')})",
    "floor": _floor("{0}"),
    "ln": f"CASE WHEN {{0}} = 0 THEN -{_INFINITY} ELSE ln({{0}}) END",
    "log": f"CASE WHEN {{0}} = 0 THEN -{_INFINITY} ELSE log10({{0}}) END",
    "try": "{0}",
    "isfinite": f"(abs({{0}}) < {_INFINITY})",
    "isinf": f"(abs({{0}}) = {_INFINITY})",
    "epoch_us": (
        "CASE WHEN typeof({0}) = 'timestamp' THEN unix_micros(CAST({0} AS TIMESTAMP_LTZ)) "
        f"ELSE {_microseconds('CAST({0} AS TIMESTAMP_NTZ)')} END"
    ),
}
_CASTS = {
    "INT128": "CAST({0} AS DECIMAL(38, 0))",
    "TIME": "substring(CAST({0} AS STRING), 12)",
    "TIMESTAMPTZ": "CAST({0} AS TIMESTAMP_LTZ)",
}


def to_spark(sql: str, frames: Collection[str] = (), *, pretty: bool = False) -> str:
    """The tables named in `frames` go in braces, for `SparkSession.sql` to fill."""
    import sqlglot

    try:
        root = sqlglot.exp.Paren(this=sqlglot.parse_one(sql, read="duckdb"))
        _Translation(frames).rewrite(root)
        return _text(root.this, pretty)
    except RecursionError:
        raise DataError(
            "An expression nests too deeply to be translated for Spark. Compute it as a column."
        ) from None


def _text(node: Any, pretty: bool = False) -> str:
    return str(node.sql("spark", identify=True, comments=False, copy=False, pretty=pretty))


class _Translation:
    """The translation of one of the engine's queries, node by node, into Spark's dialect."""

    def __init__(self, frames: Collection[str]) -> None:
        from sqlglot import exp

        self._exp, self._frames = exp, frames
        self._rules: dict[str, Callable[[Any], str | None]] = {
            "anonymous": self._anonymous,
            "bracket": lambda node: f"try_element_at({_text(node.this)}, 1)",
            "cast": self._cast,
            "collate": lambda node: f"{_text(node.this)} COLLATE UTF8_BINARY",
            "div": self._division,
            "literal": self._literal,
            "log": lambda node: _filled(_FUNCTIONS["log"], [node.expression]),  # base 10
            "select": self._one_generator,
            "sub": self._days_between,
            "table": self._table,
            "window": self._rank,
            **dict.fromkeys(("floor", "ln", "try", "isinf"), self._function),
        }

    def rewrite(self, root: Any) -> None:
        """From the leaves up, so that a rule sees its arguments as Spark will."""
        for node in reversed(list(root.bfs())):
            rule = self._rules.get(node.key)
            if rule and (text := rule(node)) is not None:
                node.replace(self._exp.Var(this=text))

    def _function(self, node: Any) -> str:
        return _filled(_FUNCTIONS[node.key], [node.this])

    def _anonymous(self, node: Any) -> str | None:
        name, arguments = node.name.lower(), node.expressions
        if name == "hash":
            return f"shiftrightunsigned(xxhash64({', '.join(map(_text, arguments))}), 1)"
        if name == "timezone":
            zone, moment = map(_text, arguments)
            return f"convert_timezone('UTC', {zone}, {_in_utc(moment)})"
        if name == "isfinite" and _is_time(_text(arguments[0].copy())):
            return _filled("({0} IS NOT NULL)", arguments)
        return _filled(_FUNCTIONS[name], arguments) if name in _FUNCTIONS else None

    def _cast(self, node: Any) -> str | None:
        template = _CASTS.get(node.to.this.name)
        return template and _filled(template, [node.this])

    def _division(self, node: Any) -> str:
        is_safe = re.fullmatch(r"[1-9][\d.]*(e[+-]?\d+D)?", _text(node.expression.copy()))
        return _filled("({0} / {1})" if is_safe else _DIVIDED, [node.this, node.expression])

    def _days_between(self, node: Any) -> str | None:
        sides = [node.this, node.expression]
        are_dates = all(each.key == "cast" and each.is_type("date") for each in sides)
        return _filled("datediff({0}, {1})", sides) if are_dates else None

    def _literal(self, node: Any) -> str | None:
        if not node.is_string:
            return f"{node.name}D" if "e" in node.name.lower() else None
        if _PLAIN_TEXT.fullmatch(node.name):
            return None
        return f"CAST(X'{node.name.encode().hex()}' AS STRING)"

    def _table(self, node: Any) -> None:
        if node.name in self._frames:
            node.set("this", self._exp.Var(this=f"{{{node.name}}}"))

    def _one_generator(self, node: Any) -> None:
        """DuckDB unnests lists side by side, and Spark would cross them."""
        unnested = [each for each in node.expressions if each.unalias().key == "explode"]
        if unnested:
            lists = ", ".join(_text(each.pop().this.this) for each in unnested)
            names = ", ".join(f"`{each.alias}`" for each in unnested)
            generator = f"inline(arrays_zip({lists})) AS ({names})"
            node.append("expressions", self._exp.Var(this=generator))

    def _rank(self, node: Any) -> str | None:
        """Over the distinct values, since a window with no partition puts its rows in one task."""
        if node.this.key != "denserank":
            return None
        value = _text(node.args["order"].expressions[0].this)
        rows = _text(node.parent_select.args["from_"].this.copy())
        return (
            "(SELECT max(place) FROM (SELECT seen, dense_rank() OVER (ORDER BY seen NULLS LAST) "
            f"AS place FROM (SELECT DISTINCT {value} AS seen FROM {rows})) WHERE seen = {value})"
        )


def _filled(template: str, arguments: list[Any]) -> str:
    texts = [f"({_text(argument)})" for argument in arguments]
    if template.count("{0}") == 1 or max(map(len, texts)) <= _LONGEST_REPEATED:
        return template.format(*texts)
    bound = template.format(*(f"ivframe_a[{i}]" for i in range(len(texts))))
    return f"transform(array(array({', '.join(texts)})), ivframe_a -> {bound})[0]"


def _in_utc(moment: str) -> str:
    """By way of the epoch, since the session's own clock repeats an hour each autumn."""
    return f"timestampadd(MICROSECOND, unix_micros({moment}), TIMESTAMP_NTZ '1970-01-01')"


def _is_time(sql: str) -> bool:
    return sql.startswith("convert_timezone(") or sql.endswith("AS TIMESTAMP_NTZ)")

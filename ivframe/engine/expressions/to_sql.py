"""A lowered expression as SQL."""

from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from ivframe.engine.expressions.templates import render
from ivframe.formula import Column, Expression, Number, Text

RawLevel = str | int | float | Decimal

_LONGEST_REPEATED = 40
_OPERATORS = {
    **{symbol: f"({{}} {symbol} {{}})" for symbol in ("+", "-", "*", "/", "<", "<=", ">", ">=")},
    "%": "fmod({}, {})",
    "^": "pow({}, {})",
    "negative": "(- {})",
    "==": "({} = {})",
    "!=": "({} <> {})",
    "&": "({} AND {})",
    "|": "({} OR {})",
    "!": "(NOT {})",
    # TRY, because a connection may be set to raise outside a function's domain.
    "log": "try(ln({}))",
    "log10": "try(log10({}))",
    "asinh": "asinh({})",
    "floor": "floor({})",
    "exp": "exp({})",
    "sqrt": "try(sqrt({}))",
    "abs": "abs({})",
    "sign": "CAST(sign({}) AS DOUBLE)",
    "at_least": "CASE WHEN {0} < {1} THEN {1} ELSE {0} END",
    "at_most": "CASE WHEN {0} > {1} THEN {1} ELSE {0} END",
    "coalesce": "coalesce({}, {})",
    "total_by": "sum({}) OVER (PARTITION BY {})",
    "integer": "CAST({} AS HUGEINT)",
    "integer_or_null": "TRY_CAST({} AS HUGEINT)",
    # With the sign of the divisor, as `fmod` and polars have it.
    "integer_remainder": "((({0} % {1}) + {1}) % {1})",
    "present": "({} IS NOT NULL)",
    "finite": "coalesce(isfinite({}), false)",
    "finite_or_null": "list_filter([{}], lambda ivframe_x: isfinite(ivframe_x))[1]",
    "double": "CAST({} AS DOUBLE)",
    "nan_to_null": "nullif({}, CAST('NaN' AS DOUBLE))",
    "when": "CASE WHEN {} THEN {} END",
    "timestamp": "CAST({} AS TIMESTAMP)",
    "local_time": "timezone({1}, CAST({0} AS TIMESTAMPTZ))",
    "time_to_text": "CAST({} AS VARCHAR)",
    "text_to_time": "CAST({} AS TIMESTAMP)",
}
# DuckDB has none. The quotient undoes the rounding of 1 + x, which would swamp a small x.
_LOG1P = (
    "CASE WHEN 1e0 + {0} = 1e0 OR {0} > 1e308 THEN {0} "
    "ELSE try(ln(1e0 + {0})) * ({0} / ((1e0 + {0}) - 1e0)) END"
)


def to_sql(expression: Expression, column: Callable[[str], str] = str) -> str:
    if isinstance(expression, Column):
        return column(expression.name)
    if isinstance(expression, Number):
        return literal(float(expression.value))
    if isinstance(expression, Text):
        return literal(expression.value)
    arguments = [to_sql(argument, column) for argument in expression.arguments]
    if expression.operator in ("normal_cdf", "log_normal_cdf"):
        return render(expression.operator, z=arguments[0], polynomial=_tail_polynomial())
    is_log1p = expression.operator == "log1p"
    template = _LOG1P if is_log1p else _OPERATORS[expression.operator]
    # TRY takes no window, and a long argument is better computed once.
    has_window = "try(" in template and " OVER (" in arguments[0]
    if has_window or (is_log1p and len(arguments[0]) > _LONGEST_REPEATED):
        return (
            f"list_transform([{arguments[0]}], lambda ivframe_x: {template.format('ivframe_x')})[1]"
        )
    return template.format(*arguments)


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


@cache
def _tail_polynomial() -> str:
    """In t = (x - 5) / (x + 5), for (1 + x) exp(x^2 / 2) P(Z > x), to about 1e-14 of itself."""

    def scaled_tail(t: Any) -> Any:
        x = 5 * (1 + t) / (1 - t)
        return (1 + x) * erfcx(x / np.sqrt(2)) / 2

    *rest, text = map(
        literal, chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_tail, 21)).tolist()
    )
    for coefficient in reversed(rest):
        text = f"{coefficient} + ivframe_t * ({text})"
    return text


def literal(value: RawLevel) -> str:
    if isinstance(value, str):
        import duckdb

        # The parser would stop at a NUL character.
        parts = [str(duckdb.ConstantExpression(part)) for part in value.split("\0")]
        return parts[0] if len(parts) == 1 else f"({' || chr(0) || '.join(parts)})"
    if isinstance(value, float) and np.isinf(value):
        return f"CAST('{'-' * (value < 0)}Infinity' AS DOUBLE)"
    text = str(value)
    if isinstance(value, float) and "e" not in text:
        text += "e0"  # without an exponent it would be a DECIMAL
    return f"({text})" if text.startswith("-") else text

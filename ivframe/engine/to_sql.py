"""A lowered expression as SQL."""

from decimal import Decimal

from ivframe.formula import Column, Expression, Number, Text

Level = str | int | float | Decimal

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
    "exp": "exp({})",
    "sqrt": "try(sqrt({}))",
    "abs": "abs({})",
    "present": "({} IS NOT NULL)",
    "finite": "coalesce(isfinite({}), false)",
    "double": "CAST({} AS DOUBLE)",
    "nan_to_null": "nullif({}, CAST('NaN' AS DOUBLE))",
    "when": "CASE WHEN {} THEN {} END",
    "timestamp": "CAST({} AS TIMESTAMP)",
    "local_time": "timezone({1}, CAST({0} AS TIMESTAMPTZ))",
    "time_to_text": "CAST({} AS VARCHAR)",
    "text_to_time": "CAST({} AS TIMESTAMP)",
}


def to_sql(expression: Expression) -> str:
    if isinstance(expression, Column):
        return expression.name
    if isinstance(expression, Number | Text):
        return literal(expression.value)
    return _OPERATORS[expression.operator].format(*map(to_sql, expression.arguments))


def literal(value: Level) -> str:
    if isinstance(value, str):
        import duckdb

        # The parser would stop at a NUL character.
        parts = [str(duckdb.ConstantExpression(part)) for part in value.split("\0")]
        return parts[0] if len(parts) == 1 else f"({' || chr(0) || '.join(parts)})"
    text = str(value)
    if isinstance(value, float) and "e" not in text:
        text += "e0"  # without an exponent it would be a DECIMAL
    return f"({text})" if text.startswith("-") else text

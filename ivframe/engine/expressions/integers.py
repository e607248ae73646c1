"""Keeps the arithmetic of whole numbers exact, where a double would round them past 2^53."""

import operator
from collections.abc import Callable, Container

from ivframe.formula import LEAST_INEXACT, Call, Column, Expression, Number, Text, apply

_OF_CONSTANTS: dict[str, Callable[..., int | float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "^": operator.pow,
    "negative": operator.neg,
}
_MOST_BITS = 126


def whole_constant(expression: Expression) -> int | None:
    """The value of whole numbers that are added, multiplied or raised, as in `2^60 + 5`."""
    if isinstance(expression, Number):
        value = expression.value
    elif isinstance(expression, Call) and expression.operator in _OF_CONSTANTS:
        operands = [x for x in map(whole_constant, expression.arguments) if x is not None]
        is_power = expression.operator == "^"
        if len(operands) < len(expression.arguments):
            return None
        if is_power and not 0 <= operands[1] <= _MOST_BITS:
            return None
        value = _OF_CONSTANTS[expression.operator](*operands)
    else:
        return None
    return int(value) if abs(value) < 2**_MOST_BITS and value == int(value) else None


def is_whole(expression: Expression, integers: Container[str]) -> bool:
    """Whether it is made of these columns and whole numbers by +, - and remainders alone."""
    if isinstance(expression, Column):
        return expression.name in integers
    if whole_constant(expression) is not None:
        return True
    if not isinstance(expression, Call):
        return False
    if expression.operator == "%" and not whole_constant(expression.arguments[1]):
        return False
    return expression.operator in ("+", "-", "negative", "%") and all(
        is_whole(argument, integers) for argument in expression.arguments
    )


def is_small_constant(expression: Expression) -> bool:
    """Whether it is a whole number that compares rightly with any other, rounded or not."""
    value = whole_constant(expression)
    return value is not None and abs(value) < LEAST_INEXACT


def in_integers(expression: Expression, column: Callable[[Column], Expression]) -> Expression:
    """An expression that `is_whole`, in 128-bit integers."""
    if isinstance(expression, Column):
        return column(expression)
    if (value := whole_constant(expression)) is not None:
        return apply("integer", Text(str(value)))
    assert isinstance(expression, Call)
    name, operands = expression.operator, expression.arguments
    if name == "negative":  # which polars lacks for these integers
        name, operands = "-", (Number(0.0), *operands)
    name = "integer_remainder" if name == "%" else name
    return apply(name, *(in_integers(operand, column) for operand in operands))

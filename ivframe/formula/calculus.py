"""Values and exact derivatives of arithmetic expressions."""

from collections.abc import Mapping

import numpy as np

from ivframe.formula.expression import Call, Column, Expression, Number

_FUNCTIONS = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negative": np.negative,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
ARITHMETIC = frozenset(_FUNCTIONS)
_ONE, _TWO = Number(1.0), Number(2.0)


def evaluate(expression: Expression, values: Mapping[str, float]) -> float:
    """NaN or infinite where the expression is undefined."""
    if isinstance(expression, Column):
        return values[expression.name]
    if not isinstance(expression, Call):
        return float(expression.value)
    arguments = [evaluate(argument, values) for argument in expression.arguments]
    with np.errstate(all="ignore"):
        return float(_FUNCTIONS[expression.operator](*arguments))


def derivative(expression: Expression, name: str) -> Expression | None:
    """By the chain rule. None stands for a zero that holds everywhere."""
    if not isinstance(expression, Call):
        return _ONE if isinstance(expression, Column) and expression.name == name else None
    total = None
    for partial, argument in zip(_partials(expression), expression.arguments, strict=True):
        if (inner := derivative(argument, name)) is not None:
            term = _apply("*", partial, inner)
            total = term if total is None else _apply("+", total, term)
    return total


def _partials(node: Call) -> list[Expression]:
    """The derivative with respect to each argument."""
    a, b = node.arguments[0], node.arguments[-1]
    match node.operator:
        case "+":
            return [_ONE, _ONE]
        case "-":
            return [_ONE, Number(-1.0)]
        case "negative":
            return [Number(-1.0)]
        case "*":
            return [b, a]
        case "/":
            return [_apply("/", _ONE, b), _apply("negative", _apply("/", node, b))]
        case "^":
            lowered = _apply("^", a, _apply("-", b, _ONE))
            return [_apply("*", b, lowered), _apply("*", node, _apply("log", a))]
        case "log":
            return [_apply("/", _ONE, a)]
        case "exp":
            return [node]
        case "sqrt":
            return [_apply("/", _ONE, _apply("*", _TWO, node))]
    return [_apply("/", a, node)]  # abs


def _apply(operator: str, *arguments: Expression) -> Call:
    return Call(operator, arguments)

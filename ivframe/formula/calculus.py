"""Values and exact derivatives of arithmetic expressions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from ivframe.formula.expression import (
    MISSING_TESTS,
    Call,
    Column,
    Expression,
    Number,
    apply,
    joined,
)

ARITHMETIC = frozenset(
    ["+", "-", "*", "/", "^", "negative", "log", "log1p", "log10", "exp", "sqrt", "abs", "asinh"]
)
_ONE, _TWO = Number(1.0), Number(2.0)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *sides: np.where(np.isnan(sum(sides)), np.nan, test(*sides))


_SMOOTH: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%": np.mod,
    "negative": np.negative,
    "log": np.log,
    "log1p": np.log1p,
    "log10": np.log10,
    "asinh": np.arcsinh,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "term": np.positive,
    "normal_cdf": ndtr,
    "at_least": np.maximum,
    "at_most": np.minimum,
}
_STEPS: dict[str, Callable[..., Any]] = {
    "==": _truth(np.equal),
    "!=": _truth(np.not_equal),
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    ">": _truth(np.greater),
    ">=": _truth(np.greater_equal),
    "&": _truth(np.logical_and),
    "|": _truth(np.logical_or),
    "!": _truth(np.logical_not),
    "at_level": _truth(np.equal),
    "sign": np.sign,
    "floor": np.floor,
    **dict.fromkeys(MISSING_TESTS, lambda value: np.isnan(value) * 1.0),
    "only_if": lambda condition: np.where(condition == 1, 1.0, np.nan),
}
_FUNCTIONS = _SMOOTH | _STEPS


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """On numbers or arrays of them. NaN or infinite where the expression is undefined."""
    if isinstance(expression, Column):
        return values[expression.name]
    if not isinstance(expression, Call):
        return float(expression.value)
    arguments = [evaluate(argument, values) for argument in expression.arguments]
    with np.errstate(all="ignore"):
        return _FUNCTIONS[expression.operator](*arguments)


class Together:
    """An evaluator of several expressions, which computes each part that they repeat once."""

    def __init__(self, expressions: Sequence[Expression]) -> None:
        self._steps: dict[Expression, Column] = {}
        self._results = list(map(self._step, expressions))

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        known = dict(values)
        for step, result in self._steps.items():
            known[result.name] = evaluate(step, known)
        return [evaluate(result, known) for result in self._results]

    def _step(self, expression: Expression) -> Expression:
        if not isinstance(expression, Call):
            return expression
        step = apply(expression.operator, *map(self._step, expression.arguments))
        return self._steps.setdefault(step, Column(f"\0{len(self._steps)}"))


def derivative(expression: Expression, variable: Expression) -> Expression | None:
    """By the chain rule. None stands for zero, as it is for a step between its jumps."""
    if expression == variable:
        return _ONE
    if not isinstance(expression, Call) or expression.operator not in _SMOOTH:
        return None
    total = None
    for partial, argument in zip(_partials(expression), expression.arguments, strict=True):
        if (inner := derivative(argument, variable)) is not None:
            total = _chained(total, partial, inner)
    return total


def gradient(expression: Expression) -> dict[Column, Expression]:
    """The `derivative` with respect to each column that has one, in one pass over the tree."""
    if isinstance(expression, Column):
        return {expression: _ONE}
    slopes: dict[Column, Expression] = {}
    if isinstance(expression, Call) and expression.operator in _SMOOTH:
        for partial, argument in zip(_partials(expression), expression.arguments, strict=True):
            for column, inner in gradient(argument).items():
                slopes[column] = _chained(slopes.get(column), partial, inner)
    return slopes


def _chained(total: Expression | None, partial: Expression, inner: Expression) -> Expression:
    """`total` plus the product of the other two."""
    term = joined("*", [factor for factor in (partial, inner) if factor != _ONE] or [_ONE])
    return term if total is None else apply("+", total, term)


def normal_density(z: Expression) -> Expression:
    peak = Number(1 / float(np.sqrt(2 * np.pi)))
    return apply("*", peak, apply("exp", apply("*", Number(-0.5), apply("*", z, z))))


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
            return [apply("/", _ONE, b), apply("negative", apply("/", node, b))]
        case "^":
            lowered = apply("^", a, apply("-", b, _ONE))
            return [apply("*", b, lowered), apply("*", node, apply("log", a))]
        case "log":
            return [apply("/", _ONE, a)]
        case "log1p":
            return [apply("/", _ONE, apply("+", _ONE, a))]
        case "log10":
            return [apply("/", Number(float(np.log10(np.e))), a)]
        case "asinh":
            return [apply("/", _ONE, apply("sqrt", apply("+", _ONE, apply("*", a, a))))]
        case "exp":
            return [node]
        case "sqrt":
            return [apply("/", _ONE, apply("*", _TWO, node))]
        case "abs":
            return [apply("sign", a)]
        case "%":
            return [_ONE, apply("/", apply("-", node, a), b)]
        case "normal_cdf":
            return [normal_density(a)]
    # A term is itself, and a limit is set only where its function has gone flat.
    return [_ONE] * len(node.arguments)

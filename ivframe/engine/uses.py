"""Sorts a request's columns into numbers and keys."""

from collections.abc import Iterable, Sequence

from ivframe.engine.request import Request
from ivframe.formula import Call, Column, Expression, Text
from ivframe.sources import ColumnUses


def uses_of(request: Request, by: Sequence[str] = ()) -> ColumnUses:
    numbers, keys = set[str](), {*by, *request.labels}
    keys.update(name for effect in request.absorbed for name in effect)
    for option, name in request.option_columns():
        (numbers if option in ("weights", "fpc", "time") else keys).add(name)
    expressions = [*request.extras, *([] if request.where is None else [request.where])]
    for variable in (variable for model in request.models for variable in model.variables()):
        if variable.categorical and isinstance(variable.expression, Column):
            keys.add(variable.expression.name)
        else:
            expressions.append(variable.expression)
    _sort_columns(expressions, numbers, keys)
    return ColumnUses(frozenset(numbers), frozenset(keys), request.time, request.time_step)


def _sort_columns(expressions: Iterable[Expression], numbers: set[str], keys: set[str]) -> None:
    for expression in expressions:
        if isinstance(expression, Column):
            numbers.add(expression.name)
        elif isinstance(expression, Call):
            arguments = expression.arguments
            if any(isinstance(argument, Text) for argument in arguments):
                keys.update(each.name for each in arguments if isinstance(each, Column))
            else:
                _sort_columns(arguments, numbers, keys)

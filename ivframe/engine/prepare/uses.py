"""Tells a source which of its columns are numbers and which are keys."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from ivframe.engine.prepare.time_steps import TimeStep, parse_step
from ivframe.engine.request import Request
from ivframe.formula import MISSING_TESTS, Call, Column, Expression, Text
from ivframe.sources import ColumnUses, DateStep, RetypedError, Source, Use

_Result = TypeVar("_Result")
_ORDERINGS = ("<", "<=", ">", ">=")


def uses_of(request: Request, by: Sequence[str] = (), numbers: Sequence[str] = ()) -> ColumnUses:
    """With the columns of `by`, and further `numbers`."""
    uses = defaultdict[str, Use](lambda: Use.UNKNOWN)
    for name in (*by, *request.labels, *(name for each in request.absorbed for name in each)):
        uses[name] |= Use.KEY
    for option, name in request.option_columns():
        uses[name] |= Use.NUMBER if option in ("weights", "fpc", "time") else Use.KEY
    expressions = [*map(Column, numbers), *request.extras]
    expressions += [] if request.where is None else [request.where]
    for variable in (variable for model in request.models for variable in model.variables()):
        if variable.categorical and isinstance(variable.expression, Column):
            uses[variable.expression.name] |= Use.KEY
        else:
            expressions.append(variable.expression)
    _add_uses(expressions, uses)
    # A column that is only tested for missing values is taken for a number.
    uses.update({name: Use.NUMBER for name, use in uses.items() if not use})
    step = None if request.time_step is None else parse_step(request.time_step)
    return ColumnUses(dict(uses), date_steps(request.time, step))


def date_steps(time: str | None, step: TimeStep | None) -> dict[str, DateStep]:
    if time is None or step is None or step.count is None:
        return {}
    if step.unit == "month" or step.unit == "day":
        return {time: DateStep(step.unit, step.count)}
    return {}


def provisional(uses: ColumnUses) -> ColumnUses:
    """The uses, with leave for a file to type its columns from its first rows.

    Should a later value change a type, as a letter does among numeric codes, the scan raises
    `RetypedError` and the work must start again. That spares every other file a scan.
    """
    return replace(uses, provisional=frozenset(uses.by_name))


def with_uses(source: Source, uses: ColumnUses, work: Callable[[Source], _Result]) -> _Result:
    """What `work` makes of the source, read for these uses."""
    while True:
        with suppress(RetypedError):
            return work(source.read_for(provisional(uses)))


def _add_uses(expressions: Iterable[Expression], uses: defaultdict[str, Use]) -> None:
    for expression in expressions:
        if isinstance(expression, Column):
            uses[expression.name] |= Use.NUMBER
        elif isinstance(expression, Call):
            has_text = any(isinstance(argument, Text) for argument in expression.arguments)
            for argument in expression.arguments:
                if expression.operator in MISSING_TESTS and isinstance(argument, Column):
                    uses[argument.name] |= Use.UNKNOWN
                elif (
                    has_text
                    and expression.operator not in _ORDERINGS
                    and isinstance(argument, Column)
                ):
                    uses[argument.name] |= Use.COMPARED_WITH_TEXT
                else:
                    _add_uses([argument], uses)

"""Checks expressions against the columns' types, and spells out their rules for missing values.

What comes out uses the engine's column names and only operators that mean the same in polars
and in SQL, so the two translations cannot disagree about casts, NaN or null.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from enum import Enum
from zoneinfo import ZoneInfo

from ivframe.engine.expressions.integers import in_integers, is_small_constant, is_whole
from ivframe.engine.request import TimeValue
from ivframe.errors import DataError, OptionError
from ivframe.formula import (
    COMPARISONS,
    LEAST_INEXACT,
    LOGICAL,
    MISSING_TESTS,
    Call,
    Column,
    Expression,
    Number,
    Text,
    apply,
    columns_in,
    joined,
    quoted_name,
    walk,
)
from ivframe.sources import ColumnType, Kind

# Stands for a column of new data, which need not have the type that it had in the fit.
ANY_NUMBER = ColumnType(Kind.INTEGER, "number")


class _Sort(Enum):
    """What an expression stands for, in the words of an error message."""

    NUMBER = "a number"
    TRUTH = "a condition"
    TEXT = "text"
    TIME = "a date"


@dataclass(frozen=True)
class TypeChecker:
    """A check of expressions against the columns' types, which makes their casts explicit.

    With `types_may_differ`, a column that was of integers may turn out to have fractions. `exact`
    gathers the columns that are compared or added as integers.
    """

    aliases: Mapping[Column, str]
    types: Mapping[str, ColumnType]
    types_may_differ: bool = False
    exact: set[str] = field(default_factory=set)

    def is_factor(self, expression: Expression) -> bool:
        """Whether it is one without C()."""
        if not isinstance(expression, Column):
            return False
        column_type = self.types[expression.name]
        return column_type.kind is Kind.TEXT and column_type.stray is None

    def number(self, expression: Expression) -> Expression:
        """A double that is missing whenever one of its columns is, unless it tests for that."""
        value = self._number(expression)
        calls = [node for node in walk(expression) if isinstance(node, Call)]
        tested = {c for node in calls if node.operator in MISSING_TESTS for c in columns_in(node)}
        needed = [column for column in columns_in(expression) if column not in tested]
        # `null | true` and `NaN ^ 0` have values
        if needed and any(node.operator in (*LOGICAL, "^") for node in calls):
            present = [apply("present", self._known(column)) for column in needed]
            value = apply("when", joined("&", present), value)
        return value

    def built(self, expression: Expression) -> Expression:
        """A double that the library built from the user's expressions, each under "term"."""
        return self._number(expression)

    def condition(self, expression: Expression) -> Expression:
        """True, false or null, in three-valued logic."""
        lowered, sort = self._lower(expression)
        if sort is _Sort.TRUTH:
            return lowered
        return apply("!=", apply("nan_to_null", self._number(expression)), Number(0.0))

    def key(self, expression: Expression) -> tuple[Expression, bool]:
        """A value that is only compared, and whether it is a double."""
        if isinstance(expression, Column):
            kind = self.types[expression.name].kind
            if kind is Kind.NESTED:
                raise self._unusable(expression)
            if kind is not Kind.FLOAT:
                return Column(self.aliases[expression]), False
        return self.number(expression), True

    def level(self, expression: Expression) -> tuple[Expression, bool]:
        """A key whose values are numbers or text, and so can be printed and put in SQL."""
        if isinstance(expression, Column):
            kind = self.types[expression.name].kind
            if kind.is_temporal:
                return apply("time_to_text", self.wall_clock(expression)), False
            if kind is Kind.OTHER:
                raise self._unusable(expression)
        return self.key(expression)

    def wall_clock(self, column: Column) -> Expression:
        """A date or time as the local clock shows it."""
        raw, zone = Column(self.aliases[column]), self.types[column.name].time_zone
        return apply("local_time", raw, Text(zone)) if zone else apply("timestamp", raw)

    def compared_with(self, time: Column, operator: str, start: TimeValue) -> Expression:
        """1 where the time stands in this relation to `start`, and 0 elsewhere."""
        declared = self.types[time.name]
        if declared.kind.is_temporal and isinstance(start, date):
            if isinstance(start, datetime) and start.tzinfo:
                zone = ZoneInfo(declared.time_zone) if declared.time_zone else start.tzinfo
                start = start.astimezone(zone).replace(tzinfo=None)
            start = start.isoformat()
        if declared.kind.is_numeric and isinstance(start, int | float):
            edge: Expression = Number(float(start))
        elif isinstance(start, str) and not declared.kind.is_numeric:
            edge = _moment(Text(start)) if declared.kind.is_temporal else Text(start)
        else:
            raise OptionError(f"{start!r} is not a time of {time.name!r}, a {declared.name}.")
        return apply("double", apply(operator, self._column(time)[0], edge))

    def _known(self, column: Column) -> Expression:
        lowered, sort = self._lower(column)
        return apply("nan_to_null", lowered) if sort is _Sort.NUMBER else lowered

    def _number(self, expression: Expression) -> Expression:
        lowered, sort = self._lower(expression)
        if sort is _Sort.NUMBER:
            return lowered
        if sort is _Sort.TRUTH:
            return apply("double", lowered)
        if isinstance(expression, Column):
            raise self._unusable(expression)
        raise expression.place.error("Text can only be compared, with == or !=.")

    def _lower(self, expression: Expression) -> tuple[Expression, _Sort]:
        if isinstance(expression, Number):
            return expression, _Sort.NUMBER
        if isinstance(expression, Text):
            return expression, _Sort.TEXT
        if isinstance(expression, Column):
            return self._column(expression)
        if (special := self._special(expression)) is not None:
            return special, _Sort.NUMBER
        if expression.operator in MISSING_TESTS:
            return self._is_missing(expression), _Sort.TRUTH
        if (exact := self._exactly(expression)) is not None:
            return exact
        if expression.operator in COMPARISONS:
            return self._comparison(expression), _Sort.TRUTH
        if expression.operator in LOGICAL:
            return apply(
                expression.operator, *map(self.condition, expression.arguments)
            ), _Sort.TRUTH
        return apply(expression.operator, *map(self._number, expression.arguments)), _Sort.NUMBER

    def _is_missing(self, test: Call) -> Expression:
        (subject,) = test.arguments
        kind = self.types[subject.name].kind if isinstance(subject, Column) else None
        if isinstance(subject, Column) and kind in (Kind.OTHER, Kind.NESTED):
            return apply("!", apply("present", Column(self.aliases[subject])))
        lowered, sort = self._lower(subject)
        if sort is _Sort.TEXT and test.operator == "missing":
            return apply("==", apply("coalesce", lowered, Text("")), Text(""))
        known = apply("nan_to_null", lowered) if sort is _Sort.NUMBER else lowered
        return apply("!", apply("present", known))

    def _exactly(self, node: Call) -> tuple[Expression, _Sort] | None:
        """A comparison, a sum or a remainder of integers, if doubles might get it wrong."""
        is_comparison, columns = node.operator in COMPARISONS, columns_in(node)
        if not columns or not all(self._is_integer(column) for column in columns):
            return None
        names = {column.name for column in columns}
        parts = node.arguments if is_comparison else [node]
        if not all(is_whole(part, names) for part in parts):
            return None
        if is_comparison and any(map(is_small_constant, parts)):
            return None
        self.exact.update(names)
        cast = "integer_or_null" if self.types_may_differ else "integer"

        def integer(column: Column) -> Expression:
            return apply(cast, Column(self.aliases[column]))

        whole = [in_integers(part, integer) for part in parts]
        exact = apply(node.operator, *whole) if is_comparison else apply("double", *whole)
        if self.types_may_differ:
            doubles = TypeChecker(self.aliases, dict.fromkeys(names, ANY_NUMBER))
            are_whole = [
                apply("==", apply("double", integer(c)), doubles._number(c)) for c in columns
            ]
            exact = apply("when", joined("&", are_whole), exact)
            exact = apply("coalesce", exact, doubles._lower(node)[0])
        return exact, _Sort.TRUTH if is_comparison else _Sort.NUMBER

    def _is_integer(self, column: Column) -> bool:
        declared = self.types[column.name]
        is_known = declared is not ANY_NUMBER and declared.name.lower() != "boolean"
        return declared.kind is Kind.INTEGER and is_known

    def _special(self, node: Call) -> Expression | None:
        """The library's own operators, where they take something other than numbers."""
        first, last = node.arguments[0], node.arguments[-1]
        match node.operator:
            case "term":
                return self.number(first)
            case "only_if":
                return apply("when", self.condition(first), Number(1.0))
            case "holds":
                return apply(
                    "double", apply("present", apply("when", self.condition(first), Number(1.0)))
                )
            case "usable":
                if isinstance(first, Column) and not self.types[first.name].kind.is_numeric:
                    return apply("double", apply("present", self.key(first)[0]))
                return apply("double", apply("finite", self.number(first)))
            case "total_by":
                return apply("total_by", self._number(first), self.key(last)[0])
            case "at_level":
                return apply("double", self._is_at(first, last))
        return None

    def _is_at(self, subject: Expression, level: Expression) -> Expression:
        if isinstance(level, Text):
            return apply("==", self.level(subject)[0], level)
        is_integer = isinstance(level, Number) and isinstance(level.value, int)
        if isinstance(level, Number) and is_integer and abs(level.value) >= LEAST_INEXACT:
            return apply("==", self.level(subject)[0], apply("integer", Text(str(level.value))))
        return apply("==", apply("nan_to_null", self.number(subject)), level)

    def _column(self, column: Column) -> tuple[Expression, _Sort]:
        kind, raw = self.types[column.name].kind, Column(self.aliases[column])
        if kind.is_numeric:
            return (raw if kind is Kind.FLOAT else apply("double", raw)), _Sort.NUMBER
        if kind.is_temporal:
            return self.wall_clock(column), _Sort.TIME
        if kind is Kind.TEXT:
            return raw, _Sort.TEXT
        raise self._unusable(column)

    def _comparison(self, comparison: Call) -> Expression:
        sides = [self._lower(argument) for argument in comparison.arguments]
        sorts = {sort for _, sort in sides}
        if sorts <= {_Sort.NUMBER, _Sort.TRUTH}:
            # Both engines order NaN above every number.
            operands = [apply("nan_to_null", apply("double", side)) for side, _ in sides]
            return apply(comparison.operator, *operands)
        if sorts == {_Sort.TEXT} and comparison.operator in ("==", "!="):
            return apply(comparison.operator, *(side for side, _ in sides))
        if _Sort.TIME in sorts and all(isinstance(s, Text) or t is _Sort.TIME for s, t in sides):
            times = [_moment(side) if isinstance(side, Text) else side for side, _ in sides]
            return apply(comparison.operator, *times)
        for column in columns_in(comparison):
            if self.types[column.name].stray is not None:
                raise self._unusable(column)
        left, right = (sort.value for _, sort in sides)
        raise comparison.place.error(
            f"{comparison.operator} cannot compare {left} with {right}. Text takes == and != "
            "with a value in quotes, and a date takes a value such as '2020-01-31'."
        )

    def _unusable(self, column: Column) -> DataError:
        column_type, as_factor = self.types[column.name], f"C({quoted_name(column.name)})"
        way_out = "Convert it to a number"
        if column_type.kind is Kind.TEXT or column_type.kind.is_temporal:
            way_out += f", or use it as a factor, {as_factor}"
        problem = f"has type {column_type.name} and cannot be used here"
        if column_type.stray is not None:
            problem, way_out = column_type.stray, f"For a factor, write {as_factor}"
        return DataError(column.place.mark(f"Column {column.name!r} {problem}. {way_out}."))


def _moment(text: Text) -> Expression:
    try:
        moment = datetime.fromisoformat(text.value)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is not None:
        raise text.place.error("Write a date as '2020-01-31' or '2020-01-31 12:00', in local time.")
    return apply("text_to_time", Text(moment.isoformat(" ", "microseconds")))

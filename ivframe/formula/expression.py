"""Row-level arithmetic as a tree: what `I()`, the transforms and `where=` are read into."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from ivframe.formula.limits import MAX_NESTING, MAX_OPERATIONS
from ivframe.formula.places import Place

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
LOGICAL = ("&", "|", "!")
# SQL's `is null`, and Stata's `missing()`, for which empty text is missing too.
MISSING_TESTS = ("is_null", "missing")
# From here on, a double cannot tell a whole number from its neighbours.
LEAST_INEXACT = 2**53
_CONDITIONS = (*COMPARISONS, *LOGICAL)
# The engines write a number out this many times to tell NaN from it, so nesting multiplies.
_COPIES_IN_A_CONDITION = 3


@dataclass(frozen=True)
class Column:
    """A column of the source, `shift` periods back."""

    name: str
    shift: int = 0
    place: Place = field(default=Place(), compare=False)


@dataclass(frozen=True)
class Number:
    """A constant. A whole number that a double would round is kept as an `int`."""

    value: float
    place: Place = field(default=Place(), compare=False)


@dataclass(frozen=True)
class Text:
    """A constant string."""

    value: str
    place: Place = field(default=Place(), compare=False)


@dataclass(frozen=True)
class Call:
    """An operator or function with its arguments. Build it with `call`."""

    operator: str
    arguments: tuple["Expression", ...]
    place: Place = field(default=Place(), compare=False)
    depth: int = field(default=1, compare=False)
    size: int = field(default=1, compare=False)


Expression = Column | Number | Text | Call


def call(operator: str, *arguments: Expression, place: Place) -> Call:
    """A call, refused if the tree would grow too large for the engines to take."""
    calls = [argument for argument in arguments if isinstance(argument, Call)]
    depth = 1 + max((inner.depth for inner in calls), default=0)
    size = 1 + sum(inner.size * copies_of(inner.operator, operator) for inner in calls)
    if depth > MAX_NESTING or size > MAX_OPERATIONS:
        raise place.error(
            f"This expression passes the limit of {MAX_OPERATIONS:,} operations, nested "
            f"{MAX_NESTING} deep. Compute a part of it as a column first."
        )
    return Call(operator, arguments, place, depth, size)


def copies_of(inner: str, outer: str) -> int:
    """How often the engines write out an operation that is an argument of another."""
    return _COPIES_IN_A_CONDITION if outer in _CONDITIONS and inner not in _CONDITIONS else 1


def size_of(expression: Expression) -> int:
    """About how many nodes it has: its operations, and an operand for each."""
    return 2 * expression.size if isinstance(expression, Call) else 1


def apply(operator: str, *arguments: Expression) -> Call:
    """A call that the library builds, which has no place in the user's text and no limit."""
    return Call(operator, arguments)


def joined(operator: str, operands: Sequence[Expression]) -> Expression:
    """A balanced tree, since SQL limits how deep an expression may nest."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return apply(operator, joined(operator, operands[:half]), joined(operator, operands[half:]))


def substituted(
    expression: Expression, replacement: Callable[[Expression], Expression | None]
) -> Expression:
    """With each outermost part that has a `replacement` replaced."""
    if (found := replacement(expression)) is not None:
        return found
    if not isinstance(expression, Call):
        return expression
    return replace(
        expression, arguments=tuple(substituted(a, replacement) for a in expression.arguments)
    )


def lagged(expression: Expression, periods: int) -> Expression:
    """The expression `periods` back. Only columns move, so nested lags need no extra pass."""
    if isinstance(expression, Column):
        return Column(expression.name, expression.shift + periods, expression.place)
    if isinstance(expression, Call):
        moved = tuple(lagged(argument, periods) for argument in expression.arguments)
        return Call(expression.operator, moved, expression.place, expression.depth, expression.size)
    return expression


def differenced(expression: Expression, periods: int, place: Place) -> Call:
    return call("-", expression, lagged(expression, periods), place=place)


def walk(expression: Expression) -> Iterator[Expression]:
    """Each node before its arguments, from left to right."""
    pending = [expression]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, Call):
            pending += reversed(node.arguments)


def columns_in(expression: Expression) -> list[Column]:
    return list(dict.fromkeys(node for node in walk(expression) if isinstance(node, Column)))

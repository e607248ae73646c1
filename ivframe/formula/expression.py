"""Row-level arithmetic as a tree: what `I()`, the transforms and `where=` are read into."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from ivframe.formula.tokens import MAX_NESTING, Place

_MAX_NODES = 5_000

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
LOGICAL = ("&", "|", "!")


@dataclass(frozen=True)
class Column:
    """A column of the source, `shift` periods back."""

    name: str
    shift: int = 0
    place: Place = field(default=Place(), compare=False)


@dataclass(frozen=True)
class Number:
    value: float
    place: Place = field(default=Place(), compare=False)


@dataclass(frozen=True)
class Text:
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
    size = 1 + sum(inner.size for inner in calls)
    if depth > MAX_NESTING or size > _MAX_NODES:
        raise place.error("This expression is too long. Compute it as a column first.")
    return Call(operator, arguments, place, depth, size)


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
        return replace(expression, shift=expression.shift + periods)
    if isinstance(expression, Call):
        moved = tuple(lagged(argument, periods) for argument in expression.arguments)
        return replace(expression, arguments=moved)
    return expression


def differenced(expression: Expression, periods: int, place: Place) -> Call:
    return call("-", expression, lagged(expression, periods), place=place)


def walk(expression: Expression) -> Iterator[Expression]:
    yield expression
    if isinstance(expression, Call):
        for argument in expression.arguments:
            yield from walk(argument)


def columns_in(expression: Expression) -> list[Column]:
    return list(dict.fromkeys(node for node in walk(expression) if isinstance(node, Column)))

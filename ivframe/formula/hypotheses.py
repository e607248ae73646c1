"""Hypotheses, constraints and combinations: the grammar of `I()` over coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from ivframe.formula.calculus import ARITHMETIC, gradient
from ivframe.formula.coefficient_names import Names
from ivframe.formula.context import Context
from ivframe.formula.expression import (
    Call,
    Column,
    Expression,
    Text,
    call,
    columns_in,
    size_of,
    walk,
)
from ivframe.formula.expression_parser import ARITHMETIC_POWER, parse_expression
from ivframe.formula.functions import TRANSFORMS
from ivframe.formula.limits import MAX_ENTRIES, check_length
from ivframe.formula.places import Place
from ivframe.formula.tokens import Tokens

_ALLOWED = "+, -, *, /, ^, log, log1p, log10, exp, sqrt, abs and asinh"


@dataclass(frozen=True)
class Hypothesis:
    """The hypothesis that `expression`, whose columns are coefficients' full names, is zero."""

    expression: Expression
    text: str
    place: Place

    @cached_property
    def slopes(self) -> dict[str, Expression]:
        """The derivative with respect to each coefficient in it."""
        return {column.name: slope for column, slope in gradient(self.expression).items()}

    @property
    def is_linear(self) -> bool:
        return not any(map(columns_in, self.slopes.values()))


def parse_hypotheses(texts: str | Sequence[str], names: Names) -> list[Hypothesis]:
    """One for each = in a text, or for each coefficient if the text is only a name."""
    context, found = Context(), list[Hypothesis]()
    for text in [texts] if isinstance(texts, str) else texts:
        found += _hypotheses(text, names, context)
        _check_count(len(found), found[-1].place)
    return found


def _check_count(count: int, place: Place) -> None:
    if count > MAX_ENTRIES:
        raise place.error(f"These are more than {MAX_ENTRIES:,} equalities, the limit.")


def _hypotheses(text: str, names: Names, context: Context) -> list[Hypothesis]:
    check_length(text)
    everything = Place(text, 0, len(text))
    if found := names.whole(text):
        return [Hypothesis(Column(name), f"{name} = 0", everything) for name in found]
    tokens = Tokens(text, context)
    sides = [_side(tokens, names)]
    while tokens.accept("=", "=="):
        sides.append(_side(tokens, names))
        _check_count(len(sides) - 1, sides[-1][1])
    _expect_end(tokens, "an operator or =")
    if len(sides) == 1:
        return [_about_coefficients(sides[0][0], f"{text.strip()} = 0", everything)]
    return [
        _about_coefficients(call("-", a, b, place=left.to(right)), None, left.to(right))
        for (a, left), (b, right) in pairwise(sides)
    ]


def parse_combination(text: str, names: Names, *, linear: bool) -> Hypothesis:
    check_length(text)
    everything = Place(text, 0, len(text))
    may_be_function = not linear and text.strip().partition("(")[0] in TRANSFORMS
    if len(found := names.whole(text)) == 1 and not may_be_function:
        return Hypothesis(Column(found[0]), text.strip(), everything)
    tokens = Tokens(text)
    expression, _ = _side(tokens, names)
    if tokens.peek().is_symbol("=", "=="):
        raise tokens.peek().place.error("A combination has no =. Subtract one side, or use test.")
    _expect_end(tokens, "an operator")
    combination = _about_coefficients(expression, text.strip(), everything)
    if linear and not combination.is_linear:
        raise everything.error("This is not linear in the coefficients. Use nlcom.")
    return combination


def _side(tokens: Tokens, names: Names) -> tuple[Expression, Place]:
    first = tokens.peek()
    expression = parse_expression(tokens, ARITHMETIC_POWER, names.read)
    place = tokens.since(first)
    tokens.budget.spend(size_of(expression), place)
    for node in walk(expression):
        is_foreign = isinstance(node, Call) and node.operator not in ARITHMETIC
        if is_foreign or isinstance(node, Text) or (isinstance(node, Column) and node.shift):
            raise node.place.error(
                f"Coefficients can be combined only with numbers, by {_ALLOWED}. A name that is "
                "no identifier goes in `backticks`."
            )
    return expression, place


def _expect_end(tokens: Tokens, wanted: str) -> None:
    token = tokens.peek()
    if token.is_symbol("<", "<=", ">", ">=", "!=", "<>", "~="):
        raise token.place.error("Only equalities can be tested or imposed. Write =.")
    if token.kind in ("name", "quoted") or token.is_symbol(",", "&", "["):
        raise token.place.error(
            f"Expected {wanted}. Give each hypothesis as its own text, and put a name with a "
            "space in `backticks`."
        )
    tokens.expect_end(wanted)


def _about_coefficients(expression: Expression, text: str | None, place: Place) -> Hypothesis:
    if not columns_in(expression):
        raise place.error("This names no coefficient.")
    return Hypothesis(expression, text or place.written, place)

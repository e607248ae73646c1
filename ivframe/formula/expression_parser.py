"""A Pratt parser for the grammar of `I()`."""

import math
from collections.abc import Callable
from decimal import Decimal

from ivframe.formula.context import Context
from ivframe.formula.expression import (
    COMPARISONS,
    LEAST_INEXACT,
    Call,
    Column,
    Expression,
    Number,
    Text,
    call,
    columns_in,
    differenced,
    lagged,
    size_of,
)
from ivframe.formula.functions import EXPANSIONS, SHIFTS, require_function
from ivframe.formula.places import Place
from ivframe.formula.tokens import Token, Tokens

_PREDICATES = ("in", "between", "is")
_NOT_POWER, _MINUS_POWER = 3, 7
_BINDING_POWER = {
    "|": 1,
    "&": 2,
    **dict.fromkeys((*COMPARISONS, *_PREDICATES), 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "%"), 6),
    "^": 8,
}
# Operators whose operands may be regrouped, each with the one that then joins the groups.
_JOINERS = {"+": "+", "-": "+", "&": "&", "|": "|"}
_LONGEST_RUN = 16
_SYNONYMS = {
    "**": "^",
    "and": "&",
    "&&": "&",
    "or": "|",
    "||": "|",
    "<>": "!=",
    "~=": "!=",
    "%in%": "in",
}
ARITHMETIC_POWER = _BINDING_POWER["=="]
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_MOST_EXACT = 2**127

# Reads the name at the cursor, if there is one, where names are not those of columns.
NameReader = Callable[[Tokens], Expression | None]


def parse_condition(text: str, context: Context | None = None) -> Expression:
    """The text of a `where=`."""
    tokens = Tokens(text, context, is_condition=True)
    condition = parse_expression(tokens)
    tokens.expect_end("an operator")
    return condition


def parse_expression(
    tokens: Tokens, least_power: int = 0, names: NameReader | None = None
) -> Expression:
    """The longest expression at the cursor whose operators bind tighter than `least_power`."""
    with tokens.nested():
        first = tokens.peek()
        left = _operand(tokens, names)
        while (power := _BINDING_POWER.get(operator := _operator(tokens), 0)) > least_power:
            if operator in _JOINERS:
                left = _run(left, tokens, first, names)
                continue
            if operator in _PREDICATES:
                left = _predicate(operator, left, tokens, first, names)
            elif operator in COMPARISONS and tokens.peek(1).is_symbol("."):
                left = _compared_with_dot(operator, left, tokens, first)
            else:
                tokens.take()
                right = parse_expression(tokens, power - (operator == "^"), names)
                left = call(operator, left, right, place=tokens.since(first))
            if power == ARITHMETIC_POWER and _operator(tokens) in COMPARISONS:
                raise tokens.peek().place.error("Comparisons do not chain. Write a < b & b < c.")
        return left


def parse_function(tokens: Tokens, names: NameReader | None = None) -> Expression:
    """A function's name and its arguments."""
    name = tokens.take()
    function = require_function(name)
    if function in EXPANSIONS:
        raise name.place.error(f"{name.value}() makes terms, and cannot be inside arithmetic.")
    tokens.expect("(")
    argument, periods, others = parse_expression(tokens, names=names), 1, []
    if function in SHIFTS and tokens.accept(","):
        periods = tokens.whole_number()
    elif function in ("missing", "inlist", "inrange") and tokens.accept(","):
        others = _values(tokens, names)
    _refuse_single_equals(tokens)
    tokens.expect(")")
    place = tokens.since(name)
    if function in SHIFTS:
        return shifted(function, argument, periods, tokens, place)
    if function == "missing":
        return _any([call("missing", each, place=place) for each in (argument, *others)], place)
    if function == "inlist" and others:
        return _among(argument, others, tokens, place)
    if function == "inrange" and len(others) == 2:
        return _between(argument, others[0], others[1], place)
    if function in ("inlist", "inrange"):
        raise place.error("Write inlist(x, 1, 2, 3), or inrange(x, low, high).")
    return argument if function == "I" else call(function, argument, place=place)


def shifted(
    function: str, argument: Expression, periods: int, tokens: Tokens, place: Place
) -> Expression:
    """The lag, lead or difference of `argument`."""
    tokens.budget.spend(size_of(argument), place)
    if function == "diff":
        return differenced(argument, periods, place)
    return lagged(argument, periods if function == "lag" else -periods)


def _predicate(
    operator: str, subject: Expression, tokens: Tokens, first: Token, names: NameReader | None
) -> Expression:
    """`subject` followed by `in (...)`, `between ... and ...` or `is null`, or their negations."""
    is_negated = tokens.accept_word("not") is not None
    tokens.take()
    if operator == "is":
        is_negated = tokens.accept_word("not") is not None
        if not tokens.accept_word("null"):
            raise tokens.unexpected("null")
        found: Expression = call("is_null", subject, place=tokens.since(first))
    elif operator == "in":
        tokens.accept_word("c")  # as in R's c(1, 2)
        opening = tokens.accept("[") or tokens.expect("(")
        values = _values(tokens, names)
        tokens.expect("]" if opening.value == "[" else ")")
        found = _among(subject, values, tokens, tokens.since(first))
    else:
        low = parse_expression(tokens, ARITHMETIC_POWER, names)
        if not tokens.accept_word("and"):
            raise tokens.unexpected("and")
        high = parse_expression(tokens, ARITHMETIC_POWER, names)
        found = _between(subject, low, high, tokens.since(first))
    return call("!", found, place=tokens.since(first)) if is_negated else found


def _compared_with_dot(
    operator: str, subject: Expression, tokens: Tokens, first: Token
) -> Expression:
    """Stata's missing value is above every number, so `x < .` says that x is not missing."""
    tokens.take()
    dot = tokens.take()
    if operator in ("<=", ">") or (tokens.peek().kind == "name" and dot.touches(tokens.peek())):
        raise tokens.since(first).error(
            "There is one kind of missing value here. Write missing(x) or !missing(x)."
        )
    is_missing = call("missing", subject, place=(place := tokens.since(first)))
    return is_missing if operator in ("==", ">=") else call("!", is_missing, place=place)


def _values(tokens: Tokens, names: NameReader | None) -> list[Expression]:
    values = [parse_expression(tokens, names=names)]
    # Python writes a tuple of one as (1,).
    while tokens.accept(",") and not tokens.peek().is_symbol(")", "]"):
        values.append(parse_expression(tokens, names=names))
    return values


def _among(
    subject: Expression, values: list[Expression], tokens: Tokens, place: Place
) -> Expression:
    tokens.budget.spend(size_of(subject) * len(values), place)
    return _any([call("==", subject, value, place=place) for value in values], place)


def _between(subject: Expression, low: Expression, high: Expression, place: Place) -> Expression:
    ends = call(">=", subject, low, place=place), call("<=", subject, high, place=place)
    return call("&", *ends, place=place)


def _any(conditions: list[Call], place: Place) -> Expression:
    return _grouped([("|", condition, place) for condition in conditions], "|")


def _run(left: Expression, tokens: Tokens, first: Token, names: NameReader | None) -> Expression:
    """`left` and all that is added to it, or joined to it by the same logical operator."""
    joiner = _JOINERS[_operator(tokens)]
    links = [(joiner, left, tokens.since(first))]
    while _JOINERS.get(operator := _operator(tokens)) == joiner:
        tokens.take()
        operand = parse_expression(tokens, _BINDING_POWER[joiner], names)
        links.append((operator, operand, tokens.since(first)))
    if joiner != "+":
        for _, operand, _ in links:
            _warn_if_constant(operand, joiner, tokens)
    return _grouped(links, joiner)


def _warn_if_constant(operand: Expression, joiner: str, tokens: Tokens) -> None:
    """`a == 2 | 3` reads as "a is 2 or 3", and is true in every row."""
    written = operand.place.written
    is_comparison = isinstance(operand, Call) and operand.operator in (*COMPARISONS, "&", "|", "!")
    if not (columns_in(operand) or is_comparison or written.lower() in _TRUTH_VALUES):
        tokens.context.warnings.append(
            f"In {operand.place.source!r}, the number {written} stands alone beside {joiner}, so "
            "it is the same in every row: true unless it is 0. To compare with several values, "
            "write a in (2, 3)."
        )


def _grouped(links: list[tuple[str, Expression, Place]], joiner: str) -> Expression:
    """From left to right. A long run is taken in halves, so that its length is not depth."""
    if len(links) > _LONGEST_RUN:
        halves = links[: len(links) // 2], links[len(links) // 2 :]
        return call(joiner, *(_grouped(half, joiner) for half in halves), place=links[-1][2])
    (operator, total, place), *rest = links
    if operator == "-":
        total = call("negative", total, place=place)
    for operator, operand, place in rest:
        total = call(operator, total, operand, place=place)
    return total


def _operator(tokens: Tokens) -> str:
    """The operator between two operands that is at the cursor. A `not` may come before it."""
    token = tokens.peek()
    if token.is_word("not") and tokens.peek(1).is_word("in", "between"):
        token = tokens.peek(1)
    if token.is_symbol("=") and tokens.is_condition:
        return "=="
    word = token.value.lower() if token.kind in ("symbol", "name") else ""
    return _SYNONYMS.get(word, word)


def _is_negation(tokens: Tokens) -> bool:
    token = tokens.peek()
    if token.kind == "name" and token.value != "not":
        has_operand = tokens.peek(1).kind not in ("symbol", "end") or tokens.peek(1).is_symbol("(")
        return token.is_word("not") and has_operand and token.value not in tokens.context.columns
    return token.is_word("not") or token.is_symbol("!", *["~"] * tokens.is_condition)


def _operand(tokens: Tokens, names: NameReader | None) -> Expression:
    token = tokens.peek()
    if _is_negation(tokens):
        tokens.take()
        return call("!", parse_expression(tokens, _NOT_POWER, names), place=tokens.since(token))
    if sign := tokens.accept("-", "+"):
        operand = parse_expression(tokens, _MINUS_POWER, names)
        return operand if sign.value == "+" else call("negative", operand, place=tokens.since(sign))
    if tokens.accept("("):
        inner = parse_expression(tokens, names=names)
        _refuse_single_equals(tokens)
        tokens.expect(")")
        return inner
    if names is not None and (named := names(tokens)) is not None:
        return named
    if token.kind == "name" and tokens.peek(1).is_symbol("("):
        return parse_function(tokens, names)
    if token.kind in ("symbol", "end"):
        raise tokens.unexpected(f"a {'coefficient' if names else 'column'}, a number or a function")
    return _leaf(tokens.take())


def number_in(token: Token) -> float:
    """The token's value, as an `int` if it is a whole number that a double might round."""
    value = float(token.value)
    if math.isinf(value):
        raise token.place.error("This number is too large.")
    if LEAST_INEXACT <= value < _MOST_EXACT and (exact := Decimal(token.value)) == int(exact):
        return int(exact)
    return value


def _leaf(token: Token) -> Expression:
    if token.kind == "text":
        return Text(token.value, token.place)
    if token.kind == "number":
        return Number(number_in(token), token.place)
    if token.kind == "name" and token.value.lower() in _TRUTH_VALUES:
        return Number(_TRUTH_VALUES[token.value.lower()], token.place)
    return Column(token.value, place=token.place)


def _refuse_single_equals(tokens: Tokens) -> None:
    if tokens.peek().is_symbol("="):
        raise tokens.peek().place.error("Write == to compare.")

"""A Pratt parser for the grammar of `I()`."""

import math
from collections.abc import Callable

from ivframe.errors import listing, suggestion
from ivframe.formula.expression import (
    COMPARISONS,
    Column,
    Expression,
    Number,
    Text,
    call,
    differenced,
    lagged,
    size_of,
)
from ivframe.formula.places import Place
from ivframe.formula.tokens import Token, Tokens

TRANSFORMS = ("log", "exp", "sqrt", "abs")
FUNCTIONS = (*TRANSFORMS, "I", "lag", "lead", "diff")

_NOT_POWER, _MINUS_POWER = 3, 7
_BINDING_POWER = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(COMPARISONS, 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "%"), 6),
    "^": 8,
}
# Operators whose operands may be regrouped, each with the one that then joins the groups.
_JOINERS = {"+": "+", "-": "+", "&": "&", "|": "|"}
_LONGEST_RUN = 16
_SYNONYMS = {"**": "^", "and": "&", "or": "|", "not": "!"}
ARITHMETIC_POWER = _BINDING_POWER["=="]
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}

# Reads the name at the cursor, if there is one, where names are not those of columns.
NameReader = Callable[[Tokens], Expression | None]


def parse_condition(text: str) -> Expression:
    """The text of a `where=`."""
    tokens = Tokens(text)
    condition = parse_expression(tokens)
    _refuse_single_equals(tokens)
    tokens.expect_end("an operator")
    return condition


def parse_expression(
    tokens: Tokens, least_power: int = 0, names: NameReader | None = None
) -> Expression:
    """The longest expression at the cursor whose operators bind tighter than `least_power`."""
    with tokens.nested():
        first = tokens.peek()
        left = _operand(tokens, names)
        while (power := _BINDING_POWER.get(operator := _operator(tokens.peek()), 0)) > least_power:
            if operator in _JOINERS:
                left = _run(left, tokens, first, names)
                continue
            tokens.take()
            right = parse_expression(tokens, power - (operator == "^"), names)
            left = call(operator, left, right, place=tokens.since(first))
            if operator in COMPARISONS and _operator(tokens.peek()) in COMPARISONS:
                raise tokens.peek().place.error("Comparisons do not chain. Write a < b & b < c.")
        return left


def parse_function(tokens: Tokens, names: NameReader | None = None) -> Expression:
    """A function's name and its arguments."""
    name = tokens.take()
    if name.value not in FUNCTIONS:
        hint = suggestion(name.value, FUNCTIONS) or f" There are {listing(FUNCTIONS)}."
        raise name.place.error(f"{name.value!r} is not a function here.{hint}")
    tokens.expect("(")
    argument = parse_expression(tokens, names=names)
    shifts = name.value in ("lag", "lead", "diff")
    periods = tokens.whole_number() if shifts and tokens.accept(",") else 1
    _refuse_single_equals(tokens)
    tokens.expect(")")
    if shifts:
        tokens.budget.spend(size_of(argument), name.place)
    match name.value:
        case "I":
            return argument
        case "lag":
            return lagged(argument, periods)
        case "lead":
            return lagged(argument, -periods)
        case "diff":
            return differenced(argument, periods, tokens.since(name))
    return call(name.value, argument, place=tokens.since(name))


def _run(left: Expression, tokens: Tokens, first: Token, names: NameReader | None) -> Expression:
    """`left` and all that is added to it, or joined to it by the same logical operator."""
    joiner = _JOINERS[_operator(tokens.peek())]
    links = [(joiner, left, tokens.since(first))]
    while _JOINERS.get(operator := _operator(tokens.peek())) == joiner:
        tokens.take()
        operand = parse_expression(tokens, _BINDING_POWER[joiner], names)
        links.append((operator, operand, tokens.since(first)))
    return _grouped(links, joiner)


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


def _operator(token: Token) -> str:
    if token.kind not in ("symbol", "name"):
        return ""
    return _SYNONYMS.get(token.value, token.value)


def _operand(tokens: Tokens, names: NameReader | None) -> Expression:
    token = tokens.peek()
    operator = _operator(token)
    if operator in ("-", "+", "!"):
        tokens.take()
        operand = parse_expression(tokens, _NOT_POWER if operator == "!" else _MINUS_POWER, names)
        if operator == "+":
            return operand
        return call("!" if operator == "!" else "negative", operand, place=tokens.since(token))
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


def _leaf(token: Token) -> Expression:
    if token.kind == "text":
        return Text(token.value, token.place)
    if token.kind == "number":
        if math.isinf(float(token.value)):
            raise token.place.error("This number is too large.")
        return Number(float(token.value), token.place)
    if token.kind == "name" and token.value.lower() in _TRUTH_VALUES:
        return Number(_TRUTH_VALUES[token.value.lower()], token.place)
    return Column(token.value, place=token.place)


def _refuse_single_equals(tokens: Tokens) -> None:
    if tokens.peek().is_symbol("="):
        raise tokens.peek().place.error("Write == to compare.")

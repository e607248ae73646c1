"""Reads one variable: a column, a function of columns, or `C(...)`."""

from ivframe.formula.expression import Column
from ivframe.formula.expression_parser import FUNCTIONS, parse_expression, parse_function
from ivframe.formula.model import Variable
from ivframe.formula.places import Place
from ivframe.formula.tokens import Tokens


def parse_column(tokens: Tokens) -> Variable:
    if tokens.peek().kind not in ("name", "quoted"):
        raise tokens.unexpected("a term")
    name = tokens.take()
    return Variable(Column(name.value, place=name.place), name.value, place=name.place)


def parse_call(tokens: Tokens) -> Variable:
    """A function applied to columns. Its name in results is the text as it was written."""
    name = tokens.peek()
    if name.value == "C":
        return _factor(tokens)
    if name.value in ("c", "i", "factor", "as.factor"):
        raise name.place.error(f"{name.value!r} is not a function here. A factor is C(g).")
    expression = parse_function(tokens)
    place = tokens.since(name)
    return Variable(expression, _label(place), place=place)


def starts_call(tokens: Tokens) -> bool:
    return tokens.peek().kind == "name" and tokens.peek(1).is_symbol("(")


def is_function(name: str) -> bool:
    return name == "C" or name in FUNCTIONS


def _factor(tokens: Tokens) -> Variable:
    name = tokens.take()
    tokens.expect("(")
    first = tokens.peek()
    expression = parse_expression(tokens)
    is_plain = isinstance(expression, Column) and tokens.since(first) == first.place
    label = first.value if is_plain else _label(tokens.since(first))
    base = _base(tokens) if tokens.accept(",") else None
    tokens.expect(")")
    return Variable(expression, label, categorical=True, base=base, place=tokens.since(name))


def _base(tokens: Tokens) -> str | float:
    if tokens.peek().value != "base":
        raise tokens.unexpected("base=")
    tokens.take()
    tokens.expect("=")
    sign = -1 if tokens.accept("-") else 1
    level = tokens.peek()
    if level.kind == "number":
        tokens.take()
        is_integer = level.value.isdigit() and len(level.value) < 40
        return sign * (int(level.value) if is_integer else float(level.value))
    if level.kind in ("text", "name", "quoted") and sign == 1:
        return tokens.take().value
    raise tokens.unexpected("a level, such as 2 or 'South'")


def _label(place: Place) -> str:
    return " ".join(filter(None, (line.strip() for line in place.written.split("\n"))))

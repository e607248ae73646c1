"""Reads one operand of a formula: a column, a function of columns, a factor or a polynomial."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from ivframe.formula.expression import Column, Number, call
from ivframe.formula.expression_parser import number_in, parse_expression, parse_function, shifted
from ivframe.formula.functions import SHIFTS, require_function
from ivframe.formula.limits import MAX_NESTING, check_term_count
from ivframe.formula.model import Term, Variable
from ivframe.formula.places import Place
from ivframe.formula.tokens import CONTINUATION, Tokens, quoted_name

_Item = TypeVar("_Item")


def parse_column(tokens: Tokens) -> Variable:
    if tokens.peek().kind not in ("name", "quoted"):
        raise tokens.unexpected("a term")
    name = tokens.take()
    return column_variable(name.value, name.place)


def column_variable(name: str, place: Place) -> Variable:
    return Variable(Column(name, place=place), name, place=place)


def parse_call(tokens: Tokens) -> list[Term]:
    """A function applied to columns. Its name in results is the text as it was written."""
    name = tokens.peek()
    function = require_function(name)
    if function == "i":
        return [_indicators(tokens)]
    if function == "C":
        variables = [_factor(tokens)]
    elif function == "poly":
        variables = _powers(tokens)
    elif function in SHIFTS and _has_several_periods(tokens):
        variables = _shifts(function, tokens)
    else:
        expression = parse_function(tokens)
        variables = [Variable(expression, _label(place := tokens.since(name)), place=place)]
    return [Term((variable,)) for variable in variables]


def starts_call(tokens: Tokens) -> bool:
    return tokens.peek().kind == "name" and tokens.peek(1).is_symbol("(")


def raised(variable: Variable, power: int) -> Variable:
    """The variable to a power, under the name that `I(x^2)` has."""
    if power == 1:
        return variable
    expression = call("^", variable.expression, Number(power), place=variable.place)
    return replace(variable, expression=expression, label=f"I({variable.label}^{power})")


def _argument(tokens: Tokens) -> Variable:
    """An expression, named by its text. A column that stands alone loses its backticks."""
    first = tokens.peek()
    expression = parse_expression(tokens)
    place = tokens.since(first)
    is_plain = isinstance(expression, Column) and place == first.place
    return Variable(expression, first.value if is_plain else _label(place), place=place)


def _as_term(tokens: Tokens) -> Variable:
    """An argument that will be a term of its own, so that its arithmetic is named inside I()."""
    is_call = starts_call(tokens) and tokens.peek(tokens.closing(1) + 1).is_symbol(",", ")")
    variable = _argument(tokens)
    if is_call or isinstance(variable.expression, Column):
        return variable
    return replace(variable, label=f"I({variable.label})")


def _factor(tokens: Tokens) -> Variable:
    name = tokens.take()
    tokens.expect("(")
    variable, base = _argument(tokens), None
    if tokens.accept(","):
        if not _accept_keyword(tokens, "base"):
            raise tokens.unexpected("base=")
        base = _level(tokens)
    tokens.expect(")")
    return replace(variable, categorical=True, base=base, place=tokens.since(name))


def _indicators(tokens: Tokens) -> Term:
    """fixest's `i(g, x, ref=3)`: a column for each level but the reference, times any `x`."""
    name = tokens.take()
    tokens.expect("(")
    factor, others, references = _argument(tokens), list[Variable](), list[str | float]()
    while tokens.accept(","):
        token = tokens.peek()
        is_level = token.kind in ("number", "text") or token.is_symbol("-", "[")
        is_level |= token.value == "c" and starts_call(tokens)
        if not references and (is_level or _accept_keyword(tokens, "ref")):
            references = _one_or_more(tokens, _level)
        elif not others and (_accept_keyword(tokens, "var") or not tokens.peek(1).is_symbol("=")):
            others = [_partner(tokens)]
        else:
            raise token.place.error("i() takes a factor, a variable to multiply it by, and ref=.")
    tokens.expect(")")
    without = tuple(dict.fromkeys(references))
    base = without[0] if without else None
    place = tokens.since(name)
    return Term(
        (replace(factor, categorical=True, base=base, without=without, place=place), *others)
    )


def _partner(tokens: Tokens) -> Variable:
    """What `i()` multiplies its factor by. In fixest, `i.h` makes that a factor too."""
    token = tokens.peek()
    if starts_call(tokens) and require_function(token) == "C":
        return _factor(tokens)
    is_prefixed = token.kind == "name" and token.value.startswith("i.")
    if is_prefixed and token.value not in tokens.context.columns:
        tokens.take()
        name = token.value.removeprefix("i.")
        text = f"C({quoted_name(name)})"
        return Variable(
            Column(name, place=token.place), name, True, place=Place(text, 0, len(text))
        )
    return _as_term(tokens)


def _powers(tokens: Tokens) -> list[Variable]:
    """R's `poly(x, 2)` as raw powers, which give the same fit as its orthogonal polynomials."""
    name = tokens.take()
    tokens.expect("(")
    variable = _as_term(tokens)
    tokens.expect(",")
    _accept_keyword(tokens, "degree")
    degree = tokens.whole_number()
    if tokens.accept(","):
        if not (_accept_keyword(tokens, "raw") and tokens.peek().is_word("true", "t")):
            raise tokens.peek().place.error("poly() gives raw powers only. Write poly(x, 2).")
        tokens.take()
    tokens.expect(")")
    if not 1 <= degree <= MAX_NESTING:
        raise tokens.since(name).error(f"The degree of poly() is from 1 to {MAX_NESTING}.")
    return [raised(variable, power) for power in range(1, degree + 1)]


def _has_several_periods(tokens: Tokens) -> bool:
    """Whether the call at the cursor ends in a range such as `1:3` or a list such as `c(1, 3)`."""
    depth, is_past_comma = 0, False
    for ahead in range(2, tokens.closing(1)):
        token = tokens.peek(ahead)
        if is_past_comma and token.is_symbol(":", "(", "["):
            return True
        depth += token.is_symbol("(", "[") - token.is_symbol(")", "]")
        is_past_comma |= not depth and token.is_symbol(",")
    return False


def _shifts(function: str, tokens: Tokens) -> list[Variable]:
    """fixest's `l(x, 1:3)`: a term for each number of periods."""
    name = tokens.take()
    tokens.expect("(")
    argument = _argument(tokens)
    tokens.expect(",")
    spans = _one_or_more(tokens, _span)
    tokens.expect(")")
    place, text = tokens.since(name), _label(argument.place)
    check_term_count(sum(map(len, spans)), place)
    return [
        Variable(
            shifted(function, argument.expression, periods, tokens, place),
            f"{name.value}({text}, {periods})",
            place=place,
        )
        for span in spans
        for periods in span
    ]


def _span(tokens: Tokens) -> range:
    first = tokens.whole_number()
    last = tokens.whole_number() if tokens.accept(":") else first
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def _one_or_more(tokens: Tokens, read: Callable[[Tokens], _Item]) -> list[_Item]:
    """One item, or several in R's `c(...)` or Python's brackets."""
    if tokens.peek().value == "c" and starts_call(tokens):
        tokens.take()
    opening = tokens.accept("(", "[")
    items = [read(tokens)]
    while opening and tokens.accept(","):
        items.append(read(tokens))
    if opening:
        tokens.expect(")" if opening.value == "(" else "]")
    return items


def _accept_keyword(tokens: Tokens, keyword: str) -> bool:
    is_there = tokens.peek().value == keyword and tokens.peek(1).is_symbol("=")
    if is_there:
        tokens.take()
        tokens.take()
    return is_there


def _level(tokens: Tokens) -> str | float:
    sign = -1 if tokens.accept("-") else 1
    level = tokens.peek()
    if level.kind == "number":
        tokens.take()
        is_integer = level.value.isdigit() and len(level.value) < 40
        return sign * (int(level.value) if is_integer else number_in(level))
    if level.kind in ("text", "name", "quoted") and sign == 1:
        return tokens.take().value
    raise tokens.unexpected("a level, such as 2 or 'South'")


def _label(place: Place) -> str:
    lines = CONTINUATION.sub("\n", place.written) if "\n" in place.written else place.written
    return " ".join(filter(None, (line.strip() for line in lines.split("\n"))))

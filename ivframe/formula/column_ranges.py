"""Stata's ways to name several columns at once: a range `x1-x5`, and wildcards `reg*` and `x?`."""

from fnmatch import fnmatchcase

from ivframe.errors import column_suggestion
from ivframe.formula.limits import check_term_count
from ivframe.formula.model import Variable
from ivframe.formula.tokens import Token, Tokens
from ivframe.formula.variables import column_variable, parse_column


def parse_columns(tokens: Tokens) -> list[Variable]:
    """The column at the cursor, or those of a range or a pattern, in the data's order."""
    first = tokens.peek()
    if length := _pattern_length(tokens):
        names = _matching(tokens, length)
    elif first.kind in ("name", "quoted") and tokens.peek(1).is_symbol("-"):
        names = _in_range(tokens)
    else:
        return [parse_column(tokens)]
    place = tokens.since(first)
    check_term_count(len(names), place)
    tokens.budget.spend(len(tokens.context.columns), place)
    return [column_variable(name, place) for name in names]


def _pattern_length(tokens: Tokens) -> int:
    """How many tokens make up a pattern at the cursor, or 0 if there is none."""
    length, has_wildcard = 0, False
    while _is_in_pattern(token := tokens.peek(length)):
        if length and not tokens.peek(length - 1).touches(token):
            break
        has_wildcard |= token.kind == "symbol"
        length += 1
    return length if has_wildcard else 0


def _is_in_pattern(token: Token) -> bool:
    return token.kind in ("name", "number") or token.is_symbol("*", "**", "?")


def _matching(tokens: Tokens, length: int) -> list[str]:
    first, columns = tokens.peek(), tokens.context.columns
    pattern = "".join(tokens.take().value for _ in range(length))
    if pattern in columns:
        return [pattern]
    if not pattern.strip("*"):
        raise first.place.error(
            "A * on its own would be every column. An interaction is c.a#c.b, and with its main "
            "effects c.a##c.b."
        )
    if names := [name for name in columns if fnmatchcase(name, pattern)]:
        return names
    raise tokens.since(first).error(
        f"No column of the data matches {pattern!r}. For an interaction, write c.a#c.b or c.a##c.b."
    )


def _in_range(tokens: Tokens) -> list[str]:
    first, dash, last, columns = tokens.take(), tokens.take(), tokens.peek(), tokens.context.columns
    if last.kind not in ("name", "quoted"):
        raise dash.place.error(
            "Without ~, a dash makes a range of columns, as in x1-x5. To leave out the intercept, "
            "give intercept=False."
        )
    tokens.take()
    if (whole := tokens.since(first).written) in columns:
        return [whole]
    for end in (first, last):
        if end.value not in columns:
            hint = column_suggestion(end.value, columns)
            raise end.place.error(f"The data has no column {end.value!r}.{hint}")
    names = list(columns)
    start, stop = names.index(first.value), names.index(last.value)
    if start > stop:
        raise tokens.since(first).error(
            f"A range goes by the order of the data's columns, and {last.value!r} comes before "
            f"{first.value!r}. To subtract, write I(a - b)."
        )
    return names[start : stop + 1]

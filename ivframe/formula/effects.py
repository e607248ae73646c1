"""Reads absorbed effects and clusters: columns, and combinations such as `a^b` or `a#b`."""

from ivframe.errors import FormulaError
from ivframe.formula.context import Context
from ivframe.formula.expression import Column
from ivframe.formula.model import Effect, Term
from ivframe.formula.tokens import Tokens
from ivframe.formula.variables import parse_call, parse_column, starts_call


def parse_effects(text: str, context: Context) -> list[Effect]:
    """One entry of `absorb=`. As in Stata, a space may separate two effects."""
    tokens = Tokens(text, context)
    effects = read_effects(tokens)
    while tokens.peek().kind in ("name", "quoted"):
        effects += read_effects(tokens)
    tokens.expect_end("'+', '^' or the end of the effects")
    return effects


def combined_columns(text: str) -> tuple[str, ...]:
    """The columns of a combination such as `a^b`. Any other text is one column's name."""
    try:
        (effect,) = parse_effects(text, Context())
    except (FormulaError, ValueError):
        return (text,)
    return tuple(dict.fromkeys(column.name for column in effect)) if len(effect) > 1 else (text,)


def read_effects(tokens: Tokens) -> list[Effect]:
    """The effects at the cursor, joined by +."""
    effects = [[_key(tokens)]]
    while joint := tokens.accept("+", "^", ":", "#", "##"):
        if joint.value == "+":
            effects.append([])
        effects[-1].append(_key(tokens))
    return list(map(tuple, effects))


def _key(tokens: Tokens) -> Column:
    first = tokens.peek()
    terms = parse_call(tokens) if starts_call(tokens) else [Term((parse_column(tokens),))]
    variable, *others = (variable for term in terms for variable in term.variables)
    column = variable.expression
    has_prefix = first.kind == "name" and first.value not in tokens.context.columns
    is_slope = others or tokens.peek().is_symbol("[", "*")
    is_slope = is_slope or (has_prefix and first.value.startswith("c."))
    if not isinstance(column, Column) or column.shift or variable.without or is_slope:
        raise tokens.since(first).error(
            "An absorbed effect is a column, or a combination such as a^b. Compute anything else "
            "as a column first, and enter varying slopes as regressors, as in C(firm):x. "
            "Instruments go in square brackets, as in y ~ x + [d ~ z]."
        )
    if has_prefix and first.value.startswith("i."):
        return Column(column.name.removeprefix("i."), place=column.place)
    return column

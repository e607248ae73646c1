"""Stata's spelling of several equations."""

from dataclasses import dataclass
from itertools import pairwise

from ivframe.formula.context import Context
from ivframe.formula.limits import Budget, check_equation_count
from ivframe.formula.tokens import Token, Tokens, outside_brackets, written


@dataclass(frozen=True)
class Written:
    """One equation's text, with its name and its intercept if they were given apart from it."""

    text: str
    name: str | None = None
    intercept: bool | None = None


def split_system(text: str, context: Context | None = None) -> list[Written]:
    """The equations of `(y1 x1) (name: y2 x2, noconstant) (y3 y4 = x3)`, or else `text` itself."""
    if not text.lstrip().startswith("("):
        return [Written(text)]
    tokens, equations = Tokens(text, context), list[Written]()
    while (opening := tokens.peek()).is_symbol("("):
        inner = tokens.take_enclosed()
        if not inner:
            raise tokens.since(opening).error("This equation is empty.")
        equations += _equations(inner, tokens.budget)
        check_equation_count(len(equations))
    tokens.expect_end("another equation in parentheses")
    return equations


def _equations(tokens: list[Token], budget: Budget) -> list[Written]:
    name, first = None, tokens[0]
    if len(tokens) > 2 and tokens[1].is_symbol(":"):
        name, tokens = first.value, tokens[2:]
    intercept = None
    if len(tokens) > 2 and tokens[-2].is_symbol(","):
        if not (len(tokens[-1].value) >= 3 and "noconstant".startswith(tokens[-1].value)):
            raise tokens[-1].place.error("The only option of an equation is noconstant.")
        intercept, tokens = False, tokens[:-2]
    outer = outside_brackets(tokens)
    equals = next((i for i in outer if tokens[i].is_symbol("=")), None)
    if not equals:
        return [Written(written(tokens), name, intercept)]
    starts = [
        i for i in outer if 0 < i < equals and tokens[i].place.start > tokens[i - 1].place.end
    ]
    if name and starts:
        raise first.place.error("One name cannot serve several dependent variables.")
    regressors = written(tokens[equals + 1 :])
    check_equation_count(len(starts) + 1)
    budget.spend(len(starts) * len(regressors), first.place)
    return [
        Written(f"{written(tokens[start:end])} {regressors}", name, intercept)
        for start, end in pairwise([0, *starts, equals])
    ]

"""Several equations: Stata's spelling of them, and which of their terms are endogenous."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from ivframe.formula.expression import Expression, columns_in, walk
from ivframe.formula.model import Model, Term
from ivframe.formula.tokens import Token, Tokens


@dataclass(frozen=True)
class Written:
    """One equation's text, with its name and its intercept if they were given apart from it."""

    text: str
    name: str | None = None
    intercept: bool | None = None


def split_system(text: str) -> list[Written]:
    """The equations of `(y1 x1) (name: y2 x2, noconstant) (y3 y4 = x3)`, or else `text` itself."""
    if not text.lstrip().startswith("("):
        return [Written(text)]
    tokens, equations = Tokens(text), list[Written]()
    while (opening := tokens.peek()).is_symbol("("):
        inner = tokens.take_enclosed()
        if not inner:
            raise tokens.since(opening).error("This equation is empty.")
        equations += _equations(inner)
    tokens.expect_end("another equation in parentheses")
    return equations


def _equations(tokens: list[Token]) -> list[Written]:
    name, first = None, tokens[0]
    if len(tokens) > 2 and tokens[1].is_symbol(":"):
        name, tokens = first.value, tokens[2:]
    intercept = None
    if len(tokens) > 2 and tokens[-2].is_symbol(","):
        if not (len(tokens[-1].value) >= 3 and "noconstant".startswith(tokens[-1].value)):
            raise tokens[-1].place.error("The only option of an equation is noconstant.")
        intercept, tokens = False, tokens[:-2]
    outer = _outside_brackets(tokens)
    equals = next((i for i in outer if tokens[i].is_symbol("=")), None)
    if not equals:
        return [Written(_text(tokens), name, intercept)]
    starts = [
        i for i in outer if 0 < i < equals and tokens[i].place.start > tokens[i - 1].place.end
    ]
    if name and starts:
        raise first.place.error("One name cannot serve several dependent variables.")
    regressors = _text(tokens[equals + 1 :])
    return [
        Written(f"{_text(tokens[start:end])} {regressors}", name, intercept)
        for start, end in pairwise([0, *starts, equals])
    ]


def _outside_brackets(tokens: list[Token]) -> list[int]:
    positions, depth = [], 0
    for position, token in enumerate(tokens):
        positions += [] if depth else [position]
        depth += token.is_symbol("(", "[") - token.is_symbol(")", "]")
    return positions


def _text(tokens: list[Token]) -> str:
    return tokens[0].place.to(tokens[-1].place).written if tokens else ""


def simultaneous(
    models: Sequence[Model], endog: Sequence[Term], instruments: Sequence[Term]
) -> tuple[list[Model], list[Term]]:
    """The models with their endogenous terms set apart, and the terms of `endog` that none uses.

    The dependent variables, `endog` and the terms in brackets are endogenous in every equation.
    """
    declared = [*endog, *(term for model in models for term in model.endogenous)]
    sources = [*(Term((model.dependent,)) for model in models), *declared]

    def is_endogenous(term: Term) -> bool:
        return any(_depends_on(term, source) for source in sources)

    def sorted_out(model: Model) -> Model:
        extra = dict.fromkeys([*model.instruments, *instruments])
        for term in filter(is_endogenous, extra):
            raise term.place.error(
                f"{term.label!r} is endogenous in this system, and cannot be an instrument."
            )
        return replace(
            model,
            exogenous=tuple(term for term in model.exogenous if not is_endogenous(term)),
            endogenous=(*filter(is_endogenous, model.exogenous), *model.endogenous),
            instruments=tuple(term for term in extra if term not in model.exogenous),
        )

    used = [t for m in models for t in (Term((m.dependent,)), *m.exogenous, *m.endogenous)]
    unused = [source for source in endog if not any(_depends_on(term, source) for term in used)]
    return list(map(sorted_out, models)), unused


def _depends_on(term: Term, source: Term) -> bool:
    return all(
        any(_is_function_of(own.expression, other.expression) for own in term.variables)
        for other in source.variables
    )


def _is_function_of(expression: Expression, source: Expression) -> bool:
    """If log(q) is endogenous then so is q, but nothing follows for q from q / n. Lags are not."""
    current = [column for column in columns_in(source) if not column.shift]
    parts = set(walk(expression))
    return source in parts or (len(current) == 1 and current[0] in parts)

"""Which terms are endogenous because they are computed from one that is."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

from ivframe.formula.expression import Column, Expression, columns_in, walk
from ivframe.formula.model import Model, Term


def simultaneous(
    models: Sequence[Model], endog: Sequence[Term], instruments: Sequence[Term]
) -> tuple[list[Model], list[Term]]:
    """The models with their endogenous terms set apart, and the terms of `endog` that none uses.

    The dependent variables, `endog` and the terms in brackets are endogenous in every equation.
    """
    declared = [*endog, *(term for model in models for term in model.endogenous)]
    sources = [*(Term((model.dependent,)) for model in models), *declared]

    @cache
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


def lent_instruments(
    written: Sequence[Model], pooled: Sequence[Model]
) -> Iterator[tuple[int, list[Term]]]:
    """Each equation that lists instruments of its own, with those that it gets from the others.

    `pooled` is what `simultaneous` made of the equations as they were `written`.
    """
    pool = dict.fromkeys(term for each in pooled for term in (*each.exogenous, *each.instruments))
    for number, (own, model) in enumerate(zip(written, pooled, strict=True)):
        listed = {*model.exogenous, *model.instruments}
        if own.instruments and (lent := [term for term in pool if term not in listed]):
            yield number, lent


def falsely_exogenous(model: Model) -> list[Term]:
    """Exogenous regressors that are computed from an endogenous one."""
    read = {column for term in model.endogenous for column in _columns_of(term)}
    sharing = (term for term in model.exogenous if not read.isdisjoint(_columns_of(term)))
    return [term for term in sharing if any(_depends_on(term, each) for each in model.endogenous)]


def _columns_of(term: Term) -> list[Column]:
    return [column for variable in term.variables for column in columns_in(variable.expression)]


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

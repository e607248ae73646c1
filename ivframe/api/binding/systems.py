"""The request for several equations."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ivframe.api.binding.binder import LISTS, Binder
from ivframe.api.binding.requests import refuse_effects, request_of
from ivframe.api.options import CommonOptions, Covariances
from ivframe.covariance import Survey
from ivframe.engine import Request
from ivframe.engine.moments.source import source_of
from ivframe.errors import ArgumentError, FormulaError, OptionError, column_suggestion, listing
from ivframe.formula import (
    Context,
    Model,
    Term,
    Written,
    columns_in,
    lent_instruments,
    limits,
    simultaneous,
    split_system,
)
from ivframe.journal import Journal
from ivframe.sources import Source


def make_system_request(
    estimator: str,
    data: object,
    system: object,
    options: CommonOptions,
    chosen: Covariances,
    journal: Journal,
    *,
    instrumented: bool,
) -> tuple[Source, Request]:
    binder = Binder(source_of(data), estimator)
    is_command = isinstance(system, str) and system not in binder.context.columns
    written = _written_equations(binder.without_if(str(system)) if is_command else system)
    models, terms = list[Model](), 0
    for each in written:
        models.append(model := binder.equation(each, options))
        terms += model.intercept + len(model.exogenous) + len(model.endogenous)
        limits.check_coefficient_count(terms)
    refuse_effects(models, options, "A system")
    names = [
        each.name or model.dependent.label for each, model in zip(written, models, strict=True)
    ]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise FormulaError(
            f"Two equations are both called {listing(repeated)}. Name them in a dict, as in "
            "{'demand': 'q ~ p + income', 'supply': 'q ~ p + cost'}."
        )
    if instrumented:
        endog, instruments = (binder.terms(name, options.get(name)) for name in LISTS[1:])
        as_written, (models, unused) = models, simultaneous(models, endog, instruments)
        _warn_of_lent_instruments(as_written, models, names, options, journal)
        _check_unused(unused, binder.source.columns, journal)
    else:
        _refuse_instruments(models, options)
    is_long = len(models) == 1 and options.get("panel") is not None
    if is_long and options.get("time") is None:
        raise OptionError(
            "One formula with panel= gives an equation for each unit, and needs time= to tell "
            "which of their rows go together."
        )
    if is_long and isinstance(chosen.vcov, Survey):
        raise OptionError("A survey's rows are not periods. Give iv.Survey a list of formulas.")
    request = request_of(binder, models, options, chosen, journal)
    return binder.source, replace(
        request, equations=tuple(names), is_long=is_long, pools_instruments=instrumented
    )


def _written_equations(system: object) -> list[Written]:
    entries: list[tuple[object, object]] = [(None, system)]
    if isinstance(system, Mapping):
        entries = list(system.items())
    elif isinstance(system, list | tuple):
        entries = [(None, text) for text in system]
    equations, context = [], Context()
    for name, text in entries:
        if not isinstance(text, str) or not isinstance(name, str | None) or name == "":
            raise ArgumentError(
                "The system comes after the source. It is a list of formulas, a dict of name to "
                "formula, or Stata's '(y1 x1) (y2 x2)'."
            )
        equations += [replace(each, name=name or each.name) for each in split_system(text, context)]
        limits.check_equation_count(len(equations))
    if not equations:
        raise FormulaError("The system has no equation.")
    return equations


def _refuse_instruments(models: Sequence[Model], options: CommonOptions) -> None:
    message = "Seemingly unrelated regression uses no instruments. Use reg3."
    if any(options.get(name) is not None for name in LISTS[1:]):
        raise OptionError(message)
    for model in models:
        if model.endogenous:
            raise model.endogenous[0].place.error(message)


def _warn_of_lent_instruments(
    written: Sequence[Model],
    pooled: Sequence[Model],
    names: Sequence[str],
    options: CommonOptions,
    journal: Journal,
) -> None:
    """Brackets look as if they listed all of an equation's instruments, and in reg3 they do not."""
    borrowers = [
        f"{names[number]!r} gets {listing(term.label for term in terms)}"
        for number, terms in lent_instruments(written, pooled)
    ]
    if len(written) == 1 and written[0].instruments and options.get("panel") is not None:
        borrowers = [f"each unit of {options['panel']!r} gets those of the others"]
    if borrowers:
        more = f"; and so on for {len(borrowers) - 3} more" if len(borrowers) > 3 else ""
        journal.warn(
            "reg3 instruments every equation with the controls and instruments of all of them, "
            f"beyond those in its own brackets: {'; '.join(borrowers[:3])}{more}. If these are not "
            "valid instruments there, the estimates are biased: fit each equation with tsls. If "
            "they are, say so with endog= and instruments= in place of the brackets."
        )


def _check_unused(terms: Sequence[Term], columns: Sequence[str], journal: Journal) -> None:
    """A slip in `endog=` would leave a regressor exogenous."""
    for column in (c for term in terms for v in term.variables for c in columns_in(v.expression)):
        if column.name not in columns:
            hint = column_suggestion(column.name, columns)
            raise column.place.error(f"The data has no column {column.name!r}.{hint}")
    if terms:
        journal.warn(f"endog= names {listing(t.label for t in terms)}, which no equation uses.")

"""Binds a model and its options to a source, as a request to the engine."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from ivframe.covariance import HAC, Cluster, DriscollKraay, Survey
from ivframe.engine import Request
from ivframe.engine.moments.source import MomentSource, source_of
from ivframe.errors import ArgumentError, DataError, FormulaError, OptionError, listing, suggestion
from ivframe.formula import (
    Column,
    Expression,
    Model,
    Term,
    Variable,
    Written,
    absorbing,
    columns_in,
    is_one_term,
    limits,
    model_from_lists,
    model_from_text,
    parse_condition,
    simultaneous,
    split_system,
    terms_of,
    variance_model,
)
from ivframe.journal import Journal
from ivframe.options import CommonOptions, Covariances, listed, names_in
from ivframe.sources import Source

_LISTS = ("exog", "endog", "instruments")


def make_request(
    data: object, model: object, options: CommonOptions, chosen: Covariances
) -> tuple[Source, Request]:
    text, binder = _one_formula(model), _Binder(source_of(data))
    effects = names_in("absorb", options.get("absorb"))
    equation = absorbing(binder.model(text, options), effects, set(binder.source.columns))
    request = _request(binder, [equation], options, chosen)
    return binder.source, request


def make_probit_request(
    data: object, model: object, het: object, options: CommonOptions, chosen: Covariances
) -> tuple[Source, Request]:
    """The variance equation is a second model, of the same outcome."""
    text, binder = _one_formula(model), _Binder(source_of(data))
    if isinstance(binder.source, MomentSource):
        raise DataError("A probit needs the rows, which a moment table does not have.")
    models = [binder.model(text, options)]
    _refuse_effects(models, options, "A probit")
    if entries := binder.entries("het", het):
        models.append(variance_model(models[0], entries, set(binder.source.columns)))
    request = _request(binder, models, options, chosen)
    return binder.source, replace(request, compute="arrow")


def _one_formula(model: object) -> str:
    if not isinstance(model, str):
        several = isinstance(model, list | tuple | dict)
        raise ArgumentError(
            f"The model comes after the source and is text, such as 'y ~ x + [d ~ z]', not a "
            f"{type(model).__name__}."
            + (" For several equations, use sureg, suregub or reg3." if several else "")
        )
    return model


def make_system_request(
    data: object,
    system: object,
    options: CommonOptions,
    chosen: Covariances,
    journal: Journal,
    *,
    instrumented: bool,
) -> tuple[Source, Request]:
    written = _written_equations(system)
    binder = _Binder(source_of(data))
    models, terms = list[Model](), 0
    for each in written:
        models.append(model := binder.equation(each, options))
        terms += model.intercept + len(model.exogenous) + len(model.endogenous)
        limits.check_coefficient_count(terms)
    _refuse_effects(models, options, "A system")
    names = [
        each.name or model.dependent.label for each, model in zip(written, models, strict=True)
    ]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise FormulaError(
            f"Two equations are both called {listing(repeated)}. Name them in a dict, as in "
            "{'demand': 'q ~ p + income', 'supply': 'q ~ p + cost'}."
        )
    if instrumented:
        endog, instruments = (binder.terms(name, options.get(name)) for name in _LISTS[1:])
        models, unused = simultaneous(models, endog, instruments)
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
    request = _request(binder, models, options, chosen)
    return binder.source, replace(
        request, equations=tuple(names), is_long=is_long, pools_instruments=instrumented
    )


def _written_equations(system: object) -> list[Written]:
    entries: list[tuple[object, object]] = [(None, system)]
    if isinstance(system, Mapping):
        entries = list(system.items())
    elif isinstance(system, list | tuple):
        entries = [(None, text) for text in system]
    equations, budget = [], limits.Budget()
    for name, text in entries:
        if not isinstance(text, str) or not isinstance(name, str | None) or name == "":
            raise ArgumentError(
                "The system comes after the source. It is a list of formulas, a dict of name to "
                "formula, or Stata's '(y1 x1) (y2 x2)'."
            )
        equations += [replace(each, name=name or each.name) for each in split_system(text, budget)]
        limits.check_equation_count(len(equations))
    if not equations:
        raise FormulaError("The system has no equation.")
    return equations


def _refuse_effects(models: Sequence[Model], options: CommonOptions, subject: str) -> None:
    if names_in("absorb", options.get("absorb")) or any(model.absorbed for model in models):
        raise OptionError(f"{subject} cannot absorb effects. Enter each as a factor: C(firm).")


def _refuse_instruments(models: Sequence[Model], options: CommonOptions) -> None:
    message = "Seemingly unrelated regression uses no instruments. Use reg3."
    if any(options.get(name) is not None for name in _LISTS[1:]):
        raise OptionError(message)
    for model in models:
        if model.endogenous:
            raise model.endogenous[0].place.error(message)


def _check_unused(terms: Sequence[Term], columns: Sequence[str], journal: Journal) -> None:
    """A slip in `endog=` would leave a regressor exogenous."""
    for column in (c for term in terms for v in term.variables for c in columns_in(v.expression)):
        if column.name not in columns:
            hint = suggestion(column.name, columns)
            raise column.place.error(f"The data has no column {column.name!r}.{hint}")
    if terms:
        journal.warn(f"endog= names {listing(t.label for t in terms)}, which no equation uses.")


def _request(
    binder: "_Binder", models: Sequence[Model], options: CommonOptions, chosen: Covariances
) -> Request:
    choices = (chosen.vcov, chosen.wmatrix)
    clusters = [name for c in choices if isinstance(c, Cluster) for name in c.columns]
    request = Request(
        models=tuple(models),
        where=binder.condition(options.get("where")),
        weights=options.get("weights"),
        weight_type=options.get("weight_type", "analytic"),
        clusters=tuple(dict.fromkeys(clusters)),
        time=options.get("time"),
        panel=options.get("panel"),
        time_step=options.get("time_step"),
        by_period=any(isinstance(choice, DriscollKraay) for choice in choices),
        within_panel=any(isinstance(choice, HAC) for choice in choices),
        compute=options.get("compute", "auto"),
        survey=chosen.vcov if isinstance(chosen.vcov, Survey) else None,
    )
    if len(request.formula_columns()) > limits.MAX_INPUTS:
        raise FormulaError(
            f"The model reads more than {limits.MAX_INPUTS:,} columns and lags of them, the limit. "
            "Compute long expressions as columns first."
        )
    if request.within_panel and request.weights_count_rows:
        raise DataError(
            f"HAC cannot take {request.weight_type} weights: a row that counts twice would repeat "
            "its time. Use weight_type='analytic' or 'probability', or iv.DriscollKraay."
        )
    return request


class _Binder:
    """Reads the model and the condition. Polars expressions in them become columns of `source`."""

    def __init__(self, source: Source) -> None:
        self.source, self._budget = source, limits.Budget()

    def model(self, text: str, options: CommonOptions) -> Model:
        intercept = options.get("intercept")
        if all(options.get(name) is None for name in _LISTS):
            return model_from_text(text, intercept=intercept, budget=self._budget)
        columns = set(self.source.columns)
        exog, endog, instruments = (self.entries(name, options.get(name)) for name in _LISTS)
        return model_from_lists(
            text,
            exog,
            endog,
            instruments,
            intercept=intercept,
            columns=columns,
            budget=self._budget,
        )

    def equation(self, written: Written, options: CommonOptions) -> Model:
        """One of a system's. `exog=` gives its regressors when it is only a dependent variable."""
        intercept = options.get("intercept") if written.intercept is None else written.intercept
        if options.get("exog") is None:
            return model_from_text(written.text, intercept=intercept, budget=self._budget)
        if written.text not in self.source.columns and not is_one_term(written.text):
            raise OptionError(
                "exog= gives the regressors of equations that are only a dependent variable's "
                "name. For exogenous variables outside the equations, reg3 takes instruments=."
            )
        return self.model(written.text, {"exog": options["exog"], "intercept": intercept})

    def terms(self, option: str, given: object) -> list[Term]:
        entries = self.entries(option, given)
        return terms_of(entries, set(self.source.columns), self._budget)

    def condition(self, where: object) -> Expression | None:
        if where is None or isinstance(where, str):
            return None if where is None else parse_condition(where)
        if not isinstance(where, pl.Expr):
            raise ArgumentError("where= takes a polars expression, or text such as 'age < 65'.")
        self.source, added = self.source.as_polars().with_expression(where)
        if len(added) != 1 or not self.source.is_boolean(*added.values()):
            raise OptionError("The expression in where= must give one Boolean column.")
        return Column(added.popitem()[1])

    def entries(self, option: str, given: object) -> list[str | Variable]:
        if given is None:
            return []
        entries: list[str | Variable] = []
        for entry in [given] if isinstance(given, pl.Series) else listed(f"{option}=", given):
            if isinstance(entry, str):
                entries.append(entry)
            elif isinstance(entry, pl.Expr):
                entries += self._variables(entry)
            else:
                raise ArgumentError(
                    f"{option}= takes text or polars expressions, not {type(entry).__name__}."
                )
        return entries

    def _variables(self, expression: pl.Expr) -> list[Variable]:
        extended, added = self.source.as_polars().with_expression(expression)
        if expression.meta.is_column_selection():  # the same terms as their names would be
            return [Variable(Column(name), name) for name in added]
        self.source = extended
        return [Variable(Column(name), label) for label, name in added.items()]

"""Prepares the rows: the source's columns become the model's terms, weights and keys."""

import math
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import polars as pl

from ivframe.engine.expressions.templates import nested, render, select_list
from ivframe.engine.expressions.to_polars import to_polars
from ivframe.engine.expressions.to_sql import to_sql
from ivframe.engine.expressions.typecheck import TypeChecker
from ivframe.engine.expressions.undecided import as_stata_reads
from ivframe.engine.prepare.layout import (
    PERIOD,
    STRATA,
    STRATUM,
    TAG,
    UNDECIDED,
    WEIGHT,
    Equation,
    Factor,
    Layout,
    regime,
)
from ivframe.engine.prepare.timeline import Timeline
from ivframe.engine.prepare.uses import uses_of
from ivframe.engine.request import Request, SurveyColumns
from ivframe.errors import DataError, column_suggestion
from ivframe.formula import (
    Column,
    Expression,
    Model,
    Number,
    Term,
    Variable,
    apply,
    columns_in,
    joined,
    quoted_name,
)
from ivframe.sources import Kind, PolarsTable, RowSource, Source, SqlTable, Table, Workspace

_TAGS = 1024
_STATA_PREFIXES = {"i": "C", "l": "lag", "f": "lead", "d": "diff"}
_IN_ANY_EQUATION = "in_use"


def prepare(source: RowSource, request: Request, workspace: Workspace) -> tuple[Table, Layout]:
    """The rows that `where=` keeps, usable or not, so that the kernels can count the drops."""
    aliases = aliases_of(source, request)
    unshifted = {column.name: alias for column, alias in aliases.items() if not column.shift}
    table, types = source.read_for(uses_of(request)).select(unshifted, workspace)
    checker = TypeChecker(aliases, types)
    builder = _Builder(request, checker)
    condition = builder.condition(request)

    if request.goes_by_period:
        if request.time is None:
            needs = "Lags need" if request.lags() else "A HAC or Driscoll-Kraay covariance needs"
            raise DataError(
                f"{needs} time=, the column that orders the rows (and panel= for panel data). "
                "The order of the rows is never used."
            )
        rows = table.as_sql()
        timed, builder.layout.step = Timeline(rows, request, request.time, checker).query()
        table = rows.querying(timed)
        builder.add(PERIOD, (Column(PERIOD), False), request.time)
        builder.layout.integers.append(PERIOD)

    return _selected(table, builder.expressions, condition), builder.layout


def finish(table: Table, layout: Layout, own_samples: bool) -> Table:
    """Add the columns that are computed from prepared ones, and record them in `layout`."""
    if own_samples:
        for columns in _masks(layout):
            table = _extended(table, columns)
    return _tagged(table, layout.tagged) if layout.tagged else table


def aliases_of(source: Source, request: Request, by: Sequence[str] = ()) -> dict[Column, str]:
    """The engine's name for each column in use. It raises if the source lacks one."""
    known, named = set(source.columns), [*request.option_columns(), *(("by", name) for name in by)]
    for column in request.formula_columns:
        if column.name not in known:
            hint = _in_r_style(column.name, known) or column_suggestion(column.name, source.columns)
            raise column.place.error(f"The data has no column {column.name!r}.{hint}")
    for option, name in named:
        if name not in known:
            hint = _if_computed(name, known) or column_suggestion(name, source.columns)
            raise DataError(f"{option}={name!r} is not a column of the data.{hint}")
    names = [column.name for column in request.formula_columns]
    names += [name for _, name in named]
    columns = dict.fromkeys([*map(Column, names), *request.lags()])
    return {column: f"c{position}" for position, column in enumerate(columns)}


def _in_r_style(name: str, known: Container[str]) -> str:
    """The nearest column to Stata's `i.g` is `g`, which would be a slope and no factor."""
    prefix, _, column = name.partition(".")
    if name == "null":
        return " To test for a missing value, write x is null."
    if column not in known or prefix.lower() not in _STATA_PREFIXES:
        return ""
    spelled = f"{_STATA_PREFIXES[prefix.lower()]}({column})"
    return f" Stata's prefixes need the whole model in Stata's style. Here, write {spelled}."


def _if_computed(name: str, known: Container[str]) -> str:
    """`1/x` is near to the column `x`, which would be another weight."""
    words = re.findall(r"[^\W\d]\w*", name)
    if re.search(r"[-+*/^(]", name) and any(word in known for word in words):
        return " This option takes a column's name. Compute the expression as a column first."
    return ""


class _Builder:
    """The builder of a `Layout`, which names each distinct thing to compute once."""

    def __init__(self, request: Request, checker: TypeChecker) -> None:
        self.layout = Layout(types=checker.types, exact=checker.exact)
        self.expressions: dict[str, Expression] = {}
        self._checker = checker
        self._values: dict[frozenset[Variable], str] = {}
        self._factors: dict[Expression, Factor] = {}
        names = request.equations or [model.dependent.label for model in request.models]
        self.layout.equations = list(map(self._equation, names, request.models))
        for option, name in request.option_columns():
            if option == "weights":
                self.add(WEIGHT, (checker.number(Column(name)), True), name)
            elif name not in self.layout.keys:
                self.layout.keys[name] = f"k{len(self.layout.keys)}"
                self.add(self.layout.keys[name], checker.key(Column(name)), name)
                if checker.types[name].kind is Kind.INTEGER:
                    self.layout.integers.append(self.layout.keys[name])
        absorbed = dict.fromkeys(name for effect in request.absorbed for name in effect)
        columns = {name: f"g{position}" for position, name in enumerate(absorbed)}
        for name, column in columns.items():
            self.add(column, checker.key(Column(name)), name)
        self.layout.effects = [[columns[name] for name in each] for each in request.absorbed]
        if request.survey:
            self._add_strata(request.survey)
        extras = [*map(checker.built, request.extras)]
        extras += [checker.key(Column(name))[0] for name in request.labels]
        self.expressions.update({f"e{i}": extra for i, extra in enumerate(extras)})
        for equation in self.layout.equations:
            equation.extras = [f"e{i}" for i in range(len(extras))]
        for number, start in enumerate(request.breaks):
            is_after = checker.compared_with(Column(str(request.time)), ">=", start)
            self.add(regime(number), (is_after, True), str(request.time))
        if request.is_long and request.panel:
            self.layout.unit = self._factor(Variable(Column(request.panel), request.panel))

    def add(self, column: str, lowered: tuple[Expression, bool], label: str) -> None:
        self.expressions[column], is_double = lowered
        (self.layout.finite if is_double else self.layout.present)[column] = label

    def condition(self, request: Request) -> Expression | None:
        """The rows to read. Those that a missing value leaves undecided are read to be counted."""
        checker = self._checker
        if request.where is None:
            return None

        def is_doubted(side: Expression) -> bool:
            is_text = isinstance(side, Column) and checker.types[side.name].kind is Kind.TEXT
            return is_text or (request.is_stata_if and bool(columns_in(side)))

        decided = checker.condition(request.where)
        widened, absent = as_stata_reads(request.where, is_doubted)
        if not absent:
            return decided
        marker = apply("coalesce", apply("when", decided, Number(0.0)), Number(math.inf))
        names = dict.fromkeys(column.name for side in absent for column in columns_in(side))
        self.add(UNDECIDED, (marker, True), ", ".join(map(quoted_name, names)))
        return checker.condition(widened)

    def _add_strata(self, survey: SurveyColumns) -> None:
        if survey.fpc:
            self._checker.number(Column(survey.fpc))  # raises unless it is numeric
        if survey.strata:
            self.add(STRATUM, self._checker.level(Column(survey.strata)), survey.strata)
        else:
            self.add(STRATUM, (Number(0.0), True), "")
        self.layout.keys[STRATA] = STRATUM

    def _equation(self, name: str, model: Model) -> Equation:
        equation = Equation(name, model)
        self._add_value(equation, [model.dependent])
        for term in (*model.exogenous, *model.endogenous, *model.instruments):
            for variable in term.variables:
                if variable.categorical or self._checker.is_factor(variable.expression):
                    equation.factor_variables.add(variable)
                    equation.factors[variable.expression] = self._factor(variable)
            numeric = [v for v in term.variables if v not in equation.factor_variables]
            self._add_value(equation, numeric)
        return equation

    def _add_value(self, equation: Equation, variables: list[Variable]) -> None:
        if not variables:
            return
        key = frozenset(variables)
        if key not in self._values:
            self._values[key] = f"v{len(self._values)}"
            product = joined("*", [self._checker.number(v.expression) for v in variables])
            self.add(self._values[key], (product, True), Term(tuple(variables)).label)
        equation.values[key] = self._values[key]

    def _factor(self, variable: Variable) -> Factor:
        expression = variable.expression
        if expression not in self._factors:
            declared = (
                self._checker.types[expression.name] if isinstance(expression, Column) else None
            )
            factor = self._factors[expression] = Factor(
                column=f"f{len(self._factors)}",
                label=variable.label,
                order=declared.order if declared else None,
                is_temporal=declared is not None and declared.kind.is_temporal,
            )
            self.add(factor.column, self._checker.level(expression), variable.label)
        return self._factors[expression]


def _masks(layout: Layout) -> list[dict[str, Expression]]:
    """Gives each equation its own rows. Returns the columns to add, in two steps."""
    masks: dict[str, Expression] = {}
    masked: dict[str, Expression] = {}
    columns = dict.fromkeys(c for equation in layout.equations for c in equation.columns)
    for column in columns:
        if column in layout.finite:
            layout.optional[column] = layout.finite.pop(column)
        else:
            del layout.present[column]
    for number, equation in enumerate(layout.equations):
        equation.mask = mask = f"m{number}"
        checks = [
            apply("finite" if column in layout.optional else "present", Column(column))
            for column in equation.columns
        ]
        masks[mask] = joined("&", checks)
        # A factor's levels are those of the equation's own rows.
        for expression, factor in equation.factors.items():
            own = equation.factors[expression] = replace(factor, column=f"{factor.column}_{mask}")
            masked[own.column] = apply("when", Column(mask), Column(factor.column))
    masked[_IN_ANY_EQUATION] = apply("when", joined("|", list(map(Column, masks))), Number(1.0))
    layout.present[_IN_ANY_EQUATION] = ""
    return [masks, masked]


def _selected(
    table: Table, columns: Mapping[str, Expression], condition: Expression | None
) -> Table:
    if isinstance(table, PolarsTable):
        kept = table if condition is None else table.filtered(to_polars(condition))
        terms = {n: e.name if isinstance(e, Column) else to_polars(e) for n, e in columns.items()}
        return kept.computing(terms)
    where = "true" if condition is None else to_sql(condition)
    return _in_sql(table, "prepare", {n: to_sql(e) for n, e in columns.items()}, condition=where)


def _extended(table: Table, columns: Mapping[str, Expression]) -> Table:
    if isinstance(table, PolarsTable):
        return table.computing({n: to_polars(e) for n, e in columns.items()}, keep_others=True)
    return _in_sql(table, "extend", {name: to_sql(e) for name, e in columns.items()})


def _tagged(table: Table, keys: list[str]) -> Table:
    """With a hash of the keys, so that a change in them shows in the sums."""
    if isinstance(table, PolarsTable):
        hashes = pl.sum_horizontal(pl.col(key).hash(seed) % _TAGS for seed, key in enumerate(keys))
        return table.computing({TAG: hashes.cast(pl.Float64)}, keep_others=True)
    return _in_sql(table, "extend", {TAG: f"CAST(hash({', '.join(keys)}) % {_TAGS} AS DOUBLE)"})


def _in_sql(table: Table, template: str, columns: Mapping[str, str], **parts: str) -> SqlTable:
    rows = table.as_sql()
    listed = select_list(f"{sql} AS {name}" for name, sql in columns.items())
    query = render(template, rows=nested(rows.query), columns=listed, **parts)
    return rows.querying(query)

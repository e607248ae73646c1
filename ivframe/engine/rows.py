"""Prepares the rows: the source's columns become the model's terms, weights and keys."""

from dataclasses import dataclass, field

import polars as pl

from ivframe.engine.lowering import Lowering, joined
from ivframe.engine.request import Request
from ivframe.engine.templates import nested, render, select_list
from ivframe.engine.timeline import Timeline
from ivframe.engine.to_polars import to_polars
from ivframe.engine.to_sql import to_sql
from ivframe.errors import DataError, suggestion
from ivframe.formula import Column, Expression, Term, Variable
from ivframe.sources import Kind, PolarsTable, Source, SqlTable, Table, Workspace

WEIGHT, TAG, PERIOD = "w", "tag", "period"
_TAGS = 1024


@dataclass(frozen=True)
class Factor:
    column: str
    label: str
    order: tuple[str, ...] | None
    is_temporal: bool


@dataclass
class Layout:
    """The prepared columns. A row is usable if all of `finite` and `present` are so.

    Those two map the engine's name for a column to the user's.
    """

    finite: dict[str, str] = field(default_factory=dict)
    present: dict[str, str] = field(default_factory=dict)
    values: dict[frozenset[Variable], str] = field(default_factory=dict)
    factors: dict[Expression, Factor] = field(default_factory=dict)
    keys: dict[str, str] = field(default_factory=dict)
    integers: list[str] = field(default_factory=list)
    factor_variables: set[Variable] = field(default_factory=set)

    @property
    def is_weighted(self) -> bool:
        return WEIGHT in self.finite

    @property
    def tagged(self) -> list[str]:
        """The columns that the tag hashes: those that enter no product as numbers."""
        factors = [factor.column for factor in self.factors.values()]
        return [*factors, *self.keys.values(), *([PERIOD] if PERIOD in self.present else [])]

    def numeric_part(self, term: Term) -> frozenset[Variable]:
        return frozenset(term.variables) - self.factor_variables


def prepare(source: Source, request: Request, workspace: Workspace) -> tuple[Table, Layout]:
    """The rows that `where=` keeps, usable or not, so that the kernels can count the drops."""
    aliases = _aliases(source, request)
    unshifted = {column.name: alias for column, alias in aliases.items() if not column.shift}
    table, types = source.select(unshifted, workspace)
    lowering = Lowering(aliases, types)
    builder = _Builder(request, lowering)
    condition = None if request.where is None else lowering.condition(request.where)

    if request.lags() or request.by_period or request.within_panel:
        if request.time is None:
            needs = "Lags need" if request.lags() else "A HAC or Driscoll-Kraay covariance needs"
            raise DataError(
                f"{needs} time=, the column that orders the rows (and panel= for panel data). "
                "The order of the rows is never used."
            )
        table = Timeline(table.as_sql(), request, request.time, lowering).table()
        builder.add(PERIOD, (Column(PERIOD), False), request.time)
        builder.layout.integers.append(PERIOD)

    if isinstance(table, PolarsTable):
        return _in_polars(table, builder, condition), builder.layout
    return _in_sql(table.as_sql(), builder, condition), builder.layout


def _aliases(source: Source, request: Request) -> dict[Column, str]:
    known = set(source.columns)
    for column in request.formula_columns():
        if column.name not in known:
            hint = suggestion(column.name, source.columns)
            raise column.place.error(f"The data has no column {column.name!r}.{hint}")
    for option, name in request.option_columns():
        if name not in known:
            hint = suggestion(name, source.columns)
            raise DataError(f"{option}={name!r} is not a column of the data.{hint}")
    names = [column.name for column in request.formula_columns()]
    names += [name for _, name in request.option_columns()]
    columns = dict.fromkeys([*map(Column, names), *request.lags()])
    return {column: f"c{position}" for position, column in enumerate(columns)}


class _Builder:
    """Names each distinct thing to compute once, and records it in a `Layout`."""

    def __init__(self, request: Request, lowering: Lowering) -> None:
        self.layout = Layout()
        self.expressions: dict[str, Expression] = {}
        self._lowering = lowering
        model = request.model
        self._add_value([model.dependent])
        for term in (*model.exogenous, *model.endogenous, *model.instruments):
            for variable in term.variables:
                if variable.categorical or lowering.is_factor(variable.expression):
                    self._add_factor(variable)
            self._add_value([v for v in term.variables if v not in self.layout.factor_variables])
        for option, name in request.option_columns():
            if option == "weights":
                self.add(WEIGHT, (lowering.number(Column(name)), True), name)
            elif name not in self.layout.keys:
                self.layout.keys[name] = f"k{len(self.layout.keys)}"
                self.add(self.layout.keys[name], lowering.key(Column(name)), name)
                if lowering.types[name].kind is Kind.INTEGER:
                    self.layout.integers.append(self.layout.keys[name])

    def add(self, column: str, lowered: tuple[Expression, bool], label: str) -> None:
        self.expressions[column], is_double = lowered
        (self.layout.finite if is_double else self.layout.present)[column] = label

    def _add_value(self, variables: list[Variable]) -> None:
        if variables and frozenset(variables) not in self.layout.values:
            column = self.layout.values[frozenset(variables)] = f"v{len(self.layout.values)}"
            product = joined("*", [self._lowering.number(v.expression) for v in variables])
            self.add(column, (product, True), Term(tuple(variables)).label)

    def _add_factor(self, variable: Variable) -> None:
        self.layout.factor_variables.add(variable)
        expression = variable.expression
        if expression not in self.layout.factors:
            declared = (
                self._lowering.types[expression.name] if isinstance(expression, Column) else None
            )
            factor = self.layout.factors[expression] = Factor(
                column=f"f{len(self.layout.factors)}",
                label=variable.label,
                order=declared.order if declared else None,
                is_temporal=declared is not None and declared.kind.is_temporal,
            )
            self.add(factor.column, self._lowering.level(expression), variable.label)


def _in_polars(table: PolarsTable, builder: _Builder, condition: Expression | None) -> Table:
    frame = table.frame.lazy()
    if condition is not None:
        frame = frame.filter(to_polars(condition))
    frame = frame.select(**{name: to_polars(e) for name, e in builder.expressions.items()})
    if tagged := builder.layout.tagged:
        hashes = pl.sum_horizontal(
            pl.col(key).hash(seed) % _TAGS for seed, key in enumerate(tagged)
        )
        frame = frame.with_columns(hashes.cast(pl.Float64).alias(TAG))
    return PolarsTable(frame, table.workspace)


def _in_sql(table: SqlTable, builder: _Builder, condition: Expression | None) -> Table:
    tagged = ", ".join(builder.layout.tagged)
    query = render(
        "prepare",
        rows=nested(table.query),
        columns=select_list(f"{to_sql(e)} AS {name}" for name, e in builder.expressions.items()),
        condition="true" if condition is None else to_sql(condition),
        tag=f", CAST(hash({tagged}) % {_TAGS} AS DOUBLE) AS {TAG}" if tagged else "",
    )
    return SqlTable(table.database, query)

"""Opens a moment table for one request, if its sums can serve it."""

from dataclasses import replace

import polars as pl

from ivframe.engine.backends.stored.kernel import StoredSums
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.moments.part import Contents, means
from ivframe.engine.moments.source import MomentSource, needs_rows
from ivframe.engine.prepare.columns import finish, prepare
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.request import Request
from ivframe.errors import DataError, OptionError, column_suggestion, counted, listing
from ivframe.formula import Column, Model
from ivframe.sources import PolarsSource, Workspace


def open_stored(
    source: MomentSource, request: Request, workspace: Workspace
) -> tuple[StoredSums, Layout, Pilot]:
    contents = source.contents
    _check_options(request, contents)
    for model in request.models:
        _check_terms(model, contents)
    if not source.rows:
        raise DataError("No rows are left: the moment table is empty.")

    names = [column.name for column in request.formula_columns()]
    kept = [0, *sorted(1 + contents.columns.index(name) for name in names)]
    parts = [part.select(kept) for part in source.parts]
    numbers = {contents.columns[column - 1]: i for i, column in enumerate(kept) if column}
    if source.dropped and len(names) < len(contents.columns):
        workspace.journal.note(
            f"The moment table dropped {counted(source.dropped, 'row')} for a missing value in "
            "any of its columns, in this model or not."
        )

    # One row of means is laid out as the rows would be, and gives the pilot its centres.
    centres = means(parts)
    row: dict[str, object] = {name: 1.0 for _, name in request.option_columns()}
    for name in request.clusters:
        labels = parts[0].keys[:, contents.clusters.index(name)]
        row[name] = "" if labels.cast(pl.Float64, strict=False).has_nulls() else 1.0
    row |= {name: centres[number] for name, number in numbers.items()}
    table, layout = prepare(PolarsSource(pl.LazyFrame([row])), request, workspace)
    pilot = Pilot.of(finish(table, layout, own_samples=False).head(1), layout)
    values = {
        value: numbers[variable.expression.name]
        for equation in layout.equations
        for (variable,), value in equation.values.items()
        if isinstance(variable.expression, Column)
    }
    keys = {key: contents.clusters.index(name) for name, key in layout.keys.items()}
    return StoredSums(parts, values, keys, contents.columns + contents.clusters), layout, pilot


def _check_options(request: Request, contents: Contents) -> None:
    if request.weights != contents.weights or request.weight_type != contents.weight_type:
        made = f"with the {contents.weight_type} weights {contents.weights!r}"
        raise OptionError(
            f"The moment table was made {made if contents.weights else 'without weights'}, and "
            "so is every fit on it. Leave out weights= and weight_type=, or make it again."
        )
    if unknown := [name for name in request.clusters if name not in contents.clusters]:
        has = f"clusters by {listing(contents.clusters)}" if contents.clusters else "no clusters"
        raise DataError(
            f"Clustering by {listing(unknown)} needs the sums of each cluster, and the moment "
            f"table has {has}. Make it again with cluster={list(request.clusters)}."
        )
    if request.where is not None:
        raise needs_rows("where=", "Filter them before the table is made.")
    if request.own_samples:
        raise needs_rows("suregub", "They are those of the complete rows, which sureg fits.")
    beyond_sums = {
        "A lag": request.lags(),
        "A HAC or Driscoll-Kraay covariance": request.goes_by_period,
        "A survey design": request.survey,
        "time= or panel=": request.time or request.panel,
        # Whatever else a request may ask for is refused too, and never ignored.
        "This": request
        != replace(
            contents.request,
            models=request.models,
            clusters=request.clusters,
            compute=request.compute,
            equations=request.equations,
            pools_instruments=request.pools_instruments,
        ),
    }
    for subject, is_asked in beyond_sums.items():
        if is_asked:
            raise needs_rows(subject)


def _check_terms(model: Model, contents: Contents) -> None:
    if model.absorbed:
        raise needs_rows("An absorbed effect")
    as_column = "Compute it as a column before the table is made."
    for term in (*model.exogenous, *model.endogenous, *model.instruments):
        if len(term.variables) > 1:
            raise needs_rows(f"The interaction {term.label!r}", as_column)
    for variable in model.variables():
        column = variable.expression
        if variable.categorical:
            way_out = "Make a dummy column for each level before the table is made."
            raise needs_rows(f"The factor {variable.label!r}", way_out)
        if not isinstance(column, Column):
            raise needs_rows(f"The transform {variable.label!r}", as_column)
        if column.name not in contents.columns:
            hint = column_suggestion(column.name, contents.columns)
            raise column.place.error(
                f"The moment table has no column {column.name!r}."
                + (hint or f" It has {listing(contents.columns, most=20)}.")
            )

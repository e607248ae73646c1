"""The back end for a moment table, which serves the requests that its sums suffice for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import polars as pl

from ivframe.engine.backends.backend import Backend, Prepared
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.stored.kernel import StoredKernel, StoredSums
from ivframe.engine.backends.stored.review import reviewed
from ivframe.engine.build.basis import Basis
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.moments.part import Contents, means
from ivframe.engine.moments.source import MomentSource
from ivframe.engine.prepare.columns import finish, prepare
from ivframe.engine.prepare.design import Design
from ivframe.engine.request import Request
from ivframe.engine.scan.results import Extent
from ivframe.engine.scan.spec import Reduction, ScoreSpec
from ivframe.errors import DataError, OptionError, column_suggestion, counted, listing
from ivframe.formula import Column
from ivframe.sources import LocalTable, PolarsSource

_ON_THE_ROWS = "Fit the model on the rows."
_WAYS_OUT = {
    Capability.CONDITIONS: "Filter them before the table is made.",
    Capability.TERMS: "Compute it as a column before the table is made.",
    Capability.FACTORS: "Make a dummy column for each level before the table is made.",
    Capability.OWN_SAMPLES: "They are those of the complete rows, which sureg fits.",
    Capability.GROUPS: "Make a moment table of each group.",
    Capability.LOCAL_ROWS: "Use the rows: predictions take them as data=.",
    Capability.POLARS_EXPRESSIONS: "Apply it before the table is made.",
}


class StoredBackend(Backend):
    """The back end that answers from a moment table's sums. It can do nothing that takes rows."""

    capabilities = frozenset[Capability]()
    _stored: StoredSums

    @classmethod
    def refusal(cls, capability: Capability, subject: str) -> DataError:
        way_out = _WAYS_OUT.get(capability, _ON_THE_ROWS)
        return DataError(f"{subject} needs the rows, and a moment table holds only sums. {way_out}")

    def kernel(
        self, extent: Extent, scores: ScoreSpec, reductions: Sequence[Reduction] = ()
    ) -> StoredKernel:
        self.prepare()
        return StoredKernel(self._stored, self.journal)

    def reviewed(self, basis: Basis, design: Design, scores: ScoreSpec, scale: float) -> Basis:
        return reviewed(basis, design, scores, scale, self._stored, self.journal)

    def _open(self) -> Prepared:
        source, request = cast(MomentSource, self.source), self.request
        _check_request(request, contents := source.contents)
        if not source.rows:
            raise DataError("No rows are left: the moment table is empty.")

        names = [column.name for column in request.formula_columns]
        kept = [0, *sorted(1 + contents.columns.index(name) for name in names)]
        parts = [part.select(kept) for part in source.parts]
        numbers = {contents.columns[column - 1]: i for i, column in enumerate(kept) if column}
        if source.dropped and len(names) < len(contents.columns):
            self.journal.note(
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
        table, layout = prepare(PolarsSource(pl.LazyFrame([row])), request, self.workspace)
        pilot = Pilot.of(cast(LocalTable, finish(table, layout, own_samples=False)).head(1), layout)
        values = {
            value: numbers[variable.expression.name]
            for equation in layout.equations
            for (variable,), value in equation.values.items()
            if isinstance(variable.expression, Column)
        }
        keys = {key: contents.clusters.index(name) for name, key in layout.keys.items()}
        layout.required = [*contents.columns, *contents.clusters]
        self._stored = StoredSums(parts, values, keys)
        return Prepared(layout, pilot)


def _check_request(request: Request, contents: Contents) -> None:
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
    served = replace(
        contents.request,
        models=request.models,
        clusters=request.clusters,
        compute=request.compute,
        equations=request.equations,
        pools_instruments=request.pools_instruments,
    )
    if request != served:  # whatever else a request may ask for is refused too, and never ignored
        raise StoredBackend.refusal(Capability.ROW_FUNCTIONS, "This")
    for variable in (variable for model in request.models for variable in model.variables()):
        column = cast(Column, variable.expression)
        if column.name not in contents.columns:
            hint = column_suggestion(column.name, contents.columns)
            raise column.place.error(
                f"The moment table has no column {column.name!r}."
                + (hint or f" It has {listing(contents.columns, most=20)}.")
            )

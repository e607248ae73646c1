"""Draws the estimation sample: which rows, which levels, and the first sums."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import TypeVar

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine.basis import find_basis
from ivframe.engine.blas_threads import blas_threads
from ivframe.engine.design import (
    CONSTANT,
    Design,
    DesignColumn,
    check_level_count,
    expand,
)
from ivframe.engine.pilot import Pilot
from ivframe.engine.plan import gram_scores
from ivframe.engine.request import Request
from ivframe.engine.rows import TAG, Layout, prepare
from ivframe.engine.sample import Roles, Sample
from ivframe.engine.scanner import Checksum, Scanner
from ivframe.engine.sums import BY_ROW, Census, Levels, Scores, Sums, source_changed
from ivframe.errors import DataError, counted, listing
from ivframe.journal import Journal
from ivframe.sources import PolarsTable, Source, SqlTable, Workspace

# A source of fewer cells than this (16 MB) is read once and kept.
_CELLS_KEPT = 2_000_000


_Result = TypeVar("_Result")


def with_sample(
    source: Source, request: Request, journal: Journal, use: Callable[[Sample], _Result]
) -> _Result:
    """Draw the sample and `use` it. It can be asked for sums only then: nothing stays open."""
    workspace = Workspace(journal)
    with blas_threads("one"):
        return workspace.run(lambda: use(_draw(source, request, workspace)))


def _draw(source: Source, request: Request, workspace: Workspace) -> Sample:
    journal = workspace.journal
    table, layout = prepare(source, request, workspace)
    most_kept = _CELLS_KEPT // (len(layout.finite) + len(layout.present))
    head = table.head(most_kept)
    pilot, first_rows = Pilot(head, layout), head.height
    is_left_in_database = isinstance(table, SqlTable) and request.compute == "sql"
    if first_rows < most_kept and not is_left_in_database:
        table, journal.source_is_kept = PolarsTable(head, workspace), True
    del head
    scanner = Scanner(table, layout, request.compute, journal, pilot)
    first = _FirstScans(scanner, request, journal, pilot)
    if isinstance(table, SqlTable) and first_rows and table.is_exhausted():
        raise source_changed()
    return first.sample()


class _FirstScans:
    """Finds the levels, then sums the cross products of the columns less their pilot centres."""

    def __init__(self, scanner: Scanner, request: Request, journal: Journal, pilot: Pilot) -> None:
        self._scanner, self._request, self._journal, self._pilot = scanner, request, journal, pilot
        self._layout = layout = scanner.layout
        self._levels = self._find_levels() if layout.factors else None
        self._design = expand(request.model, layout, self._levels.values if self._levels else {})
        columns = _working_columns(self._design, layout)
        shifts, self._scales = pilot.centres_and_scales(columns, request.model.intercept)
        width = len(columns)
        self._template = Scores(columns, shifts, np.empty((0, width)), [], True, np.zeros(width))
        self._sums = scanner.census(gram_scores(self._template, np.diag(self._scales)))

    def sample(self) -> Sample:
        request, sums = self._request, self._sums
        self._check(sums)
        total = float(sums.outer[0, 0])
        nobs = _observations(total, request) if request.weights_count_rows else sums.rows
        weight_scale = 1.0 if request.weights_count_rows else nobs / total
        checksum = Checksum(sums.outer, self._scales, sums.rows)
        self._template = replace(self._template, probe=checksum.probe)

        def rescan(combinations: Floats) -> Floats:
            scores = gram_scores(self._template, combinations)
            purpose = "cross products, whitened"
            return weight_scale * self._scanner.sums(scores, BY_ROW, checksum, purpose).outer

        roles = _roles(self._design, request.model.intercept)
        modelled = range(roles.exogenous.start, roles.dependent + 1)
        gram, shifts = weight_scale * sums.outer, self._template.shifts
        return Sample(
            request=request,
            names=[column.name for column in self._template.columns],
            roles=roles,
            basis=find_basis(gram, self._scales, shifts, modelled, rescan),
            nobs=nobs,
            n_dropped=sums.census.rows_read - sums.rows,
            periods=self._scanner.extent.periods,
            total_weight=weight_scale * total,
            constant_terms=self._design.constant_terms,
            _weight_scale=weight_scale,
            _template=self._template,
            _scanner=self._scanner,
            _checksum=checksum,
        )

    def _find_levels(self) -> Levels:
        levels = self._scanner.levels()
        for factor in self._layout.factors.values():
            check_level_count(factor, len(levels.values[factor.column]))
        if not levels.rows:
            self._check_weights(self._pilot.census)
            raise source_changed() if self._pilot.has_rows else self._no_rows(self._pilot.census)
        return levels

    def _check(self, sums: Sums) -> None:
        census, levels = sums.census, self._levels
        self._check_weights(census)
        if levels and (levels.rows, levels.tags) != (sums.rows, census.tags):
            raise source_changed()
        for column, count in census.infinite.items():
            if count:
                label = self._layout.finite[column]
                self._journal.warn(f"Dropped {counted(count, 'row')} where {label!r} is infinite.")
        if not sums.rows:
            raise self._no_rows(census)
        overflowed = np.flatnonzero(~np.isfinite(np.diag(sums.outer))).tolist()
        if overflowed:
            names = [
                self._template.columns[i].name if i else self._request.weights for i in overflowed
            ]
            raise DataError(f"The squares of {listing(names)} overflow. Rescale the values.")

    def _check_weights(self, census: Census) -> None:
        name = self._request.weights
        if census.negative_weights:
            raise DataError(
                f"The weight {name!r} is negative in {counted(census.negative_weights, 'row')}. "
                "Correct or filter out those rows."
            )
        if census.fractional_weights and self._request.weight_type == "frequency":
            raise DataError(
                f"The frequency weight {name!r} is not a whole number in "
                f"{counted(census.fractional_weights, 'row')}. For weights that are not counts, "
                "use weight_type='analytic', 'probability' or 'importance'."
            )

    def _no_rows(self, census: Census) -> DataError:
        if not census.rows_read:
            reason = "the source is empty" if self._request.where is None else "where= keeps none"
        else:
            labels = dict.fromkeys([*self._layout.finite.values(), *self._layout.present.values()])
            zero = ", or a weight of zero" if self._layout.is_weighted else ""
            reason = f"each has a missing value in one of {listing(labels, most=20)}{zero}"
            if missing := self._pilot.always_missing:
                seen = counted(self._pilot.census.rows_read, "row")
                reason += f"; {listing(missing)} is missing or infinite in the first {seen}"
        return DataError(f"No rows are left: {reason}.")


def _working_columns(design: Design, layout: Layout) -> list[DesignColumn]:
    tag = [DesignColumn(TAG, TAG)] if layout.tagged else []
    modelled = [*design.exogenous, *design.instruments, *design.endogenous, design.dependent]
    return [CONSTANT, *modelled, *tag]


def _roles(design: Design, intercept: bool) -> Roles:
    widths = map(len, (design.exogenous, design.instruments, design.endogenous))
    edges = list(accumulate(widths, initial=1))
    edges[0] = 0 if intercept else 1
    exogenous, instruments, endogenous = (range(*ends) for ends in pairwise(edges))
    return Roles(exogenous, instruments, endogenous, dependent=edges[-1])


def _observations(total_weight: float, request: Request) -> int:
    # Importance weights that sum to a whole number must not lose one to rounding.
    slack = 1e-11 * total_weight if request.weight_type == "importance" else 0.0
    return math.floor(total_weight + min(slack, 0.5))

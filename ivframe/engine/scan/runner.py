"""Runs each scan on the kernel that suits it, and checks that the rows stay the same."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ivframe.arrays import Booleans, Floats
from ivframe.engine.backends.automatic import Workload, choose_kernel
from ivframe.engine.backends.backend import Rows
from ivframe.engine.backends.spark.effects import fill_level_totals
from ivframe.engine.backends.spark.kernel import SparkKernel, choose_on_spark
from ivframe.engine.backends.sql.kernel import SqlKernel
from ivframe.engine.backends.sql.time import check_reach
from ivframe.engine.backends.stored.kernel import StoredKernel, StoredSums
from ivframe.engine.backends.stream.kernel import StreamKernel
from ivframe.engine.backends.stream.sparse_blocks import sparse_sets
from ivframe.engine.backends.stream.totals import table_ranges
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.prepare.design import MAX_COLUMNS
from ivframe.engine.prepare.layout import PERIOD, Layout
from ivframe.engine.scan.checksum import Checksum
from ivframe.engine.scan.spec import (
    Extent,
    Grouping,
    Kernel,
    Levels,
    RowFunction,
    ScoreSpec,
    Sums,
    SumsByPattern,
    added,
)
from ivframe.journal import Journal, Scan
from ivframe.sources import SparkTable, SqlTable, Table

_Total = TypeVar("_Total")


class Scanner:
    def __init__(self, rows: Rows) -> None:
        _, self.layout, pilot = rows.opened
        self.rows = rows
        self.extent = Extent(pilot.census.rows_read)
        self._distinct = pilot.distinct
        self._patterns_seen = pilot.patterns

    def levels(self) -> Levels:
        with self._scan("levels of the factors", self._work(0)) as (kernel, scan):
            levels = kernel.levels(MAX_COLUMNS)
            scan.rows = levels.rows
        return levels

    def census(self, scores: ScoreSpec, level_totals: LevelTotals | None) -> Sums:
        table, self.extent = self.rows.table, Extent(self.extent.rows)  # no row is known as usable
        if level_totals and not isinstance(table, SparkTable):
            with self.recorded("cross products, and totals by level", "arrow") as scan:
                sums = StreamKernel(table, self.layout, self.extent).census_with(
                    scores, level_totals
                )
        else:
            with self._scan("cross products", self._work(len(scores.pairs))) as (kernel, scan):
                sums = kernel.census(scores)
        if level_totals and isinstance(table, SparkTable):
            fill_level_totals(level_totals, table, self.layout, scores, sums, self._journal)
        scan.rows = sums.rows
        self.extent = Extent(sums.rows, sums.census.ranges, sums.rows == sums.census.rows_read)
        return sums

    def sums(self, scores: ScoreSpec, grouping: Grouping, checksum: Checksum, purpose: str) -> Sums:
        keys, width = self.keys(grouping), len(scores.pairs)
        needs_sort = keys and table_ranges(self.extent, keys, width) is None
        work = replace(
            self._work(width),
            combinations=len(scores.combinations),
            is_grouped=bool(keys),
            needs_numpy=bool(scores.mixing or scores.derivation),
            is_sparse=bool(sparse_sets(scores)),
            groups_to_sort=math.prod(self._distinct[key] for key in keys) if needs_sort else None,
            lags=grouping.lags.last_lag(self.extent.periods) if grouping.lags else None,
        )
        if grouping.lags and self.is_distributed:
            check_reach(keys, grouping.lags, self.extent, "for Spark, which joins rows to lags")
        with self._scan(purpose, work) as (kernel, scan):
            if grouping.history is None:
                sums = kernel.sums(scores, keys, grouping.lags)
            else:
                sums = kernel.histories(scores, keys, grouping.history)
            scan.rows = sums.rows
        checksum.verify(sums)
        return sums

    def by_pattern(
        self, scores: ScoreSpec, most: int, checksum: Checksum, purpose: str
    ) -> SumsByPattern | None:
        if self._patterns_seen > most:
            return None
        with self._scan(purpose, self._work(len(scores.pairs))) as (kernel, scan):
            parts = kernel.by_pattern(scores, most)
            if parts is None:
                return None
            scan.rows = sum(part.rows for part in parts.values())
        total = sum(part.checksum for part in parts.values())
        checksum.verify(Sums(np.empty(0), rows=scan.rows, checksum=total))
        return parts

    def visit(
        self,
        scores: ScoreSpec,
        term: Callable[[Booleans, Floats], Sequence[Floats]],
        checksum: Checksum,
        purpose: str,
    ) -> list[Floats]:
        """Add up what `term` makes of the scores, given the equations observed in their rows."""

        def work(kernel: StreamKernel) -> tuple[Sums, list[Floats]]:
            totals: list[Floats] = []

            def take(observed: Booleans, block: Floats) -> None:
                totals[:] = added(totals, term(observed, block))

            return kernel.visit(scores, take), totals

        return self.streamed(work, added, checksum, purpose)

    def total(
        self, scores: ScoreSpec, term: RowFunction, checksum: Checksum, purpose: str
    ) -> list[Floats]:
        """Add up what `term` makes of the scores' combinations."""
        return self.streamed(lambda kernel: kernel.total(scores, term), added, checksum, purpose)

    def streamed(
        self,
        work: Callable[[StreamKernel], tuple[Sums, _Total]],
        add: Callable[[_Total, _Total], _Total],
        checksum: Checksum,
        purpose: str,
        rows: tuple[Table, Layout] | None = None,
    ) -> _Total:
        """Run `work` on each part of the rows, or of these other `rows`, as `Table.fold` does."""
        (table, layout), extent = rows or (self.rows.table, self.layout), self.extent
        return self.folded(
            table, lambda part: work(StreamKernel(part, layout, extent)), add, checksum, purpose
        )

    @property
    def is_distributed(self) -> bool:
        return isinstance(self.rows.opened.table, SparkTable)

    def folded(
        self,
        table: Table,
        work: Callable[[Table], tuple[Sums, _Total]],
        add: Callable[[_Total, _Total], _Total],
        checksum: Checksum,
        purpose: str,
    ) -> _Total:
        with self.recorded(purpose, "arrow") as scan:
            sums, total = table.fold(work, lambda a, b: (a[0] + b[0], add(a[1], b[1])))
            scan.rows = sums.rows
        checksum.verify(sums)
        return total

    @property
    def _journal(self) -> Journal:
        return self.rows.workspace.journal

    def keys(self, grouping: Grouping) -> list[str]:
        by_period = grouping.lags is not None or grouping.history is not None
        return [self.layout.keys[name] for name in grouping.keys] + [PERIOD] * by_period

    def _work(self, width: int) -> Workload:
        # Rows that go by time are measured to be quicker streamed, wherever they are.
        in_database = isinstance(self.rows.table, SqlTable) and PERIOD not in self.layout.present
        return Workload(self.extent.rows, width, self._journal.source_is_kept, in_database)

    @contextmanager
    def _scan(self, purpose: str, work: Workload) -> Iterator[tuple[Kernel, Scan]]:
        name, kernel = self._kernel(work)
        with self.recorded(purpose, name) as scan:
            yield kernel, scan

    @contextmanager
    def recorded(self, purpose: str, kernel: str) -> Iterator[Scan]:
        # Overflow is looked for in the sums, where the column can be named.
        with self._journal.scan(purpose, kernel) as scan, np.errstate(all="ignore"):
            yield scan

    def _kernel(self, work: Workload) -> tuple[str, Kernel]:
        if isinstance(table := self.rows.table, StoredSums):
            return "moments", StoredKernel(table, self._journal)
        choose = choose_on_spark if self.is_distributed else choose_kernel
        name = choose(self.rows.request.compute, work)
        streaming = SparkKernel if self.is_distributed else StreamKernel
        return name, (SqlKernel if name == "sql" else streaming)(table, self.layout, self.extent)

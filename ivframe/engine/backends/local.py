"""The back ends for rows that this process reads: streamed, in SQL, or as suits each scan."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import cast

import polars as pl

from ivframe import tuning
from ivframe.engine.backends.backend import RowKernel
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.mapped_table import MappedTable
from ivframe.engine.backends.row_backend import RowBackend
from ivframe.engine.backends.stream.kernel import StreamKernel
from ivframe.engine.backends.stream.sparse_blocks import sparse_sets
from ivframe.engine.backends.stream.totals import table_ranges
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.effects.steps import LevelStep
from ivframe.engine.groups.partition import GroupSource, Partition
from ivframe.engine.prepare.layout import PERIOD, Layout
from ivframe.engine.prepare.pivot import Pivot
from ivframe.engine.scan.results import Extent, Sums, source_changed
from ivframe.engine.scan.spec import Reduction, ScoreSpec
from ivframe.sources import DuckDbTable, LocalSource, LocalTable, PolarsTable, Source, Workspace

_MOST_SQL_LAGS, _MOST_SQL_LAGGED_ROWS = 1_000, 20_000_000
# Scores a row up to which aggregating beats moving the rows out of a database, or sorting them.
_NARROW = 16
# Groups times scores up to which DuckDB's hash table stays in the cache.
_SMALL_HASH_TABLE = 200_000


class LocalBackend(RowBackend[LocalTable]):
    """A back end for rows that this process reads. It streams whatever SQL cannot compute."""

    capabilities = frozenset(Capability)
    _leaves_rows_in_database = False

    def kernel(
        self, extent: Extent, scores: ScoreSpec | None, reductions: Sequence[Reduction] = ()
    ) -> RowKernel:
        # SQL joins every row to every lag, and the quadratic spectral kernel has no last lag.
        lags = max((r.lags.last_lag(extent.periods) for r in reductions if r.lags), default=0)
        reaches_far = lags > _MOST_SQL_LAGS and lags * extent.rows > _MOST_SQL_LAGGED_ROWS
        needs_numpy = reaches_far or (scores is not None and scores.needs_numpy)
        if not needs_numpy and self._prefers_sql(extent, scores, reductions):
            return self.sql_kernel(extent)
        return StreamKernel(self.table, self.prepare().layout, extent)

    def census_by_level(self, scores: ScoreSpec, level_totals: LevelTotals) -> Sums:
        layout, pilot = self.prepare()
        kernel = StreamKernel(self.table, layout, Extent(pilot.census.rows_read))
        with self.recorded("cross products, and totals by level", kernel.name) as scan:
            sums = kernel.census_by_level(scores, level_totals)
            scan.rows = sums.rows
        return sums

    def check_rereadable(self) -> None:
        table, had_rows = self._opened, self.prepare().pilot.census.rows_read
        if isinstance(table, DuckDbTable) and had_rows and table.is_exhausted():
            raise source_changed()

    def partition(self, by: Sequence[str], workspace: Workspace) -> Partition:
        source = cast(LocalSource, self.source)
        return Partition(source, source.as_polars(), self.request, by, workspace)

    def group(self, key: pl.DataFrame) -> Source:
        return GroupSource(self.row_source, key)

    @abstractmethod
    def _prefers_sql(
        self, extent: Extent, scores: ScoreSpec | None, reductions: Sequence[Reduction]
    ) -> bool: ...

    def _with_pilot(
        self, table: LocalTable, layout: Layout, known: Pilot | None
    ) -> tuple[LocalTable, Pilot]:
        most_kept = tuning.MOST_KEPT_CELLS // layout.width
        head = table.head(most_kept)
        stays = self._leaves_rows_in_database and isinstance(table, DuckDbTable)
        is_kept = self.journal.source_is_kept = head.height < most_kept and not stays
        kept = PolarsTable(head, self.workspace) if is_kept else table
        return kept, known or Pilot.of(head, layout)

    def _with_step(self, table: LocalTable, step: LevelStep) -> LocalTable:
        return MappedTable(table, step, self.workspace)

    def _widened(self, long: LocalTable, pivot: Pivot) -> LocalTable | None:
        return pivot.in_a_file(long, self.workspace)


class StreamBackend(LocalBackend):
    """The back end that streams every scan: `compute="arrow"`."""

    def _prefers_sql(
        self, extent: Extent, scores: ScoreSpec | None, reductions: Sequence[Reduction]
    ) -> bool:
        return False


class SqlBackend(LocalBackend):
    """The back end that has DuckDB compute every scan that it can: `compute="sql"`."""

    capabilities = frozenset(Capability) - {Capability.STACKED_GROUPS}
    _leaves_rows_in_database = True

    def _prefers_sql(
        self, extent: Extent, scores: ScoreSpec | None, reductions: Sequence[Reduction]
    ) -> bool:
        return True


class AutomaticBackend(LocalBackend):
    """The back end that takes the quicker kernel for each scan, by `benchmarks/kernels.py`."""

    def _prefers_sql(
        self, extent: Extent, scores: ScoreSpec | None, reductions: Sequence[Reduction]
    ) -> bool:
        (layout, pilot), width = self.prepare(), len(scores.pairs) if scores else 0
        if self.journal.source_is_kept or any(each.lags for each in reductions):
            return False
        if scores and reductions and sparse_sets(scores):  # which only the stream sums by level
            return False
        groupings = [each.keys for each in reductions if each.keys]
        if not (scores and groupings):
            # Rows that go by time are measured to be quicker streamed, wherever they are.
            in_database = isinstance(self.table, DuckDbTable) and PERIOD not in layout.present
            return in_database and width <= _NARROW
        to_sort = [keys for keys in groupings if table_ranges(extent, keys, width) is None]
        groups = sum(math.prod(pilot.distinct[key] for key in keys) for keys in to_sort)
        is_cheap = len(scores.combinations) <= 2 and groups * width <= _SMALL_HASH_TABLE
        return bool(to_sort) and (width <= _NARROW or is_cheap)

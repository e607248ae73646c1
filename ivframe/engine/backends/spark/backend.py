"""The back end for rows that lie on Spark's executors, and stay there."""

from collections.abc import Sequence
from typing import cast

import polars as pl

from ivframe.engine.backends.backend import RowKernel
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.row_backend import RowBackend
from ivframe.engine.backends.spark.effects import fill_level_totals, joined
from ivframe.engine.backends.spark.groups import SparkGroup, SparkPartition
from ivframe.engine.backends.spark.kernel import SparkSqlKernel, SparkStreamKernel
from ivframe.engine.backends.spark.pilot import pilot_in_sql
from ivframe.engine.backends.sql.time import check_reach
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.effects.steps import LevelStep
from ivframe.engine.groups.partition import Partition
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.prepare.pivot import Pivot
from ivframe.engine.scan.results import Census, Extent, Sums
from ivframe.engine.scan.spec import Reduction, ScoreSpec
from ivframe.errors import DataError, IvframeError, NotApplicableError
from ivframe.sources import BatchSource, Source, Table, Workspace
from ivframe.sources.spark import SparkSource, SparkTable

# Scores a row up to which Spark's own aggregates are used, since they need no Python on executors.
_NARROW = 16


class SparkBackend(RowBackend[SparkTable]):
    """The back end that sends the work to Spark's executors, and brings back only sums."""

    capabilities = frozenset(Capability) - {
        Capability.LOCAL_ROWS,
        Capability.POLARS_EXPRESSIONS,
        Capability.STACKED_GROUPS,
    }
    reads_lags_apart = True

    @classmethod
    def refusal(cls, capability: Capability, subject: str) -> IvframeError:
        if capability is Capability.POLARS_EXPRESSIONS:
            return NotApplicableError(
                f"{subject} cannot run in Spark. Write it as text, such as 'age < 65' for where= "
                "or I(x^2) for a term, or add it to the DataFrame as a column."
            )
        return DataError(
            f"{subject} would bring the rows of a Spark DataFrame to the driver. To predict in "
            "Spark, give fit.to_sql(dialect='spark') to selectExpr. If the rows are few, pass "
            "frame.toArrow()."
        )

    def kernel(
        self, extent: Extent, scores: ScoreSpec | None, reductions: Sequence[Reduction] = ()
    ) -> RowKernel:
        for each in reductions:
            if each.lags:
                check_reach(each.keys, each.lags, extent, "for Spark, which joins rows to lags")
        compute, is_wide = self.request.compute, scores is not None and len(scores.pairs) > _NARROW
        if compute == "arrow" or (compute == "auto" and is_wide) or (scores and scores.needs_numpy):
            return SparkStreamKernel(self.table, self.prepare().layout, extent)
        return self.sql_kernel(extent)

    def sql_kernel(self, extent: Extent) -> SparkSqlKernel:
        return SparkSqlKernel(self.table, self.prepare().layout, extent)

    def census_by_level(self, scores: ScoreSpec, level_totals: LevelTotals) -> Sums:
        sums, layout = self.census(scores), self.prepare().layout
        fill_level_totals(level_totals, self.table, layout, scores, sums, self.journal)
        return sums

    def partition(self, by: Sequence[str], workspace: Workspace) -> Partition:
        source = self.row_source
        return SparkPartition(source, source, self.request, by, workspace)

    def group(self, key: pl.DataFrame) -> Source:
        return SparkGroup(cast(SparkSource, self.source), key)

    def adjacent(self, table: Table, keys: Sequence[str]) -> Table:
        return cast(SparkTable, table).grouped(keys)

    def shared_pilot(self, table: Table, layout: Layout) -> Pilot:
        return pilot_in_sql(table.as_sql(), layout)

    def _with_pilot(
        self, table: SparkTable, layout: Layout, known: Pilot | None
    ) -> tuple[SparkTable, Pilot]:
        return table, known or self.shared_pilot(table, layout)

    def _with_step(self, table: SparkTable, step: LevelStep) -> SparkTable:
        return joined(table, step)

    def _widened(self, long: SparkTable, pivot: Pivot) -> SparkTable | None:
        """Each scan widens the rows anew, so a first one checks them."""

        def checked(part: BatchSource) -> tuple[Census, int]:
            return (census := Census()), sum(map(len, pivot.widened(part, census)))

        by_time = long.grouped([pivot.time])
        pivot.census, periods = by_time.fold(checked, lambda a, b: (a[0] + b[0], a[1] + b[1]))
        if not periods:
            return None
        return by_time.mapped(lambda part: pivot.widened(part, Census()), pivot.long_columns())

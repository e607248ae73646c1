"""The kernels on Spark: its own aggregates, and the stream on each partition."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.engine.backends.sql.kernel import SqlKernel
from ivframe.engine.backends.sql.steps import Vectors, is_usable, score_matrix, scores_step
from ivframe.engine.backends.stream.blocks import ScoreBlocks, usable_rows
from ivframe.engine.backends.stream.kernel import StreamKernel
from ivframe.engine.prepare.layout import PERIOD, Layout
from ivframe.engine.scan.results import Sums, SumsByPattern, added_by_key
from ivframe.engine.scan.spec import Reduction, ScoreSpec
from ivframe.sources import BatchSource, SqlTable
from ivframe.sources.spark import SparkTable


class SparkSqlKernel(SqlKernel):
    """The kernel that has Spark's own aggregates compute the sums."""

    _table: SparkTable
    _plans_many_aggregates = False

    def _scores(self, scores: ScoreSpec, keys: Sequence[str] = ()) -> tuple[SqlTable, str]:
        return self._table, scores_of_usable_rows(self._table, self._layout, scores)


class SparkStreamKernel(SparkSqlKernel):
    """The kernel that streams each of Spark's partitions.

    A group's rows may lie anywhere. So for grouped sums the executors form each row's scores, Spark
    adds them up by key with the SQL kernel's own steps, and the executors multiply the totals.
    """

    name = "arrow"

    def census(self, scores: ScoreSpec) -> Sums:
        return self._streamed(lambda kernel: kernel.census(scores), len(scores.pairs))

    def by_pattern(self, scores: ScoreSpec, most: int) -> SumsByPattern | None:
        def add(ours: SumsByPattern | None, theirs: SumsByPattern | None) -> SumsByPattern | None:
            both = None if ours is None or theirs is None else added_by_key(ours, theirs)
            return both if both is None or len(both) <= most else None

        layout, extent = self._layout, self._extent
        return self._table.fold(
            lambda part: StreamKernel(part, layout, extent).by_pattern(scores, most), add
        )

    def _outer(self, scores: ScoreSpec, reductions: Sequence[Reduction]) -> list[Sums]:
        if not reductions[0].keys:
            return [self._streamed(lambda kernel: kernel.by_row(scores), len(scores.pairs))]
        vectors = Vectors.of(len(scores.pairs), reductions, self._extent)
        table, first = self._scores(scores, [key for each in reductions for key in each.keys])
        query = "\n".join([first, *vectors.steps, f"SELECT * FROM {vectors.relation}"])
        is_large = vectors.width >= tuning.SPARK_LARGE_SUM_WIDTH
        work = partial(_products, vectors)
        return vectors.separated(table.querying(query).fold(work, added_by_key, is_large=is_large))

    def _scores(self, scores: ScoreSpec, keys: Sequence[str] = ()) -> tuple[SparkTable, str]:
        kept = {key: key for key in keys}
        doubles = dict.fromkeys(["checksum", *(f"s{i}" for i in range(len(scores.pairs)))])
        scored = self._table.mapped(partial(_scored, scores, self._layout, [*kept]), kept | doubles)
        return scored, f"WITH scores AS (SELECT *, 1e0 AS weight FROM ({scored.query}))"

    def _streamed(self, work: Callable[[StreamKernel], Sums], width: int) -> Sums:
        layout, extent = self._layout, self._extent
        return self._table.fold(
            lambda part: work(StreamKernel(part, layout, extent)),
            Sums.__add__,
            is_large=width >= tuning.SPARK_LARGE_SUM_WIDTH,
        )


def scores_of_usable_rows(table: SparkTable, layout: Layout, scores: ScoreSpec) -> str:
    return scores_step(only_usable(table, layout).query, layout, scores, usable="true")


def only_usable(table: SparkTable, layout: Layout) -> SparkTable:
    """Under a join, Spark's planning time doubles with each column in any one condition.

    It takes a conjunction apart, and draws nothing from a condition that it cannot foresee.
    """
    usable = is_usable(layout)
    # One condition covers all the equations' columns, or beside lags all those of a term.
    if layout.masks or PERIOD in layout.present:
        usable = f"({usable}) OR spark_partition_id() < 0"
    return table.querying(f"SELECT * FROM ({table.query}) WHERE {usable}")


def _scored(
    scores: ScoreSpec, layout: Layout, keys: Sequence[str], part: BatchSource
) -> Iterator[pl.DataFrame]:
    """Each usable row's keys and scores. A block's share of the checksum is in its first row."""
    scorer = ScoreBlocks(scores, layout)
    for batch in part.batches():
        batch = usable_rows(batch, layout, None)
        for rows, block in scorer.blocks(batch):
            checksum = scorer.checksum * np.eye(1, block.shape[1])[0]
            scorer.checksum = 0.0
            columns = [pl.Series(f"s{i}", score) for i, score in enumerate(block.copy())]
            yield batch[list(keys)][rows].hstack([pl.Series("checksum", checksum), *columns])


def _products(vectors: Vectors, totals: BatchSource) -> dict[int, Sums]:
    """The sums of each of the vectors' parts."""
    found: dict[int, Sums] = {}
    for batch in totals.batches():
        for rows in batch.partition_by("part") if vectors.has_parts else [batch]:
            own = score_matrix(rows, vectors.width)
            outer = own.T @ (score_matrix(rows, vectors.width, "h") if vectors.is_lagged else own)
            outer = outer + outer.T if vectors.is_lagged else outer
            sums = Sums(
                outer, rows.height, int(rows["n_rows"].sum()), float(rows["checksum"].sum())
            )
            found = added_by_key(found, {rows["part"][0] if vectors.has_parts else 0: sums})
    return found

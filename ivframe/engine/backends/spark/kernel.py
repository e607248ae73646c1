"""The streaming kernel, run on each partition.

A group's rows may lie anywhere. So for grouped sums the executors form each row's scores, Spark
adds them up by key with the SQL kernel's own steps, and the executors multiply the totals.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl

from ivframe.engine.backends.automatic import Workload
from ivframe.engine.backends.sql import time as time_sql
from ivframe.engine.backends.sql.kernel import SqlKernel, grouping_steps, totals_step
from ivframe.engine.backends.stream.blocks import ScoreBlocks, usable_rows
from ivframe.engine.backends.stream.kernel import StreamKernel
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.request import Compute
from ivframe.engine.scan.spec import (
    Extent,
    LagKernel,
    Levels,
    ScoreSpec,
    Sums,
    SumsByPattern,
    added_by_key,
)
from ivframe.sources import SparkTable, Table

# Scores a row up to which Spark's own aggregates are used, since they need no Python on executors.
_NARROW = 16
# From this width a partition's sums pass 64 KB.
_WIDTH_OF_LARGE_SUMS = 90


def choose_on_spark(compute: Compute, work: Workload) -> str:
    if work.needs_numpy:
        return "arrow"
    if compute != "auto":
        return compute
    return "sql" if work.width <= _NARROW else "arrow"


class SparkKernel:
    def __init__(self, table: Table, layout: Layout, extent: Extent) -> None:
        assert isinstance(table, SparkTable)
        self._table, self._layout, self._extent = table, layout, extent

    def levels(self, most: int) -> Levels:
        return SqlKernel(self._table, self._layout, self._extent).levels(most)

    def census(self, scores: ScoreSpec) -> Sums:
        return self._folded(lambda kernel: kernel.census(scores), len(scores.pairs))

    def sums(self, scores: ScoreSpec, keys: Sequence[str], lags: LagKernel | None) -> Sums:
        width = len(scores.pairs)
        if not keys:
            return self._folded(lambda kernel: kernel.sums(scores, (), None), width)
        steps, relation = grouping_steps(width, keys, lags, self._extent)
        return self._multiplied(scores, keys, steps, relation, width, is_lagged=lags is not None)

    def histories(self, scores: ScoreSpec, keys: Sequence[str], order: int) -> Sums:
        width = len(scores.pairs)
        steps = [totals_step(width, keys), time_sql.histories(width, keys, order)]
        return self._multiplied(scores, keys, steps, "histories", 1 + width * (order + 1))

    def by_pattern(self, scores: ScoreSpec, most: int) -> SumsByPattern | None:
        def add(ours: SumsByPattern | None, theirs: SumsByPattern | None) -> SumsByPattern | None:
            both = None if ours is None or theirs is None else added_by_key(ours, theirs)
            return both if both is None or len(both) <= most else None

        layout, extent = self._layout, self._extent
        return self._table.fold(
            lambda part: StreamKernel(part, layout, extent).by_pattern(scores, most), add
        )

    def _folded(self, work: Callable[[StreamKernel], Sums], width: int) -> Sums:
        layout, extent = self._layout, self._extent
        return self._table.fold(
            lambda part: work(StreamKernel(part, layout, extent)),
            Sums.__add__,
            is_large=width >= _WIDTH_OF_LARGE_SUMS,
        )

    def _multiplied(
        self,
        scores: ScoreSpec,
        keys: Sequence[str],
        steps: list[str],
        relation: str,
        width: int,
        is_lagged: bool = False,
    ) -> Sums:
        doubles = dict.fromkeys(["checksum", *(f"s{i}" for i in range(len(scores.pairs)))])
        scored = self._table.mapped(
            partial(_scored, scores, self._layout, keys), {key: key for key in keys} | doubles
        )
        first = f"WITH scores AS (SELECT *, 1e0 AS weight FROM ({scored.query}))"
        totals = scored.querying("\n".join([first, *steps, f"SELECT * FROM {relation}"]))
        work = partial(_products, width, is_lagged)
        return totals.fold(work, Sums.__add__, is_large=width >= _WIDTH_OF_LARGE_SUMS)


def _scored(
    scores: ScoreSpec, layout: Layout, keys: Sequence[str], part: Table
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


def _products(width: int, is_lagged: bool, totals: Table) -> Sums:
    sums = Sums(np.zeros((width, width)))
    for batch in totals.batches():
        sums.groups += batch.height
        sums.rows += int(batch["n_rows"].sum())
        sums.checksum += float(batch["checksum"].sum())
        own, others = (
            batch[[f"{kind}{i}" for i in range(width)]].fill_null(0.0).to_numpy()
            for kind in ("s", "h" if is_lagged else "s")
        )
        sums.outer += own.T @ others
    sums.outer = sums.outer + sums.outer.T if is_lagged else sums.outer
    return sums

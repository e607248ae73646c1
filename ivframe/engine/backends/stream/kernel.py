"""The kernel that streams Arrow batches through BLAS."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

import numpy as np
import polars as pl

from ivframe.arrays import Booleans, Floats, add_outer
from ivframe.engine.backends.blas_threads import blas_threads
from ivframe.engine.backends.stream.blocks import (
    ScoreBlocks,
    distinct_patterns,
    observed_in,
    usable_rows,
)
from ivframe.engine.backends.stream.smoothing import Smoother
from ivframe.engine.backends.stream.sparse_blocks import SparseBlock, quickest_blocks
from ivframe.engine.backends.stream.totals import (
    Totals,
    table_ranges,
    totals_in_table,
    totals_of_sorted,
)
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.prepare.layout import WEIGHT, Layout
from ivframe.engine.scan.spec import (
    Census,
    Extent,
    LagKernel,
    Levels,
    RowFunction,
    ScoreSpec,
    Sums,
    SumsByPattern,
    TimedScores,
    added,
)
from ivframe.sources import Table

_WIDTH_FOR_THREADS = 200


class StreamKernel:
    def __init__(self, table: Table, layout: Layout, extent: Extent) -> None:
        self._table = table
        self._layout = layout
        self._extent = extent

    def levels(self, most: int) -> Levels:
        levels = Levels({factor.column: set() for factor in self._layout.factors})
        census = Census()
        with closing(self._table.batches()) as batches:
            for batch in batches:
                usable = usable_rows(batch, self._layout, census)
                levels.rows += usable.height
                for factor, values in levels.values.items():
                    values.update(usable[factor].unique().drop_nulls())
                if max(map(len, levels.values.values())) > most:
                    break
        levels.tags = census.tags
        return levels

    def census(self, scores: ScoreSpec) -> Sums:
        return self.sums(scores, (), None)

    def census_with(self, scores: ScoreSpec, level_totals: LevelTotals) -> Sums:
        """The census, in a scan that also fills `level_totals`."""
        width = len(scores.pairs)
        sums, scorer = Sums(np.zeros((width, width))), ScoreBlocks(scores, self._layout)
        with closing(self._table.batches()) as batches:
            for batch in self._counted(batches, sums):
                level_totals.take_batch(batch)
                for rows, block in scorer.blocks(batch):
                    add_outer(sums.outer, block)
                    level_totals.take_block(rows, block)
        return sums

    def sums(self, scores: ScoreSpec, keys: Sequence[str], lags: LagKernel | None) -> Sums:
        width = len(scores.pairs)
        sums, scorer = Sums(np.zeros((width, width))), quickest_blocks(scores, self._layout)
        ranges = table_ranges(self._extent, keys, width)
        is_wide = width >= _WIDTH_FOR_THREADS and isinstance(scorer, ScoreBlocks)
        with (
            blas_threads("all" if is_wide else "one"),
            closing(self._table.batches(order=() if ranges else keys)) as batches,
        ):
            usable = self._counted(batches, sums)
            if ranges:
                _add_totals(sums, totals_in_table(usable, scorer, keys, ranges), lags)
            elif keys:
                _add_totals(sums, totals_of_sorted(usable, scorer, keys), lags)
            else:
                for batch in usable:
                    for _, block in scorer.blocks(batch):
                        if isinstance(block, SparseBlock):
                            block.add_outer(sums.outer)
                        else:
                            add_outer(sums.outer, block)
                sums.groups = sums.rows
        sums.checksum = scorer.checksum
        return sums

    def histories(self, scores: ScoreSpec, keys: Sequence[str], order: int) -> Sums:
        scorer, width = ScoreBlocks(scores, self._layout), len(scores.pairs)
        sums = Sums(np.zeros((1 + width * (order + 1),) * 2))
        places, totals = np.empty((0, 2), dtype=np.int64), np.empty((0, width))
        with closing(self._table.batches(order=keys)) as batches:
            for new_places, new in totals_of_sorted(self._counted(batches, sums), scorer, keys):
                kept = slice(max(len(totals) - order, 0), None)
                places, totals = (
                    np.vstack([places[kept], new_places]),
                    np.vstack([totals[kept], new]),
                )
                now = np.arange(order, len(totals))
                now = now[(places[now] - places[now - order] == (0, order)).all(axis=1)]
                lagged = (totals[now - lag] for lag in range(order + 1))
                stacked = np.column_stack([np.ones(len(now)), *lagged])
                sums.outer += stacked.T @ stacked
        sums.checksum = scorer.checksum
        return sums

    def in_time(self, scores: ScoreSpec, time: str, take: Callable[[TimedScores], None]) -> Sums:
        sums, scorer = Sums(np.empty(0)), ScoreBlocks(scores, self._layout)
        with closing(self._table.batches(order=[time])) as batches:
            for batch in self._counted(batches, sums):
                is_weighted = self._layout.is_weighted
                weights = batch[WEIGHT].to_numpy() if is_weighted else np.ones(batch.height)
                for rows, block in scorer.blocks(batch):
                    take(TimedScores(batch[time][rows], weights[rows], block.T))
        sums.checksum = scorer.checksum
        return sums

    def by_pattern(self, scores: ScoreSpec, most: int) -> SumsByPattern | None:
        width, scorer = len(scores.pairs), ScoreBlocks(scores, self._layout)
        parts: SumsByPattern = {}
        with closing(self._table.batches()) as batches:
            for batch in self._counted(batches, Sums(np.empty(0))):
                patterns, numbers = distinct_patterns(observed_in(batch, self._layout))
                keys = list(map(tuple, patterns.tolist()))
                if len(parts.keys() | keys) > most:
                    return None
                order = np.argsort(numbers.astype(np.int16), kind="stable")
                members = np.split(order, np.cumsum(np.bincount(numbers))[:-1])
                for key, positions in zip(keys, members, strict=True):
                    rows = batch[positions]
                    part = parts.setdefault(key, Sums(np.zeros((width, width))))
                    scorer.checksum = 0.0
                    for _, block in scorer.blocks(rows):
                        add_outer(part.outer, block)
                    part.rows += rows.height
                    part.checksum += scorer.checksum
        return parts

    def visit(self, scores: ScoreSpec, take: Callable[[Booleans, Floats], None]) -> Sums:
        """Hand over each block of scores, with the equations observed in its rows."""
        sums, scorer = Sums(np.empty(0)), ScoreBlocks(scores, self._layout, by_pattern=True)
        with closing(self._table.batches()) as batches:
            for batch in self._counted(batches, sums):
                observed = observed_in(batch, self._layout)
                for rows, block in scorer.blocks(batch):
                    take(observed[rows], block)
        sums.checksum = scorer.checksum
        return sums

    def total(self, scores: ScoreSpec, term: RowFunction) -> tuple[Sums, list[Floats]]:
        """What `term` makes of the scores' combinations, added up."""
        sums, scorer, totals = Sums(np.empty(0)), ScoreBlocks(scores, self._layout), list[Floats]()
        with closing(self._table.batches()) as batches:
            for batch in self._counted(batches, sums):
                for _, operands, weights in scorer.operands(batch):
                    weights = np.ones(operands.shape[1]) if weights is None else weights
                    totals = added(totals, term(operands[len(scores.columns) :], weights))
        sums.checksum = scorer.checksum
        return sums, totals

    def show(self, scores: ScoreSpec, take: Callable[[pl.DataFrame], None]) -> Sums:
        """Hand over each batch of usable rows. The scores serve only for the checksum."""
        sums, scorer = Sums(np.empty(0)), ScoreBlocks(scores, self._layout)
        with closing(self._table.batches()) as batches:
            for batch in self._counted(batches, sums):
                deque(scorer.blocks(batch), maxlen=0)
                take(batch)
        sums.checksum = scorer.checksum
        return sums

    def _counted(self, batches: Iterator[pl.DataFrame], sums: Sums) -> Iterator[pl.DataFrame]:
        for batch in batches:
            # Where the census dropped nothing, a hole that has appeared fails the checksum.
            is_clean = self._extent.uses_every_row
            usable = batch if is_clean else usable_rows(batch, self._layout, sums.census)
            sums.rows += usable.height
            if usable.height:
                yield usable


def _add_totals(sums: Sums, blocks: Totals, lags: LagKernel | None) -> None:
    smoother = None if lags is None else Smoother(lags, len(sums.outer))
    for places, totals in blocks:
        sums.groups += len(totals)
        sums.outer += totals.T @ (smoother.smooth(places, totals) if smoother else totals)
    if smoother:
        sums.outer = sums.outer + sums.outer.T

"""The kernel that streams Arrow batches through BLAS."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import polars as pl

from ivframe.arrays import Booleans, Floats, add_outer
from ivframe.engine.backends.backend import RowKernel
from ivframe.engine.backends.blas_threads import blas_threads
from ivframe.engine.backends.stream.blocks import (
    ScoreBlocks,
    distinct_patterns,
    observed_in,
    usable_rows,
)
from ivframe.engine.backends.stream.reducers import Reducer
from ivframe.engine.backends.stream.sparse_blocks import SparseBlock, quickest_blocks
from ivframe.engine.backends.stream.totals import (
    GroupBlock,
    GroupTotals,
    IndexedTotals,
    NumberedTotals,
    SortedTotals,
    table_ranges,
)
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.prepare.layout import WEIGHT, Layout
from ivframe.engine.scan.results import (
    Census,
    Extent,
    Levels,
    Sums,
    SumsByPattern,
    TimedScores,
    added,
)
from ivframe.engine.scan.spec import Reduction, RowFunction, ScoreSpec
from ivframe.sources import BatchSource

_WIDTH_FOR_THREADS = 200


class StreamKernel(RowKernel):
    """The kernel that forms each batch's scores with numpy, and multiplies them with BLAS."""

    name = "arrow"

    def __init__(self, table: BatchSource, layout: Layout, extent: Extent) -> None:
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
        return self.by_row(scores)

    def census_by_level(self, scores: ScoreSpec, level_totals: LevelTotals) -> Sums:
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

    def by_row(self, scores: ScoreSpec) -> Sums:
        return cast(Sums, self.sums(scores, [Reduction()])[0])

    def sums(self, scores: ScoreSpec, reductions: Sequence[Reduction]) -> list[Sums | None]:
        width, scorer = len(scores.pairs), quickest_blocks(scores, self._layout)
        reducers = [Reducer(each, width) for each in reductions]
        order, by_keys = self._group_totals(reductions, reducers, width)
        has_by_row = any(not each.keys for each in reductions)
        by_row = Sums(np.zeros((width, width) if has_by_row else 0))
        is_wide = width >= _WIDTH_FOR_THREADS and isinstance(scorer, ScoreBlocks)
        with blas_threads("all" if is_wide else "one"), closing(self._table.batches(order)) as read:
            for batch in self._counted(read, by_row):
                for totals in by_keys.values():
                    totals.begin(batch)
                for rows, block in scorer.blocks(batch):
                    for totals in by_keys.values():
                        totals.add(rows, block)
                    if has_by_row and isinstance(block, SparseBlock):
                        block.add_outer(by_row.outer)
                    elif has_by_row and not isinstance(block, SparseBlock):
                        add_outer(by_row.outer, block)
            for totals in by_keys.values():
                totals.finish()
        by_row.groups, by_row.checksum = by_row.rows, scorer.checksum

        def result(keys: tuple[str, ...], reducer: Reducer) -> Sums | None:
            if keys not in by_keys or by_keys[keys].has_given_up:
                return None if keys else by_row
            return replace(by_row, outer=reducer.total, groups=reducer.groups)

        return [result(each.keys, own) for each, own in zip(reductions, reducers, strict=True)]

    def _group_totals(
        self, reductions: Sequence[Reduction], reducers: Sequence[Reducer], width: int
    ) -> tuple[list[str], dict[tuple[str, ...], GroupTotals]]:
        """The order in which to read the rows, and what adds them up by each set of keys."""
        ranges = {r.keys: table_ranges(self._extent, r.keys, width) for r in reductions if r.keys}
        timed = {each.keys for each in reductions if each.goes_by_period}
        # One order serves a set of keys and any set that extends it.
        order: list[str] = []
        to_sort = [keys for keys, spans in ranges.items() if spans is None]
        for keys in sorted(to_sort, key=lambda keys: (keys not in timed, len(keys))):
            if set(order) <= set(keys) and not (order and keys in timed):
                order += [key for key in keys if key not in order]

        found: dict[tuple[str, ...], GroupTotals] = {}
        for keys, spans in ranges.items():
            own = [r for each, r in zip(reductions, reducers, strict=True) if each.keys == keys]
            take, leading = partial(_take_each, own), tuple(order[: len(keys)])
            if spans:
                found[keys] = IndexedTotals(keys, width, take, spans)
            elif leading == keys or (set(leading) == set(keys) and keys not in timed):
                found[keys] = SortedTotals(keys, width, take)
            elif keys not in timed:
                found[keys] = NumberedTotals(keys, width, take)
        return order, found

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

    def total_by_pattern(
        self, scores: ScoreSpec, term: Callable[[Booleans, Floats], Sequence[Floats]]
    ) -> tuple[Sums, list[Floats]]:
        """What `term` makes of the equations observed in some rows and their scores, added up."""
        sums, scorer = Sums(np.empty(0)), ScoreBlocks(scores, self._layout, by_pattern=True)
        totals: list[Floats] = []
        with closing(self._table.batches()) as batches:
            for batch in self._counted(batches, sums):
                observed = observed_in(batch, self._layout)
                for rows, block in scorer.blocks(batch):
                    totals = added(totals, term(observed[rows], block))
        sums.checksum = scorer.checksum
        return sums, totals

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

    def each_batch(self, scores: ScoreSpec, take: Callable[[pl.DataFrame], None]) -> Sums:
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


def _take_each(reducers: Sequence[Reducer], block: GroupBlock) -> None:
    for reducer in reducers:
        reducer.take(block)

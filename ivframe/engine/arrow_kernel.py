"""The kernel that streams Arrow batches through BLAS."""

from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ivframe.arrays import Floats, Integers
from ivframe.engine.batches import Scorer, usable_rows
from ivframe.engine.rows import PERIOD, Layout
from ivframe.engine.smoothing import Smoother
from ivframe.engine.sums import Census, LagKernel, Levels, Scores, Sums
from ivframe.sources import Table


class ArrowKernel:
    def __init__(self, table: Table, layout: Layout) -> None:
        self._table = table
        self._layout = layout

    def levels(self, most: int) -> Levels:
        levels = Levels({factor.column: set() for factor in self._layout.factors.values()})
        census = Census()
        with closing(self._table.batches()) as batches:
            for batch in batches:
                usable = usable_rows(batch, self._layout, census)
                levels.rows += usable.height
                for factor, values in levels.values.items():
                    values.update(usable[factor].unique())
                if max(map(len, levels.values.values())) > most:
                    break
        levels.tags = census.tags
        return levels

    def census(self, scores: Scores) -> Sums:
        return self.sums(scores, (), None)

    def sums(self, scores: Scores, keys: Sequence[str], lags: LagKernel | None) -> Sums:
        width = len(scores.pairs)
        sums, scorer = Sums(np.zeros((width, width))), Scorer(scores, self._layout)
        # Sorted by key, a group's rows come together, and no table of groups is needed.
        with closing(self._table.batches(order=keys)) as batches:
            usable = self._counted(batches, sums)
            if not keys:
                for batch in usable:
                    for _, block in scorer.blocks(batch):
                        sums.outer += block @ block.T
                sums.groups = sums.rows
            else:
                smoother = None if lags is None else Smoother(lags, width)
                for places, totals in _totals(usable, scorer, keys, by_period=lags is not None):
                    sums.groups += len(totals)
                    sums.outer += totals.T @ (
                        smoother.smooth(places, totals) if smoother else totals
                    )
        if lags is not None:
            sums.outer = sums.outer + sums.outer.T
        sums.checksum = scorer.checksum
        return sums

    def _counted(self, batches: Iterator[pl.DataFrame], sums: Sums) -> Iterator[pl.DataFrame]:
        for batch in batches:
            usable = usable_rows(batch, self._layout, sums.census)
            sums.rows += usable.height
            if usable.height:
                yield usable


def _totals(
    batches: Iterator[pl.DataFrame], scorer: Scorer, keys: Sequence[str], by_period: bool
) -> Iterator[tuple[Integers, Floats]]:
    """Each group's place, as (series, period), and its total, from batches sorted by `keys`."""
    open_places, open_total = np.empty((0, 2), dtype=np.int64), None
    previous, series = None, 0
    for batch in batches:
        starts = _changes(batch, previous, keys)
        places = np.zeros((batch.height, 2), dtype=np.int64)
        if by_period:
            places[:, 0] = series + np.cumsum(_changes(batch, previous, keys[:-1]))
            places[:, 1] = batch[PERIOD].to_numpy()
        previous, series = batch.tail(1), places[-1, 0]

        for rows, block in scorer.blocks(batch):
            firsts = np.flatnonzero(starts[rows])
            # The last group of a block may go on in the next, so it is held open.
            if open_total is not None:
                open_total += block[:, : firsts[0] if len(firsts) else None].sum(axis=1)
            if len(firsts):
                totals = np.add.reduceat(block, firsts, axis=1).T
                totals = totals if open_total is None else np.vstack([open_total, totals])
                group_places = np.vstack([open_places, places[rows][firsts]])
                yield group_places[:-1], totals[:-1]
                open_places, open_total = group_places[-1:], totals[-1:].copy()
    if open_total is not None:
        yield open_places, open_total


def _changes(
    batch: pl.DataFrame, previous: pl.DataFrame | None, keys: Sequence[str]
) -> NDArray[np.bool_]:
    """Whether each row differs in some key from the row before it."""
    changes = np.zeros(batch.height, dtype=bool)
    for key in keys:
        column = batch[key]
        before = column.clear(1) if previous is None else previous[key]
        changes |= column.ne_missing(pl.concat([before, column[:-1]])).to_numpy()
    return changes

"""Adds streamed scores up by group: in a table if the keys allow, or else from sorted rows.

Both ways yield blocks of totals, one group to a row, in the order of the keys. With each comes
the groups' places as (series, period), which mean something when the last key is the period.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine.backends.stream.blocks import ScoreBlocks, whole_numbers
from ivframe.engine.backends.stream.sparse_blocks import SparseBlock, SparseScoreBlocks
from ivframe.engine.prepare.layout import PERIOD
from ivframe.engine.scan.spec import Extent, source_changed

# 160 MB, whatever the number of rows.
_MOST_TABLE_CELLS = 20_000_000
_SLOTS_AT_A_TIME = 16_384

Totals = Iterator[tuple[Integers, Floats]]


def table_ranges(extent: Extent, keys: Sequence[str], width: int) -> list[range] | None:
    """The keys' ranges, if they are integers that index a table of a size worth having."""
    if not keys or any(key not in extent.ranges for key in keys):
        return None
    ranges = [extent.ranges[key] for key in keys]
    slots = math.prod(span.stop - span.start for span in ranges)
    are_small = all(max(-span.start, span.stop) < 2**62 for span in ranges)
    fits = slots * width <= _MOST_TABLE_CELLS and slots <= 20 * extent.rows
    return ranges if are_small and fits else None


def totals_in_table(
    batches: Iterator[pl.DataFrame],
    scorer: ScoreBlocks | SparseScoreBlocks,
    keys: Sequence[str],
    ranges: Sequence[range],
) -> Totals:
    shape, width = tuple(map(len, ranges)), scorer.width
    table = np.zeros((math.prod(shape), width))
    is_used = np.zeros(len(table), dtype=bool)
    for batch in batches:
        offsets = [
            whole_numbers(batch[key]) - span.start for key, span in zip(keys, ranges, strict=True)
        ]
        try:
            slots = np.ravel_multi_index(offsets, shape)
        except ValueError:
            raise source_changed() from None
        is_used[slots] = True
        for rows, block in scorer.blocks(batch):
            add_by_slot(table, slots[rows], block)
    for start in range(0, len(table), _SLOTS_AT_A_TIME):
        used = start + np.flatnonzero(is_used[start : start + _SLOTS_AT_A_TIME])
        yield np.column_stack(np.divmod(used, shape[-1])), table[used]


def add_by_slot(table: Floats, slots: Integers, block: Floats | SparseBlock) -> None:
    """Add each column of `block` to the row of `table` that its slot names."""
    if isinstance(block, SparseBlock):
        block.add_by_slot(table, slots)
        return
    width, count = block.shape
    if len(table) <= 2 * count:
        places = (np.ones(count), slots, np.arange(count + 1))
        table += np.asarray(sparse.csc_array(places, (len(table), count)) @ block.T)
    else:  # a product would touch the whole table
        cells = (slots * width)[:, None] + np.arange(width)
        np.add.at(table.reshape(-1), cells.ravel(), block.T.ravel())


def totals_of_sorted(
    batches: Iterator[pl.DataFrame], scorer: ScoreBlocks | SparseScoreBlocks, keys: Sequence[str]
) -> Totals:
    open_places, open_total = np.empty((0, 2), dtype=np.int64), None
    previous, series = None, 0
    for batch in batches:
        starts = changes(batch, previous, keys)
        places = np.zeros((batch.height, 2), dtype=np.int64)
        if keys[-1] == PERIOD:
            places[:, 0] = series + np.cumsum(changes(batch, previous, keys[:-1]))
            places[:, 1] = batch[PERIOD].to_numpy()
        previous, series = batch.tail(1), places[-1, 0]

        for rows, block in scorer.blocks(batch):
            firsts = np.flatnonzero(starts[rows])
            carried, totals = _runs_totalled(block, starts[rows], scorer.width)
            # The last group of a block may go on in the next, so it is held open.
            if open_total is not None:
                open_total += carried
            if len(firsts):
                totals = totals if open_total is None else np.vstack([open_total, totals])
                group_places = np.vstack([open_places, places[rows][firsts]])
                yield group_places[:-1], totals[:-1]
                open_places, open_total = group_places[-1:], totals[-1:].copy()
    if open_total is not None:
        yield open_places, open_total


def _runs_totalled(
    block: Floats | SparseBlock, starts: Booleans, width: int
) -> tuple[Floats, Floats]:
    """The total of the rows before the first start, and that of the rows from each start on."""
    if isinstance(block, SparseBlock):
        runs = np.cumsum(starts, dtype=np.int64)
        table = np.zeros((runs[-1] + 1, width))
        block.add_by_slot(table, runs)
        return table[0], table[1:]
    firsts = np.flatnonzero(starts)
    carried = block[:, : firsts[0] if len(firsts) else None].sum(axis=1)
    return carried, np.add.reduceat(block, firsts, axis=1).T


def changes(
    batch: pl.DataFrame, previous: pl.DataFrame | None, keys: Sequence[str]
) -> NDArray[np.bool_]:
    """Whether each row differs in some key from the row before it."""
    differs = np.zeros(batch.height, dtype=bool)
    for key in keys:
        column = batch[key]
        before = column.clear(1) if previous is None else previous[key]
        differs |= column.ne_missing(pl.concat([before, column[:-1]])).to_numpy()
    return differs

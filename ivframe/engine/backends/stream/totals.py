"""Adds streamed scores up by group: in a table if the keys allow, or else from sorted rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import sparse

from ivframe import tuning
from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine.backends.stream.blocks import whole_numbers
from ivframe.engine.backends.stream.sparse_blocks import SparseBlock
from ivframe.engine.effects.numbering import Numbering, grown
from ivframe.engine.prepare.layout import PERIOD
from ivframe.engine.scan.results import Extent, source_changed


class GroupBlock(NamedTuple):
    """The totals of some groups, one to a row.

    If the last key is the period, `places` has each group's series and period, and they come in
    that order. `keys` gives the groups' keys, which few sums need.
    """

    totals: Floats
    places: Integers
    keys: Callable[[], pl.DataFrame]


class GroupTotals(ABC):
    """The totals of scores by some keys. Each group's goes to `take` once it is complete."""

    has_given_up = False

    def __init__(self, keys: Sequence[str], width: int, take: Callable[[GroupBlock], None]) -> None:
        self._keys, self._width, self._take = list(keys), width, take

    @abstractmethod
    def begin(self, batch: pl.DataFrame) -> None:
        """Read the keys of the batch whose blocks come next."""

    @abstractmethod
    def add(self, rows: slice, block: Floats | SparseBlock) -> None: ...

    @abstractmethod
    def finish(self) -> None: ...


class IndexedTotals(GroupTotals):
    """Totals in a table that integer keys index."""

    def __init__(
        self,
        keys: Sequence[str],
        width: int,
        take: Callable[[GroupBlock], None],
        ranges: Sequence[range],
    ) -> None:
        super().__init__(keys, width, take)
        self._starts, self._shape = [span.start for span in ranges], tuple(map(len, ranges))
        self._table = np.zeros((math.prod(self._shape), width))
        self._is_used = np.zeros(len(self._table), dtype=bool)

    def begin(self, batch: pl.DataFrame) -> None:
        each = zip(self._keys, self._starts, strict=True)
        offsets = [whole_numbers(batch[key]) - start for key, start in each]
        try:
            self._slots = np.ravel_multi_index(offsets, self._shape)
        except ValueError:
            raise source_changed() from None
        self._is_used[self._slots] = True

    def add(self, rows: slice, block: Floats | SparseBlock) -> None:
        add_by_slot(self._table, self._slots[rows], block)

    def finish(self) -> None:
        for start in range(0, len(self._table), tuning.TOTALS_BLOCK_ROWS):
            used = start + np.flatnonzero(self._is_used[start : start + tuning.TOTALS_BLOCK_ROWS])
            places = np.column_stack(np.divmod(used, self._shape[-1]))
            self._take(GroupBlock(self._table[used], places, partial(self._keys_at, used)))

    def _keys_at(self, slots: Integers) -> pl.DataFrame:
        offsets = np.column_stack(np.unravel_index(slots, self._shape))
        return pl.DataFrame(offsets + self._starts, self._keys, orient="row")


class NumberedTotals(GroupTotals):
    """Totals in a table that grows with the keys seen. It gives up if they are too many."""

    def __init__(self, keys: Sequence[str], width: int, take: Callable[[GroupBlock], None]) -> None:
        super().__init__(keys, width, take)
        self._numbering, self._table = Numbering(keys), np.zeros((0, width))

    def begin(self, batch: pl.DataFrame) -> None:
        if not self.has_given_up:
            self._slots = self._numbering.numbers(batch, learn=True)
            self.has_given_up = self._numbering.count * self._width > tuning.MOST_TOTALS_CELLS
            self._table = grown(self._table, 0 if self.has_given_up else self._numbering.count)

    def add(self, rows: slice, block: Floats | SparseBlock) -> None:
        if not self.has_given_up:
            add_by_slot(self._table[: self._numbering.count], self._slots[rows], block)

    def finish(self) -> None:
        count = 0 if self.has_given_up else self._numbering.count
        for start in range(0, count, tuning.TOTALS_BLOCK_ROWS):
            some = slice(start, min(start + tuning.TOTALS_BLOCK_ROWS, count))
            keys = partial(self._numbering.levels.__getitem__, some)
            self._take(GroupBlock(self._table[some], np.empty((0, 2), np.int64), keys))


class SortedTotals(GroupTotals):
    """Totals of rows that come sorted by the keys. Only the last group is held."""

    def __init__(self, keys: Sequence[str], width: int, take: Callable[[GroupBlock], None]) -> None:
        super().__init__(keys, width, take)
        self._batch: pl.DataFrame | None = None
        self._places: Integers = np.zeros((1, 2), dtype=np.int64)
        self._open: GroupBlock | None = None

    def begin(self, batch: pl.DataFrame) -> None:
        keys, series = self._keys, self._places[-1, 0]
        previous, self._batch = None if self._batch is None else self._batch.tail(1), batch
        self._starts = changes(batch, previous, keys)
        self._places = np.zeros((batch.height, 2), dtype=np.int64)
        if keys[-1] == PERIOD:
            self._places[:, 0] = series + np.cumsum(changes(batch, previous, keys[:-1]))
            self._places[:, 1] = batch[PERIOD].to_numpy()

    def add(self, rows: slice, block: Floats | SparseBlock) -> None:
        assert self._batch is not None
        firsts, held = rows.start + np.flatnonzero(self._starts[rows]), self._open
        carried, totals = _runs_totalled(block, self._starts[rows], self._width)
        if held:
            held.totals[:] += carried
        if not len(firsts):
            return
        # The last group of a block may go on in the next, so it is held open.
        places, keys = self._places[firsts], partial(_keys_in, self._batch, self._keys)
        self._open = GroupBlock(totals[-1:].copy(), places[-1:], partial(keys, firsts[-1:]))
        totals, places = totals[:-1], places[:-1]
        if held:
            totals, places = np.vstack([held.totals, totals]), np.vstack([held.places, places])
        if len(totals):
            self._take(GroupBlock(totals, places, partial(keys, firsts[:-1], held)))

    def finish(self) -> None:
        if self._open:
            self._take(self._open)


def _keys_in(
    batch: pl.DataFrame, keys: list[str], rows: Integers, before: GroupBlock | None = None
) -> pl.DataFrame:
    return pl.concat([*([before.keys()] if before else []), batch[keys][rows]])


def table_ranges(extent: Extent, keys: Sequence[str], width: int) -> list[range] | None:
    """The keys' ranges, if they are integers that index a table of a size worth having."""
    if not keys or any(key not in extent.ranges for key in keys):
        return None
    ranges = [extent.ranges[key] for key in keys]
    slots = math.prod(span.stop - span.start for span in ranges)
    are_small = all(max(-span.start, span.stop) < 2**62 for span in ranges)
    fits = slots * width <= tuning.MOST_TOTALS_CELLS and slots <= 20 * extent.rows
    return ranges if are_small and fits else None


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

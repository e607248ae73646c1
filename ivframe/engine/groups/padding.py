"""A source's rows laid out for batched products, one padded matrix to a pattern.

A pattern is those of a group's rows that have the same equations, and so all of them unless a
system is unbalanced. Rows are gathered until each pattern has many, and a single product then
serves all the patterns of a size.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine.backends.stream.blocks import observed_in, usable_rows
from ivframe.engine.effects.numbering import Numbering, grown
from ivframe.engine.groups.partition import has_key
from ivframe.engine.prepare.layout import WEIGHT, Layout
from ivframe.engine.scan.results import Census, source_changed
from ivframe.sources import LocalTable

# The most in a table over the patterns, or over their clusters (240 MB).
_MOST_TABLE_CELLS = 30_000_000
# A pattern is numbered by one integer, with a bit for each equation below its group's number.
MOST_EQUATIONS = 32


class OneAtATimeError(Exception):
    """The signal that the groups must be fitted one at a time.

    The tables would be too large, or the model or the weights call for a warning or an error.
    """


class Padded(NamedTuple):
    """Some patterns, with their rows' centred values, weights and clusters.

    Padding is zero, as are the columns that none of a pattern's equations has. Weights and
    clusters that are not in use are empty.
    """

    patterns: Integers
    values: Floats
    weights: Floats
    clusters: Integers


class GroupRows:
    """A table's rows, which each scan yields as padded matrices.

    The first scan numbers the groups and patterns, counts their rows and chooses `shifts`.
    `shifts` and `read` go by group, and `rows`, `owners` and `observed` by pattern. They may be
    longer than they need be.
    """

    def __init__(
        self, table: LocalTable, layout: Layout, values: Sequence[str], is_centred: bool, cells: int
    ) -> None:
        """The caller will keep so many `cells` for each pattern."""
        self._table, self._layout, self._values = table, layout, list(values)
        self._is_centred, self._cells, width = is_centred, cells, 1 + len(values)
        self._keys = layout.equations[0].extras
        self.groups = Numbering(self._keys)
        self.patterns = Numbering(["pattern"]) if layout.masks else self.groups
        self.shifts: Floats = np.zeros((0, width))
        self._is_shifted: Booleans = np.zeros((0, len(values)), bool)
        self.read: Integers = np.zeros(0, np.int64)
        self.rows: Integers = np.zeros(0, np.int64)
        self.owners: Integers = np.zeros(0, np.int64)
        self.observed: Booleans = np.zeros((0, len(layout.equations)), bool)
        self._uses = np.array([[v in e.columns for v in values] for e in layout.equations])
        self.census, self.keyless = Census(), 0

    def padded(self, is_first: bool, clusters: Sequence[str] = ()) -> Iterator[Padded]:
        """One scan. Clusters are numbered across the groups, each group having its own."""
        self.census = Census()
        for numbers, values, weights, cells in self._gathered(is_first, clusters):
            for patterns, places, is_real in layouts(numbers, values.shape[1]):
                padded = values.take(places, axis=0)
                padded -= self.shifts[self.owners[patterns], None]
                padded[~is_real] = 0
                if self._layout.masks:
                    np.copyto(padded[..., 1:], 0, where=~self._needs(patterns)[:, None])
                own_weights = weights[places] if len(weights) else weights
                yield Padded(patterns, padded, own_weights, cells[places] if len(cells) else cells)

    def _gathered(
        self, is_first: bool, clusters: Sequence[str]
    ) -> Iterator[tuple[Integers, Floats, Floats, Integers]]:
        width, layout = self.shifts.shape[1], self._layout
        pairs = Numbering([*self._keys, *(layout.keys[name] for name in clusters)])
        size = tuning.GROUP_GATHERED_CELLS // width
        numbers, values = np.empty(size, np.int64), np.empty((size, width))
        weights = np.empty(size * layout.is_weighted)
        cells = np.empty(size * len(clusters), np.int64)
        filled, block = 0, np.ones((width, min(size, tuning.GROUP_BLOCK_CELLS // width)))
        with closing(self._table.batches()) as batches:
            for batch in batches:
                batch, own = self._usable(batch, is_first)
                columns = [batch[name].to_numpy() for name in self._values]
                others: list[tuple[Any, Any]] = [(numbers, own)]
                others += [(weights, batch[WEIGHT].to_numpy())] if layout.is_weighted else []
                others += [(cells, pairs.numbers(batch, learn=True))] if clusters else []
                for start in range(0, batch.height, block.shape[1]):
                    rows = slice(start, start + block.shape[1])
                    count = len(own[rows])
                    if filled + count > size:
                        yield numbers[:filled], values, weights, cells
                        filled = 0
                    for row, column in zip(block[1:], columns, strict=True):
                        row[:count] = column[rows]
                    values[filled : filled + count] = block[:, :count].T
                    for buffer, column in others:
                        buffer[filled : filled + count] = column[rows]
                    filled += count
        yield numbers[:filled], values, weights, cells

    def _usable(self, batch: pl.DataFrame, is_first: bool) -> tuple[pl.DataFrame, Integers]:
        """With each row's pattern."""
        if not (known := has_key(batch[self._keys])).all():
            self.keyless += int(np.sum(~known)) if is_first else 0
            batch = batch.filter(known)
        every = self.groups.numbers(batch, learn=is_first)
        usable = usable_rows(batch, self._layout, self.census)
        groups = (
            every if usable.height == batch.height else self.groups.numbers(usable, learn=False)
        )
        own = groups
        if count := len(self._layout.masks):
            codes = groups << count | observed_in(usable, self._layout) @ (1 << np.arange(count))
            own = self.patterns.numbers(pl.DataFrame({"pattern": codes}), learn=is_first)
        if is_first:
            self._learn(usable, every, groups, own)
        elif own.min(initial=0) < 0:
            raise source_changed()
        return usable, own

    def _learn(
        self, usable: pl.DataFrame, every: Integers, groups: Integers, patterns: Integers
    ) -> None:
        n_groups, n_patterns = self.groups.count, self.patterns.count
        check_size(max(n_groups, n_patterns) * self._cells)
        self.shifts, self.read = grown(self.shifts, n_groups), grown(self.read, n_groups)
        self.rows, self.owners = grown(self.rows, n_patterns), grown(self.owners, n_patterns)
        self.observed = grown(self.observed, n_patterns)
        new = np.flatnonzero(self.rows[patterns] == 0)
        np.add.at(self.rows, patterns, 1)
        np.add.at(self.read, every, 1)
        if not len(new):
            return
        first_rows, groups, patterns = usable[new], groups[new], patterns[new]
        self.owners[patterns] = groups
        self.observed[patterns] = observed_in(first_rows, self._layout) if self._layout.masks else 1
        if self._is_centred:
            self._is_shifted = grown(self._is_shifted, n_groups)
            rows, columns = np.nonzero(self._needs(patterns) & ~self._is_shifted[groups])
            values = first_rows[self._values].to_numpy()
            self.shifts[groups[rows], 1 + columns] = values[rows, columns]
            self._is_shifted[groups[rows], columns] = True

    def _needs(self, patterns: Integers) -> Booleans:
        """Whether some equation of each pattern has each value."""
        needs: Booleans = self.observed[patterns] @ self._uses
        return needs


def check_size(cells: int) -> None:
    if cells > _MOST_TABLE_CELLS:
        raise OneAtATimeError


def layouts(numbers: Integers, width: int) -> Iterator[tuple[Integers, Integers, Booleans]]:
    """Distinct numbers of about one count, the places of their rows, and which are not padding."""
    counts = np.bincount(numbers)
    order = np.argsort(numbers.astype(np.min_scalar_type(len(counts))), kind="stable")
    starts, by_size = np.cumsum(counts) - counts, np.argsort(-counts)[: np.count_nonzero(counts)]
    while len(by_size):
        longest = int(counts[by_size[0]])
        chosen, by_size = np.split(by_size, [1 + tuning.GROUP_BLOCK_CELLS // (width * longest)])
        for first in range(0, longest, tuning.GROUP_BLOCK_CELLS):
            steps = np.arange(first, min(first + tuning.GROUP_BLOCK_CELLS, longest))
            last = counts[chosen, None] - 1
            yield chosen, order[starts[chosen, None] + np.minimum(steps, last)], steps <= last

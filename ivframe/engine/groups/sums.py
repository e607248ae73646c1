"""The cross products of every group at once, for a model whose columns are all numbers.

Rows are gathered until each group has many. They are then laid out as one padded matrix to a
group, so that a single batched product serves all the groups of a size.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import polars as pl

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine import refusals
from ivframe.engine.batches import usable_rows
from ivframe.engine.design import expand
from ivframe.engine.effects.numbering import Numbering, grown
from ivframe.engine.groups.parts import has_key
from ivframe.engine.layout import WEIGHT, Layout
from ivframe.engine.request import Request
from ivframe.engine.rows import aliases_of, finish, prepare
from ivframe.engine.sample import Roles
from ivframe.engine.sums import Census, source_changed
from ivframe.engine.totals import add_by_slot
from ivframe.journal import Journal
from ivframe.sources import Source, SparkSource, Table, Workspace

_Result = TypeVar("_Result")

_CELLS_GATHERED, _CELLS_IN_CACHE = 8_000_000, 100_000
# The most in a table over the groups, or over their clusters (240 MB).
_MOST_TABLE_CELLS = 30_000_000
_MOST_COLUMNS = 100


class _OneAtATimeError(Exception):
    """The tables would be too large, or some group has weights that must be refused."""


def with_group_sums(
    source: Source,
    request: Request,
    by: Sequence[str],
    journal: Journal,
    use: Callable[["GroupSums"], _Result],
) -> _Result | None:
    """None for a request that only fits of one group at a time can serve."""
    is_plain = not (request.goes_by_period or request.absorbed or request.survey)
    is_plain &= not isinstance(source, SparkSource)
    if not is_plain or len(request.clusters) > 1 or request.compute == "sql":
        return None
    workspace = Workspace(journal)

    def work() -> _Result | None:
        aliases_of(source, request, by)  # for its errors
        # As the groups fitted one at a time are read, so that their keys are of the same types.
        labelled = replace(request, labels=tuple(by))
        table, layout = prepare(source.as_polars(), labelled, workspace)
        if layout.factors or layout.width > _MOST_COLUMNS:
            return None
        try:
            with np.errstate(all="ignore"):
                return use(GroupSums(finish(table, layout, False), layout, request, by, journal))
        except _OneAtATimeError:
            return None

    return workspace.run(work)


class GroupSums:
    """Arrays have a group to a row. `grams` are those of the columns less their `shifts`."""

    def __init__(
        self, table: Table, layout: Layout, request: Request, by: Sequence[str], journal: Journal
    ) -> None:
        self._table, self._layout, self._journal = table, layout, journal
        self.request, self.types = request, layout.types
        design = expand(layout.equations[0], {})
        self.names, self.roles = [column.name for column in design.columns], Roles.of(design)
        self._values = [str(column.value) for column in design.columns[1:]]
        self._is_centred, width = design.intercept, len(self.names)
        self._keys = layout.equations[0].extras
        self._numbering = Numbering(self._keys)
        self.shifts: Floats = np.zeros((0, width))
        self.grams: Floats = np.zeros((0, width, width))
        self._rows: Integers = np.zeros(0, np.int64)
        self._read: Integers = np.zeros(0, np.int64)
        self._census, self.keyless = Census(), 0

        with journal.scan("cross products by group", "arrow") as scan:
            for groups, values, weights, _ in self._padded(is_first=True):
                self.grams[groups] += self._weighted(values, weights).mT @ values
            scan.rows = self._census.rows_read
        count, census = self._numbering.count, self._census
        if not count or census.negative_weights:
            raise _OneAtATimeError
        if census.fractional_weights and request.weight_type == "frequency":
            raise _OneAtATimeError
        refusals.check_census(census, layout, request, journal)
        self.keys = self._numbering.levels.rename(dict(zip(self._keys, by, strict=True)))
        self.shifts, self.grams = self.shifts[:count], self.grams[:count]
        self._rows = self._rows[:count]
        self.n_dropped = self._read[:count] - self._rows
        totals = zip(np.nan_to_num(self.grams[:, 0, 0]).tolist(), self._rows.tolist(), strict=True)
        self.nobs = np.array([request.observations(*pair) for pair in totals])

    def moment_covariances(self, residuals: Floats, count: int) -> tuple[Floats, Integers | None]:
        """Of the first `count` columns times each group's combination, and its clusters if any."""
        outer, diagonals = np.zeros((len(residuals), count, count)), np.zeros(self.shifts.shape)
        owners, totals = np.zeros(0, np.int64), np.zeros((0, count))
        is_clustered, before = bool(self.request.clusters), self._census
        self._census = Census()
        with self._journal.scan("moment covariances by group", "arrow") as scan:
            for groups, values, weights, cells in self._padded(is_first=False):
                diagonals[groups] += np.einsum(
                    "gij,gij->gj", self._weighted(values, weights), values
                )
                factors = values @ residuals[groups, :, None]
                if self.request.weights_count_rows and not is_clustered:
                    weights = np.sqrt(weights)
                scores = values[..., :count] * self._weighted(factors, weights)
                if not is_clustered:
                    outer[groups] += scores.mT @ scores
                    continue
                size = int(cells.max()) + 1
                _check_size(size * count)
                owners, totals = grown(owners, size), grown(totals, size)
                owners[cells] = groups[:, None] + 1
                add_by_slot(totals, cells.ravel(), scores.reshape(-1, count).T)
            scan.rows = int(self._rows.sum())
        expected = np.diagonal(self.grams, axis1=1, axis2=2)
        slack = (1_000 + self._rows[:, None]) * np.finfo(np.float64).eps * expected
        differ = ~(np.abs(diagonals - expected) <= slack) & np.isfinite(expected)
        if differ.any() or self._census != before:
            raise source_changed()
        if not is_clustered:
            return outer, None
        owners = owners[owners > 0] - 1
        for groups, places, is_real in _layouts(owners, count):
            padded = totals[places] * is_real[..., None]
            outer[groups] += padded.mT @ padded
        return outer, np.bincount(owners, minlength=len(outer))

    def _weighted(self, values: Floats, weights: Floats) -> Floats:
        return values * weights[..., None] if self._layout.is_weighted else values

    def _padded(self, is_first: bool) -> Iterator[tuple[Integers, Floats, Floats, Integers]]:
        """Some groups, with their rows' centred values, weights and clusters. Padding is zero."""
        for numbers, values, weights, cells in self._gathered(is_first):
            for groups, places, is_real in _layouts(numbers, values.shape[1]):
                padded = values.take(places, axis=0)
                padded -= self.shifts[groups, None]
                padded[~is_real] = 0
                own_weights = weights[places] if len(weights) else weights
                yield groups, padded, own_weights, cells[places] if len(cells) else cells

    def _gathered(self, is_first: bool) -> Iterator[tuple[Integers, Floats, Floats, Integers]]:
        width, layout = len(self.names), self._layout
        clusters = [layout.keys[name] for name in self.request.clusters if not is_first]
        pairs = Numbering([*self._keys, *clusters])
        size = _CELLS_GATHERED // width
        numbers, values = np.empty(size, np.int64), np.empty((size, width))
        weights, cells = (
            np.empty(size * layout.is_weighted),
            np.empty(size * len(clusters), np.int64),
        )
        filled, block = 0, np.ones((width, min(size, _CELLS_IN_CACHE // width)))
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
        """With each row's group. The first scan also counts the rows, and chooses the shifts."""
        if not (known := has_key(batch[self._keys])).all():
            self.keyless += int(np.sum(~known)) if is_first else 0
            batch = batch.filter(known)
        every = self._numbering.numbers(batch, learn=is_first)
        usable = usable_rows(batch, self._layout, self._census)
        own = (
            every if usable.height == batch.height else self._numbering.numbers(usable, learn=False)
        )
        if not is_first:
            if own.min(initial=0) < 0:
                raise source_changed()
            return usable, own
        count = self._numbering.count
        _check_size(count * len(self.names) ** 2)
        self.shifts, self.grams = grown(self.shifts, count), grown(self.grams, count)
        self._rows, self._read = grown(self._rows, count), grown(self._read, count)
        if self._is_centred and len(new := np.flatnonzero(self._rows[own] == 0)):
            self.shifts[own[new], 1:] = usable[self._values][new].to_numpy()
        np.add.at(self._rows, own, 1)
        np.add.at(self._read, every, 1)
        return usable, own


def _check_size(cells: int) -> None:
    if cells > _MOST_TABLE_CELLS:
        raise _OneAtATimeError


def _layouts(numbers: Integers, width: int) -> Iterator[tuple[Integers, Integers, Booleans]]:
    """Distinct groups of about one size, the places of their rows, and which are not padding."""
    counts = np.bincount(numbers)
    order = np.argsort(numbers.astype(np.min_scalar_type(len(counts))), kind="stable")
    starts, by_size = np.cumsum(counts) - counts, np.argsort(-counts)[: np.count_nonzero(counts)]
    while len(by_size):
        longest = int(counts[by_size[0]])
        groups, by_size = np.split(by_size, [1 + _CELLS_IN_CACHE // (width * longest)])
        for first in range(0, longest, _CELLS_IN_CACHE):
            steps = np.arange(first, min(first + _CELLS_IN_CACHE, longest))
            last = counts[groups, None] - 1
            yield groups, order[starts[groups, None] + np.minimum(steps, last)], steps <= last

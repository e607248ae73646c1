"""What the first scan gathers about the levels of the absorbed effects."""

from itertools import combinations

import numpy as np
import polars as pl

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine.backends.stream.totals import add_by_slot
from ivframe.engine.effects.cells import Cells
from ivframe.engine.effects.numbering import Numbering, grown
from ivframe.engine.prepare.layout import WEIGHT, Layout
from ivframe.engine.request import Request
from ivframe.sources import Workspace


class Dimension:
    """One effect. `totals` has a row for each level, with the weight first and then each column.

    `nested_in` has the cluster keys that have been constant within each level so far.
    """

    def __init__(self, columns: list[str], keys: dict[str, str], count: int) -> None:
        self.numbering = Numbering(columns)
        self.totals: Floats = np.zeros((0, 0))
        self.nested_in = {name: np.zeros(0, np.uint64) for name in keys}
        # Each level's rows, and the sums of their levels in every effect.
        self.members: list[Integers] = [np.zeros(0, np.int64)] * (1 + count)


class LevelTotals:
    """The columns' totals by level of each effect, and the weights by pair of levels."""

    def __init__(self, layout: Layout, request: Request, workspace: Workspace) -> None:
        self._layout, self.counts_rows = layout, request.weights_count_rows
        self._keys = {name: layout.keys[name] for name in request.cluster_keys}
        count = len(layout.effects)
        self.dimensions = [Dimension(columns, self._keys, count) for columns in layout.effects]
        self.cells = {pair: Cells(workspace) for pair in combinations(range(count), 2)}
        self._numbers: list[Integers] = []

    @property
    def numberings(self) -> list[Numbering]:
        return [each.numbering for each in self.dimensions]

    def take_batch(self, batch: pl.DataFrame) -> None:
        known = [each.numbering.count for each in self.dimensions]
        weights = batch[WEIGHT].to_numpy() if self._layout.is_weighted else np.ones(batch.height)
        # A row that stands for several is no singleton.
        repeats = 1 + (weights > 1) if self.counts_rows else np.ones(batch.height, np.int64)
        self.take_cells(batch, weights, repeats)
        hashes = {
            name: batch[self._keys[name]] for each in self.dimensions for name in each.nested_in
        }
        hashed = {
            name: (v + 0.0 if v.dtype.is_float() else v).hash().to_numpy()
            for name, v in hashes.items()
        }
        for dimension, numbers, before in zip(self.dimensions, self._numbers, known, strict=True):
            size, is_new = dimension.numbering.count, numbers >= before
            for name in list(dimension.nested_in):
                first = dimension.nested_in[name] = grown(dimension.nested_in[name], size)
                first[numbers[is_new]] = hashed[name][is_new]
                if (first[numbers] != hashed[name]).any():
                    del dimension.nested_in[name]

    def take_cells(self, levels: pl.DataFrame, weights: Floats, repeats: Integers) -> None:
        """Combinations of levels, each with its weight and a count that is 1 for a single row."""
        self._numbers = [each.numbering.numbers(levels, learn=True) for each in self.dimensions]
        for (i, j), cells in self.cells.items():
            cells.add(self._numbers[i], self._numbers[j], weights)
        for dimension, numbers in zip(self.dimensions, self._numbers, strict=True):
            size = dimension.numbering.count
            dimension.members = [grown(sums, size) for sums in dimension.members]
            for sums, values in zip(dimension.members, [repeats, *self._numbers], strict=True):
                if values is not numbers:
                    np.add.at(sums, numbers, values)

    def take_block(self, rows: slice, scores: Floats) -> None:
        """`scores` are the columns of some of the last batch's rows, times the weights' roots."""
        weighted = np.asfortranarray(scores * scores[0] if self._layout.is_weighted else scores)
        for dimension, numbers in zip(self.dimensions, self._numbers, strict=True):
            if not len(dimension.totals):
                dimension.totals = np.zeros((0, len(scores)))
            dimension.totals = grown(dimension.totals, count := dimension.numbering.count)
            add_by_slot(dimension.totals[:count], numbers[rows], weighted)

    def without_singletons(self) -> tuple[list[Booleans], int]:
        """Which levels are left once lone rows are dropped again and again, and how many went.

        A level with one row has that row's other levels as its sums, so no cell is looked up.
        """
        members = [np.array(each.members)[:, : each.numbering.count] for each in self.dimensions]
        candidates, dropped = [np.flatnonzero(each[0] == 1) for each in members], 0
        while any(map(len, candidates)):
            for own, sums in enumerate(members):
                lone = np.unique(candidates[own])
                lone, candidates[own] = lone[sums[0, lone] == 1], lone[:0]
                rows = sums[:, lone]
                rows[1 + own] = lone
                dropped += len(lone)
                for other, others in enumerate(members):
                    np.subtract.at(others.T, rows[1 + other], rows.T)
                    candidates[other] = np.append(
                        candidates[other], rows[1 + other] if other != own else lone[:0]
                    )
        return [each[0] > 0 for each in members], dropped

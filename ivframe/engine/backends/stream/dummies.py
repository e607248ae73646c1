"""A factor's columns as one number a row: which of them is not zero there."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.arrays import Floats, Integers
from ivframe.engine.expressions.to_sql import RawLevel
from ivframe.engine.prepare.design import DesignColumn

_MOST_INDEXED_LEVEL = 2**62
_WIDEST_INDEXED_RANGE = 100_000


class LevelCoder:
    """A numbering of the given levels from 0. Any other value, or a missing one, gets -1."""

    def __init__(self, levels: Sequence[RawLevel]) -> None:
        self.codes: Mapping[RawLevel, int] = {v: i for i, v in enumerate(dict.fromkeys(levels))}
        self._before = 0
        self._table: Integers | None = None
        whole = [v for v in self.codes if isinstance(v, int) and abs(v) < _MOST_INDEXED_LEVEL]
        if len(whole) == len(self.codes) and max(whole) - min(whole) < _WIDEST_INDEXED_RANGE:
            # With an entry at each end for whatever lies beyond it.
            self._before = min(whole) - 1
            self._table = np.full(max(whole) - self._before + 2, -1)
            self._table[np.array(whole) - self._before] = np.arange(len(whole))

    def __call__(self, column: pl.Series) -> Integers:
        is_plain = column.dtype in (pl.Int8, pl.Int16, pl.Int32, pl.Int64)
        if self._table is not None and is_plain and not column.has_nulls():
            places = np.subtract(column.to_numpy(), self._before, dtype=np.int64)
            return np.asarray(self._table.take(places, mode="clip"))
        coded = column.replace_strict(self.codes, default=-1, return_dtype=pl.Int64)
        return coded.fill_null(-1).to_numpy()


class Dummies:
    """Columns that differ only in their levels, so that no row has two of them."""

    def __init__(self, columns: Sequence[DesignColumn], positions: Sequence[int]) -> None:
        self.positions = list(positions)
        self._first = columns[positions[0]]
        cells = ([level for _, level in columns[j].levels] for j in positions)
        by_factor = list(zip(*cells, strict=True))
        self._coders = list(map(LevelCoder, by_factor))
        # A code of -1 takes the last entry along its axis, which is no column's.
        self._members = np.full([len(coder.codes) + 1 for coder in self._coders], -1)
        codes = (
            [coder.codes[level] for level in levels]
            for coder, levels in zip(self._coders, by_factor, strict=True)
        )
        self._members[tuple(codes)] = np.arange(len(positions))

    def in_rows(self, batch: pl.DataFrame) -> tuple[Integers, Floats]:
        """Each row's column among these, and its value there. A row with none has a 0 in one."""
        first = self._first
        coders = zip(self._coders, first.levels, strict=True)
        members = self._members[tuple(coder(batch[factor]) for coder, (factor, _) in coders)]
        has_one = members >= 0
        if first.mask:
            has_one &= batch[first.mask].to_numpy()
        values = np.where(has_one, batch[first.value].to_numpy() if first.value else 1.0, 0.0)
        return np.maximum(members, 0), values


def dummy_sets(columns: Sequence[DesignColumn]) -> list[list[int]]:
    """The positions of each set of `Dummies` that is large enough to be worth the name."""
    sets: dict[object, dict[object, int]] = {}
    for position, column in enumerate(columns):
        if column.levels and not column.less and not column.is_centred:
            kind = column.value, column.mask, tuple(factor for factor, _ in column.levels)
            sets.setdefault(kind, {}).setdefault(column.levels, position)
    fewest = tuning.FEWEST_SPARSE_DUMMIES
    return [list(cells.values()) for cells in sets.values() if len(cells) >= fewest]

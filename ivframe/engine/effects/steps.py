"""Steps that look each row's levels up: to drop the singletons, or to take the effects out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np
import polars as pl

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine.backends.stream.blocks import usable_rows
from ivframe.engine.effects.absorbed import FixedEffect
from ivframe.engine.effects.numbering import Numbering
from ivframe.engine.prepare.layout import Layout, absorbed_part

_CELLS_AT_A_TIME, _FEWEST_ROWS = 2_000_000, 1_000
_ROWS_IN_CACHE = 2_048


@dataclass(frozen=True)
class LevelStep(ABC):
    """A step that changes each batch by looking up its rows' levels."""

    layout: Layout
    numberings: Sequence[Numbering]

    @abstractmethod
    def __call__(self, batch: pl.DataFrame) -> Iterator[pl.DataFrame]: ...

    @abstractmethod
    def lookups(self) -> list[tuple[pl.DataFrame, Floats]]:
        """For each effect, the levels whose rows are kept, and a row of values for each."""

    def _numbered(self, batch: pl.DataFrame) -> tuple[pl.DataFrame, list[Integers]]:
        """The usable rows at known levels, with those levels."""
        with np.errstate(all="ignore"):
            batch = usable_rows(batch, self.layout, None)
        numbers = [each.numbers(batch, learn=False) for each in self.numberings]
        if all(own.min(initial=0) >= 0 for own in numbers):
            return batch, numbers
        is_known = np.min(numbers, axis=0) >= 0
        return batch.filter(is_known), [own[is_known] for own in numbers]


@dataclass(frozen=True)
class WithoutSingletons(LevelStep):
    """The step that keeps the usable rows whose levels are all `kept`."""

    kept: Sequence[Booleans]

    def __call__(self, batch: pl.DataFrame) -> Iterator[pl.DataFrame]:
        batch, numbers = self._numbered(batch)
        yield batch.filter(np.all([own[n] for own, n in zip(self.kept, numbers, strict=True)], 0))

    def lookups(self) -> list[tuple[pl.DataFrame, Floats]]:
        each = zip(self.numberings, self.kept, strict=True)
        return [(own.levels.filter(kept), np.empty((kept.sum(), 0))) for own, kept in each]


@dataclass(frozen=True)
class WithEffects(LevelStep):
    """The step that keeps the sample's rows, and adds what the effects explain of each column."""

    effects: Sequence[FixedEffect]

    def __call__(self, batch: pl.DataFrame) -> Iterator[pl.DataFrame]:
        batch, numbers = self._numbered(batch)
        step = _FEWEST_ROWS + _CELLS_AT_A_TIME // self.effects[0].values.shape[1]
        for start in range(0, batch.height or 1, step):
            rows = slice(start, start + step)
            parts = self._explained([own[rows] for own in numbers])
            columns = [pl.Series(absorbed_part(j + 1), part) for j, part in enumerate(parts)]
            yield batch[rows].hstack(columns)

    def lookups(self) -> list[tuple[pl.DataFrame, Floats]]:
        return [(effect.levels, effect.values) for effect in self.effects]

    def _explained(self, numbers: list[Integers]) -> Floats:
        parts = np.empty((self.effects[0].values.shape[1], len(numbers[0])))
        for start in range(0, parts.shape[1], _ROWS_IN_CACHE):
            rows = slice(start, start + _ROWS_IN_CACHE)
            each = zip(self.effects, numbers, strict=True)
            parts[:, rows] = reduce(iadd, (e.values.take(n[rows], axis=0) for e, n in each)).T
        return parts

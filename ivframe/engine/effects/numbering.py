"""Numbers the values of keys of any type from 0, a batch at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ivframe.arrays import Integers
from ivframe.engine.backends.stream.blocks import whole_numbers

# Whole numbers below this index a table directly. Its untouched pages cost no memory.
_SMALL = 2**24


def grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    """With room for `size` rows, and zeros in the new ones."""
    if size <= len(array):
        return array
    larger = np.zeros((size + size // 2, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


class _Dictionary:
    """A numbering of one column's distinct values, in the order in which they first appear."""

    def __init__(self) -> None:
        self.count = 0
        self._numbers = np.zeros(0, np.int32)  # one more than each value's, so that 0 is unseen
        # polars keeps the codes of these categories for as long as some column has them.
        self._categories = pl.Series(dtype=pl.Categorical(pl.Categories.random()))

    def numbers(self, values: pl.Series, learn: bool) -> tuple[Integers, Integers]:
        """Each value's number or -1, and the positions at which the new ones first appear."""
        slots = self._slots(values)
        self._numbers = grown(self._numbers, int(slots.max(initial=0)) + 1)
        found, firsts = self._numbers[slots], np.empty(0, np.int64)
        if learn and not found.all():
            unseen = np.flatnonzero(found == 0)
            new, positions = np.unique(slots[unseen], return_index=True)
            self._numbers[new] = self.count + 1 + np.arange(len(new))
            self.count += len(new)
            found, firsts = self._numbers[slots], unseen[positions]
        return np.subtract(found, 1, dtype=np.int64), firsts

    def _slots(self, values: pl.Series) -> Integers:
        values = values.to_physical() if values.dtype.is_temporal() else values
        if not (values.dtype.is_integer() or values.dtype.is_float()):
            return self._coded(values.bin.encode("hex") if values.dtype == pl.Binary else values)
        whole = whole_numbers(values)
        is_other = whole.view(np.uint64) >= _SMALL
        if values.dtype.is_float():
            is_other |= whole != values.to_numpy()
        if not is_other.any():
            return whole
        slots = whole.copy()
        slots[is_other] = _SMALL + self._coded(values.filter(is_other))
        return slots

    def _coded(self, values: pl.Series) -> Integers:
        coded = values.cast(pl.String).cast(self._categories.dtype)
        return coded.to_physical().to_numpy().astype(np.int64)


class Numbering:
    """The distinct combinations of some columns, none of which may be null."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = list(columns)
        self._of_columns = [_Dictionary() for _ in columns]
        self._of_pairs = [_Dictionary() for _ in columns[1:]]
        self._levels: list[pl.DataFrame] = []

    @property
    def count(self) -> int:
        return (self._of_pairs or self._of_columns)[-1].count

    @property
    def levels(self) -> pl.DataFrame:
        """A row for each number."""
        self._levels = [pl.concat(self._levels, rechunk=True)]
        return self._levels[0]

    def numbers(self, batch: pl.DataFrame, *, learn: bool) -> Integers:
        """Without `learn`, a combination not seen before gets -1."""
        numbers, firsts = self._of_columns[0].numbers(batch[self._columns[0]], learn)
        for name, own, pairs in zip(
            self._columns[1:], self._of_columns[1:], self._of_pairs, strict=True
        ):
            more = own.numbers(batch[name], learn)[0]
            # Small pairs stay small, and any with an unseen part is negative.
            packed = np.where(more < 256, numbers << 8 | more, (numbers + 2**8) << 32 | more)
            packed[numbers < 0] = -1
            numbers, firsts = pairs.numbers(pl.Series(packed), learn)
        if len(firsts):
            # Through Arrow, or text would keep the whole batch's buffer alive.
            self._levels.append(pl.DataFrame(batch[self._columns][firsts].to_arrow()))
        return numbers

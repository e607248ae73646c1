"""What the first rows tell before any sum is taken: centres, scales and early refusals."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.batches import usable_rows
from ivframe.engine.design import DesignColumn, check_level_count
from ivframe.engine.layout import Layout
from ivframe.engine.sums import Census

_PILOT_ROWS = 1_000
_ORDINARY_MAGNITUDE = 1e30


class Pilot:
    """It copies the little that it keeps, so that the batches behind `head` can be freed."""

    def __init__(self, head: pl.DataFrame, layout: Layout) -> None:
        self.census = Census()
        with np.errstate(all="ignore"):
            usable = usable_rows(head, layout, self.census)
        self.has_rows = not usable.is_empty()
        self.always_missing = [] if self.has_rows else _always_missing(head, layout)
        self.distinct = {key: usable[key].n_unique() for key in layout.tagged}
        for factor in layout.factors:
            check_level_count(factor, self.distinct[factor.column])
        self.patterns = usable.select(layout.masks).n_unique() if layout.masks else 1
        spread = usable.gather_every(1 + usable.height // _PILOT_ROWS)
        names = {name for equation in layout.equations for name in equation.values.values()}
        values = {name: spread[name].to_numpy() for name in names}
        self._sorted = {name: np.sort(v[np.isfinite(v)]) for name, v in values.items()}

    def centres_and_scales(self, columns: Sequence[DesignColumn]) -> tuple[Floats, Floats]:
        """What to subtract from each column, and a power of two where squares could overflow.

        The centre is a median: a value of the column, so that integers stay exact and a constant
        becomes exactly zero.
        """
        shifts, scales = np.zeros(len(columns)), np.ones(len(columns))
        for i, column in enumerate(columns):
            values = self._sorted.get(column.value or "")
            if values is None or not len(values):
                continue
            if column.is_centred:
                shifts[i] = values[len(values) // 2]
            size = max(-values[0], values[-1])
            if size > 1e-300 and not 1 / _ORDINARY_MAGNITUDE < size < _ORDINARY_MAGNITUDE:
                scales[i] = 2.0 ** -math.frexp(size)[1]
        return shifts, scales


def _always_missing(head: pl.DataFrame, layout: Layout) -> list[str]:
    doubles = {**layout.finite, **layout.optional}
    missing = [label for name, label in doubles.items() if not head[name].is_finite().any()]
    missing += [label for name, label in layout.present.items() if label and not head[name].count()]
    return list(dict.fromkeys(missing))

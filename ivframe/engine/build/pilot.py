"""What the first rows tell before any sum is taken: centres, scales and early refusals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.backends.stream.blocks import usable_rows
from ivframe.engine.prepare.design import DesignColumn, check_level_count
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.scan.results import Census

_PILOT_ROWS = 1_000
_ORDINARY_MAGNITUDE = 1e30


@dataclass(frozen=True)
class Pilot:
    """What the first rows of a source suggest about its centres and its keys.

    `distinct` counts each key's values, and `patterns` those of the observed equations. `spreads`
    has the least, the median and the greatest of each value, on the rows of the equations that have
    it. Elsewhere it may be a code for missing, which would make a bad centre.
    """

    census: Census
    has_rows: bool
    always_missing: list[str]
    distinct: dict[str, int]
    patterns: int
    spreads: dict[str, tuple[float, float, float]]

    @classmethod
    def of(cls, head: pl.DataFrame, layout: Layout) -> "Pilot":
        census = Census()
        with np.errstate(all="ignore"):
            usable = usable_rows(head, layout, census)
        distinct = {key: usable[key].n_unique() for key in layout.tagged}
        for factor in layout.factors:
            check_level_count(factor, distinct[factor.column])
        spreads = {}
        for name, masks in layout.masks_by_value.items():
            values = usable.get_column(name).to_numpy()
            if masks:
                values = values[np.logical_or.reduce([usable[mask].to_numpy() for mask in masks])]
            if len(values := np.sort(values[:: 1 + len(values) // _PILOT_ROWS])):
                spreads[name] = (values[0], values[len(values) // 2], values[-1])
        return cls(
            census,
            has_rows=not usable.is_empty(),
            always_missing=_always_missing(head, layout) if usable.is_empty() else [],
            distinct=distinct,
            patterns=usable.select(layout.masks).n_unique() if layout.masks else 1,
            spreads=spreads,
        )

    def centres_and_scales(self, columns: Sequence[DesignColumn]) -> tuple[Floats, Floats]:
        """What to subtract from each column, and a power of two where squares could overflow.

        The centre is a median: a value of the column, so that integers stay exact and a constant
        becomes exactly zero.
        """
        shifts, scales = np.zeros(len(columns)), np.ones(len(columns))
        for i, column in enumerate(columns):
            least, median, most = self.spreads.get(column.value or "", (0.0, 0.0, 0.0))
            if column.is_centred:
                shifts[i] = median
            size = max(-least, most)
            if size > 1e-300 and not 1 / _ORDINARY_MAGNITUDE < size < _ORDINARY_MAGNITUDE:
                scales[i] = 2.0 ** -math.frexp(size)[1]
        return shifts, scales


def _always_missing(head: pl.DataFrame, layout: Layout) -> list[str]:
    doubles = {**layout.finite, **layout.optional}
    missing = [label for name, label in doubles.items() if not head[name].is_finite().any()]
    missing += [label for name, label in layout.present.items() if label and not head[name].count()]
    return list(dict.fromkeys(missing))
